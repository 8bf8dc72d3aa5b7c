//! What the loads do to each voltmeter, summed over the loads.

use rayon::prelude::*;

use super::Regression;
use crate::base::linalg::{C, mean};
use crate::model_free::regression::Load;

/// Per unit, which for an angle is radians.
pub(super) struct Effects {
    /// The variance that the noise of all powers gives each voltage, and each angle.
    pub power_noise: Vec<f64>,
    /// The mean variance that forecast powers give them.
    pub forecasts: Vec<f64>,
    /// The angle that a dense regression loses at each voltmeter. Noise in a regressor makes its coefficient too small
    /// by its share of the variance, and the coefficient across a load's axis turns its mean current into an angle.
    pub attenuation: Vec<f64>,
    /// The variance that the loads' own swings give a usual voltage.
    pub voltage_variance: f64,
    /// The sum of the mean squares of the angles that they give it.
    pub angle_squares: f64,
    /// The same for the drops.
    pub drop_squares: f64,
}

impl Effects {
    pub fn new(Regression { regressors, samples, fit, options }: Regression<'_>) -> Self {
        let (rows, zeros) = (samples.rows() as f64, vec![0.0; regressors.voltmeters.len()]);
        let mut forecast_variances = vec![0.0; regressors.loads.len()];
        samples.filled_powers().for_each(|power| forecast_variances[power.load] += power.variance / rows);

        // For each load: its mean current along its axis, and the mean squares along and across that.
        let of_load = |(index, load): (usize, &Load)| {
            let to_axis = C::cis(-load.axis);
            let currents = samples.powers.col_as_slice(index).iter().map(|power| power.conj() * to_axis);
            let add = |[sum, along, across]: [f64; 3], own: C| {
                [sum + own.re, along + own.re * own.re, across + own.im * own.im]
            };
            currents.fold([0.0; 3], add).map(|sum| sum / rows)
        };
        let currents: Vec<[f64; 3]> = regressors.loads.par_iter().enumerate().map(of_load).collect();

        let (mut power_noise, mut forecasts, mut attenuation) = (zeros.clone(), zeros.clone(), zeros);
        let (mut voltage_variance, mut angle_squares, mut drop_squares) = (0.0, 0.0, 0.0);
        for (index, gains) in fit.network.gains(&(0..regressors.loads.len()).collect::<Vec<_>>()) {
            let (load, [mean_along, along, across]) = (&regressors.loads[index], currents[index]);
            let lost_share =
                if fit.network.dense.is_some() { load.noise_share / (1.0 - load.noise_share) } else { 0.0 };
            let lost = lost_share * mean_along;
            for (k, gain) in gains.iter().enumerate() {
                power_noise[k] += gain.norm_sqr() * options.power_noise.powi(2) * (along + across);
                forecasts[k] += gain.norm_sqr() * forecast_variances[index];
                attenuation[k] += gain.im * lost;
            }

            let (real, imaginary) = (
                mean(gains.iter().map(|own| own.re * own.re)),
                mean(gains.iter().map(|own| own.im * own.im)),
            );
            voltage_variance +=
                (real * load.own_swings[0].powi(2) + imaginary * load.own_swings[1].powi(2)) / rows;
            angle_squares += imaginary * along + real * across;
            drop_squares += real * along + imaginary * across;
        }
        Self { power_noise, forecasts, attenuation, voltage_variance, angle_squares, drop_squares }
    }
}
