//! The paper's linear program, and the sensitivities between meters.

use phaseless::{Cause, LinearRows, MatrixKind, Readings, Sensitivities, Solution};

use crate::support::*;

#[test]
fn every_choice_of_rows_works_without_noise_and_only_weighting_with_it() {
    let solution = solved("three-bus");
    let error = |rows: LinearRows, noisy: bool| {
        let set = simulate(&solution, 2.0, |options| {
            if !noisy {
                no_noise(options)
            }
        });
        let sensitivities = solution.port_model(set.readings()).unwrap().sensitivities().unwrap();
        errors(&set, &sensitivities.retrieve(set.readings(), rows, &set.retrieve_options()).unwrap()).rms
    };
    [LinearRows::Active, LinearRows::Reactive, LinearRows::Both, LinearRows::Weighted]
        .into_iter()
        .for_each(|rows| assert!(error(rows, false) < 0.01, "{rows:?}"));
    let set = simulate(&solution, 2.0, |_| {});
    // Least squares also gives the three meters at the head, which have next to no error.
    let best = errors(&set, &solution.retrieve(set.readings(), &set.retrieve_options()).unwrap()).rms
        * (9.0f64 / 6.0).sqrt();
    assert!(error(LinearRows::Weighted, true) < 1.1 * best && error(LinearRows::Reactive, true) > 5.0 * best);
}

#[test]
fn magnitude_sensitivities_alone_give_the_angle_steps_and_both_blocks() {
    let solution = solved("three-bus");
    let set = simulate(&solution, 1.0, no_noise);
    let model = solution.port_model(set.readings()).unwrap();
    let given = Sensitivities::new(
        &model.matrix(MatrixKind::DpDv).unwrap(),
        &model.matrix(MatrixKind::DqDv).unwrap(),
    )
    .unwrap();
    let found = given.retrieve(set.readings(), LinearRows::Both, &set.retrieve_options()).unwrap();
    let truth: Vec<f64> =
        set.truth().filter(|truth| truth.meter == "far.1").map(|truth| truth.shift_deg).collect();
    for (t, estimate) in (1..96).map(|t| (t, found.get(t, 3).unwrap())) {
        assert!(
            (estimate.step_deg.unwrap() - (truth[t] - truth[t - 1])).abs() < 0.02
                && estimate.shift_deg.is_none()
        );
    }
    let [by_lemma, _] = given.angle_blocks(set.readings()).unwrap();
    assert!(
        (by_lemma.get("far.1", "mid.2").unwrap()
            / model.matrix(MatrixKind::DpDtheta).unwrap().get("far.1", "mid.2").unwrap()
            - 1.0)
            .norm()
            < 1e-9
    );
}

#[test]
fn unmetered_load_makes_it_warn() {
    let solution = solved("three-bus");
    let set = simulate(&solution, 2.0, |_| {});
    let readings =
        altered(set.readings(), |all| all.retain(|(name, _)| !["far.1", "far.3"].contains(&name.as_str())));
    let found = solution.port_model(&readings).unwrap().sensitivities().unwrap().retrieve(
        &readings,
        LinearRows::Weighted,
        &set.retrieve_options(),
    );
    assert_eq!(causes(&found.unwrap()), [Cause::Misfit]);
}

#[test]
fn inverse_sensitivities_match_finite_differences_of_the_power_flow() {
    let with = |kw: f64, kvar: f64| {
        changed(
            "three-bus",
            &format!("edit vsource.source r1=0 x1=1e-7 r0=0 x0=1e-7\nedit load.far_a kw={kw} kvar={kvar}"),
        )
    };
    let (base, mut at) = (with(260.0, 110.0), Readings::new([0]).unwrap());
    let loads = [
        ("mid.1", 210.0, 80.0),
        ("mid.2", 140.0, 60.0),
        ("mid.3", 175.0, 55.0),
        ("far.1", 260.0, 110.0),
        ("far.2", 120.0, 45.0),
        ("far.3", 190.0, 85.0),
    ];
    loads.iter().for_each(|&(name, kw, kvar)| {
        at.add_meter(name, &[base.voltage(name).unwrap().norm()], &[kw], &[kvar]).unwrap()
    });
    let (model, u) =
        (base.port_model(&at).unwrap(), |solution: &Solution| solution.voltage("far.2").unwrap());
    for ([of_volts, of_angle], (p, q)) in [
        ([MatrixKind::DvDp, MatrixKind::DthetaDp], (1.0, 0.0)),
        ([MatrixKind::DvDq, MatrixKind::DthetaDq], (0.0, 1.0)),
    ] {
        let (more, less) = (u(&with(260.0 - p, 110.0 - q)), u(&with(260.0 + p, 110.0 + q)));
        for (kind, change) in [(of_volts, more.norm() - less.norm()), (of_angle, (more / less).arg())] {
            assert!(
                (model.matrix(kind).unwrap().get("far.2", "far.1").unwrap().re * 2e3 / change - 1.0).abs()
                    < 1e-4,
                "{kind}"
            );
        }
    }
}
