//! Weighted least squares on a feeder, and the faults that it names.

use phaseless::{
    Cause, Complex64, Coverage, Feeder, MeterMap, ReadOptions, Readings, RetrieveOptions, Solution, Tally,
    TapLog,
};
use proptest::prelude::*;

use crate::support::*;

#[test]
fn clean_readings_give_the_exact_angles_and_noisy_ones_honest_sigmas() {
    for name in ["three-bus", "north-american", "european", "two-bus"] {
        let solution = solved(name);
        let (clean, noisy) = (simulate(&solution, 0.5, no_noise), simulate(&solution, 7.0, |_| {}));
        let [exact, found] = [&clean, &noisy].map(|set| {
            // Two voltmeters are too few to show that they have no lasting error.
            let mut options = set.retrieve_options();
            options.voltage_bias = (name == "two-bus").then_some(0.0);
            solution.retrieve(set.readings(), &options).unwrap()
        });
        assert!(errors(&clean, &exact).rms < 1e-5, "{name}: {:?}", errors(&clean, &exact));
        let errors = errors(&noisy, &found);
        assert!(errors.covered > 0.93 && (0.9..1.1).contains(&errors.sigma_ratio), "{name}: {errors:?}");
        assert_eq!((causes(&exact), causes(&found)), (vec![], vec![]), "{name}");
    }
}

/// The loads of the three-bus feeder that stay at constant power, as its script and OpenDSS's voltages give them.
#[test]
fn readings_from_opendss_give_its_angles_and_currents_on_every_node() {
    let reference = text("dss-cases/three-bus.voltages.csv");
    let nodes: Vec<(&str, f64, f64)> = reference
        .lines()
        .skip(1)
        .map(|line| line.split(',').collect::<Vec<_>>())
        .map(|c| (c[0], c[1].parse().unwrap(), c[2].parse().unwrap()))
        .collect();
    let mut readings = Readings::new([0]).unwrap();
    for (node, (kw, kvar)) in nodes[3..].iter().zip([
        (210.0, 80.0),
        (140.0, 60.0),
        (175.0, 55.0),
        (260.0, 110.0),
        (120.0, 45.0),
        (190.0, 85.0),
    ]) {
        readings.add_meter(node.0, &[node.1], &[kw], &[kvar]).unwrap();
    }
    let mut options = RetrieveOptions::default();
    options.coverage = Coverage::AllNodes;
    let angles =
        changed("three-bus", "set loadmult=0.5\nvsource.source.pu=1").retrieve(&readings, &options).unwrap();
    assert_eq!(angles.meters().len(), 9);
    for found in angles.iter() {
        let (_, volts, angle) = nodes.iter().find(|node| node.0 == found.meter).unwrap();
        assert!(
            (found.angle_deg.unwrap() - angle).abs() < 1e-4 && (found.volts / volts - 1.0).abs() < 1e-5,
            "{found:?}"
        );
    }
    let (far, current) = (
        angles.get(0, 3).unwrap(),
        (Complex64::new(260e3, 110e3) / Complex64::from_polar(nodes[6].1, nodes[6].2.to_radians())).conj(),
    );
    assert!(
        (Complex64::from_polar(far.amps.unwrap(), far.current_angle_deg.unwrap().to_radians()) - current)
            .norm()
            < 0.01
    );
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 24, rng_seed: prop::test_runner::RngSeed::Fixed(3), ..Default::default() })]
    #[test]
    fn any_feeder_gives_exact_angles_on_clean_readings(
        buses in prop::collection::vec((0..100usize, 0.1..2.0, 20.0..300.0, 0..4usize), 1..12),
        tie in any::<bool>(),
    ) {
        let mut script = String::from("new circuit.c basekv=12.47 bus1=b0\n");
        for (k, (parent, length, kw, kind)) in (1..).zip(&buses) {
            let connection = [".1 phases=1 kv=7.2", ".2.3 phases=1 kv=12.47", " conn=delta kv=12.47", " kv=12.47 model=5"][*kind];
            script += &format!("new line.l{k} bus1=b{} bus2=b{k} length={length}\nnew load.l{k} kw={kw} bus1=b{k}{connection}\n", parent % k);
        }
        script += &if tie { format!("new line.tie bus1=b0 bus2=b{} length=3", buses.len()) } else { String::new() };
        let solution = Feeder::from_script(&script).unwrap().solve().unwrap();
        let set = simulate(&solution, 0.1, no_noise);
        prop_assert!(errors(&set, &solution.retrieve(set.readings(), &set.retrieve_options()).unwrap()).rms < 1e-5);
    }
}

#[test]
fn taps_come_from_the_log_or_else_from_the_voltages() {
    let solution = solved("north-american");
    let set = simulate(&solution, 3.0, |options| options.controls = true);
    let mut options = set.retrieve_options();
    let logged = solution.retrieve(set.readings(), &options).unwrap();
    assert!(errors(&set, &logged).rms < 0.013 && causes(&logged).is_empty());
    options.taps = TapLog::default();
    let estimated = solution.retrieve(set.readings(), &options).unwrap();
    assert!(errors(&set, &estimated).rms < 0.015 && causes(&estimated) == [Cause::Tap]);
    assert!(!estimated.taps().is_empty());
    for found in estimated.taps() {
        let truth = &set.taps().iter().find(|log| log.regulator == found.regulator).unwrap().steps;
        assert!(found.steps.iter().zip(truth).filter(|(a, b)| a != b).count() <= 3);
    }
    options.taps =
        TapLog::from_reader("taps", &b"time,regulator,tap\n2026-03-01,reg_z,1"[..], &ReadOptions::default())
            .unwrap();
    refused(solution.retrieve(set.readings(), &options), &["reg_z", "did you mean"]);
}

#[test]
fn a_spoilt_set_names_its_faulty_meters_and_stays_near_the_sound_one() {
    let solution = solved("north-american");
    let set = simulate(&solution, 14.0, |_| {});
    let retrieve = |readings: &Readings| solution.retrieve(readings, &set.retrieve_options()).unwrap();
    let (sound, found) = (errors(&set, &retrieve(set.readings())), retrieve(&spoilt(set.readings())));
    assert!(
        errors(&set, &found).rms < 2.0 * sound.rms && errors(&set, &found).covered > 0.93,
        "{:?} {sound:?}",
        errors(&set, &found)
    );
    assert_eq!(
        (found.audit().named(Cause::Clock), found.audit().named(Cause::Reversed)),
        (LATE.to_vec(), vec![REVERSED])
    );
    assert!(
        [Tally::Missing, Tally::Filled, Tally::Outliers]
            .iter()
            .all(|tally| found.audit().counts[tally] > 100)
    );
}

#[track_caller]
fn assert_named(
    truth: &Solution,
    model: &Solution,
    cause: Cause,
    named: &[&str],
    spoil: impl FnOnce(&mut Columns),
) {
    let set = simulate(truth, 2.0, |_| {});
    let found = model.retrieve(&altered(set.readings(), spoil), &set.retrieve_options()).unwrap();
    assert!(
        causes(&found).iter().all(|&own| own == cause) && !causes(&found).is_empty(),
        "{:?}",
        found.audit().findings
    );
    assert_eq!(found.audit().named(cause), named);
    assert!(errors(&set, &found).rms < 0.025, "{:?}", errors(&set, &found));
}

#[test]
fn each_lasting_fault_is_named_with_its_cause() {
    let feeder = solved("north-american");
    assert_named(&feeder, &feeder, Cause::Multiplier, &["fir2.1"], |all| {
        scale(&mut meter(all, "fir2.1")[1..], 3.0)
    });
    assert_named(&feeder, &feeder, Cause::Multiplier, &["elm1.2"], |all| {
        scale(&mut meter(all, "elm1.2")[1..], 1e3)
    });
    assert_named(&feeder, &feeder, Cause::Multiplier, &["ash2.3"], |all| {
        scale(&mut meter(all, "ash2.3")[..1], 1.02)
    });
    assert_named(&feeder, &feeder, Cause::Reversed, &["t8.2"], |all| {
        scale(&mut meter(all, "t8.2")[1..], -1.0)
    });
    assert_named(&feeder, &feeder, Cause::Dead, &["home1.1"], |all| scale(meter(all, "home1.1"), 0.0));
    assert_named(
        &changed("north-american", "transformer.pad.taps=[1 1.025]"),
        &feeder,
        Cause::Tap,
        &[],
        |_| {},
    );
}

#[test]
fn meters_whose_phases_are_swapped_get_the_angles_of_where_they_are() {
    fn swapped(name: &str) -> &str {
        match name {
            "t8.1" => "t8.3",
            "t8.3" => "t8.1",
            other => other,
        }
    }
    let feeder = solved("north-american");
    let set = simulate(&feeder, 2.0, |_| {});
    let readings =
        altered(set.readings(), |all| all.iter_mut().for_each(|(name, _)| *name = swapped(name).into()));

    let found = feeder.retrieve(&readings, &set.retrieve_options()).unwrap();
    assert!(causes(&found).iter().all(|&cause| cause == Cause::WrongPhase), "{:?}", found.audit());
    assert_eq!(found.audit().named(Cause::WrongPhase), ["t8.3", "t8.1"]);
    let errors = errors_as(&set, &found, swapped);
    assert!(errors.rms < 0.015 && errors.covered > 0.93, "{errors:?}");
}

#[test]
fn voltages_that_are_all_on_another_base_share_one_factor() {
    let solution = solved("three-bus");
    let set = simulate(&solution, 2.0, |options| options.load_scale = 0.3);
    let readings =
        altered(set.readings(), |all| all.iter_mut().for_each(|(_, own)| scale(&mut own[..1], 0.05)));

    let found = solution.retrieve(&readings, &set.retrieve_options()).unwrap();
    assert_eq!((causes(&found), found.findings().len()), (vec![Cause::Multiplier], 9), "{:?}", found.audit());
    assert!(errors(&set, &found).rms < 0.03, "{:?}", errors(&set, &found));
}

#[test]
fn outages_held_values_and_unmetered_loads_are_counted() {
    let solution = solved("north-american");
    let set = simulate(&solution, 2.0, |_| {});
    let readings = altered(set.readings(), |all| {
        meter(all, "oak1.1").iter_mut().for_each(|series| (21..31).for_each(|t| series[t] = series[20]));
        meter(all, "yew1.3")[0][50..54].fill(0.0);
        all.retain(|(name, _)| !name.starts_with("ash"));
    });
    let found = solution.retrieve(&readings, &set.retrieve_options()).unwrap();
    assert_eq!(
        [Tally::Held, Tally::Outages, Tally::UnmeteredDevices].map(|tally| found.audit().counts[&tally]),
        [30, 4, 3]
    );
    assert!(errors(&set, &found).covered > 0.9);
}

#[test]
fn three_phase_meters_with_totals_and_a_meter_on_the_supply_are_used_as_such() {
    let loads = "batchedit load..* enabled=no\nnew load.shop bus1=far kv=4.16 kw=600 kvar=200\nnew load.hidden bus1=mid kv=4.16 pf=1";
    let (truth, model) =
        (changed("three-bus", &format!("{loads} kw=900")), changed("three-bus", &format!("{loads} kw=500")));
    let volts = |bus: &str| {
        ["1.2", "2.3", "3.1"]
            .map(|port| truth.voltage(&format!("{bus}.{port}")).unwrap().norm().to_string())
            .join(",")
    };
    let (ybus, u) =
        (truth.matrix(phaseless::MatrixKind::Ybus).unwrap(), |node: &String| truth.voltage(node).unwrap());
    let drawn = ybus
        .entries
        .iter()
        .filter(|(i, ..)| *i >= 3)
        .map(|&(i, k, y)| -u(&ybus.labels[i]) * (y * u(&ybus.labels[k])).conj());
    assert!((drawn.sum::<Complex64>().re / 1e3 - 1500.0).abs() < 0.01);
    let into_line = |i: usize| {
        (0..3)
            .map(|k| {
                ybus.get(&ybus.labels[i], &ybus.labels[k + 3]).unwrap()
                    * (u(&ybus.labels[k + 3]) - u(&ybus.labels[k]))
            })
            .sum::<Complex64>()
    };
    let supply = (0..3).map(|i| u(&ybus.labels[i]) * into_line(i).conj()).sum::<Complex64>() / 1e3;
    let content = format!(
        "time,meter,v1,v2,v3,kw,kvar\n1,A,{},600,200\n1,B,{},{},{}",
        volts("far"),
        volts("head"),
        supply.re,
        supply.im
    );
    for place in ["supply", "line.first"] {
        let mut options = ReadOptions::default();
        options.map = MeterMap::from_reader(
            "map",
            format!("meter,at,power_noise\nA,shop,\nB,{place},0.0001").as_bytes(),
        )
        .unwrap();
        let readings = Readings::from_reader("meters.csv", content.as_bytes(), &options).unwrap();
        let found = model.retrieve(&readings, &RetrieveOptions::default()).unwrap();
        assert_eq!(found.meters(), ["A.1", "A.2", "A.3", "B.1", "B.2", "B.3"]);
        let error = found.get(0, 0).unwrap().angle_deg.unwrap()
            - truth.voltage("far.1.2").unwrap().arg().to_degrees();
        assert!(error.abs() < 0.005, "{place}: {error}");
    }
}

#[test]
fn a_meter_that_the_feeder_lacks_is_refused_with_a_hint() {
    let readings = read("time,meter,volts,kw,kvar\n1,fra.1,2400,1,1\n1,mid.7,2400,1,1").unwrap();
    refused(
        solved("three-bus").retrieve(&readings, &RetrieveOptions::default()),
        &["`fra.1`", "did you mean `far`", "that bus has mid.1"],
    );
}

#[test]
fn a_voltage_that_is_left_out_is_predicted_as_a_refit_without_it_would() {
    let solution = solved("three-bus");
    let set = simulate(&solution, 0.01, |_| {});
    let all = solution.retrieve(set.readings(), &set.retrieve_options()).unwrap();
    let without = solution
        .retrieve(&altered(set.readings(), |all| all[3].1[0].fill(f64::NAN)), &set.retrieve_options())
        .unwrap();
    let error = 1.0 - without.get(0, 3).unwrap().volts / set.readings().iter().nth(3).unwrap().volts.unwrap();
    assert!((all.fits()[3].voltage_left_out.unwrap() / error.abs() - 1.0).abs() < 0.01);
}

#[test]
fn generators_that_hold_their_voltage_are_metered_like_any_port() {
    let case = "function mpc = three
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 138 1 1.1 0.9; 2 2 20 5 0 0 1 1 0 138 1 1.1 0.9; 3 1 90 30 0 0 1 1 0 138 1 1.1 0.9];
mpc.gen = [1 0 0 99 -99 1.03 100 1 200 0; 2 50 0 99 -99 1.02 100 1 200 0];
mpc.branch = [1 2 0.02 0.1 0.02 0 0 0 0 0 1 -360 360; 2 3 0.03 0.15 0.02 0 0 0 0 0 1 -360 360; 1 3 0.02 0.2 0 0 0 0 0 0 1 -360 360];";
    let mut options = phaseless::FeederOptions::default();
    options.files = std::sync::Arc::new(phaseless::Memory::default().with("three.m", case));
    let solution = Feeder::open_with("three.m", &options).unwrap().solve().unwrap();
    let (clean, noisy) = (simulate(&solution, 0.5, no_noise), simulate(&solution, 7.0, |_| {}));
    let [exact, found] =
        [&clean, &noisy].map(|set| solution.retrieve(set.readings(), &set.retrieve_options()).unwrap());
    assert!(errors(&clean, &exact).rms < 1e-5, "{:?}", errors(&clean, &exact));
    assert!(
        errors(&noisy, &found).covered > 0.9 && causes(&found).is_empty(),
        "{:?} {:?}",
        errors(&noisy, &found),
        found.audit()
    );
}

/// A load of a milliwatt keeps its bus among the unknowns, and so gives the same result by another way.
#[test]
fn nodes_between_the_meters_get_the_results_that_they_would_as_unknowns() {
    let trace = |bus| format!("new load.trace_{bus} bus1={bus} kv=12.47 kw=1e-6 kvar=0\n");
    let set = simulate(&solved("north-american"), 0.1, |_| {});
    let mut options = set.retrieve_options();
    (options.coverage, options.trust_feeder) = (Coverage::AllNodes, true);

    let [reduced, kept] = [String::new(), ["station", "t5", "t7", "pad"].map(trace).concat()]
        .map(|loads| changed("north-american", &loads).retrieve(set.readings(), &options).unwrap());
    assert!(reduced.meters().len() > 70 && reduced.meters() == kept.meters());
    for (ours, theirs) in reduced.iter().zip(kept.iter()) {
        let differences = [
            ours.volts / theirs.volts - 1.0,
            ours.shift_deg.unwrap() - theirs.shift_deg.unwrap(),
            ours.sigma_deg / theirs.sigma_deg - 1.0,
        ];
        assert!(differences.iter().all(|difference| difference.abs() < 1e-4), "{ours:?} {theirs:?}");
    }
}
