//! Retrieved angles as tables.

use std::ops::Range;

use super::{Angles, Estimate};
use crate::base::frame::{Frame, number_array};

/// The numbers of an estimate, by their titles.
const TITLES: [&str; 9] = [
    "volts",
    "angle_deg",
    "shift_deg",
    "sigma_deg",
    "amps",
    "current_angle_deg",
    "step_deg",
    "pu",
    "sigma_volts",
];

#[inline(always)]
fn cells(own: Estimate<'_>) -> [Option<f64>; TITLES.len()] {
    let (volts, sigma) = (Some(own.volts), Some(own.sigma_deg));
    [
        volts,
        own.angle_deg,
        own.shift_deg,
        sigma,
        own.amps,
        own.current_angle_deg,
        own.step_deg,
        own.pu,
        own.sigma_volts,
    ]
}

impl Angles {
    /// A row for each meter at each time, with a column for each field of [`Estimate`]. The times are stamps, unless the
    /// readings have plain step numbers.
    pub fn frame(&self) -> Frame {
        self.table(self.places(0..self.times().len()).collect(), true)
    }

    /// The rows that the command writes for some indices into [`Angles::times`]. A meter has none while it has no
    /// estimate, and only the linear method has `step_deg`.
    pub fn rows(&self, times: Range<usize>) -> Frame {
        let has_estimate = |&(time, meter): &(usize, usize)| self.has_estimate(time, meter);
        self.table(self.places(times).filter(has_estimate).collect(), self.is_linear)
    }

    /// [`Angles::taps`] as a log: `time`, `regulator` and `tap`.
    pub fn tap_log(&self) -> Frame {
        let names = Vec::from_iter(self.taps().iter().map(|tap| tap.regulator.clone()));
        let rows = || (0..self.times().len()).flat_map(|time| (0..names.len()).map(move |tap| (time, tap)));
        Frame::default()
            .with_times("time", &self.timeline, rows().map(|(time, _)| Some(time)))
            .with_names("regulator", &names, rows().map(|(_, tap)| Some(tap)))
            .with_numbers("tap", rows().map(|(time, tap)| self.taps()[tap].steps[time]))
    }

    fn places(&self, times: Range<usize>) -> impl Iterator<Item = (usize, usize)> {
        times.flat_map(|time| (0..self.meters().len()).map(move |meter| (time, meter)))
    }

    fn table(&self, places: Vec<(usize, usize)>, with_steps: bool) -> Frame {
        let mut columns = TITLES.map(|_| Vec::with_capacity(places.len()));
        for &(time, meter) in &places {
            let cells = self.get(time, meter).map(cells).unwrap_or_default();
            columns.iter_mut().zip(cells).for_each(|(column, cell)| column.push(cell.unwrap_or(f64::NAN)));
        }

        let is_given = |(title, _): &(&str, _)| match *title {
            "step_deg" => with_steps,
            "pu" | "sigma_volts" => !self.bases.is_empty(),
            _ => true,
        };
        let keys = Frame::default()
            .with_times("time", &self.timeline, places.iter().map(|&(time, _)| Some(time)))
            .with_names("meter", self.meters(), places.iter().map(|&(_, meter)| Some(meter)));
        let numbers = TITLES.into_iter().zip(columns).filter(is_given);
        numbers.fold(keys, |frame, (title, cells)| frame.with(title, number_array(cells)))
    }
}
