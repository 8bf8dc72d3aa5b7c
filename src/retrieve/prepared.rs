//! Readings made ready for a feeder: clean, placed, on one scale throughout, and held against its model.

use super::Calibration;
use crate::Solution;
use crate::calibration::scales::{self, Rescaling};
use crate::calibration::{self, Calibrated, ModelFinding};
use crate::diagnosis::feeder::without_evident_faults;
use crate::error::Result;
use crate::estimation::wls::{Assumptions, Inputs};
use crate::estimation::{EstimationError, RetrieveOptions};
use crate::meters::{Audit, Forecaster, Readings};

/// A bound on the work. Each round mends one change in the scale of a whole export, or those of many meters.
const MOST_RESCALINGS: usize = 4;

pub(super) struct Prepared<'a> {
    pub inputs: Inputs<'a>,
    pub stated: Assumptions,
    /// The same without the faults that need no fit to see.
    pub plain: Assumptions,
    /// False only if the feeder was tested with those, and failed.
    pub fits: bool,
    /// The changes of scale that were mended.
    pub rescaled: Vec<ModelFinding>,
    pub audit: Audit,
    /// Whether further changes of scale can be mended.
    may_start_again: bool,
}

/// What work on prepared readings comes to.
pub(super) enum Outcome<R> {
    Done(R),
    /// It is to start again, once these are mended.
    Again(Vec<Rescaling>),
}

impl Prepared<'_> {
    /// Hands a calibration to `finish`, unless it has shown changes of scale.
    pub fn then<R>(
        self,
        found: Calibrated,
        finish: impl FnOnce(Calibration) -> Result<R>,
    ) -> Result<Outcome<R>> {
        if self.may_start_again && !found.rescalings.is_empty() {
            return Ok(Outcome::Again(found.rescalings));
        }
        finish(Calibration::new(found, self)).map(Outcome::Done)
    }
}

impl Solution {
    /// A MATPOWER case has neither phases nor lines of a code, and no script to edit.
    pub(super) fn can_be_calibrated(&self) -> bool {
        self.state.circuit().held.is_empty()
    }

    /// As the user stated them, with what an earlier calibration of this feeder found.
    pub(super) fn assumptions(&self, inputs: Inputs<'_>, audit: &mut Audit) -> Result<Assumptions> {
        let mut stated = Assumptions::stated(inputs, audit)?;
        if stated.placements.meters.iter().all(|placement| placement.ports.is_empty()) {
            return Err(EstimationError::NoReadings.into());
        }
        self.carried.iter().for_each(|carried| carried.apply(inputs, &mut stated));
        Ok(stated)
    }

    pub(super) fn prepare<R>(
        &self,
        readings: &Readings,
        options: &RetrieveOptions,
        is_tested: bool,
        mut work: impl FnMut(Prepared<'_>) -> Result<Outcome<R>>,
    ) -> Result<R> {
        let (mut readings, mut so_far) = readings.clean();
        options.check(readings.meters())?;

        let (mut rescaled, mut rounds) = (Vec::new(), 0..MOST_RESCALINGS);
        loop {
            let (forecaster, mut audit) = (Forecaster::new(&readings), so_far.clone());
            let inputs = Inputs { state: &self.state, readings: &readings, forecaster: &forecaster, options };
            let stated = self.assumptions(inputs, &mut audit)?;
            let plain = if is_tested { without_evident_faults(inputs, &stated) } else { stated.clone() };
            let fits = !is_tested || calibration::fits(inputs, &plain);

            let may_start_again = rounds.next().is_some();
            let mut found =
                if may_start_again && !fits { scales::of_export(inputs, &plain) } else { Vec::new() };
            if found.is_empty() {
                let rescaled = rescaled.clone();
                match work(Prepared { inputs, stated, plain, fits, rescaled, audit, may_start_again })? {
                    Outcome::Done(result) => return Ok(result),
                    Outcome::Again(more) => found = more,
                }
            }
            for rescaling in found {
                rescaled.push(rescaling.record(&readings, &mut so_far));
                rescaling.apply(&mut readings);
            }
        }
    }
}
