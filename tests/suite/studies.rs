//! A study goes on where one method, or one setting, cannot.

use std::sync::Mutex;

use phaseless::study::{Method, Parameter, Stage, Study, StudyOptions};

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
