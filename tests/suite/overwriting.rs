//! No user's file is lost: a run never replaces a file that it read, or one that is not its own kind of result.

use std::fs::{self, File};
use std::path::Path;
use std::process::{Command, Stdio};

use tempfile::TempDir;

use crate::commands::{ok, run};
use crate::support::text;

const FEEDER: &str = "--feeder example:three-bus";

fn folder_with(files: &[(&str, &str)]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    for (name, content) in files {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }
    folder
}

/// With a day of readings in `set`.
fn simulated(files: &[(&str, &str)]) -> TempDir {
    let folder = folder_with(files);
    ok(folder.path(), "simulate example:three-bus --days 1 -o set");
    folder
}

fn command(folder: &Path, line: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_phaseless"));
    command.current_dir(folder).args(line.split_whitespace());
    command
}

#[track_caller]
fn assert_refused(folder: &Path, line: &str, kept: &str, words: &str) {
    let before = fs::read(folder.join(kept)).ok();
    let done = run(folder, line);
    assert!(done.code == Some(1) && done.err.contains(words), "{line}: {}", done.err);
    assert_eq!(fs::read(folder.join(kept)).ok(), before, "{line}");
}

#[test]
fn no_file_that_a_script_refers_to_is_replaced() {
    let master = "new circuit.c\nredirect Parts\\LINES.dss\nnew loadshape.s npts=1 csvfile=shape.csv\nbuscoords xy.csv";
    let folder =
        folder_with(&[("master.dss", master), ("parts/lines.dss", ""), ("shape.csv", ""), ("xy.csv", "")]);
    for file in ["parts/lines.dss", "shape.csv", "xy.csv"] {
        for name in ["solve", "series"] {
            assert_refused(folder.path(), &format!("{name} master.dss -o {file}"), file, "an input");
        }
    }
}

#[test]
fn no_readings_or_tables_are_replaced_however_they_are_given() {
    let folder = simulated(&[("k/map.csv", "column,meaning\nvolts,volts\n")]);
    let (here, readings) = (folder.path(), "set/readings.csv");
    assert_refused(here, &format!("retrieve set {FEEDER} -o {readings}"), readings, "an input");
    let line = format!("calibrate {readings} {FEEDER} --columns k/map.csv -o k");
    assert_refused(here, &line, "k/map.csv", "an input");

    let before = fs::read(here.join(readings)).unwrap();
    let mut piped = command(here, &format!("retrieve - {FEEDER} --trust-feeder -o {readings}"));
    let done = piped.stdin(File::open(here.join(readings)).unwrap()).output().unwrap();
    assert_eq!((done.status.code(), fs::read(here.join(readings)).unwrap()), (Some(1), before));
}

#[test]
fn a_result_replaces_only_its_own_kind() {
    let page = "<!doctype html>\n<html lang=\"en\">\n<p>Our minutes";
    let own = [
        ("a.csv", "time,meter,volts\n1,a,230\n"),
        ("a.json", "{\"name\": 1}"),
        ("a.txt", "notes"),
        ("a.html", page),
    ];
    let folder = folder_with(&own);
    let here = folder.path();
    for (file, _) in &own[..3] {
        assert_refused(here, &format!("solve example:two-bus -o {file}"), file, "the same kind");
    }
    let line = "series example:three-bus --steps 1 --html a.html -o day.csv";
    assert_refused(here, line, "a.html", "the same kind");
    assert!(!here.join("day.csv").exists());

    for extension in ["csv", "json", "txt", "parquet"] {
        let file = format!("b.{extension}");
        for name in ["solve", "certify", "lemma", "matrix"] {
            fs::write(here.join(&file), "").unwrap();
            ok(here, &format!("{name} example:two-bus -o {file}"));
            let first = fs::read(here.join(&file)).unwrap();
            assert_refused(
                here,
                &format!("series example:three-bus --steps 1 -o {file}"),
                &file,
                "the same kind",
            );

            ok(here, &format!("{name} example:three-bus -o {file}"));
            assert_ne!(fs::read(here.join(&file)).unwrap(), first, "{name} {file}");
        }
    }
    for steps in [1, 2] {
        ok(
            here,
            &format!("series example:three-bus --steps {steps} --html b.html --figures c.json -o day.csv"),
        );
    }
}

#[test]
fn a_folder_of_results_replaces_only_an_earlier_one() {
    let real = "time,meter,volts,kw,kvar\n2019-01-01T00:00:00,a,230,1,0\n";
    let folder = simulated(&[
        ("own/feeder.dss", "new circuit.mine"),
        ("maps/map.csv", "meter,at\n"),
        ("real/readings.csv", real),
    ]);
    let (here, calibrate) = (folder.path(), format!("calibrate set/readings.csv {FEEDER}"));
    assert_refused(here, &format!("{calibrate} -o own"), "own/feeder.dss", "the same kind");
    assert_refused(here, &format!("{calibrate} -o maps"), "maps/map.csv", "the same kind");

    let simulate = "simulate example:three-bus --days 0.5 -o";
    assert_refused(here, &format!("{simulate} real"), "real/readings.csv", "the same kind");
    ok(here, &format!("{simulate} set"));
    fs::write(here.join("set/readings.csv"), real).unwrap();
    assert_refused(here, &format!("{simulate} set"), "set/readings.csv", "the same kind");
}

#[test]
fn two_results_never_share_a_file_and_a_failed_run_changes_none() {
    let folder = simulated(&[("u/empty", "")]);
    let (here, calibrate) = (folder.path(), format!("calibrate set/readings.csv {FEEDER} -o c"));
    for other in ["u/../n.csv", "missing/../n.csv"] {
        assert_refused(
            here,
            &format!("series example:three-bus -o n.csv --html {other}"),
            "n.csv",
            "two results",
        );
    }
    assert_refused(here, &format!("{calibrate} --html c/map.csv"), "c/map.csv", "two results");

    ok(here, &calibrate);
    let script = here.join("c/feeder.dss");
    fs::write(&script, fs::read_to_string(&script).unwrap() + "! as it was").unwrap();
    assert_refused(here, &format!("{calibrate} --html missing/page.html"), "c/feeder.dss", "missing");
    ok(here, &calibrate);
    assert!(!fs::read_to_string(&script).unwrap().contains("as it was"));
}

#[cfg(unix)]
#[test]
fn a_replaced_result_keeps_its_permissions() {
    use std::os::unix::fs::PermissionsExt;

    let folder = folder_with(&[("a.dss", "new circuit.c"), ("list.txt", "a.dss")]);
    for (line, result) in
        [("solve a.dss -o v.csv", "v.csv"), ("solve --manifest list.txt -o all", "all/a.csv")]
    {
        ok(folder.path(), line);
        let path = folder.path().join(result);
        fs::set_permissions(&path, fs::Permissions::from_mode(0o600)).unwrap();
        fs::write(folder.path().join("a.dss"), format!("new circuit.c ! {line}")).unwrap();
        assert!(!ok(folder.path(), line).contains("skipped"));
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
}

#[cfg(unix)]
#[test]
fn a_run_that_a_signal_ends_leaves_no_file() {
    use std::io::Read;

    for signal in ["INT", "TERM", "HUP", "KILL"] {
        let folder = folder_with(&[]);
        let mut endless =
            command(folder.path(), "series example:solar-day --steps 1000000000 --states states.csv");
        let mut child = endless.stdout(Stdio::piped()).spawn().unwrap();
        // Its files are open by the time that it prints.
        child.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();

        // A shell that starts the tests may have told them to ignore the first signal.
        let kill = format!("kill -s {signal} {0}; sleep 0.2; kill -s KILL {0} 2>/dev/null", child.id());
        Command::new("sh").args(["-c", &kill]).status().unwrap();
        assert!(!child.wait().unwrap().success());
        assert_eq!(folder.path().read_dir().unwrap().count(), 0, "{signal}");
    }
}

#[test]
fn a_reader_that_stops_early_costs_no_warning_and_no_file() {
    let folder = simulated(&[]);
    let unread = |line: &str| {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let done = command(folder.path(), line).stdout(writer).output().unwrap();
        assert_eq!(done.status.code(), Some(0), "{line}");
        String::from_utf8(done.stderr).unwrap()
    };

    let line = format!("retrieve set/readings.csv {FEEDER} --trust-feeder --residuals fits.csv");
    let said = unread(&line);
    assert!(said.contains("summary:") && folder.path().join("fits.csv").exists());
    assert_eq!(said, run(folder.path(), &line).err);
    assert!(unread("series example:solar-day --steps 1000000000").contains("summary:"));
}

#[cfg(unix)]
#[test]
fn the_corrected_script_finds_a_feeder_of_any_name_or_is_refused() {
    let script = text("dss-cases/three-bus.dss");
    let folder = simulated(&[("a\"b'c.dss", &script), ("a\nb.dss", &script)]);
    let calibrate = |feeder: &str| {
        command(folder.path(), "calibrate set/readings.csv -o c --feeder").arg(feeder).output().unwrap()
    };

    let refused = calibrate("a\nb.dss");
    assert!(String::from_utf8(refused.stderr).unwrap().contains("cannot refer to a path"));
    assert!(!folder.path().join("c").exists());
    assert!(calibrate("a\"b'c.dss").status.success());
    assert!(ok(folder.path(), "solve c/feeder.dss").contains("far.1"));
}

#[test]
fn a_meter_named_like_a_formula_is_found_in_its_drafted_map() {
    let rows: String = (0..8).map(|k| format!("2026-03-02T0{k}:00,\"a;=2\",23{k},{k},1\n")).collect();
    let folder = folder_with(&[("in.csv", &format!("time,meter,volts,kw,kvar\n{rows}"))]);
    ok(folder.path(), "inspect in.csv --draft-map map.csv");

    let map = fs::read_to_string(folder.path().join("map.csv")).unwrap();
    fs::write(folder.path().join("map.csv"), map.replace("\"a;'=2\",", "\"a;'=2\",shed.1")).unwrap();
    assert!(ok(folder.path(), "inspect in.csv --map map.csv").contains("shed.1"));
}

#[test]
fn a_manifest_redoes_the_results_of_another_build_and_spares_the_users_files() {
    let folder = folder_with(&[("a.dss", "new circuit.c"), ("list.txt", "a.dss")]);
    let (here, line) = (folder.path(), "solve --manifest list.txt -o all");
    ok(here, line);
    assert!(ok(here, line).contains("skipped"));

    let stamp = fs::read_to_string(here.join("all/.a.csv.done")).unwrap();
    fs::write(here.join("all/.a.csv.done"), stamp.replace(phaseless::BUILD, env!("CARGO_PKG_VERSION")))
        .unwrap();
    assert!(ok(here, line).contains("done"));

    fs::write(here.join("a.dss"), "new circuit.c pu=high").unwrap();
    assert!(run(here, line).code == Some(1) && !here.join("all/a.csv").exists());

    fs::write(here.join("a.dss"), "new circuit.c").unwrap();
    ok(here, line);
    fs::write(here.join("all/a.csv"), "my own notes").unwrap();
    fs::write(here.join("a.dss"), "new circuit.c pu=1.01").unwrap();
    assert_refused(here, line, "all/a.csv", "the same kind");
}

#[test]
fn a_sweep_of_the_metered_share_replaces_the_share_that_is_given() {
    let folder = folder_with(&[]);
    let swept = |flags: &str| {
        let line = format!("study example:three-bus --days 0.25 --sweep metered=1 --format csv {flags}");
        let rows = ok(folder.path(), &line);
        Vec::from_iter(rows.lines().filter(|row| row.starts_with("metered")).map(String::from))
    };
    assert!(!swept("").is_empty());
    assert_eq!(swept("--metered 0.5"), swept(""));
}

#[test]
fn audits_and_summaries_follow_the_rule_and_a_strict_run_writes_them() {
    let folder = simulated(&[("mine.json", "{\"version\": 1}"), ("mine.csv", "figure,remark\n")]);
    let (here, readings) = (folder.path(), "set/readings.csv");
    let flows = format!("flows {readings} {FEEDER} --trust-feeder");
    for (flag, own) in [("--audit", "mine.json"), ("--summary", "mine.csv")] {
        assert_refused(here, &format!("{flows} {flag} {readings}"), readings, "an input");
        assert_refused(here, &format!("{flows} {flag} {own}"), own, "the same kind");
        assert_refused(here, &format!("{flows} {flag} both.json -o both.json"), "both.json", "two results");
    }

    // The unknown extension gives the warning, and the second run replaces the files of the first.
    for _ in 0..2 {
        let done = run(here, &format!("{flows} --strict --audit audit.json --summary all.csv -o flows.xls"));
        assert!(done.code == Some(1) && done.err.contains("`--strict` allows none"), "{}", done.err);
        assert!(fs::read_to_string(here.join("audit.json")).unwrap().contains(".xls is not a format"));
        assert!(here.join("all.csv").exists() && here.join("flows.xls").exists());
    }
}
