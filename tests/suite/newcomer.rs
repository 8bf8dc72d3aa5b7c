//! The mistakes that a new user makes first, and what the command says to them.

use crate::commands::{Done, ok, run};
use crate::support::path;

const EXPORT: &str = "export.csv --date-order day-first";

/// A folder with the export of the walk-through.
fn with_export() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    std::fs::copy(path("dss-cases/north-american-export.csv"), folder.path().join("export.csv")).unwrap();
    folder
}

#[track_caller]
fn assert_says(done: &Done, code: i32, present: &[&str], absent: &[&str]) {
    assert_eq!(done.code, Some(code), "{}", done.err);
    present.iter().for_each(|words| assert!(done.err.contains(words), "no `{words}` in: {}", done.err));
    absent.iter().for_each(|words| assert!(!done.err.contains(words), "`{words}` in: {}", done.err));
}

#[test]
fn ports_of_one_bus_that_get_one_phase_are_not_sure_of_it() {
    let folder = with_export();
    ok(folder.path(), &format!("learn {EXPORT} --head grid -o network.json"));
    let learned = phaseless::Learned::open(folder.path().join("network.json")).unwrap();

    for bus in ["shop.", "plant.", "t8."] {
        let ports = Vec::from_iter(learned.connections().iter().filter(|own| own.meter.starts_with(bus)));
        assert_eq!(ports.len(), 3);
        for port in &ports {
            let alike = ports.iter().filter(|other| other.phase == port.phase);
            assert!(alike.map(|other| other.phase_confidence).sum::<f64>() <= 1.0, "{ports:?}");
        }
    }
}

#[test]
fn with_no_head_the_source_is_blamed_and_no_regulator() {
    let done = run(with_export().path(), &format!("retrieve {EXPORT} -o shifts.csv"));
    assert_says(&done, 0, &["the source does not seem steady", "`--head`"], &["regulator"]);
}

#[test]
fn a_head_that_is_not_found_comes_with_candidates() {
    let folder = with_export();
    let done = run(folder.path(), &format!("retrieve {EXPORT} --head sourcebus"));
    assert_says(&done, 1, &["at the head `sourcebus`", "no power is read at grid"], &[]);

    let all_read_power = "time,meter,volts,kw,kvar\n1,home.1,230,2,1\n1,station.1,240,90,30\n";
    std::fs::write(folder.path().join("powers.csv"), all_read_power).unwrap();
    let done = run(folder.path(), "retrieve powers.csv --head sourcebus");
    assert_says(&done, 1, &["the most power is read at station"], &[]);
}

#[test]
fn a_name_that_promises_another_format_gets_a_warning() {
    let folder = tempfile::tempdir().unwrap();
    let solve = |flags: &str| run(folder.path(), &format!("solve example:three-bus {flags}"));
    assert_says(
        &solve("-o a.xlsx"),
        0,
        &["warning: .xlsx is not a format", "a.xlsx holds a text table"],
        &[],
    );
    for flags in ["-o a.txt", "-o a", "-o a.CSV", "-o a.dat --format csv"] {
        assert_says(&solve(flags), 0, &[], &["warning"]);
    }

    let done = run(folder.path(), "series example:solar-day -o day.csv --states states.xlsx");
    assert_says(&done, 0, &["states.xlsx holds CSV"], &[]);
}

#[test]
fn readings_given_as_a_feeder_get_one_error() {
    let done = run(with_export().path(), "solve export.csv");
    assert_says(&done, 1, &["export.csv is not an OpenDSS script", "`retrieve`"], &["unknown command"]);
}

#[test]
fn calibrate_does_not_advise_itself_and_one_meter_is_singular() {
    let line = format!("calibrate {EXPORT} --feeder example:north-american -o corrected");
    let said = ["on another phase than recorded", "already have them turned: ash2.3 (power reversed)"];
    assert_says(&run(with_export().path(), &line), 0, &said, &["`calibrate`"]);
}

#[test]
fn a_flag_that_would_do_nothing_is_refused() {
    for line in [
        "study --paper . --spiky",
        "study --paper . --solar 0.2",
        "calibrate a.csv --feeder a.dss -o a --x-over-r 2",
        "learn a.csv -o a.json --power-bias 0.001",
        "retrieve a.csv --learned a.json --head nonsense",
        "retrieve a.csv --learned a.json --voltage-noise 0.001",
        "retrieve a.csv --head grid --model-error 0.1",
        "retrieve a.csv --feeder a.dss --method linear --voltage-bias 0",
        "hosting a.csv --max-volts 253 --power-bias 0.01",
        "matrix a.dss --map a.csv",
    ] {
        assert_eq!(run(&path("."), line).code, Some(2), "{line}");
    }
}

#[test]
fn a_hint_names_only_flags_that_the_run_can_use() {
    let folder = tempfile::tempdir().unwrap();
    ok(folder.path(), "simulate example:three-bus --days 7 -o .");
    let readings = std::fs::read_to_string(folder.path().join("readings.csv")).unwrap();

    // One voltage in twenty of a meter is far too high.
    let mut rows =
        Vec::from_iter(readings.lines().map(|row| Vec::from_iter(row.split(',').map(String::from))));
    for cells in rows.iter_mut().filter(|cells| cells[1] == "far.1").step_by(20) {
        cells[2] = (1.04 * cells[2].parse::<f64>().unwrap()).to_string();
    }
    let spoilt: String = rows.iter().map(|cells| cells.join(",") + "\n").collect();
    std::fs::write(folder.path().join("spoilt.csv"), spoilt).unwrap();

    let learned = run(folder.path(), "learn spoilt.csv --head head -o network.json");
    assert_says(&learned, 0, &["`retrieve --residuals FILE`"], &["`--residuals"]);
    let retrieved = run(folder.path(), "retrieve spoilt.csv --head head -o shifts.csv");
    assert_says(&retrieved, 0, &["`--residuals FILE`"], &["`retrieve"]);
}

#[cfg(unix)]
#[test]
fn a_learned_network_that_never_ends_is_refused() {
    let done = run(with_export().path(), "retrieve export.csv --learned /dev/zero");
    assert_says(&done, 1, &["/dev/zero", "larger than the limit"], &[]);
}

#[test]
fn the_help_names_every_sweep_and_example() {
    let help: String = ok(&path("."), "study --help").split_whitespace().collect();
    for parameter in phaseless::study::Parameter::all() {
        assert!(
            help.split("Names:").nth(1).unwrap().split("--").next().unwrap().contains(&parameter.to_string())
        );
    }

    let (help, unknown) = (ok(&path("."), "--help"), run(&path("."), "solve example:none").err);
    for name in unknown.split("there are").nth(1).unwrap().split(',') {
        assert!(help.contains(&format!("example:{}", name.trim())), "{name}");
    }
}
