use super::{DenseFit, Regressors, Samples};
use crate::estimation::by_hand;
use crate::{Learned, RetrieveOptions};

#[test]
fn exact_readings_leave_no_residual_once_the_angles_settle() {
    let (readings, _) = by_hand::readings(&by_hand::varied_loads(40)).clean();
    let options = RetrieveOptions::default();
    let (regressors, _) = Regressors::new(&readings, &options);
    let mut samples = Samples::new(&regressors, &readings, &options.taps).unwrap().0.started();

    let first = DenseFit::new(&regressors, &samples, options.voltage_noise).unwrap();
    let fitted = first.settle(&mut samples, &options, |_, _, _| 0).unwrap().fit;
    assert!(fitted.residuals.norm_max() < 1e-7, "{}", fitted.residuals.norm_max());
}

#[test]
fn one_meter_gives_the_impedance_and_the_angles() {
    let loads = by_hand::varied_loads(40);
    let (readings, options) = (by_hand::readings(&loads), RetrieveOptions::default());

    let learned = Learned::fit(&readings, &options).unwrap();
    let ohms = learned.port_model(None).unwrap().impedances()[(0, 0)];
    assert!((ohms - by_hand::OHMS).norm() < 1e-4, "{ohms}");

    let angles = learned.retrieve(&readings, &options).unwrap();
    for (t, &kva) in loads.iter().enumerate() {
        let shift = angles.get(t, 0).unwrap().shift_deg.unwrap();
        assert!((shift - by_hand::angle(by_hand::volts(kva), kva)).abs() < 1e-3, "step {t}: {shift}");
    }
}
