//! The regression, repeated until the angles settle. The notation is that of the [parent module](super).
//!
//! ```text
//! repeat:  X = [h, h tap, Re I, Im I] at the present angles
//!          regress v cos θ on X, and screen the readings against the residuals
//!          sin θ = Im(G I) / v
//! ```

use faer::Mat;

use super::{NormalEquations, Regressors, Samples, power_factor};
use crate::estimation::{EstimationError, RetrieveOptions};
use crate::linalg::median;

/// Steps beyond the number of unknowns, without which the residuals say nothing.
pub(crate) const SPARE_STEPS: usize = 10;

/// When the iteration has settled. Changes are the root mean square of those of `sin θ`, and spreads are per unit.
struct Settings {
    /// It usually settles in under ten.
    max_rounds: usize,
    /// The spread of the residuals that is assumed before there are any: that of a usual meter.
    first_spread: f64,
    /// A change under this share of the residuals' spread no longer matters.
    tolerance_per_spread: f64,
    /// After this many rounds, screening may go on changing its mind, and a change that stalls is as good as none.
    patient_rounds: usize,
    /// It stalls if it keeps this share from one round to the next.
    stall: f64,
    /// What the normal equations resolve.
    rounding: f64,
    /// In the last round a change of this size, 0.006 degrees, is accepted.
    last_tolerance: f64,
    /// Screening has settled if it changes its mind on no more than one reading in this many.
    readings_per_change: usize,
    /// While the angles move, this share of their change is left in the residuals, and is no gross error.
    residual_per_change: f64,
    /// Nor is anything that is small against this share of the stated noise.
    least_share_of_noise: f64,
    /// No voltmeter is taken as better than this share of the usual one, nor as fitting more than all but this share
    /// of its readings exactly.
    least_share: f64,
    /// A floor that keeps a perfect fit from being divided by.
    least_spread: f64,
}

const SETTINGS: Settings = Settings {
    max_rounds: 60,
    first_spread: 1e-3,
    tolerance_per_spread: 0.03,
    patient_rounds: 8,
    stall: 0.7,
    rounding: 1e-7,
    last_tolerance: 1e-4,
    readings_per_change: 20_000,
    residual_per_change: 0.1,
    least_share_of_noise: 0.3,
    least_share: 0.1,
    least_spread: 1e-10,
};

/// What readings are held against in screening them.
#[derive(Clone, Copy)]
pub(crate) struct Reference<'a> {
    pub regressors: &'a Regressors,
    pub coefficients: &'a Mat<f64>,
    /// As [`NormalEquations::whitening`].
    pub whitening: &'a Mat<f64>,
    /// No voltmeter's spread is taken as less than this.
    pub least_spreads: &'a [f64],
}

/// Replaces gross errors in the samples, and keeps the residuals in step. Gives how many of its decisions changed.
pub(crate) type Screen = fn(Reference<'_>, &mut Samples, &mut Mat<f64>) -> usize;

/// The regression once it has settled.
pub(crate) struct Fit {
    pub design: Mat<f64>,
    pub normal: NormalEquations,
    pub whitening: Mat<f64>,
    pub whitened: Mat<f64>,
    /// A column for each voltmeter.
    pub coefficients: Mat<f64>,
    pub residuals: Mat<f64>,
    /// Each voltmeter's residual spread, allowing for the unknowns that were fitted.
    pub spreads: Vec<f64>,
}

impl NormalEquations {
    /// The coefficients of `v cos θ`, from whitened ones of the targets, which lack the head's voltage.
    pub fn voltage_coefficients(&self, whitened: &Mat<f64>) -> Mat<f64> {
        let mut coefficients = self.coefficients(whitened.clone());
        coefficients.row_mut(0).iter_mut().for_each(|of_head| *of_head += 1.0);
        coefficients
    }
}

pub(crate) fn fit(
    regressors: &Regressors,
    samples: &mut Samples,
    options: &RetrieveOptions,
    screen: Screen,
) -> Result<Fit, EstimationError> {
    let mut design = Mat::new();
    let mut last_change = f64::INFINITY;
    let mut usual_spread = SETTINGS.first_spread;

    for round in 0..SETTINGS.max_rounds {
        samples.write_design(regressors, &mut design);
        let normal = NormalEquations::new(regressors, &design, usual_spread)?;
        let whitened = normal.whitened(&design, &samples.targets());
        let mut coefficients = normal.voltage_coefficients(&whitened);

        let mut residuals = samples.residuals(&design, &coefficients);
        let least_spreads = vec![least_spread(last_change, options); regressors.voltmeters.len()];
        let whitening = normal.whitening();
        let reference = Reference {
            regressors,
            coefficients: &coefficients,
            whitening: &whitening,
            least_spreads: &least_spreads,
        };
        let decisions_changed = screen(reference, samples, &mut residuals);

        if let Some(ratio) = options.x_over_r {
            power_factor::fill_in(regressors, &mut coefficients, ratio);
        }
        let change = samples.update_angles(regressors, &design, &coefficients);

        let mut spreads = residual_spreads(regressors, samples, &residuals);
        usual_spread = median(spreads.iter().copied()).max(SETTINGS.least_spread);
        let screening_settled =
            decisions_changed * SETTINGS.readings_per_change <= spreads.len() * samples.rows();
        if angles_settled(round, change, last_change, usual_spread)
            && (screening_settled || round > SETTINGS.patient_rounds)
        {
            spreads.iter_mut().for_each(|spread| *spread = spread.max(SETTINGS.least_share * usual_spread));
            return Ok(Fit { design, normal, whitening, whitened, coefficients, residuals, spreads });
        }
        last_change = change;
    }
    Err(EstimationError::AnglesDoNotSettle)
}

/// The first fits lack their angles, and their residuals would pass for gross errors in clean readings.
fn least_spread(last_change: f64, options: &RetrieveOptions) -> f64 {
    let lowest = SETTINGS.least_share_of_noise * options.voltage_noise;
    (SETTINGS.residual_per_change * last_change)
        .clamp(lowest, options.voltage_noise.max(SETTINGS.first_spread))
}

fn residual_spreads(regressors: &Regressors, samples: &Samples, residuals: &Mat<f64>) -> Vec<f64> {
    let spread = |k: usize| {
        let kept = samples.kept_residuals(residuals, k).filter(|residual| !residual.is_nan());
        let (squares, count) =
            kept.fold((0.0, 0.0), |(squares, count), residual| (squares + residual * residual, count + 1.0));
        let freedom = (count - regressors.columns() as f64).max(SETTINGS.least_share * count).max(1.0);
        (squares / freedom).sqrt()
    };
    (0..regressors.voltmeters.len()).map(spread).collect()
}

fn angles_settled(round: usize, change: f64, last_change: f64, spread: f64) -> bool {
    let stalled = round > SETTINGS.patient_rounds && change > SETTINGS.stall * last_change;
    change < SETTINGS.tolerance_per_spread * spread
        || (stalled && change < spread.max(SETTINGS.rounding))
        || (round + 1 == SETTINGS.max_rounds && change < SETTINGS.last_tolerance)
}
