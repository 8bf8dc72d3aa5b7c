//! Feeders whose records are wrong. The truth is a script with more commands, and so is known by itself.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use phaseless::study::{Simulation, SimulationOptions};
use phaseless::{Calibration, Cause, Feeder, ModelFault, Progress, Readings, Solution};

use crate::support::*;

const FEEDER: &str = "north-american";

fn in_the_field(options: &mut SimulationOptions) {
    (options.spiky, options.solar, options.bias) = (true, 0.2, 1e-3);
}

/// Readings from the feeder as these commands change it, and its record as calibrated from them.
fn calibrated(commands: &str) -> (Simulation, Calibration) {
    let set = simulate(&changed(FEEDER, commands), 7.0, in_the_field);
    let calibration = solved(FEEDER).calibrate(set.readings(), &set.retrieve_options()).unwrap();
    (set, calibration)
}

fn listed(calibration: &Calibration) -> Vec<String> {
    calibration.findings().iter().map(|own| format!("{} {}: {}", own.kind, own.element, own.found)).collect()
}

fn named(calibration: &Calibration, kind: ModelFault) -> BTreeSet<&str> {
    calibration.findings().iter().filter(|own| own.kind == kind).map(|own| own.element.as_str()).collect()
}

#[track_caller]
fn assert_right_angles(set: &Simulation, readings: &Readings) -> phaseless::Angles {
    let angles = solved(FEEDER).retrieve(readings, &set.retrieve_options()).unwrap();
    let errors = errors(set, &angles);
    assert!(errors.rms < 0.04 && errors.covered > 0.9 && errors.sigma_ratio < 2.0, "{errors:?}");
    angles
}

#[test]
fn a_right_record_is_left_alone() {
    let (set, calibration) = calibrated("");
    assert_eq!((listed(&calibration), calibration.edits()), (vec![], ""));

    let (mut options, feeder) = (set.retrieve_options(), solved(FEEDER));
    let tested = feeder.retrieve(set.readings(), &options).unwrap();
    options.trust_feeder = true;
    assert!(tested.calibration().is_none());
    assert!(tested.iter().eq(feeder.retrieve(set.readings(), &options).unwrap().iter()));
}

#[test]
fn laterals_on_other_phases_and_a_wrong_tap_are_named_and_mended() {
    let (set, calibration) =
        calibrated("line.oak1.bus1=t1.3\nline.yew1.bus1=t7.2\ntransformer.pad.taps=[0.975 1]");
    assert_eq!(
        listed(&calibration),
        [
            "phase line.oak1: phase 3",
            "phase line.yew1: phase 2",
            "tap transformer.pad: tap 0.9750 on winding 1"
        ]
    );
    assert!(calibration.findings().iter().all(|finding| finding.confidence > 0.99));

    let summary = calibration.summary();
    assert!(summary.voltage_error_before.unwrap() > 3e-3 && summary.voltage_error_after.unwrap() < 1.1e-3);
    assert_eq!(summary.fitted_steps + summary.held_out_steps, 7 * 96);

    let angles = assert_right_angles(&set, set.readings());
    assert_eq!(causes(&angles)[..2], [Cause::WrongPhase, Cause::Tap]);

    let mut options = set.retrieve_options();
    options.trust_feeder = true;
    let trusted = solved(FEEDER).retrieve(set.readings(), &options).unwrap();
    assert!(trusted.calibration().is_none() && errors(&set, &trusted).rms > 10.0);
}

#[test]
fn laterals_that_spoil_each_others_evidence_are_moved_together() {
    let cases = [
        (52, [("ash1", "t3", 1), ("fir1", "t5", 3)]),
        (63, [("fir1", "t5", 3), ("yew1", "t7", 1)]),
        (86, [("elm1", "t2", 1), ("fir1", "t5", 2)]),
    ];
    for (seed, moves) in cases {
        let commands = moves.map(|(line, bus, phase)| format!("line.{line}.bus1={bus}.{phase}\n")).concat();
        let set =
            simulate(&changed(FEEDER, &commands), 3.0, |own| (own.seed, own.impedance_error) = (seed, 0.2));
        let calibration = solved(FEEDER).calibrate(set.readings(), &set.retrieve_options()).unwrap();

        let mut found = listed(&calibration);
        found.retain(|own| !own.starts_with("impedance"));
        found.sort();
        assert_eq!(found, moves.map(|(line, _, phase)| format!("phase line.{line}: phase {phase}")));
    }
}

#[test]
fn a_wrong_conductor_is_one_finding_for_all_its_lines() {
    let script = text("dss-cases/north-american.dss").replace("rac=0.19", "rac=0.45");
    let set = simulate(&Feeder::from_script(&script).unwrap().solve().unwrap(), 7.0, in_the_field);
    let calibration = solved(FEEDER).calibrate(set.readings(), &set.retrieve_options()).unwrap();
    let codes: Vec<_> = calibration.findings().iter().map(|own| (own.kind, &own.element[..])).collect();
    assert_eq!(codes, [(ModelFault::Impedance, "linegeometry.crossarm")]);
    assert_right_angles(&set, set.readings());
}

#[test]
fn a_capacitor_that_is_out_of_service_is_not_taken_for_a_reactance() {
    let (set, calibration) = calibrated("capacitor.bank.states=[0]");
    assert_eq!(listed(&calibration), ["capacitance capacitor.bank: out of service"]);
    assert_right_angles(&set, set.readings());
}

#[test]
fn a_wrong_length_does_not_pass_for_the_lasting_errors_of_a_few_meters() {
    let truth = changed("three-bus", "line.first.length=0.53\nline.second.length=1.08");
    let set = simulate(&truth, 7.0, |_| {});
    let angles = solved("three-bus").retrieve(set.readings(), &set.retrieve_options()).unwrap();
    assert_eq!(
        named(angles.calibration().unwrap(), ModelFault::Impedance),
        ["line.first", "line.second"].into()
    );

    let errors = errors(&set, &angles);
    assert!(errors.rms < 0.025 && errors.covered > 0.9, "{errors:?}");
}

/// A control that has the bank in from 16:00 to 22:00, which is a quarter of the time steps.
const EVENING_BANK: &str = "new capcontrol.clock capacitor=bank type=time onsetting=16 offsetting=22";

/// A week in which the controls act, from the feeder as these commands change it.
fn with_controls(commands: &str) -> Simulation {
    simulate(&changed(FEEDER, commands), 7.0, |options| {
        in_the_field(options);
        options.controls = true;
    })
}

#[test]
fn a_capacitor_that_switches_is_followed_and_nothing_else_is_blamed() {
    for steps in ["", "capacitor.bank.numsteps=2"] {
        let record = format!("{steps}\n{EVENING_BANK}");
        let (feeder, set) = (changed(FEEDER, &record), with_controls(&record));
        let angles = feeder.retrieve(set.readings(), &set.retrieve_options()).unwrap();
        let errors = errors(&set, &angles);
        assert!(errors.rms < 0.04 && errors.covered > 0.9 && errors.sigma_ratio < 2.0, "{errors:?}");

        let said = Vec::from_iter(angles.audit().findings.iter().map(|finding| &finding.message));
        assert!(said.len() == 1 && said[0].contains("capacitor.bank (168 of 672 steps)"), "{said:?}");
        assert_eq!(listed(&feeder.calibrate(set.readings(), &set.retrieve_options()).unwrap()), [""; 0]);
    }
}

#[test]
fn a_wrong_phase_is_found_beside_a_capacitor_that_switches() {
    let set = with_controls(&format!("{EVENING_BANK}\nline.oak1.bus1=t1.3"));
    let angles = changed(FEEDER, EVENING_BANK).retrieve(set.readings(), &set.retrieve_options()).unwrap();
    assert_eq!(listed(angles.calibration().unwrap()), ["phase line.oak1: phase 3"]);

    let errors = errors(&set, &angles);
    assert!(errors.rms < 0.04 && errors.covered > 0.9 && errors.sigma_ratio < 2.0, "{errors:?}");
}

#[test]
fn a_switched_capacitor_that_never_closes_is_out_of_service() {
    let record = changed(FEEDER, "new capcontrol.clock capacitor=bank type=time onsetting=0 offsetting=22");
    let set = simulate(&changed(FEEDER, "capacitor.bank.states=[0]"), 7.0, in_the_field);
    let calibration = record.calibrate(set.readings(), &set.retrieve_options()).unwrap();
    assert_eq!(listed(&calibration), ["capacitance capacitor.bank: out of service"]);
}

#[test]
fn the_edits_turn_the_recorded_script_into_the_calibrated_feeder() {
    let (_, calibration) = calibrated(
        "line.elm1.bus1=t2.1\nline.t2.length=2\ntransformer.pad.taps=[1.025 1]\ncapacitor.bank.states=[0]",
    );
    let script = format!(
        "{}\nset controlmode=off\n{}\nsolve",
        text("dss-cases/north-american.dss"),
        calibration.edits()
    );
    let edited: Solution = Feeder::from_script(&script).unwrap().solve().unwrap();

    // Regulators are no part of the edits, so the nodes before them are compared.
    for node in ["t2.1", "t4.3", "elm3.2", "home2.2", "shop.1"] {
        let [ours, theirs] = [calibration.solution(), &edited].map(|feeder| feeder.voltage(node).unwrap());
        assert!((ours / theirs - 1.0).norm() < 2e-4, "{node}: {ours} and {theirs}");
    }
}

#[test]
fn sigmas_are_honest_over_many_wrong_records() {
    let feeder = solved(FEEDER);
    let runs = (1..=6).map(|seed| {
        let set = simulate(&feeder, 5.0, |options| {
            in_the_field(options);
            (options.seed, options.impedance_error, options.phase_error) = (seed, 0.2, 0.15);
        });
        let angles = feeder.retrieve(set.readings(), &set.retrieve_options()).unwrap();

        let wrong: BTreeSet<&str> = set.faults().map(|(_, name)| name).collect();
        assert_eq!(named(angles.calibration().unwrap(), ModelFault::Phase), wrong, "seed {seed}");
        errors(&set, &angles)
    });
    let pooled = pooled(runs);
    assert!(
        pooled.rms < 0.04 && pooled.covered > 0.9 && (0.75..1.4).contains(&pooled.sigma_ratio),
        "{pooled:?}"
    );
}

#[test]
fn too_few_steps_carry_the_stated_doubt_and_cannot_be_calibrated() {
    let feeder = solved(FEEDER);
    let with_doubt = |model_error: f64| {
        pooled((1..=12).map(|seed| {
            let set = simulate(&feeder, 0.1, |options| (options.seed, options.impedance_error) = (seed, 0.2));
            let mut options = set.retrieve_options();
            options.model_error = model_error;
            errors(&set, &feeder.retrieve(set.readings(), &options).unwrap())
        }))
    };
    let (stated, denied) = (with_doubt(0.2), with_doubt(0.0));
    assert!(
        stated.covered > 0.9 && stated.sigma_ratio < 1.6 && denied.covered < 0.7,
        "{stated:?} {denied:?}"
    );

    let set = simulate(&feeder, 0.1, |_| {});
    refused(feeder.calibrate(set.readings(), &set.retrieve_options()), &["48"]);
}

#[test]
fn one_meter_off_a_tap_step_leaves_the_record_and_says_so() {
    let set = simulate(&solved(FEEDER), 7.0, in_the_field);
    let readings = altered(set.readings(), |all| scale(&mut meter(all, "home4.1.2")[..1], 1.014));
    let calibration = solved(FEEDER).calibrate(&readings, &set.retrieve_options()).unwrap();
    assert!(named(&calibration, ModelFault::Tap).is_empty() && !calibration.edits().contains("tap="));

    let audit = format!("{:?} {:?}", listed(&calibration), calibration.audit().findings);
    assert!(named(&calibration, ModelFault::Unsure).contains("transformer.can4"), "{audit}");
}

/// Multiplies some channels of the chosen meters from the fifth of seven days on.
#[track_caller]
fn assert_rescaled(chosen: fn(&str) -> bool, channels: std::ops::Range<usize>, factor: f64, words: &str) {
    let set = simulate(&solved(FEEDER), 7.0, in_the_field);
    let readings = altered(set.readings(), |all| {
        let series =
            all.iter_mut().filter(|(name, _)| chosen(name)).flat_map(|(_, own)| &mut own[channels.clone()]);
        series.flat_map(|series| series.iter_mut().skip(4 * 96)).for_each(|value| *value *= factor);
    });

    let angles = assert_right_angles(&set, &readings);
    let [finding] = &angles.audit().findings[..] else { panic!("{:?}", angles.audit().findings) };
    assert!(finding.message.contains(words), "{}", finding.message);
    assert!(finding.message.contains(&set.readings().times()[4 * 96]), "{}", finding.message);
}

#[test]
fn an_export_whose_scale_changes_is_mended_from_that_date() {
    assert_rescaled(|_| true, 1..3, 0.1, "31 meters (power reads 0.1 times the true one");
}

#[test]
fn one_meter_whose_scale_changes_is_mended_from_that_date() {
    assert_rescaled(
        |name| name == "fir2.1",
        1..3,
        0.1,
        "scaled back: fir2.1 (power reads 0.1 times the true one",
    );
    assert_rescaled(|name| name == "ash2.3", 0..1, 1.02, "left out: ash2.3 (voltage off by +");
}

#[test]
fn a_calibrated_feeder_serves_later_readings_and_reports_its_stages() {
    let truth = changed(FEEDER, "line.fir1.bus1=t5.2\nline.t3.length=1.6");
    let set = simulate(&truth, 7.0, |_| {});
    let (mut options, stages) = (set.retrieve_options(), Arc::new(Mutex::new(Vec::new())));
    let heard = stages.clone();
    options.progress = Progress::new(move |stage| heard.lock().unwrap().push(stage.to_owned()));
    let calibration = solved(FEEDER).calibrate(set.readings(), &options).unwrap();
    assert!(stages.lock().unwrap().iter().any(|stage| stage.contains("phases")));

    let later = simulate(&truth, 0.2, |options| options.seed = 2);
    let errors = errors(&later, &calibration.solution().retrieve(later.readings(), &options).unwrap());
    assert!(errors.rms < 0.04 && errors.covered > 0.9, "{errors:?}");
}

#[cfg(feature = "cli")]
#[test]
fn the_command_writes_a_script_and_a_map_that_need_no_more_calibration() {
    use crate::commands::{ok, run};

    let folder = tempfile::tempdir().unwrap();
    let (here, script) = (folder.path(), text("dss-cases/european.dss"));
    let file = |name: &str| std::fs::read_to_string(here.join(name)).unwrap();
    std::fs::write(here.join("feeder.dss"), &script).unwrap();
    ok(here, "simulate feeder.dss --days 7 --spiky --phase-error 0.2 --impedance-error 0.2 -o field");
    ok(here, "calibrate field/readings.csv --feeder feeder.dss -o out --html out.html");

    let phases = |name: &str| -> BTreeSet<String> {
        file(name)
            .lines()
            .filter_map(|row| Some(row.strip_prefix("phase,")?.split(',').next()?.into()))
            .collect()
    };
    assert!(phases("field/faults.csv").len() > 1);
    assert_eq!(phases("out/findings.csv"), phases("field/faults.csv"));
    assert!(file("out/findings.csv").starts_with("kind,element,recorded,found,confidence,from,until\n"));
    assert!(
        file("out/feeder.dss").contains("redirect \"../feeder.dss\"") && file("out.html").contains("<svg")
    );
    assert_eq!(file("feeder.dss"), script);

    let again =
        run(here, "retrieve field/readings.csv --feeder out/feeder.dss --map out/map.csv -o angles.csv");
    assert!(
        again.code == Some(0) && !again.err.contains("warning") && !again.err.contains("calibrated"),
        "{}",
        again.err
    );

    // The map carries what is still unknown about the model, which the script cannot.
    ok(here, "retrieve field/readings.csv --feeder feeder.dss -o first.csv");
    let [saved, first] = ["angles.csv", "first.csv"].map(|name| {
        let sigma = |row: &str| row.split(',').nth(5).unwrap().parse::<f64>().unwrap();
        file(name).lines().skip(1).map(|row| sigma(row).powi(2)).sum::<f64>().sqrt()
    });
    assert!((0.9..1.25).contains(&(saved / first)), "{saved} against {first}");

    let onto_input = run(here, "calibrate field/readings.csv --feeder feeder.dss -o .");
    assert!(onto_input.code == Some(1) && onto_input.err.contains("this is an input"), "{}", onto_input.err);
}
