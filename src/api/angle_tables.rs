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
    /// readings have plain step numbers. With no model, a meter whose place cannot be told has its reason in `note`.
    pub fn frame(&self) -> Frame {
        self.table(0..self.times().len(), true, |_, _| true)
    }

    /// The rows that the command writes for some indices into [`Angles::times`]. A meter has none while it has no
    /// supply, and only the linear method has `step_deg`.
    pub fn rows(&self, times: Range<usize>) -> Frame {
        self.table(times, self.is_linear, |time, meter| self.has_estimate(time, meter))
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

    fn table(&self, times: Range<usize>, with_steps: bool, has_row: impl Fn(usize, usize) -> bool) -> Frame {
        // Meters with no place come after the others, with no numbers.
        let (unplaced, reasons): (Vec<String>, Vec<String>) = self.unplaced.iter().cloned().unzip();
        let (names, placed) = ([self.meters(), &unplaced].concat(), self.meters().len());
        let all = times.flat_map(|time| (0..names.len()).map(move |meter| (time, meter)));
        let places = Vec::from_iter(all.filter(|&(time, meter)| meter >= placed || has_row(time, meter)));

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
            .with_names("meter", &names, places.iter().map(|&(_, meter)| Some(meter)));
        let numbers = TITLES.into_iter().zip(columns).filter(is_given);
        let frame = numbers.fold(keys, |frame, (title, cells)| frame.with(title, number_array(cells)));
        if reasons.is_empty() && !self.is_seasonal {
            return frame;
        }
        frame.with_names("note", &reasons, places.iter().map(|&(_, meter)| meter.checked_sub(placed)))
    }
}
