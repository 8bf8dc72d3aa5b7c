//! Feeders that are not connected as recorded: switches, capacitors, and customers on another transformer.

use std::ops::Range;

use phaseless::study::Simulation;
use phaseless::{Angles, Feeder, ModelFault, ModelFinding, Readings, Solution};

use crate::support::{Columns, Errors, altered, changed, errors, errors_where, simulate, text};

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

#[track_caller]
fn assert_exact(errors: Errors) {
    assert!(errors.rms < 0.03 && errors.covered > 0.88 && errors.sigma_ratio < 3.0, "{errors:?}");
}

/// Retrieves on the `recorded` feeder what was read while it was `switched` over the dates, and checks the angles.
fn dated(recorded: &str, switched: &str) -> Vec<String> {
    let (usual, other) = (three_days(recorded), three_days(switched));
    let readings = spliced(&usual, &other, DATES);
    let angles = feeder(recorded).retrieve(&readings, &Default::default()).unwrap();

    let is_within = |time: &str| readings.times()[DATES].iter().any(|own| own == time);
    assert_exact(errors_where(&other, &angles, |own| is_within(own.time)));
    assert_exact(errors_where(&usual, &angles, |own| !is_within(own.time)));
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

fn of_kind(angles: &Angles, kind: ModelFault) -> Vec<String> {
    let own = angles.findings().iter().filter(|own| own.kind == kind);
    own.map(|own| format!("{} {} {}", own.element, own.recorded, own.found)).collect()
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

/// Eight transformers with three houses each. `transformer_of` gives a house's by its number.
fn with_houses(transformer_of: impl Fn(usize) -> usize) -> Solution {
    let ports = ["oak1.1", "oak2.1", "elm1.2", "elm2.2", "ash1.3", "ash2.3", "fir1.1", "fir2.1"];
    let transformers = ports.iter().enumerate().map(|(k, port)| {
        format!("new transformer.s{k} phases=1 buses=[{port} s{k}.1] kvs=[7.2 0.24] kvas=[25 25] xhl=2 %loadloss=1.3\n")
    });
    let houses = (0..24).map(|house| {
        format!(
            "new line.h{house} phases=1 bus1=s{}.1 bus2=h{house}.1 r1=0.03 x1=0.005 c1=0\n\
             new load.h{house} phases=1 bus1=h{house}.1 kv=0.24 kw=8 pf=0.95\n",
            transformer_of(house)
        )
    });
    changed("north-american", &String::from_iter(transformers.chain(houses)))
}

#[test]
fn a_customer_on_another_transformer_is_moved_there_and_no_other_is() {
    let recorded = with_houses(|house| house / 3);
    let truth = with_houses(|house| match house {
        1 => 1,
        7 => 4,
        _ => house / 3,
    });
    let set = simulate(&truth, 7.0, |own| own.impedance_error = 0.2);
    let angles = recorded.retrieve(set.readings(), &Default::default()).unwrap();

    let mut found = of_kind(&angles, ModelFault::Connection);
    found.sort();
    assert_eq!(found, ["h1.1 transformer.s0 transformer.s1", "h7.1 transformer.s2 transformer.s4"]);
    assert!(
        [ModelFault::Phase, ModelFault::Meter, ModelFault::Unsure]
            .iter()
            .all(|&kind| of_kind(&angles, kind).is_empty())
    );

    let errors = errors(&set, &angles);
    assert!(errors.rms < 0.04 && errors.covered > 0.85, "{errors:?}");
}
