//! Every flag and every output column of release 0da0e60, and then of the second. Later releases may add columns at the end.

use std::path::Path;

use crate::commands::ok;
use crate::support::text;

const SIMULATION: &str = "--days 3 --step-minutes 15 --seed 2 --voltage-noise 0.001 --head-noise 0.0002 \
    --power-noise 0.01 --load-scale 0.7 --load-spread 0.3 --reactive-spread 0.15 --controls";
const READING: &str =
    "--map map.csv --date-order day-first --timezone UTC --decimal point --power-unit kW --voltage-unit V";
const METERS: &str = "--head grid --taps set/taps.csv --voltage-noise 0.001 --head-noise 0.0002 --power-noise 0.01 --x-over-r 2";

const ANGLES: &str = "time,meter,volts,angle_deg,shift_deg,sigma_deg,amps,current_angle_deg";
const SCORES: &str = "parameter,value,method,phase,rms_deg,shift_rms_deg,shift_spread_deg,true_shift_deg,\
    within_two_sigma,repeats,warned,failure";
const VOLTAGES: &str = "node,volts,angle_deg,base_volts,pu";
const MATRIX: &str = "row,column,re,im";
const FIGURES: &str = "figure,trace,x,y,z";

#[track_caller]
fn assert_columns(folder: &Path, file: &str, columns: &str) {
    let content = std::fs::read_to_string(folder.join(file)).unwrap();
    let titles = content.lines().find(|line| !line.starts_with('#')).unwrap();
    assert!(format!("{titles},").starts_with(&format!("{columns},")), "{file} has {titles}");
}

/// Runs a command with the flags that all of them share.
#[track_caller]
fn assert_writes(folder: &Path, line: &str, columns: &str) {
    ok(folder, &format!("{line} --skip-unsupported --threads 2 --format csv --output out.txt"));
    assert_columns(folder, "out.txt", columns);
    // The next result is of another kind, and would not replace it.
    std::fs::remove_file(folder.join("out.txt")).unwrap();
}

#[test]
fn commands_on_feeders() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    assert_writes(folder, "solve example:three-bus", VOLTAGES);
    assert_writes(
        folder,
        "lemma example:european",
        "phase,nodes,form,dp_dtheta,dq_dtheta,worst_row,worst_node",
    );
    assert_writes(
        folder,
        "lemma example:two-bus --newton",
        "iteration,step,angles,currents,dp_dtheta,dq_dtheta",
    );
    assert_writes(folder, "certify example:three-bus --nodes far,mid.1", "subject,form,quantity,value");
    for kind in ["ybus", "ds-dv", "ds-dtheta", "dp-dv", "dq-dv", "dp-dtheta", "dq-dtheta"] {
        assert_writes(folder, &format!("matrix example:three-bus --kind {kind}"), MATRIX);
    }

    for (format, start) in [("table", "row "), ("json", "["), ("mtx", "%%MatrixMarket")] {
        let written = ok(folder, &format!("matrix example:three-bus --kind ybus --format {format}"));
        assert!(written.starts_with(start), "{format}: {written}");
    }

    std::fs::write(folder.join("one.dss"), text("dss-cases/three-bus.dss")).unwrap();
    std::fs::write(folder.join("list.txt"), "one.dss\n").unwrap();
    ok(folder, "solve --manifest list.txt --format csv -o solved");
    ok(folder, "study --manifest list.txt --days 1 --format csv -o studied");
    assert_columns(folder, "solved/one.csv", VOLTAGES);
    assert_columns(folder, "studied/one.csv", SCORES);

    for line in ["-h", "--help", "-V", "--version"] {
        assert!(ok(folder, line).contains("phaseless"));
    }
    for shell in ["bash", "elvish", "fish", "powershell", "zsh"] {
        assert!(ok(folder, &format!("completions {shell}")).contains("retrieve"));
    }
}

#[test]
fn commands_on_meters() {
    let folder = tempfile::tempdir().unwrap();
    let (folder, feeder) = (folder.path(), "example:north-american");
    ok(folder, &format!("simulate {feeder} {SIMULATION} --skip-unsupported --output set"));
    assert_columns(folder, "set/readings.csv", "time,meter,volts,kw,kvar");
    assert_columns(folder, "set/clean.csv", "time,meter,volts,kw,kvar");
    assert_columns(folder, "set/truth.csv", "time,meter,angle_deg,shift_deg");
    assert_columns(folder, "set/taps.csv", "time,regulator,tap");

    let inspected = "meter,at,voltages,volts,kw,kvar,usable,unit,suspected";
    assert_writes(
        folder,
        &format!("inspect set/readings.csv --feeder {feeder} --draft-map map.csv"),
        inspected,
    );
    assert_writes(folder, &format!("inspect set/readings.csv {READING}"), inspected);

    let files =
        "--all-nodes --residuals fits.csv --estimated-taps taps.csv --html page.html --figures plots.csv";
    assert_writes(folder, &format!("retrieve set/readings.csv --feeder {feeder} {files}"), ANGLES);
    assert_columns(folder, "fits.csv", "meter,voltage_residual,voltage_left_out,power_residual,outliers");
    assert_columns(folder, "taps.csv", "time,regulator,tap");
    assert_columns(folder, "plots.csv", FIGURES);
    assert!(std::fs::read_to_string(folder.join("page.html")).unwrap().contains("<svg"));

    assert_writes(
        folder,
        &format!("retrieve set/readings.csv --method nonlinear {METERS} {READING}"),
        ANGLES,
    );
    ok(folder, &format!("learn set/readings.csv {METERS} {READING} --output learned.json"));
    assert_writes(folder, "retrieve set/readings.csv --learned learned.json --taps set/taps.csv", ANGLES);
}

#[test]
fn commands_between_meters() {
    let folder = tempfile::tempdir().unwrap();
    let (folder, feeder) = (folder.path(), "example:three-bus");
    ok(folder, &format!("simulate {feeder} --days 1 -o set"));
    ok(folder, "inspect set/readings.csv --draft-map map.csv");
    for kind in ["dv-dp", "dv-dq", "dtheta-dp", "dtheta-dq"] {
        let line = format!("matrix {feeder} --kind {kind} --at set/readings.csv --without far.2 {READING}");
        assert_writes(folder, &line, MATRIX);
    }

    for kind in ["dp-dv", "dq-dv"] {
        ok(folder, &format!("matrix {feeder} --kind {kind} --at set/readings.csv -o {kind}.csv"));
    }
    let matrices = "--dp-dv dp-dv.csv --dq-dv dq-dv.csv --dp-dtheta dp-dtheta.csv --dq-dtheta dq-dtheta.csv";
    for rows in ["p", "q", "both", "weighted"] {
        let line = format!("retrieve set/readings.csv --method linear --rows {rows} {matrices}");
        assert_writes(folder, &line, &format!("{ANGLES},step_deg"));
    }
    assert_columns(folder, "dp-dtheta.csv", MATRIX);
    assert_columns(folder, "dq-dtheta.csv", MATRIX);
}

#[test]
fn studies() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    let flags = "--sweep bias=0.001,0.002 --sweep delay --repeats 2 --html page.html --figures plots.csv";
    assert_writes(folder, &format!("study example:three-bus {SIMULATION} {flags}"), SCORES);
    assert_columns(folder, "plots.csv", FIGURES);
    assert_writes(folder, "study example:two-bus --days 1 --sweep all", SCORES);

    std::fs::write(folder.join("case14.m"), text("dss-cases/two-bus.m")).unwrap();
    assert_writes(folder, "study --paper .", "experiment,case,quantity,ours,spread,paper");
}

#[test]
fn a_study_file_of_version_1_opens_whole() {
    let (folder, stored) = (tempfile::tempdir().unwrap(), text("tests/data/study-v1.toml"));
    std::fs::write(folder.path().join("study.toml"), &stored).unwrap();
    let study: serde_json::Value =
        serde_json::from_str(&ok(folder.path(), "study example:three-bus --config study.toml --format json"))
            .unwrap();

    // Every number in the file is in the options that were used, under the same keys.
    fn assert_holds(used: &serde_json::Value, stored: &toml::Value) {
        match stored {
            toml::Value::Table(table) => {
                table.iter().for_each(|(key, value)| assert_holds(&used[key], value))
            }
            toml::Value::Array(values) => {
                values.iter().zip(0..).for_each(|(own, k)| assert_holds(&used[k], own))
            }
            toml::Value::Integer(number) => assert_eq!(used.as_f64(), Some(*number as f64)),
            other => assert_eq!(used, &serde_json::json!(other)),
        }
    }
    assert_holds(&study["options"], &toml::from_str(&stored).unwrap());
}

// What the second release adds.

const FIELD: &str =
    "--spiky --solar 0.2 --bias 0.001 --metered 1 --impedance-error 0.1 --phase-error 0 --tap-error 0";
const BIASES: &str = "--voltage-bias 0.001 --power-bias 0.005";
const MEANINGS: &str = "--column kw=kW --columns columns.csv";

#[test]
fn a_time_series() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    let flags = "--nodes station.1 --mode daily --steps 4 --step-seconds 900 --tolerance 1e-8";
    let files = "--states states.csv --html page.html --figures plots.csv";
    assert_writes(
        folder,
        &format!("series example:solar-day {flags} {files}"),
        "step,node,volts,angle_deg,hour,pu",
    );
    assert_columns(folder, "states.csv", "step,hour,element,quantity,value");
    assert_columns(folder, "plots.csv", FIGURES);
}

#[test]
fn commands_in_the_field() {
    let folder = tempfile::tempdir().unwrap();
    let (folder, feeder) = (folder.path(), "example:north-american");
    ok(folder, &format!("simulate {feeder} --days 3 {FIELD} -o set"));
    assert_writes(folder, &format!("study example:three-bus --days 1 {FIELD} --sweep tap-error=0"), SCORES);

    std::fs::write(folder.join("columns.csv"), "# phaseless columns version 1\ncolumn,meaning\nkvar,kvar\n")
        .unwrap();
    let (readings, pages) = (format!("set/readings.csv {MEANINGS}"), "--html page.html --figures plots.csv");
    assert_writes(folder, &format!("inspect {readings}"), "meter");
    for flags in ["--trust-feeder", "--model-error 0.2"] {
        assert_writes(folder, &format!("retrieve {readings} --feeder {feeder} {flags} {BIASES}"), ANGLES);
    }

    ok(folder, &format!("calibrate {readings} --feeder {feeder} --model-error 0.2 {BIASES} {pages} -o out"));
    assert_columns(folder, "out/findings.csv", "kind,element,recorded,found,confidence");
    let map =
        "meter,at,unit,sign,multiplier,voltage_multiplier,voltage_noise,power_noise,note,model_sigma_deg";
    assert_columns(folder, "out/map.csv", map);
    assert_writes(folder, "solve out/feeder.dss", VOLTAGES);

    ok(
        folder,
        &format!(
            "learn {readings} --head grid --voltage-bias 0.001 {pages} --connections found.csv -o learned.json"
        ),
    );
    assert_columns(folder, "found.csv", "meter,phase,phase_confidence,group,group_confidence,place");
}
