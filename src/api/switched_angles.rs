//! The angles of a feeder that was switched, put together from those of each state.

use rustc_hash::FxHashMap;

use super::learned::at_every_step;
use super::learned_witness::Heard;
use super::states::{InState, Switched};
use super::{Angles, Fitted, MeterFit};
use crate::base::error::Result;
use crate::estimation::PortEstimate;
use crate::estimation::diagnosis::{Diagnosis, record_if_any};
use crate::readings::CleanReadings;

impl Switched<Heard> {
    pub fn fitted(self) -> Switched<Fitted<'static>> {
        let Self { readings, audit, findings, states } = self;
        let fit = |InState { steps, own }: InState<Heard>| {
            let own_readings = own.mended.unwrap_or_else(|| readings.excerpt(&steps));
            InState { steps, own: Fitted::of_learning(own.learning, own_readings, own.findings) }
        };
        let states = states.into_iter().map(fit).collect();
        Switched { readings, audit, findings, states }
    }
}

/// Takes a meter's angle away at some steps, as if it were out of service.
fn blank(readings: &mut CleanReadings, name: &str, steps: &[usize]) {
    let runs = || steps.chunk_by(|a, b| a + 1 == *b).map(|run| run[0]..run[run.len() - 1] + 1);
    let named = readings.meters_mut().iter_mut().filter(|meter| meter.name.eq_ignore_ascii_case(name));
    named.for_each(|meter| meter.out_of_service.extend(runs()));
}

impl Switched<Fitted<'_>> {
    /// The meters that have an angle in any state, and the place of each among them.
    fn meters(&self) -> (Vec<String>, FxHashMap<String, usize>) {
        let (mut names, mut places) = (Vec::new(), FxHashMap::default());
        for name in self.states.iter().flat_map(|state| state.own.learned.meters()) {
            places.entry(name.to_owned()).or_insert_with(|| {
                names.push(name.to_owned());
                names.len() - 1
            });
        }
        (names, places)
    }

    fn meter_fits(&self) -> Vec<MeterFit> {
        MeterFit::pooled(self.states.iter().map(|InState { steps, own }| {
            (steps.len(), own.learned.meter_fits(&own.samples, &own.residuals))
        }))
    }

    pub fn angles(mut self) -> Result<Angles> {
        let ((names, places), fits) = (self.meters(), self.meter_fits());

        // What a state has no estimate for is blanked, and must not cost the other meters their time step.
        let blanked = PortEstimate { volts: 0.0, shift: 0.0, sigma: 0.0, ..PortEstimate::NONE };
        let mut values = vec![blanked; names.len() * self.readings.steps()];
        let (mut taps, mut lacking) = (Vec::new(), Vec::new());
        let mut unplaced = self.states[0].own.learned.unplaced();
        unplaced.retain(|(name, _)| !names.contains(name));
        for InState { steps, own } in self.states {
            let own_places = Vec::from_iter(own.learned.meters().map(|name| places[name]));
            for (&t, estimates) in steps.iter().zip(own.estimates().chunks(own_places.len())) {
                own_places
                    .iter()
                    .zip(estimates)
                    .for_each(|(place, own)| values[t * names.len() + place] = *own);
            }

            for name in
                (0..names.len()).filter(|place| !own_places.contains(place)).map(|place| &names[place])
            {
                blank(&mut self.readings, name, &steps);
                lacking.extend((!lacking.contains(name)).then(|| name.clone()));
            }
            taps.extend(own.taps.into_iter().map(|tap| at_every_step(tap, &steps, self.readings.steps())));
        }
        record_if_any(Diagnosis::NotInEveryState, lacking, &mut self.audit);

        let mut angles = Angles::new(&self.readings, names, values, taps, self.audit)?;
        (angles.fits, angles.findings, angles.unplaced) = (fits, self.findings, unplaced);
        Ok(angles)
    }
}
