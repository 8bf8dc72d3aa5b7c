use faer::Mat;

use super::{Regressors, Samples, fit, shrink};
use crate::estimation::{EstimationError, by_hand};
use crate::{Learned, RetrieveOptions};

#[test]
fn exact_readings_leave_no_residual_once_the_angles_settle() {
    let (readings, _) = by_hand::readings(&by_hand::varied_loads(40)).clean();
    let options = RetrieveOptions::default();
    let (regressors, _) = Regressors::new(&readings, &options);
    let (mut samples, _) = Samples::new(&regressors, &readings, &options.taps).unwrap();

    let fitted = fit(&regressors, &mut samples, &options, |_, _, _| 0).unwrap();
    assert!(fitted.residuals.norm_max() < 1e-7, "{}", fitted.residuals.norm_max());
}

#[test]
fn one_meter_gives_the_impedance_and_the_angles() {
    let loads = by_hand::varied_loads(40);
    let (readings, options) = (by_hand::readings(&loads), RetrieveOptions::default());

    let learned = Learned::fit(&readings, &options).unwrap();
    let ohms = learned.port_model(None).unwrap().impedances[(0, 0)];
    assert!((ohms - by_hand::OHMS).norm() < 1e-4, "{ohms}");

    let angles = learned.retrieve(&readings, &options).unwrap();
    for (t, &kva) in loads.iter().enumerate() {
        let shift = angles.get(t, 0).unwrap().shift_deg.unwrap();
        assert!((shift - by_hand::angle(by_hand::volts(kva), kva)).abs() < 1e-3, "step {t}: {shift}");
    }
}

/// In a 4 by 4 matrix a singular value of 10 is `y = 5`, which keeps √(23² - 4) / 25. One of 3 is under the 4 that
/// noise reaches. The second column has twice the noise, and twice the size.
#[test]
fn shrinking_scales_a_strong_singular_value_and_drops_a_weak_one() {
    let diagonal = [3.0, 20.0, 0.0, 0.0];
    let mut whitened = Mat::from_fn(4, 4, |i, k| if i == k { diagonal[k] } else { 0.0 });
    shrink(&mut whitened, 0, &[1.0, 2.0, 1.0, 1.0]).unwrap();

    assert!((whitened[(1, 1)] - 20.0 * 525f64.sqrt() / 25.0).abs() < 1e-12);
    whitened[(1, 1)] = 0.0;
    assert!(whitened.norm_max() < 1e-12);
}

#[test]
fn coefficients_that_noise_could_give_are_refused() {
    let mut whitened = Mat::from_fn(4, 4, |i, k| if i == k { 4.0 } else { 0.0 });
    assert!(matches!(shrink(&mut whitened, 0, &[1.0; 4]), Err(EstimationError::NoiseHidesLoads)));
}
