//! Each meter's lasting error in volts, and its noise.
//!
//! A lasting error is what remains of a meter's mean residual. Most follow one normal spread. One that is far
//! beyond it, as behind a wrong tap, is left free, so that it pulls on no impedance.

use super::evidence::{Bias, Evidence};
use super::survey::Survey;
use crate::base::linalg::{quantile, rms};
use crate::readings::OUTLIER;
use crate::with_feeder::wls::{Assumptions, Inputs, MeasurementKind, Problem, Trim};

struct Settings {
    /// The spread of the lasting errors is read from this quantile of their sizes, so that over half may be gross.
    spread_quantile: f64,
    /// That quantile of a normal error's size, in standard deviations.
    normal_quantile: f64,
    /// Spreads from which a lasting error is left free.
    gross: f64,
    /// No lasting error is taken as known better than this share of the meter's noise.
    least_bias: f64,
    /// Nor is a meter taken as quieter than this share of its stated noise, so that none outweighs the rest.
    least_noise: f64,
    /// A reading shows its noise only if its residual keeps this share of it.
    least_redundancy: f64,
}

const SETTINGS: Settings = Settings {
    spread_quantile: 0.3,
    normal_quantile: 0.385,
    gross: 3.5,
    least_bias: 0.05,
    least_noise: 0.1,
    least_redundancy: 0.2,
};

/// The index of each measurement of a voltage, with its meter.
pub(super) fn voltages(problem: &Problem<'_>) -> impl Iterator<Item = (usize, usize)> {
    let measurements = problem.measurements.iter().enumerate();
    measurements
        .filter(|(_, own)| matches!(own.kind, MeasurementKind::Magnitude(_)))
        .map(|(index, own)| (index, own.meter))
}

/// The spread of the errors that are not gross, from their sizes in stated spreads; one at the least.
///
/// A low quantile is safe from gross errors, but falls short where the model has taken up the small ones. So the
/// spread then grows to that of all errors within its reach, unless those may still be the model's.
fn sound_spread(sizes: &[f64], model_is_fitted: bool) -> f64 {
    let first = quantile(sizes.iter().copied(), SETTINGS.spread_quantile) / SETTINGS.normal_quantile;
    let mut spread = first.max(1.0);
    loop {
        let of_sound = rms(sizes.iter().copied().filter(|&size| size < SETTINGS.gross * spread));
        if model_is_fitted && of_sound > spread { spread = of_sound } else { return spread }
    }
}

#[derive(Clone)]
pub(super) struct Voltmeters {
    /// For each meter.
    pub trims: Vec<Trim>,
    /// The spread of its lasting error as stated; NaN if its voltage is not used.
    pub stated_spreads: Vec<f64>,
    /// How many times that the errors spread.
    pub spread_factor: f64,
    /// Whether the model has had its turn at explaining them.
    pub model_is_fitted: bool,
    /// How many times their stated noise the powers have at the least.
    least_power_noise: f64,
}

impl Voltmeters {
    pub fn new(inputs: Inputs<'_>, assumptions: &Assumptions) -> Self {
        let spreads = inputs.meters().iter().zip(&assumptions.placements.meters).map(|(meter, placement)| {
            if meter.volts.is_empty() || placement.ports.is_empty() || placement.voltage_unused {
                return f64::NAN;
            }
            let least = SETTINGS.least_bias * inputs.options.voltage_noise_of(meter, placement.on_source_bus);
            inputs.options.biases_of(meter, placement.on_source_bus, 1.0).0.max(least)
        });
        Self {
            trims: vec![Trim::NONE; inputs.meters().len()],
            stated_spreads: spreads.collect(),
            spread_factor: 1.0,
            model_is_fitted: false,
            least_power_noise: 1.0,
        }
    }

    /// Starts the noise of all powers from so many times the stated one, and keeps it from falling below.
    pub fn start_power_noise(&mut self, times: f64) {
        self.least_power_noise = if times.is_finite() { times.max(1.0) } else { 1.0 };
        self.trims.iter_mut().for_each(|trim| trim.power_noise = self.least_power_noise);
    }

    pub fn forget_errors(&mut self) {
        self.trims.iter_mut().for_each(|trim| trim.voltage = 1.0);
    }

    /// The share by which a meter reads high; NaN if its voltage is not used.
    pub fn error(&self, meter: usize) -> f64 {
        if self.stated_spreads[meter].is_nan() { f64::NAN } else { self.trims[meter].voltage.recip() - 1.0 }
    }

    /// Of a sound meter's lasting error.
    pub fn spread(&self, meter: usize) -> f64 {
        self.spread_factor * self.stated_spreads[meter]
    }

    /// Takes out of the errors of these meters what a tap now explains.
    pub fn explain(&mut self, meters: &[(usize, usize)], rise: f64) {
        meters.iter().for_each(|&(meter, _)| self.trims[meter].voltage *= rise.exp());
    }

    /// Sets the spread of the lasting errors from a survey, and gives what is expected of each.
    pub fn biases(&mut self, survey: &Survey<'_>) -> Vec<Bias> {
        let problem = survey.solver.problem();
        let mut errors = vec![f64::NAN; self.trims.len()];
        for (index, meter) in voltages(problem) {
            let volts = problem.measurements[index].predict(&survey.typical.iterate.x);
            errors[meter] = self.error(meter) + survey.scatters[index].mean / volts;
        }

        let sizes = errors.iter().zip(&self.stated_spreads).map(|(error, stated)| error.abs() / stated);
        self.spread_factor = sound_spread(&Vec::from_iter(sizes), self.model_is_fitted);

        let bias = |(meter, error): (usize, f64)| {
            let spread = self.spread(meter);
            let variance =
                if error.abs() > SETTINGS.gross * spread { error * error } else { spread * spread };
            Bias { applied: self.error(meter), variance }
        };
        errors.into_iter().enumerate().map(bias).collect()
    }

    /// Sets each meter's noise so that its residuals scatter as they should. A flow that scatters may have any load
    /// behind it that no meter reads, so that is taken as its own noise and no other meter's. One that is steadily
    /// off gets so much that it is no outlier, or else it would bend the voltages at every step.
    pub fn update_noise(&mut self, survey: &Survey<'_>) {
        let usual = survey.usual_snapshot();
        let leverages = survey.solver.leverages(&survey.typical, usual.clone());

        let mut of_flows = vec![f64::NAN; self.trims.len()];
        for (index, measurement) in survey.solver.problem().measurements.iter().enumerate() {
            let (scatter, redundancy) = (survey.scatters[index], 1.0 - leverages[index]);
            let expected = usual.measurements[index].variance * scatter.share * redundancy;
            let ratio = scatter.spread.powi(2) / expected;

            // One step shows no scatter, so the stated noise counts as a further one.
            let noise = &mut self.trims[measurement.meter].voltage_noise;
            let steps = scatter.share * survey.steps.len() as f64;
            let is_shown = redundancy >= SETTINGS.least_redundancy && ratio.is_finite();
            match measurement.kind {
                // What an earlier model made of it no longer holds.
                MeasurementKind::Magnitude(_) if !is_shown => *noise = noise.min(1.0),
                MeasurementKind::Magnitude(_) => {
                    *noise = (ratio * noise.powi(2) + steps.recip()).sqrt().max(SETTINGS.least_noise)
                }
                MeasurementKind::Flow { .. } if is_shown => {
                    let of_mean = scatter.mean.abs() / (OUTLIER * expected.sqrt());
                    of_flows[measurement.meter] = of_flows[measurement.meter].max(ratio.sqrt()).max(of_mean)
                }
                MeasurementKind::Flow { .. } => {}
            }
        }

        for (trim, times) in self.trims.iter_mut().zip(of_flows) {
            trim.power_noise = (trim.power_noise * times).max(self.least_power_noise);
        }
    }

    /// Makes the trims fit for single steps. A `flow`, by its meter, is as noisy as the share of it that is not
    /// accounted for. If the steps were few, a lasting error is not known any better than before.
    pub fn allow_for(
        &mut self,
        inputs: Inputs<'_>,
        flows: impl Iterator<Item = (usize, f64)>,
        are_few: bool,
    ) {
        for trim in self.trims.iter_mut().filter(|_| are_few) {
            *trim = Trim { power_noise: trim.power_noise, ..Trim::NONE };
        }
        for (meter, share) in flows {
            let stated = inputs.options.power_noise_of(&inputs.meters()[meter]);
            self.trims[meter].power_noise = self.trims[meter].power_noise.max(share / stated);
        }
    }

    /// Sets the lasting errors to what the means leave once the model has made these changes.
    pub fn update_errors(
        &mut self,
        problem: &Problem<'_>,
        evidence: &Evidence<'_>,
        biases: &[Bias],
        changes: &[f64],
    ) {
        let response = &evidence.of_voltages;
        let mut disturbance = response.disturbance();
        evidence.mean.disturb(&mut disturbance);
        evidence.parts.perturb(&evidence.mean_perturbations, changes, &mut disturbance);
        disturbance.solve();

        for (index, meter) in voltages(problem) {
            let measured = response.snapshot().measurements[index];
            let error =
                disturbance.residual(index).re * biases[meter].variance * measured.value / measured.variance;
            if measured.used && error > -1.0 {
                self.trims[meter].voltage = (1.0 + error).recip();
            }
        }
    }
}
