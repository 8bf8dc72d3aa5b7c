use faer::Mat;

use super::{LinearRows, angle_operator};
use crate::base::error::Undetermined;
use crate::base::linalg::C;
use crate::estimation::{EstimationError, by_hand};
use crate::study::{Simulation, SimulationOptions};
use crate::{Feeder, MatrixKind, RetrieveOptions};

/// For one port with `Δp = 4 Δθ + 2 Δv` and `Δq = -Δθ + 3 Δv`.
fn operator(rows: LinearRows, noise: [f64; 3]) -> Vec<f64> {
    let (ds_dv, ds_dtheta) = (Mat::full(1, 1, C::new(2.0, 3.0)), Mat::full(1, 1, C::new(4.0, -1.0)));
    angle_operator(ds_dv.as_ref(), ds_dtheta.as_ref(), rows, &noise).unwrap().row(0).iter().copied().collect()
}

#[test]
fn each_choice_of_rows_solves_its_own_equations() {
    let least_squares = [4.0 / 17.0, -1.0 / 17.0, -5.0 / 17.0];
    for (rows, noise, expected) in [
        (LinearRows::Active, [1.0; 3], [0.25, 0.0, -0.5]),
        (LinearRows::Reactive, [1.0; 3], [0.0, -1.0, 3.0]),
        (LinearRows::Both, [1.0; 3], least_squares),
        // Exact voltages give the paper's form, and useless ones the inverse of the Jacobian.
        (LinearRows::Weighted, [1.0, 1.0, 1e-6], least_squares),
        (LinearRows::Weighted, [1.0, 1.0, 1e6], [3.0 / 14.0, -2.0 / 14.0, 0.0]),
    ] {
        let found = operator(rows, noise);
        assert!(found.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-8), "{rows:?}: {found:?}");
    }
}

#[test]
fn rows_that_lack_the_angle_are_refused() {
    let (ds_dv, ds_dtheta) = (Mat::full(1, 1, C::new(2.0, 3.0)), Mat::full(1, 1, C::new(4.0, 0.0)));
    let found = angle_operator(ds_dv.as_ref(), ds_dtheta.as_ref(), LinearRows::Reactive, &[1.0; 3]);
    assert!(matches!(found, Err(EstimationError::Undetermined(Undetermined::SingularAngleBlocks))));
}

/// The injection is `s = U conj((U - E) / Z)`, so `ds/dθ = -j U conj(E / Z)`, with U = 1000 and E = 1050 + j200.
#[test]
fn the_lemma_gives_the_angle_blocks_of_one_line() {
    let at = by_hand::readings(&[C::new(100.0, 0.0)]);
    let sensitivities = by_hand::feeder().port_model(&at).unwrap().sensitivities().unwrap();
    let [of_p, of_q] = sensitivities.angle_blocks(&at).unwrap();

    let expected = -C::i() * 1000.0 * (C::new(1050.0, 200.0) / by_hand::OHMS).conj();
    let found = C::new(of_p.entries[0].2.re, of_q.entries[0].2.re);
    assert_eq!(of_p.kind, MatrixKind::DpDtheta);
    assert!((found / expected - 1.0).norm() < 1e-5, "{found} against {expected}");
}

/// The angle swings over 5°.
#[test]
fn the_angles_hold_beyond_first_order() {
    let loads = by_hand::varied_loads(40);
    let readings = by_hand::readings(&loads);
    let sensitivities = by_hand::feeder().port_model(&readings).unwrap().sensitivities().unwrap();
    let angles =
        sensitivities.retrieve(&readings, LinearRows::Weighted, &RetrieveOptions::default()).unwrap();

    for (t, &kva) in loads.iter().enumerate() {
        let error = angles.get(t, 0).unwrap().angle_deg.unwrap() - by_hand::angle(by_hand::volts(kva), kva);
        assert!(error.abs() < 0.01, "step {t}: {error}");
    }
    assert!(angles.audit().findings.is_empty());
}

/// The dense form is built from ds/dv by the lemma, and solved by QR. The sparse one shares none of that.
#[test]
fn the_sparse_form_gives_the_angles_and_sigmas_of_the_dense_one() {
    for example in ["north-american", "european", "three-bus"] {
        let feeder = Feeder::example(example).unwrap().solve().unwrap();
        let set = Simulation::new(&feeder, &SimulationOptions { days: 1.0, ..Default::default() }).unwrap();
        let sparse = feeder.port_model(set.readings()).unwrap().sensitivities().unwrap();
        let mut dense = sparse.clone();
        dense.add_errors(|| C::ZERO).unwrap();
        assert!(sparse.ds_dv.is_none() && dense.ds_dv.is_some());

        let [sparse, dense] = [sparse, dense]
            .map(|own| own.retrieve(set.readings(), LinearRows::Weighted, &set.retrieve_options()).unwrap());
        assert_eq!((sparse.iter().count(), sparse.audit()), (dense.iter().count(), dense.audit()));
        for (a, b) in sparse.iter().zip(dense.iter()) {
            let apart =
                (a.angle_deg.unwrap() - b.angle_deg.unwrap()).abs().max((a.sigma_deg - b.sigma_deg).abs());
            assert!(apart < 1e-3 * b.sigma_deg, "{example}: {a:?} against {b:?}");
        }
    }
}
