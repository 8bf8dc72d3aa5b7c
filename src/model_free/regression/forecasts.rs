//! The powers of the samples that are forecasts: in their gaps, and where a load's own history speaks against a reading.

use faer::ColMut;
use rayon::prelude::*;

use super::{Load, Regressors, Samples};
use crate::base::linalg::C;
use crate::readings::{Forecaster, Surprise};

/// The spread, relative to kW, of a kvar that is filled in at the load's mean power factor. It lets that range
/// from 0.82 to 1 about a mean of 0.96.
const FILLED_KVAR_SPREAD: f64 = 0.2;

/// Loads whose forecasts are made side by side. Their trends are as large as their readings, and are then let go.
const FORECAST_TOGETHER: usize = 64;

/// A power that its own history speaks against.
#[derive(Clone, Copy)]
pub(crate) struct SurprisingPower {
    pub row: usize,
    pub load: usize,
    pub read: C,
    pub forecast: C,
    pub variance: f64,
    /// The logarithm of the odds against it from its history alone.
    pub odds: f64,
    pub rejected: bool,
}

/// A power that is a forecast, with its variance in square kVA.
#[derive(Clone, Copy)]
pub(crate) struct FilledPower {
    pub row: usize,
    pub load: usize,
    pub variance: f64,
}

/// The power and its variance for a load with too few readings to forecast, given its kW if that was read.
fn mean_power(load: &Load, kw: f64) -> (C, f64) {
    let mean = C::new(load.kw, load.kvar);
    if kw.is_nan() || load.kw == 0.0 {
        (mean, load.spread.powi(2))
    } else {
        (mean * kw / load.kw, (FILLED_KVAR_SPREAD * kw).powi(2))
    }
}

impl Samples {
    /// Fills the gaps in the powers, and lists the surprises.
    pub(super) fn forecast(
        &mut self,
        regressors: &Regressors,
        meters: &[Option<usize>],
        mut forecaster: Forecaster<'_>,
    ) {
        let steps = &self.steps;
        let of_load = |forecaster: &Forecaster<'_>, load: usize, powers: ColMut<'_, C>| {
            let (mut gaps, mut surprises) = (Vec::new(), Vec::new());
            for (row, power) in powers.iter_mut().enumerate() {
                if power.is_nan() {
                    let (value, variance) =
                        match meters[load].and_then(|meter| forecaster.at(meter, steps[row], power.re)) {
                            Some(forecast) => (forecast.power, forecast.variance()),
                            None => mean_power(&regressors.loads[load], power.re),
                        };
                    gaps.push(FilledPower { row, load, variance });
                    *power = value;
                } else if let Some(Surprise { instead, odds }) =
                    meters[load].and_then(|meter| forecaster.surprise(meter, steps[row]))
                {
                    let (read, forecast, variance) = (*power, instead.power, instead.variance());
                    surprises.push(SurprisingPower {
                        row,
                        load,
                        read,
                        forecast,
                        variance,
                        odds,
                        rejected: false,
                    });
                }
            }
            (gaps, surprises)
        };

        for first in (0..meters.len()).step_by(FORECAST_TOGETHER) {
            let powers = self.powers.subcols_mut(first, FORECAST_TOGETHER.min(meters.len() - first));
            let each = powers.par_col_iter_mut().enumerate();
            let found: Vec<_> = each.map(|(k, powers)| of_load(&forecaster, first + k, powers)).collect();
            for (gaps, surprises) in found {
                self.gaps.extend(gaps);
                self.surprises.extend(surprises);
            }
            forecaster.forget_trends();
        }

        // A likely error starts outside, since one that is let in bends the fit towards itself.
        for index in 0..self.surprises.len() {
            self.set_rejected(index, self.surprises[index].odds > 0.0);
        }
    }

    /// Puts the forecast in place of a surprising power, or the reading back.
    pub fn set_rejected(&mut self, surprise: usize, rejected: bool) {
        let power = &mut self.surprises[surprise];
        power.rejected = rejected;
        self.powers[(power.row, power.load)] = if rejected { power.forecast } else { power.read };
    }

    /// Every power that is a forecast, for a gap or for an outlier.
    pub fn filled_powers(&self) -> impl Iterator<Item = FilledPower> {
        let rejected = self.surprises.iter().filter(|power| power.rejected);
        let rejected =
            rejected.map(|&SurprisingPower { row, load, variance, .. }| FilledPower { row, load, variance });
        self.gaps.iter().copied().chain(rejected)
    }
}
