//! A network with its residuals, and what both ways of fitting it do with those.

use faer::Mat;
use rayon::prelude::*;

use super::{LearnedNetwork, Samples};
use crate::base::linalg::median;
use crate::estimation::RetrieveOptions;

/// Steps beyond the number of unknowns, without which the residuals say nothing.
pub(crate) const SPARE_STEPS: usize = 10;

/// Spreads are per unit.
struct Settings {
    /// The spread of a usual meter.
    usual_noise: f64,
    /// While the angles move, this share of their change is left in the residuals, and is no gross error.
    residual_per_change: f64,
    /// Nor is anything that is small against this share of the stated noise.
    least_share_of_noise: f64,
    /// No voltmeter's spread is taken as under this share of the usual one, or it would outweigh all the others.
    least_share_of_usual: f64,
    /// At least this share of a voltmeter's readings counts as left over by the unknowns, however many those are.
    least_spare_share: f64,
    /// A floor that keeps a perfect fit from being divided by.
    least_spread: f64,
}

const SETTINGS: Settings = Settings {
    usual_noise: 1e-3,
    residual_per_change: 0.1,
    least_share_of_noise: 0.3,
    least_share_of_usual: 0.1,
    least_spare_share: 0.1,
    least_spread: 1e-10,
};

/// What readings are held against in screening them.
#[derive(Clone, Copy)]
pub(crate) struct Reference<'a> {
    pub network: &'a LearnedNetwork,
    /// No voltmeter's spread is taken as less than this.
    pub least_spreads: &'a [f64],
}

/// Replaces gross errors in the samples, and keeps the residuals in step. Gives how many of its decisions changed.
pub(crate) type Screen = fn(Reference<'_>, &mut Samples, &mut Mat<f64>) -> usize;

pub(crate) struct Fit {
    pub network: LearnedNetwork,
    /// A column for each voltmeter.
    pub residuals: Mat<f64>,
    /// Each voltmeter's residual spread, allowing for the unknowns that were fitted.
    pub spreads: Vec<f64>,
}

impl Fit {
    pub fn usual_spread(&self) -> f64 {
        median(self.spreads.iter().copied()).max(SETTINGS.least_spread)
    }

    /// Screens the readings, given by how much `sin θ` last changed. Gives how many decisions changed.
    pub(super) fn screen(
        &mut self,
        samples: &mut Samples,
        screen: Screen,
        change: f64,
        options: &RetrieveOptions,
    ) -> usize {
        // The first fits lack their angles, and their residuals would pass for gross errors in clean readings.
        let lowest = SETTINGS.least_share_of_noise * options.voltage_noise;
        let least = (SETTINGS.residual_per_change * change)
            .clamp(lowest, options.voltage_noise.max(SETTINGS.usual_noise));

        let reference =
            Reference { network: &self.network, least_spreads: &vec![least; self.residuals.ncols()] };
        screen(reference, samples, &mut self.residuals)
    }

    /// With so many `unknowns` for each voltmeter.
    pub(super) fn measure_spreads(&mut self, samples: &Samples, unknowns: f64) {
        let spread = |k: usize| {
            let kept = samples.kept_residuals(&self.residuals, k).filter(|residual| !residual.is_nan());
            let (squares, count) = kept
                .fold((0.0, 0.0), |(squares, count), residual| (squares + residual * residual, count + 1.0));
            (squares / (count - unknowns).max(SETTINGS.least_spare_share * count).max(1.0)).sqrt()
        };
        self.spreads = (0..self.residuals.ncols()).into_par_iter().map(spread).collect();

        let least = SETTINGS.least_share_of_usual * self.usual_spread();
        self.spreads.iter_mut().for_each(|spread| *spread = spread.max(least));
    }
}
