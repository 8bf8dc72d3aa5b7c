//! A load lowers its own voltage. The angles do not mind a meter that says otherwise, but its currents do.

use rustc_hash::FxHashSet;

use super::identifiability::is_collinear;
use crate::estimation::RetrieveOptions;
use crate::estimation::regression::{Fit, Regressors};
use crate::meters::CleanReadings;

struct Settings {
    /// Standard errors by which a meter's voltage must rise with its load. Thousands of meters may be tested.
    significance: f64,
    /// Fewer will do for one that is suspect already, because it exports.
    significance_if_exporting: f64,
    /// The share of its energy that such a meter exports.
    export_share: f64,
    /// Radians from the real axis beyond which a current is mostly reactive, and may well raise its voltage.
    widest_axis: f64,
}

const SETTINGS: Settings =
    Settings { significance: 6.0, significance_if_exporting: 2.0, export_share: 0.9, widest_axis: 0.9 };

/// Marks the loads whose meters are reversed; gives their names.
pub(crate) fn mark_reversed(
    regressors: &mut Regressors,
    fit: &Fit,
    readings: &CleanReadings,
    options: &RetrieveOptions,
) -> Vec<String> {
    let exporting = readings.meters().iter().filter(|meter| meter.export_share() > SETTINGS.export_share);
    let exporting: FxHashSet<&str> = exporting.map(|meter| meter.name.as_str()).collect();

    for index in 0..regressors.loads.len() {
        let column = regressors.column_of(index);
        let load = &mut regressors.loads[index];
        let Some(&own) = load.voltmeters.first() else { continue };

        // Among currents that follow each other, as a generator's three do, the noise shares out their effects.
        let standard_error = fit.whitening.col(column).norm_l2();
        let own_part = (standard_error * fit.design.col(column).norm_l2()).recip();
        let is_suspect = exporting.contains(load.name.as_str()) && !is_collinear(own_part, options);

        let needed = if is_suspect { SETTINGS.significance_if_exporting } else { SETTINGS.significance };
        let rises = fit.coefficients[(column, own)] > needed * fit.spreads[own] * standard_error;
        load.reversed = rises && load.axis.abs() < SETTINGS.widest_axis;
    }
    regressors.loads.iter().filter(|load| load.reversed).map(|load| load.name.clone()).collect()
}
