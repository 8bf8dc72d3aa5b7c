//! Feeders that are not connected as recorded: switches, capacitors, and customers on another transformer.

use std::ops::Range;

use phaseless::study::{Simulation, SimulationOptions};
use phaseless::{Angles, Estimate, Feeder, ModelFault, ModelFinding, Readings, RetrieveOptions, Solution};

use crate::support::{
    Columns, Errors, altered, changed, errors, errors_where, meter, of_kind, simulate, text,
};

/// A switch in the trunk, and an open tie that goes around it.
const SWITCHES: &str = "
    edit line.t3 bus1=beyond
    new line.section bus1=t2 bus2=beyond switch=yes
    new line.express bus1=t1 bus2=far geometry=crossarm length=4 units=km
    new line.tie bus1=far bus2=t4 switch=yes
    set controlmode=off";

const OPEN: &str = "open line.tie 1";
const TRANSFER: &str = "open line.section 1";

/// The second of three days.
const DATES: Range<usize> = 101..190;

fn feeder(commands: &str) -> Solution {
    changed("north-american", &format!("{SWITCHES}\n{commands}"))
}

fn three_days(commands: &str) -> Simulation {
    simulate(&feeder(commands), 3.0, |_| ())
}

/// The readings of one simulation, but for those of another over some steps.
fn spliced(usual: &Simulation, other: &Simulation, steps: Range<usize>) -> Readings {
    let mut others = Columns::new();
    altered(other.readings(), |columns| others.clone_from(columns));
    altered(usual.readings(), |columns| {
        let series = columns.iter_mut().zip(&others).flat_map(|(own, other)| own.1.iter_mut().zip(&other.1));
        for (own, other) in series.filter(|(own, _)| !own.is_empty()) {
            own[steps.clone()].copy_from_slice(&other[steps.clone()]);
        }
    })
}

/// Each as `kind element recorded found from until`, with the dates as steps.
fn listed(findings: &[ModelFinding], readings: &Readings) -> Vec<String> {
    let step = |time: &Option<String>| {
        readings
            .times()
            .iter()
            .position(|own| Some(own) == time.as_ref())
            .map_or("-".into(), |t| t.to_string())
    };
    let words = |own: &ModelFinding| {
        format!(
            "{} {} {} {} {} {}",
            own.kind,
            own.element,
            own.recorded,
            own.found,
            step(&own.from),
            step(&own.until)
        )
    };
    let mut all = Vec::from_iter(findings.iter().map(words));
    all.sort();
    all
}

fn is_within(readings: &Readings, time: &str) -> bool {
    readings.times()[DATES].iter().any(|own| own == time)
}

#[track_caller]
fn assert_exact(errors: Errors) {
    assert!(errors.rms < 0.03 && errors.covered > 0.9 && errors.sigma_ratio < 3.0, "{errors:?}");
}

/// Retrieves on the `recorded` feeder what was read while it was `switched` over the dates, and checks the angles.
fn dated(recorded: &str, switched: &str) -> Vec<String> {
    let (usual, other) = (three_days(recorded), three_days(switched));
    let readings = spliced(&usual, &other, DATES);
    let angles = feeder(recorded).retrieve(&readings, &Default::default()).unwrap();

    assert_exact(errors_where(&other, &angles, |own| is_within(&readings, own.time)));
    assert_exact(errors_where(&usual, &angles, |own| !is_within(&readings, own.time)));
    listed(angles.findings(), &readings)
}

#[test]
fn a_load_transfer_is_dated_to_the_step() {
    assert_eq!(
        dated(OPEN, TRANSFER),
        ["switch line.section closed open 101 189", "switch line.tie open closed 101 189"]
    );
}

#[test]
fn a_disabled_tie_that_is_closed_for_a_while_is_found() {
    assert_eq!(dated("disable line.tie", ""), ["switch line.tie open closed 101 189"]);
}

#[test]
fn a_capacitor_that_is_switched_by_hand_is_found_either_way() {
    let off = format!("{OPEN}\nedit capacitor.bank states=[0]");
    assert_eq!(dated(OPEN, &off), ["switch capacitor.bank on off 101 189"]);
    assert_eq!(dated(&off, OPEN), ["switch capacitor.bank off on 101 189"]);
}

#[test]
fn a_wrong_open_point_is_corrected_in_the_script() {
    let (set, recorded) = (three_days(TRANSFER), "disable line.tie");
    let calibration = feeder(recorded).calibrate(set.readings(), &Default::default()).unwrap();
    assert_eq!(
        listed(calibration.findings(), set.readings()),
        ["switch line.section closed open - -", "switch line.tie open closed - -"]
    );

    let script = text("dss-cases/north-american.dss")
        .replace("set voltagebases", &format!("{SWITCHES}\n{recorded}\nset voltagebases"));
    let corrected = Feeder::from_script(&(script + calibration.edits())).unwrap().solve().unwrap();
    for solution in [&corrected, calibration.solution()] {
        let angles = solution.retrieve(set.readings(), &Default::default()).unwrap();
        assert_eq!(angles.findings(), []);
        assert_exact(errors(&set, &angles));
    }
}

#[test]
fn a_loop_that_the_records_close_may_be_open() {
    let set = three_days(OPEN);
    let angles = feeder("").retrieve(set.readings(), &Default::default()).unwrap();
    assert_eq!(listed(angles.findings(), set.readings()), ["switch line.tie closed open - -"]);
    assert_exact(errors(&set, &angles));
}

/// The same feeder with all beyond its switch on a second source, which has another voltage.
const NEIGHBOUR: &str = "open line.tie 1
    open line.section 1
    new vsource.neighbour bus1=t4 basekv=12.47 pu=1.01 mvasc3=40 mvasc1=30";

/// With a head meter that reads power too.
fn with_supply(commands: &str, change: impl FnOnce(&mut SimulationOptions)) -> Simulation {
    simulate(&feeder(commands), 3.0, |own| {
        own.kvar = 0.95;
        change(own)
    })
}

/// The meters that lack an angle at some step, if they lack it exactly over the dates.
fn without_angles(angles: &Angles) -> Vec<&str> {
    let lacking =
        |meter: usize| Vec::from_iter((0..angles.times().len()).filter(|&t| angles.get(t, meter).is_none()));
    let some = (0..angles.meters().len()).filter(|&meter| !lacking(meter).is_empty());
    some.inspect(|&meter| assert_eq!(lacking(meter), Vec::from_iter(DATES)))
        .map(|own| &angles.meters()[own][..])
        .collect()
}

#[test]
fn meters_that_are_on_another_feeder_for_a_while_get_no_angle_and_are_named() {
    for impedance_error in [0.0, 0.2] {
        let [usual, other] =
            [OPEN, NEIGHBOUR].map(|own| with_supply(own, |own| own.impedance_error = impedance_error));
        let readings = spliced(&usual, &other, DATES);
        let angles = feeder(OPEN).retrieve(&readings, &Default::default()).unwrap();

        let away = without_angles(&angles);
        let mut found = listed(angles.findings(), &readings);
        found.retain(|own| !own.starts_with("impedance"));
        assert!(away.contains(&"fir1.1") && !away.contains(&"oak1.1"), "{away:?}");
        assert_eq!(found.len(), 1, "{found:?}");
        assert!(found[0].starts_with("switch line.section closed open, which takes off "), "{found:?}");
        assert!(found[0].contains(away[0]) && found[0].ends_with(" 101 189"), "{found:?}");

        for (set, is_away) in [(&usual, false), (&other, true)] {
            let counts = |own: &Estimate<'_>| {
                is_within(&readings, own.time) == is_away && !own.meter.starts_with("home")
            };
            let errors = errors_where(set, &angles, counts);
            assert!(errors.rms < 0.03 && errors.covered > 0.9, "{errors:?}");
        }
    }
}

#[test]
fn a_head_meter_with_a_wrong_ratio_is_not_taken_for_load_on_another_feeder() {
    let set = with_supply(OPEN, |_| ());
    for ratio in [0.3, 0.45, 0.6] {
        let readings = altered(set.readings(), |columns| {
            let of_head = columns.iter_mut().filter(|own| own.0.starts_with("grid."));
            of_head
                .flat_map(|own| &mut own.1[1..])
                .flat_map(|own| &mut own[DATES])
                .for_each(|own| *own *= ratio);
        });
        let angles = feeder(OPEN).retrieve(&readings, &Default::default()).unwrap();
        assert!(!angles.findings().is_empty() && of_kind(&angles, ModelFault::Switch).is_empty(), "{ratio}");
    }
}

#[test]
fn a_blown_fuse_is_named_and_nothing_behind_it_gets_a_result() {
    let idle = "batchedit load.elm.* kw=1e-6\nbatchedit load.home2.* kw=1e-6";
    let (usual, other) = (three_days(OPEN), three_days(&format!("{OPEN}\n{idle}")));
    let readings = altered(&spliced(&usual, &other, DATES), |columns| {
        let behind = columns.iter_mut().filter(|own| own.0.starts_with("elm") || own.0.starts_with("home2"));
        behind.flat_map(|own| &mut own.1).for_each(|series| series[DATES].fill(0.0));
    });
    let mut options = RetrieveOptions::default();
    options.coverage = phaseless::Coverage::AllNodes;
    let angles = feeder(OPEN).retrieve(&readings, &options).unwrap();

    let found = listed(angles.findings(), &readings);
    assert_eq!(found, ["switch line.elm1 closed open 101 189"]);
    let mut without = without_angles(&angles);
    without.sort_unstable();
    assert_eq!(without, ["can2.1", "can2.2", "elm1.2", "elm2.2", "elm3.2", "home2.1", "home2.2"]);
    assert_exact(errors_where(&usual, &angles, |own| !is_within(&readings, own.time)));
    assert_exact(errors_where(&other, &angles, |own| is_within(&readings, own.time)));

    let mut rows = 0;
    let (mut wanted, options) = (phaseless::FlowOptions::default(), RetrieveOptions::default());
    wanted.elements = vec!["line.elm2".into()];
    let flows = feeder(OPEN).flows_by_step(&readings, &options, &wanted, |part| {
        rows += part.rows();
        Ok(())
    });
    assert!(flows.unwrap().table().numbers("loss_kwh").unwrap()[0] > 0.0);
    assert_eq!(rows, readings.times().len() - DATES.len());
}

/// The second of three days, with these elements switched.
fn switched_for_a_day(elements: &str, change: impl FnOnce(&mut SimulationOptions)) -> (Simulation, Angles) {
    let set = simulate(&feeder(OPEN), 3.0, |own| {
        own.switch = elements.split(',').map(String::from).collect();
        own.switch_days = Some([DATES.start, DATES.end].map(|t| t as f64 / 96.0));
        change(own)
    });
    let angles = feeder(OPEN).retrieve(set.readings(), &Default::default()).unwrap();
    (set, angles)
}

#[test]
fn an_open_line_is_named_with_its_open_phases() {
    // Phase 1 has no meter between line.t6 and line.t7, and an open phase 3 keeps a few volts by induction.
    let cases = [
        ("line.t7", "open", &["yew1.3", "yew2.3", "t8.1", "t8.2", "t8.3", "home4.1.2"][..]),
        ("line.t7/3", "open on phase 3", &["yew1.3", "yew2.3", "t8.3", "home4.1.2"]),
    ];
    for (element, state, meters) in cases {
        let (set, angles) = switched_for_a_day(element, |_| ());
        assert!(set.faults().eq([(ModelFault::Switch, "line.t7")]));
        assert_eq!(
            listed(angles.findings(), set.readings()),
            [format!("switch line.t7 closed {state} 101 189")]
        );
        assert_eq!(without_angles(&angles), meters);
        assert_exact(errors(&set, &angles));
    }
}

#[test]
fn loads_that_are_fed_through_another_phase_get_no_angle_and_no_blame() {
    let cases = [("line.t6/2", &["mill1.2", "mill2.2.3", "t8.2"][..]), ("line.pad/2", &["shop.2", "shop.3"])];
    for (element, meters) in cases {
        let (set, angles) = switched_for_a_day(element, |_| ());
        assert_eq!(without_angles(&angles), meters);

        let is_blamed = |own: &&ModelFinding| {
            ![ModelFault::Switch, ModelFault::Unsure].contains(&own.kind) && !own.found.contains("no supply")
        };
        assert_eq!(angles.findings().iter().find(is_blamed), None);
        let errors = errors(&set, &angles);
        assert!(errors.rms < 0.05 && errors.covered > 0.9, "{errors:?}");
    }
}

#[test]
fn a_low_voltage_that_idle_meters_share_is_no_outage() {
    let set = three_days(OPEN);
    let readings = altered(set.readings(), |columns| {
        for name in ["yew1.3", "yew2.3"] {
            meter(columns, name)
                .iter_mut()
                .zip([0.75, 0.1, 0.1])
                .for_each(|(series, share)| series[50] *= share);
        }
    });
    let angles = feeder(OPEN).retrieve(&readings, &Default::default()).unwrap();
    assert_eq!((angles.findings(), without_angles(&angles)), (&[][..], vec![]));
}

#[test]
fn voltages_that_all_change_their_unit_for_a_day_are_no_outage() {
    let set = three_days(OPEN);
    let readings = altered(set.readings(), |columns| {
        columns.iter_mut().flat_map(|own| &mut own.1[0][DATES]).for_each(|volts| *volts /= 3f64.sqrt());
        for idle in ["yew1.3", "yew2.3"] {
            meter(columns, idle)[1..].iter_mut().flat_map(|own| &mut own[DATES]).for_each(|own| *own *= 0.1);
        }
    });
    let angles = feeder(OPEN).retrieve(&readings, &Default::default()).unwrap();
    assert!(!angles.findings().is_empty() && without_angles(&angles).is_empty());
    assert!(angles.findings().iter().all(|own| !own.found.contains("no supply")), "{:?}", angles.findings());
}

#[test]
fn one_voltage_that_falls_to_another_level_of_the_feeder_is_not_taken_for_the_right_one() {
    let set = three_days(OPEN);
    let readings = altered(set.readings(), |columns| {
        meter(columns, "mill2.2.3")[0][DATES].iter_mut().for_each(|volts| *volts /= 3f64.sqrt())
    });
    let angles = feeder(OPEN).retrieve(&readings, &Default::default()).unwrap();

    let found = listed(angles.findings(), &readings);
    assert!(
        found.len() == 1 && found[0].contains("mill2.2.3") && found[0].ends_with(" 101 189"),
        "{found:?}"
    );
    assert_exact(errors(&set, &angles));
}

#[test]
fn a_simulated_transfer_to_another_feeder_is_found() {
    let (set, angles) = switched_for_a_day("line.section", |own| (own.other_feeder, own.kvar) = (true, 0.95));
    let lowest = set.readings().iter().filter(|own| own.meter == "fir1.1").filter_map(|own| own.volts);
    assert!(lowest.fold(f64::MAX, f64::min) > 6800.0);

    let found = listed(angles.findings(), set.readings());
    assert!(found.len() == 1 && found[0].starts_with("switch line.section closed open"), "{found:?}");
    assert!(without_angles(&angles).contains(&"fir1.1"));
}

#[test]
fn wrong_lengths_and_phases_are_not_taken_for_a_switching() {
    for seed in 0..3 {
        let set = simulate(&feeder(OPEN), 3.0, |own| {
            (own.seed, own.impedance_error, own.phase_error) = (seed, 0.3, 0.15)
        });
        let angles = feeder(OPEN).retrieve(set.readings(), &Default::default()).unwrap();
        assert!(
            !angles.findings().is_empty() && of_kind(&angles, ModelFault::Switch).is_empty(),
            "{:?}",
            angles.findings()
        );
    }
}

/// Of a feeder with an open tie, on which some elements are switched over the dates. Gives the switchings that are found, and
/// checks the angles in both states.
fn transferred(
    commands: &str,
    elements: &[&str],
    change: impl FnOnce(&mut SimulationOptions),
) -> Vec<String> {
    let recorded = changed("north-american", &format!("{commands}\n{OPEN}"));
    let set = simulate(&recorded, 3.0, |own| {
        own.switch = elements.iter().map(|&element| element.into()).collect();
        own.switch_days = Some([DATES.start, DATES.end].map(|t| t as f64 / 96.0));
        change(own)
    });
    let angles = recorded.retrieve(set.readings(), &Default::default()).unwrap();
    for is_switched in [false, true] {
        let errors = errors_where(&set, &angles, |own| is_within(set.readings(), own.time) == is_switched);
        assert!(errors.rms < 0.04 && errors.covered > 0.8, "{is_switched}: {errors:?}");
    }

    let mut found = listed(angles.findings(), set.readings());
    found.retain(|own| !own.starts_with("impedance"));
    found
}

#[test]
fn a_line_that_is_marked_as_no_switch_may_be_open_and_a_tie_of_another_length_is_calibrated() {
    let tie = "new line.tie bus1=t1 bus2=t4 geometry=crossarm length=4 units=km";
    for controls in [false, true] {
        let change = |own: &mut SimulationOptions| (own.impedance_error, own.controls) = (0.2, controls);
        assert_eq!(
            transferred(tie, &["line.t3", "line.tie"], change),
            ["switch line.t3 closed open 101 189", "switch line.tie open closed 101 189"]
        );
    }
}

#[test]
fn a_transfer_that_feeds_stiff_regulators_from_behind_is_not_taken_for_their_taps() {
    let around_regulators = "
        batchedit transformer.reg_.* xhl=0.001 %loadloss=0.00001
        edit transformer.reg_a buses=[ahead.1 boost.1]
        edit transformer.reg_b buses=[ahead.2 boost.2]
        edit transformer.reg_c buses=[ahead.3 boost.3]
        new line.section bus1=t4 bus2=ahead switch=yes
        new line.tie bus1=t2 bus2=t8 geometry=crossarm length=6 units=km";
    assert_eq!(
        transferred(around_regulators, &["line.section", "line.tie"], |_| ()),
        ["switch line.section closed open 101 189", "switch line.tie open closed 101 189"]
    );
}

#[test]
fn regulators_that_move_at_steps_which_the_search_leaves_out_are_no_misfit() {
    let solution = changed("north-american", "");
    let set = simulate(&solution, 70.0, |own| (own.impedance_error, own.controls) = (0.2, true));
    let angles = solution.retrieve(set.readings(), &Default::default()).unwrap();
    assert_eq!(of_kind(&angles, ModelFault::Unsure), [""; 0]);
    assert_exact(errors(&set, &angles));
}
