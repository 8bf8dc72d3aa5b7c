//! What bindings to other languages need: arrays in, `serde` out, and types that cross threads.

use phaseless::study::{Simulation, Study};
use phaseless::{
    Angles, Error, Feeder, FeederOptions, Learned, Matrix, MatrixKind, PortModel, Readings, Sensitivities,
    Solution, TapLog,
};

use crate::support::*;

const _: () = {
    const fn crosses_threads<T: Send + Sync + 'static>() {}
    crosses_threads::<(Feeder, FeederOptions, Solution, Readings, Angles, Learned, Error)>();
    crosses_threads::<(PortModel, Sensitivities, Matrix, Simulation, Study)>();
};

#[test]
fn a_tap_log_from_arrays_gives_the_same_angles() {
    let solution = solved("north-american");
    let set = simulate(&solution, 1.0, |options| options.controls = true);
    let (mut options, times) = (set.retrieve_options(), set.readings().times());
    let logged = solution.retrieve(set.readings(), &options).unwrap();
    options.taps = TapLog::default();
    for log in set.taps() {
        options.taps.add_regulator(&format!("RegControl.{}", log.regulator), times, &log.steps).unwrap();
    }
    assert!(solution.retrieve(set.readings(), &options).unwrap().iter().eq(logged.iter()));
    refused(options.taps.add_regulator("other", times, &[1.0]), &["other", "each time"]);
    refused(options.taps.add_regulator("other", [7], &[1.0]), &["clock"]);
}

#[test]
fn a_matrix_comes_from_its_rows() {
    let matrix = Matrix::from_rows(MatrixKind::DpDv, &["a", "b"], &[1.0, 2.0, 0.0, 4.0]).unwrap();
    assert_eq!([matrix.get("a", "B"), matrix.get("b", "a")], [Some(2.0.into()), Some(0.0.into())]);
    refused(Matrix::from_rows(MatrixKind::DpDv, &["a", "A"], &[0.0; 4]), &["labels"]);
    refused(Matrix::from_rows(MatrixKind::DpDv, &["a"], &[f64::NAN]), &["finite"]);
}

#[test]
fn results_serialize_with_their_values() {
    let solution = solved("north-american");
    let set = simulate(&solution, 0.1, no_noise);
    let (model, angles) = (
        solution.port_model(set.readings()).unwrap(),
        solution.retrieve(set.readings(), &set.retrieve_options()).unwrap(),
    );
    let all = serde_json::json!({ "solution": solution, "set": set, "model": model, "angles": angles });
    assert_eq!(all["solution"]["nodes"][4]["volts"], solution.nodes()[4].volts);
    assert_eq!(all["solution"]["taps"][0]["steps"], solution.taps()[0].steps);
    assert_eq!(all["set"]["truth"][2]["shift_deg"], set.truth().nth(2).unwrap().shift_deg);
    assert_eq!(all["angles"]["estimates"][1]["sigma_deg"], angles.get(0, 1).unwrap().sigma_deg);
    assert_eq!(all["model"]["meters"][0], model.meters()[0]);
    assert!(all["model"]["ohms"][0][0][0].as_f64().unwrap() > 0.0);
}
