//! Loads whose power factor is fixed, at an angle `φ`. Their voltages show `Re(Z e^{jφ})`, and the angles need the
//! other part.
//!
//! With an X/R ratio of `tan ψ`, `Z = N e^{jψ}` where `N` is Hermitian, since impedance is reciprocal and only
//! the meters' frames differ. So two meters' effects on each other give both parts, with no phase labels:
//!
//! ```text
//! there = Re(N e^{j(ψ + φ₁)}),     back = Re(conj(N) e^{j(ψ + φ₂)})
//! ```

use faer::Mat;

use super::Regressors;
use crate::linalg::{C, product, rms};

struct Settings {
    /// The X/R that sizes the uncertainty where none is given: that of an overhead line.
    usual_ratio: f64,
    /// The error of an angle that rests on a given ratio, as a share of the part that does. A feeder's lines and
    /// transformers differ in X/R by about a third.
    ratio_uncertainty: f64,
    /// Parts from several phases may cancel in the guess and not in truth, so every meter gets this share of the
    /// usual part besides its own.
    shared_uncertainty: f64,
    /// With a determinant under this, the two equations would more than triple their noise, so `N` is taken as real.
    least_determinant: f64,
    /// One equation is then divided by no less than this, for the same reason.
    least_cosine: f64,
}

const SETTINGS: Settings = Settings {
    usual_ratio: 2.0,
    ratio_uncertainty: 0.35,
    shared_uncertainty: 0.3,
    least_determinant: 0.3,
    least_cosine: 0.2,
};

/// Fills in the coefficient across the axis of every load that is fixed.
pub(super) fn fill_in(regressors: &Regressors, coefficients: &mut Mat<f64>, x_over_r: f64) {
    let load_of = regressors.load_of_each_voltmeter();
    let turn_of = |load: usize| C::cis(x_over_r.atan() + regressors.loads[load].axis);

    for (load, own) in regressors.loads.iter().enumerate().filter(|(_, load)| load.fixed) {
        let (row, turn) = (regressors.column_of(load), turn_of(load));
        for (voltmeter, &other) in load_of.iter().enumerate() {
            let there = coefficients[(row, voltmeter)];
            let way_back = other.zip(own.voltmeters.first());
            let way_back = way_back
                .map(|(other, &here)| (coefficients[(regressors.column_of(other), here)], turn_of(other)));

            let hermitian = match way_back {
                Some((back, other)) if (turn * other).im.abs() > SETTINGS.least_determinant => {
                    C::new(there * other.im + back * turn.im, back * turn.re - there * other.re)
                        / (turn * other).im
                }
                _ => (there / turn.re.abs().max(SETTINGS.least_cosine).copysign(turn.re)).into(),
            };
            coefficients[(row + 1, voltmeter)] = -(hermitian * turn).im;
        }
    }
}

/// The part of the angles that fixed loads hide, in radians.
pub(crate) struct HiddenAngles {
    pub usual: f64,
    /// The systematic uncertainty that it leaves at each voltmeter.
    pub uncertainties: Vec<f64>,
}

/// Applies the ratio to the coefficients if there is one, and sizes what rests on it. None if no load is fixed.
pub(crate) fn apply(
    regressors: &Regressors,
    design: &Mat<f64>,
    coefficients: &mut Mat<f64>,
    x_over_r: Option<f64>,
) -> Option<HiddenAngles> {
    if !regressors.loads.iter().any(|load| load.fixed) {
        return None;
    }
    let mut guessed = coefficients.clone();
    fill_in(regressors, &mut guessed, x_over_r.unwrap_or(SETTINGS.usual_ratio));

    let hidden = product(design, &regressors.quadrature((&guessed - &*coefficients).as_ref()));
    let sizes: Vec<f64> = hidden.col_iter().map(|column| rms(column.iter().copied())).collect();
    let usual = rms(sizes.iter().copied());

    let mut uncertain_share = 1.0;
    if x_over_r.is_some() {
        *coefficients = guessed;
        uncertain_share = SETTINGS.ratio_uncertainty;
    }
    let uncertainty = |size: &f64| size.hypot(SETTINGS.shared_uncertainty * usual) * uncertain_share;
    Some(HiddenAngles { usual, uncertainties: sizes.iter().map(uncertainty).collect() })
}
