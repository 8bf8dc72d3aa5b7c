//! Nonlinear weighted least squares on a feeder.
//!
//! The unknowns are the node voltages `U`, the source magnitude `e` and each port's power `s`. Kirchhoff's law
//! `F = Y U + conj(s / U) - e I_source = 0` is a constraint, so unloaded nodes inject exactly nothing. With
//! `A = dF/dU`, `B = dF/ds`, the powers' covariance `S`, and the other readings' Jacobian `J`, weights `W` and
//! residuals `r`, a Gauss-Newton step solves
//!
//! ```text
//! [ J'WJ    A'   ] [ dU ]   [ J'W r ]
//! [  A    -BSB'  ] [ λ  ] = [  -F   ],     s = s_read - S B'λ
//! ```
//!
//! which is as sparse as the feeder. The entries of its inverse on that pattern give every sigma and every
//! normalized residual.

mod diagnose;
mod estimator;
mod examine;
mod faults;
mod inputs;
mod problem;
mod report;
mod robust;
mod setup;
mod step;

use rayon::prelude::*;

use super::angles::Values;
use super::{Angles, MeterFit, RetrieveOptions};
use crate::Solution;
use crate::error::{Error, Result, some_of};
use crate::meters::{Audit, Cause, CleanReadings, Forecaster, Meter, Readings, Tally, TapSeries};
use estimator::{Estimator, Problems};
use examine::Outcome;
use setup::{Data, Setup};

/// Steps that one thread takes at a time. It is fixed, so that sums do not depend on the number of threads.
const CHUNK: usize = 16;

/// A meter's three sums of squares, as in [`MeterFit`], each with its count.
type Squares = [(f64, f64); 3];

/// Sums over time steps.
#[derive(Clone)]
struct Totals {
    squares: Vec<Squares>,
    outliers: Vec<usize>,
    audit: Audit,
    taps: Vec<Vec<f64>>,
}

impl Totals {
    fn new(meters: usize) -> Self {
        Self {
            squares: vec![Default::default(); meters],
            outliers: vec![0; meters],
            audit: Audit::default(),
            taps: Vec::new(),
        }
    }

    fn add(&mut self, outcome: &Outcome) {
        for (sums, check) in self.squares.iter_mut().zip(&outcome.checks) {
            let errors = [check.voltage_residual, check.voltage_error, check.power_residual];
            sums.iter_mut()
                .zip(errors)
                .filter(|(_, x)| x.is_finite())
                .for_each(|((sum, count), x)| (*sum, *count) = (*sum + x * x, *count + 1.0));
        }
        outcome.rejected.iter().for_each(|&meter| self.outliers[meter] += 1);
        self.audit.count(Tally::Filled, outcome.filled);
        self.audit.count(Tally::EstimatedTaps, outcome.taps_moved.into());
        self.audit.count(Tally::PoorSteps, outcome.poor.into());
    }

    fn merge(mut self, later: Self) -> Self {
        let pairs = self.squares.iter_mut().flatten().zip(later.squares.iter().flatten());
        pairs.for_each(|(a, b)| *a = (a.0 + b.0, a.1 + b.1));
        self.outliers.iter_mut().zip(later.outliers).for_each(|(a, b)| *a += b);
        self.audit.merge(later.audit);
        self.taps.extend(later.taps);
        self
    }
}

/// Warns of outliers and poor steps where chance cannot explain their number.
fn judge(totals: &Totals, readings: &CleanReadings, audit: &mut Audit) {
    let steps = readings.steps();
    audit.outliers(
        readings
            .meters()
            .iter()
            .map(|meter| meter.name.as_str())
            .zip(totals.outliers.iter().copied())
            .collect(),
        steps,
    );
    let poor = totals.audit.counts.get(&Tally::PoorSteps).copied().unwrap_or(0);
    if poor * 100 > steps {
        let message =
            format!("{poor} of {steps} time steps fail the chi-square test; their sigmas are widened");
        audit.find(
            Cause::Misfit,
            Vec::new(),
            message,
            "look for a switch or a capacitor that moved at those times",
        );
    }
}

fn estimate(data: Data<'_>, setup: &Setup, problems: &Problems<'_>, mut audit: Audit) -> Result<Angles> {
    let (estimator, readings) = (Estimator::new(problems, setup), data.readings);
    let names: Vec<String> = problems.first.rows.iter().map(|row| row.name.clone()).collect();
    let mut values = vec![Values::NONE; names.len() * readings.steps()];
    let chunks = values.par_chunks_mut(CHUNK * names.len()).enumerate().map_init(
        || estimator.workspace(),
        |workspace, (chunk, values)| {
            let mut totals = Totals::new(readings.meters().len());
            for (k, values) in values.chunks_mut(names.len()).enumerate() {
                let outcome = estimator.step(workspace, chunk * CHUNK + k, Some(values));
                outcome.iter().for_each(|outcome| totals.add(outcome));
                totals.taps.push(outcome.map(|outcome| outcome.taps).unwrap_or_default());
            }
            totals
        },
    );
    let totals =
        chunks.collect::<Vec<_>>().into_iter().fold(Totals::new(readings.meters().len()), Totals::merge);
    audit.merge(totals.audit.clone());
    judge(&totals, readings, &mut audit);
    let mut taps = Vec::new();
    for (k, tap) in setup.taps.iter().enumerate().filter(|(_, tap)| tap.is_unlogged_regulator()) {
        let steps: Vec<f64> =
            totals.taps.iter().map(|step| step.get(k).unwrap_or(&tap.steps).round() + 0.0).collect();
        if steps.iter().any(|steps| (steps - tap.steps).abs() > 0.6) {
            taps.push(TapSeries { regulator: tap.name.clone(), steps });
        }
    }
    // Once in a long while, a few gross errors together look like a tap.
    if !taps.is_empty()
        && totals.audit.counts.get(&Tally::EstimatedTaps).is_some_and(|moved| moved * 500 > readings.steps())
    {
        let message = format!(
            "the taps of {} are not where the script's solution puts them; they are estimated",
            some_of(taps.iter().map(|tap| &tap.regulator))
        );
        audit.find(
            Cause::Tap,
            Vec::new(),
            message,
            "a log (`--taps`) is more exact; `--estimated-taps FILE` writes these",
        );
    }
    let fit = |((meter, squares), &outliers): ((&Meter, &Squares), &usize)| {
        let [voltage_residual, voltage_left_out, power_residual] =
            squares.map(|(sum, count)| (count > 0.0).then(|| (sum / count).sqrt()));
        MeterFit { meter: meter.name.clone(), voltage_residual, voltage_left_out, power_residual, outliers }
    };
    let mut angles = Angles::new(readings, names, values, taps, audit)?;
    angles.nodes = problems
        .first
        .rows
        .iter()
        .map(|row| problems.first.reduced.nodes.get(row.port.plus).copied())
        .collect();
    angles.fits = readings.meters().iter().zip(&totals.squares).zip(&totals.outliers).map(fit).collect();
    angles.fits.retain(|fit| fit.voltage_residual.or(fit.power_residual).is_some());
    Ok(angles)
}

impl Solution {
    /// Retrieves the angles by weighted least squares on this feeder, in parallel over the time steps.
    /// Faulty meters are named in [`Angles::audit`], and corrected or left out.
    ///
    /// # Errors
    /// [`Error::Input`] if a meter or a logged regulator is not in the feeder, and [`Error::Undetermined`] if
    /// no time step has a solution.
    pub fn retrieve(&self, readings: &Readings, options: &RetrieveOptions) -> Result<Angles> {
        options.check()?;
        let (clean, mut audit) = readings.clean();
        options.check_head(clean.meters())?;
        let forecaster = Forecaster::new(&clean);
        let data = Data { state: &self.state, readings: &clean, forecaster: &forecaster, options };
        let stated = Setup::new(data, &mut audit)?;
        if stated.seats.seats.iter().all(|seat| seat.ports.is_empty()) {
            return Err(Error::Undetermined("no meter gives a usable reading".into()));
        }
        let (setup, problems) = diagnose::mend(data, &stated)?;
        report::differences(data, &stated, &setup, &mut audit);
        estimate(data, &setup, &problems, audit)
    }
}
