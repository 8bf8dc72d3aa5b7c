//! Meters whose power factor is fixed. Their voltages show `Re(Z e^{jφ})`, and the angles need the other part.
//!
//! With an X/R ratio of `tan ψ`, `Z = N e^{jψ}` where `N` is Hermitian, since impedance is reciprocal and only
//! the meters' frames differ. So two meters' effects on each other give both parts, with no phase labels.

use faer::Mat;

use super::Terms;
use super::terms::rotated;
use crate::error::some_of;
use crate::linalg::{C, product, rms};
use crate::meters::{Audit, Cause};

/// The ratio that sizes the doubt where none is given.
const USUAL_RATIO: f64 = 2.0;

/// The error of an angle that rests on a ratio, as a share of the part that does.
const DOUBT: f64 = 0.35;

/// Fills in the coefficient across the axis of every load that is fixed.
pub(super) fn fill(terms: &Terms, coefficients: &mut Mat<f64>, x_over_r: f64) {
    let load_of = terms.load_of_each_voltmeter();
    let (angle, row) =
        (|load: usize| x_over_r.atan() + terms.loads[load].axis, |load: usize| terms.base() + 2 * load);
    for (load, own) in terms.loads.iter().enumerate().filter(|(_, load)| load.fixed) {
        for (voltmeter, other) in load_of.iter().enumerate() {
            let (there, turn) = (coefficients[(row(load), voltmeter)], C::cis(angle(load)));
            let back = other
                .zip(own.voltmeters.first())
                .map(|(other, &here)| (coefficients[(row(other), here)], C::cis(angle(other))));
            let size = match back.filter(|(_, other)| (turn * other).im.abs() > 0.3) {
                Some((back, other)) => {
                    C::new(there * other.im + back * turn.im, back * turn.re - there * other.re)
                        / (turn * other).im
                }
                None => (there / turn.re.abs().max(0.2).copysign(turn.re)).into(),
            };
            coefficients[(row(load) + 1, voltmeter)] = -(size * turn).im;
        }
    }
}

/// Applies the ratio if there is one, and says so. Gives the doubt that fixed loads leave in each angle.
pub(super) fn apply(
    terms: &Terms,
    x: &Mat<f64>,
    coefficients: &mut Mat<f64>,
    x_over_r: Option<f64>,
    audit: &mut Audit,
) -> Vec<f64> {
    let names: Vec<String> =
        terms.loads.iter().filter(|load| load.fixed).map(|load| load.name.clone()).collect();
    if names.is_empty() {
        return vec![0.0; terms.voltmeters.len()];
    }
    let mut guessed = coefficients.clone();
    fill(terms, &mut guessed, x_over_r.unwrap_or(USUAL_RATIO));
    let part = product(x, &rotated(terms, (&guessed - &*coefficients).as_ref()));
    let sizes: Vec<f64> = part.col_iter().map(|column| rms(column.iter().copied())).collect();
    let (typical, fault) =
        (rms(sizes.iter().copied()), format!("{} have a fixed power factor", some_of(&names)));
    match x_over_r {
        Some(ratio) => {
            *coefficients = guessed;
            audit.find(
                Cause::FixedPowerFactor,
                names,
                format!("{fault}; the angles rest on the assumed X/R of {ratio}"),
                "only measured kvar can check that",
            );
        }
        None => {
            let message = format!(
                "{fault}, which hides about {:.2} degrees of the angles; sigmas are widened by that",
                typical.to_degrees()
            );
            audit.find(
                Cause::FixedPowerFactor,
                names,
                message,
                "export kvar as measured, or assume the network's X/R with `--x-over-r`",
            );
        }
    }
    // Parts from several phases may cancel in the guess and not in truth.
    sizes
        .iter()
        .map(|size| size.hypot(0.3 * typical) * if x_over_r.is_some() { DOUBT } else { 1.0 })
        .collect()
}
