//! The paper's linear program, and the sensitivities between meters.

use phaseless::{Cause, Learned, LinearRows, MatrixKind, Readings, Sensitivities, Solution, Tally};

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

#[test]
fn a_port_model_is_taken_at_the_mean_of_the_sound_readings() {
    let solution = solved("three-bus");
    let set = simulate(&solution, 2.0, |_| {});
    let readings = altered(set.readings(), |all| {
        meter(all, "far.1").iter_mut().for_each(|series| series[40..80].fill(0.0));
        meter(all, "mid.2")[0][7] = 65535.0;
        meter(all, "mid.3")[1][9] = 1e7;
    });

    let [sound, found] = [set.readings(), &readings].map(|readings| solution.port_model(readings).unwrap());
    let [expected, matrix] = [&sound, &found].map(|model| model.matrix(MatrixKind::DpDtheta).unwrap());
    for meter in sound.meters() {
        let ratio = matrix.get(meter, meter).unwrap().re / expected.get(meter, meter).unwrap().re;
        assert!((ratio - 1.0).abs() < 0.005, "{meter}: {ratio}");
    }
    assert_eq!([Tally::Outages, Tally::Outliers].map(|tally| found.audit().counts[&tally]), [40, 2]);
}

#[test]
fn a_reversed_meter_is_turned_with_the_feeder_and_with_a_learned_network() {
    let solution = solved("three-bus");
    let [with_feeder, with_learned] = [false, true].map(|learns| {
        pooled((1..=6).map(|seed| {
            let set = simulate(&solution, 21.0, |options| options.seed = seed);
            let readings = altered(set.readings(), |all| scale(&mut meter(all, "far.1")[1..], -1.0));
            let options = set.retrieve_options();
            let model = if learns {
                Learned::fit(&readings, &options).unwrap().port_model(Some(&readings))
            } else {
                solution.port_model(&readings)
            };

            let sensitivities = model.unwrap().sensitivities().unwrap();
            let found = sensitivities.retrieve(&readings, LinearRows::Weighted, &options).unwrap();
            assert_eq!(found.audit().named(Cause::Reversed), ["far.1"]);
            errors(&set, &found)
        }))
    });

    assert!(with_feeder.rms < 0.02 && with_feeder.covered > 0.93, "{with_feeder:?}");
    assert!(with_learned.rms < 0.05 && with_learned.covered > 0.93, "{with_learned:?}");
    assert!(with_feeder.sigma_ratio.max(with_learned.sigma_ratio) < 1.6, "{with_feeder:?} {with_learned:?}");
}

#[test]
fn a_feeder_that_sags_by_a_fifth_is_no_misfit() {
    let solution = changed("three-bus", "set loadmult=3.5\nbatchedit load..* vminpu=0.5");
    let set = simulate(&solution, 7.0, |_| {});
    let lowest = set.readings().iter().filter_map(|reading| reading.volts).fold(f64::INFINITY, f64::min);
    assert!(lowest < 0.8 * 2400.0, "{lowest}");

    let sensitivities = solution.port_model(set.readings()).unwrap().sensitivities().unwrap();
    let found =
        sensitivities.retrieve(set.readings(), LinearRows::Weighted, &set.retrieve_options()).unwrap();
    assert!(causes(&found).is_empty() && errors(&set, &found).covered > 0.9, "{:?}", errors(&set, &found));
}
