//! What all time steps together show: each meter's residuals, outliers, and taps and capacitors that moved.

use super::voltmeters::Voltmeters;
use crate::estimation::diagnosis::{Diagnosis, count_outliers, record_if_any};
use crate::exports::{Audit, Tally, TapSeries};
use crate::with_feeder::bad_data::{StepReport, TAP_MOVED};
use crate::with_feeder::placement::TapChanger;
use crate::with_feeder::wls::{Assumptions, Inputs};

/// What is worth a warning.
struct Settings {
    /// One step in this many may fail the chi-square test, as switching and stray errors make some.
    steps_per_poor_step: usize,
    /// One step in this many may seem to have other taps, since a few gross errors together look like one.
    steps_per_false_tap: usize,
}

const SETTINGS: Settings = Settings { steps_per_poor_step: 100, steps_per_false_tap: 500 };

/// A sum of squares, with its count.
#[derive(Clone, Copy, Default)]
pub(crate) struct Squares {
    sum: f64,
    count: f64,
}

impl Squares {
    fn add(&mut self, value: f64) {
        if value.is_finite() {
            self.merge(Self { sum: value * value, count: 1.0 });
        }
    }

    fn merge(&mut self, other: Self) {
        self.sum += other.sum;
        self.count += other.count;
    }

    pub fn rms(self) -> Option<f64> {
        (self.count > 0.0).then(|| (self.sum / self.count).sqrt())
    }
}

/// One meter over many time steps.
#[derive(Clone, Default)]
pub(crate) struct MeterTotals {
    pub voltage_residual: Squares,
    pub voltage_left_out: Squares,
    pub power_residual: Squares,
    /// The time step of each.
    pub outliers: Vec<usize>,
}

/// The reports of successive time steps, summed.
#[derive(Default)]
pub(crate) struct Totals {
    pub meters: Vec<MeterTotals>,
    filled: usize,
    moved_steps: usize,
    poor_steps: usize,
    /// The assumed taps at each step; empty for a step with no solution.
    taps: Vec<Vec<f64>>,
}

impl Totals {
    pub fn new(meters: usize) -> Self {
        Self { meters: vec![MeterTotals::default(); meters], ..Self::default() }
    }

    /// Adds the next step, which has no report if it has no solution.
    pub fn add(&mut self, report: Option<StepReport>) {
        let report = report.unwrap_or_default();
        for (totals, residuals) in self.meters.iter_mut().zip(&report.meters) {
            totals.voltage_residual.add(residuals.voltage.fitted);
            totals.voltage_left_out.add(residuals.voltage.left_out);
            totals.power_residual.add(residuals.power.fitted);
        }
        report.rejected.iter().for_each(|&meter| self.meters[meter].outliers.push(self.taps.len()));

        self.filled += report.filled;
        self.moved_steps += usize::from(report.taps_moved);
        self.poor_steps += usize::from(report.fails_chi_square);
        self.taps.push(report.taps);
    }

    pub fn merge(mut self, later: Self) -> Self {
        for (own, other) in self.meters.iter_mut().zip(later.meters) {
            own.voltage_residual.merge(other.voltage_residual);
            own.voltage_left_out.merge(other.voltage_left_out);
            own.power_residual.merge(other.power_residual);
            own.outliers.extend(other.outliers.iter().map(|t| self.taps.len() + t));
        }

        self.filled += later.filled;
        self.moved_steps += later.moved_steps;
        self.poor_steps += later.poor_steps;
        self.taps.extend(later.taps);
        self
    }

    /// The regulators that were not where the script or their log puts them, in whole steps.
    pub fn moved_taps(&self, assumptions: &Assumptions) -> Vec<TapSeries> {
        let mut moved = Vec::new();
        let is_regulator = |(_, tap): &(usize, &TapChanger)| !tap.is_bank();
        for (index, tap) in assumptions.taps.iter().enumerate().filter(is_regulator) {
            // Adding zero turns -0 into 0.
            let whole =
                |(t, step): (usize, &Vec<f64>)| step.get(index).unwrap_or(&tap.steps_at(t)).round() + 0.0;
            let steps: Vec<f64> = self.taps.iter().enumerate().map(whole).collect();
            if steps.iter().enumerate().any(|(t, steps)| (steps - tap.steps_at(t)).abs() > TAP_MOVED) {
                moved.push(TapSeries { regulator: tap.name.clone(), steps });
            }
        }
        moved
    }

    /// The switched banks that left their place, each with the number of time steps at which it was elsewhere.
    fn switched_banks(&self, assumptions: &Assumptions) -> Vec<(String, usize)> {
        let banks = assumptions.taps.iter().enumerate().filter(|(_, tap)| tap.is_bank());
        let with_count = banks.map(|(index, bank)| {
            // An estimate beyond either end is still that end.
            let most = bank.bank_steps.unwrap_or_default() as f64;
            let found = self.taps.iter().filter_map(|step| step.get(index));
            let elsewhere = found.filter(|found| (found.clamp(0.0, most) - bank.steps).abs() > TAP_MOVED);
            (bank.name.clone(), elsewhere.count())
        });
        with_count.filter(|(_, count)| count * SETTINGS.steps_per_false_tap > self.taps.len()).collect()
    }

    /// Counts everything, and warns of outliers, poor steps, `moved` taps and switched banks where they are many.
    pub fn record(
        &self,
        inputs: Inputs<'_>,
        assumptions: &Assumptions,
        moved: &[TapSeries],
        audit: &mut Audit,
    ) {
        let steps = inputs.readings.steps();
        audit.count(Tally::Filled, self.filled);
        audit.count(Tally::EstimatedTaps, self.moved_steps);
        audit.count(Tally::PoorSteps, self.poor_steps);

        let outliers = inputs
            .meters()
            .iter()
            .zip(&self.meters)
            .map(|(meter, own)| (meter.name.as_str(), &own.outliers[..]));
        count_outliers(outliers, steps, audit);
        if self.poor_steps * SETTINGS.steps_per_poor_step > steps {
            Diagnosis::PoorSteps { failed: self.poor_steps, steps }.record(audit);
        }
        if self.moved_steps * SETTINGS.steps_per_false_tap > steps {
            record_if_any(
                Diagnosis::RegulatorsMoved,
                moved.iter().map(|tap| tap.regulator.clone()).collect(),
                audit,
            );
        }

        if let Some(found) = Voltmeters::found(inputs, assumptions) {
            Diagnosis::Voltmeters(found.message()).record(audit);
        }
        if assumptions.unbalanced_source {
            Diagnosis::UnbalancedSource.record(audit);
        }
        if assumptions.noise_factor > 1.0 {
            Diagnosis::ScatterAboutModel { times: assumptions.noise_factor }.record(audit);
        }

        let banks = self.switched_banks(assumptions);
        if !banks.is_empty() {
            Diagnosis::CapacitorsSwitched { banks, steps }.record(audit);
        }
    }
}
