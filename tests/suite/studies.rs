//! A study goes on where one method, or one setting, cannot.

use std::sync::Mutex;

use phaseless::study::{Method, Parameter, Score, Simulation, SimulationOptions, Stage, Study, StudyOptions};
use phaseless::{ModelFault, Readings, Solution};

use crate::support::*;

fn options(days: f64) -> StudyOptions {
    let mut options = StudyOptions::default();
    options.simulation.days = days;
    options
}

/// A CVR load's power jumps at its `vmaxpu`. This limit is among the far loads' voltages, so that some time steps
/// of the script's own model have no solution.
#[test]
fn loads_whose_model_jumps_do_not_stop_a_simulation() {
    let solution = changed("three-bus", "batchedit load..* model=4 cvrwatts=0.8 cvrvars=6 vmaxpu=0.98");
    let multipliers: Vec<f64> = (0..2000).map(|k| 0.8 + 0.0004 * f64::from(k)).collect();
    refused(solution.series(&multipliers, 1e-8, phaseless::Coverage::Ports), &["converge"]);

    let set = simulate(&solution, 21.0, no_noise);
    let found = solution.retrieve(set.readings(), &set.retrieve_options()).unwrap();
    assert!(errors(&set, &found).rms < 1e-5, "{:?}", errors(&set, &found));
}

#[test]
fn a_method_that_cannot_apply_says_why_in_one_line() {
    let study = Study::run(&solved("north-american"), &options(0.1), |_, _| {}).unwrap();
    let score = |method: Method| study.scores.iter().find(|score| score.method == method).unwrap();

    let failure = score(Method::ModelFree).failure.as_ref().unwrap();
    assert!(failure.contains("too few readings") && failure.lines().count() == 1, "{failure}");
    assert!(
        score(Method::WithFeeder).rms_deg.unwrap() < 0.02 && score(Method::Linear).rms_deg.unwrap() < 0.02
    );
}

#[test]
fn a_setting_that_fails_leaves_the_others() {
    let mut options = options(1.0);
    options.sweep.insert(Parameter::ImpedanceError, vec![0.1]);
    options.sweep.insert(Parameter::Subsample, vec![1440.0]);
    let study = Study::run(&solved("three-bus"), &options, |_, _| {}).unwrap();

    let failed =
        |parameter| study.scores.iter().any(|own| own.parameter == Some(parameter) && own.failure.is_some());
    assert!(failed(Parameter::Subsample) && !failed(Parameter::ImpedanceError), "{:?}", study.scores);
}

#[test]
fn progress_names_each_stage() {
    let stages = Mutex::new(Vec::new());
    let record = |stage: Stage| stages.lock().unwrap().push(stage);
    Study::run_in_stages(&solved("three-bus"), &options(1.0), |_, _| {}, record).unwrap();

    let methods = [Method::WithFeeder, Method::ModelFree, Method::Linear, Method::LinearUnweighted];
    let stages = stages.into_inner().unwrap();
    assert_eq!((stages[0], &stages[1..]), (Stage::Simulating, &methods.map(Stage::Retrieving)[..]));
}

fn series(readings: &Readings, name: &str) -> [Vec<f64>; 3] {
    let mut found = Default::default();
    altered(readings, |all| found = meter(all, name).clone());
    found
}

fn exact(solution: &Solution, adjust: impl FnOnce(&mut SimulationOptions)) -> Simulation {
    simulate(solution, 1.0, |options| {
        no_noise(options);
        adjust(options);
    })
}

#[test]
fn sampled_volts_are_the_last_of_an_interval_whose_powers_and_angles_are_means() {
    let solution = solved("three-bus");
    let fine = exact(&solution, |options| options.step_minutes = 5);
    let averaged = exact(&solution, |options| options.averaged = true);
    let sampled = exact(&solution, |options| options.sampled_volts = 1.0);

    let [fine_far, averaged_far, sampled_far] =
        [&fine, &averaged, &sampled].map(|set| series(set.readings(), "far.1"));
    let angles = |set: &Simulation| {
        Vec::from_iter(set.truth().filter(|own| own.meter == "far.1").map(|own| own.angle_deg))
    };
    let is_mean = |coarse: &[f64], fine: &[f64]| {
        coarse.len() == 96
            && coarse
                .iter()
                .zip(fine.chunks(3))
                .all(|(own, three)| (own - three.iter().sum::<f64>() / 3.0).abs() < 1e-8)
    };
    assert!(is_mean(&averaged_far[0], &fine_far[0]) && is_mean(&sampled_far[1], &fine_far[1]));
    assert!(is_mean(&angles(&sampled), &angles(&fine)));
    assert!(
        sampled_far[0].iter().zip(fine_far[0].chunks(3)).all(|(own, three)| (own - three[2]).abs() < 1e-8)
    );
}

#[test]
fn meters_lack_what_the_options_take_from_them() {
    let set = simulate(&solved("european"), 1.0, |options| {
        (options.resolution, options.kvar, options.voltmeters, options.no_head) = (1.0, 0.25, 0.5, true);
    });
    let first = Vec::from_iter(set.readings().iter().take(set.readings().meters().len()));
    let share = |count: usize| count as f64 / first.len() as f64;

    assert!(first.iter().all(|own| own.kw.is_some()) && set.retrieve_options().head.is_none());
    assert!((share(first.iter().filter_map(|own| own.kvar).count()) - 0.25).abs() < 0.04);
    assert!((share(first.iter().filter_map(|own| own.volts).count()) - 0.5).abs() < 0.04);
    assert!(set.readings().iter().filter_map(|own| own.volts).all(|volts| volts.fract() == 0.0));
}

/// Both solvers are tried: that of many steps at once, and that which lets controls act.
#[test]
fn the_source_has_the_negative_sequence_that_is_asked_for_and_supplies_what_is_drawn() {
    for controls in [false, true] {
        let set = simulate(&solved("north-american"), 14.0, |options| {
            no_noise(options);
            (options.unbalance, options.controls, options.kvar) = (0.01, controls, 0.5);
        });
        let heads = ["grid.1", "grid.2", "grid.3"].map(|name| series(set.readings(), name));
        let spread = |t: usize| {
            let mean = heads.iter().map(|own| own[0][t]).sum::<f64>() / 3.0;
            heads.iter().map(|own| (own[0][t] / mean - 1.0).powi(2)).sum::<f64>() / 1.5
        };
        let unbalance = ((0..1344).map(spread).sum::<f64>() / 1344.0).sqrt();
        assert!((0.008..0.012).contains(&unbalance), "{unbalance}");

        let drawn: f64 = set.clean_readings().iter().filter_map(|own| own.kw).sum();
        let peak = heads.iter().flat_map(|own| &own[1]).fold(0.0, |most: f64, kw| most.max(kw.abs()));
        let supplied: f64 = heads.iter().flat_map(|own| &own[1]).sum();
        assert!((1.0..1.05).contains(&(supplied / drawn)) && peak < 2000.0, "{supplied} {drawn} {peak}");
    }
}

#[test]
fn a_switching_gives_the_readings_of_the_switched_script_within_its_days_and_of_the_plain_one_outside() {
    let tie = "new line.tie bus1=t1 bus2=t8 geometry=crossarm length=1.5 units=km";
    let frozen = |commands: &str| changed("north-american", &format!("set controlmode=off\n{commands}"));
    let cases = [
        (String::new(), "capacitor.bank", "open capacitor.bank 1".to_owned()),
        (format!("{tie}\nopen line.tie 1"), "Line.Tie", tie.to_owned()),
        (format!("{tie} enabled=no"), "line.tie", tie.to_owned()),
    ];
    for (recorded, element, truly) in cases {
        let set = exact(&frozen(&recorded), |options| {
            (options.switch, options.switch_days) = (vec![element.into()], Some([0.25, 0.5]))
        });
        let [plain, switched] = [recorded, truly].map(|commands| exact(&frozen(&commands), |_| {}));
        let [found, plain, switched] =
            [&set, &plain, &switched].map(|set| series(set.readings(), "t8.1")[0].clone());

        let expected = |t: usize| if (24..48).contains(&t) { switched[t] } else { plain[t] };
        assert!(
            (0..96).all(|t| (found[t] - expected(t)).abs() < 1e-3) && (plain[30] - switched[30]).abs() > 10.0,
            "{element}"
        );
        assert!(set.faults().eq([(ModelFault::Switch, element.to_lowercase().as_str())]));
    }
}

#[test]
fn what_cannot_be_simulated_is_refused_with_the_reason() {
    let tried = |name: &str, adjust: fn(&mut SimulationOptions)| {
        let mut options = options(1.0).simulation;
        adjust(&mut options);
        Simulation::new(&solved(name), &options)
    };
    refused(
        tried("north-american", |options| options.switch = vec!["line.t9".into()]),
        &["no line or capacitor"],
    );
    refused(tried("north-american", |options| options.switch = vec!["line.t7/4".into()]), &["1 to 3"]);
    refused(tried("north-american", |options| options.other_feeder = true), &["needs `switch`"]);
    refused(tried("north-american", |options| options.centre_taps = true), &["needs `services`"]);
    let bank_alone = |options: &mut SimulationOptions| {
        (options.switch, options.other_feeder) = (vec!["capacitor.bank".into()], true)
    };
    refused(tried("north-american", bank_alone), &["cuts nothing off"]);
    refused(tried("three-bus", |options| options.switch_days = Some([0.0, 1.0])), &["needs `switch`"]);
    refused(tried("european", |options| options.services = true), &["on its primary"]);
    refused(tried("three-bus", |options| options.transformer_error = 0.5), &["moves no customer"]);
}

#[test]
fn houses_take_the_place_of_a_lumped_load_and_are_mapped_to_its_port() {
    let solution = solved("north-american");
    let steady = |options: &mut SimulationOptions| {
        (options.load_spread, options.reactive_spread) = (Some(0.0), Some(0.0))
    };
    let lumped = series(exact(&solution, steady).readings(), "fir3.1");
    let set = exact(&solution, |options| {
        steady(options);
        options.services = true;
    });

    // Its 60 kW are twelve houses. They are a constant impedance, so they draw less behind their transformer.
    let houses =
        Vec::from_iter(set.map().filter(|own| own.1 == "fir3.1").map(|own| series(set.readings(), own.0)));
    let kw: f64 = houses.iter().map(|own| own[1][0]).sum();
    assert!(houses.len() == 12 && houses.iter().all(|own| (225.0..250.0).contains(&own[0][0])));
    assert!(
        (0.94..1.0).contains(&(kw / lumped[1][0])) && !set.readings().meters().any(|name| name == "fir3.1")
    );
}

#[test]
fn a_drop_of_the_script_is_hung_on_the_next_transformer() {
    let set = exact(&solved("north-american"), |options| options.transformer_error = 1.0);
    let angle = |set: &Simulation, name: &str| set.truth().find(|own| own.meter == name).unwrap().angle_deg;
    let plain = exact(&solved("north-american"), |_| {});

    // The nearest to the first transformer is the second, which is on the next phase.
    assert!((angle(&set, "home1.1") - angle(&plain, "home2.1")).abs() < 1.0);
    assert!(set.faults().any(|own| own == (ModelFault::Connection, "home1.1")));
}

#[test]
fn each_kind_of_meter_and_of_wrong_record_can_be_swept() {
    let mut options = options(2.0);
    options.simulation.sampled_volts = 0.0;
    options.simulation.switch = vec!["capacitor.bank".into()];
    options.simulation.switch_days = Some([0.0, 0.0]);
    use Parameter::*;
    let values = [
        (Solar, 0.5),
        (SampledVolts, 1.0),
        (Resolution, 1.0),
        (Kvar, 0.0),
        (Voltmeters, 0.5),
        (NoHead, 1.0),
        (Unbalance, 0.01),
        (TransformerError, 0.5),
        (SwitchDays, 1.0),
    ];
    options.sweep.extend(values.map(|(parameter, value)| (parameter, vec![value])));
    let study = Study::run(&solved("north-american"), &options, |_, _| {}).unwrap();

    let error = |parameter: Option<Parameter>| {
        let is_wanted =
            |own: &&Score| (own.parameter, own.method, own.phase) == (parameter, Method::ModelFree, None);
        study.scores.iter().find(is_wanted).and_then(|own| own.rms_deg)
    };
    for (parameter, _) in values {
        assert!(error(Some(parameter)).is_some() && error(Some(parameter)) != error(None), "{parameter}");
    }
}
