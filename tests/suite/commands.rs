//! The command line: every command's output, and how it ends.

use std::path::Path;
use std::process::Command;

use crate::support::{path, text};

pub struct Done {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

fn command(folder: &Path, line: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_phaseless"));
    command.current_dir(folder).args(line.split_whitespace());
    command
}

pub fn run(folder: &Path, line: &str) -> Done {
    let done = command(folder, line).output().unwrap();
    Done {
        code: done.status.code(),
        out: String::from_utf8(done.stdout).unwrap(),
        err: String::from_utf8(done.stderr).unwrap(),
    }
}

#[track_caller]
pub fn ok(folder: &Path, line: &str) -> String {
    let done = run(folder, line);
    assert_eq!(done.code, Some(0), "{line}: {}", done.err);
    done.out
}

/// With numbers at four digits, and those that are only rounding as `~0`.
fn rounded(text: &str, rows: usize) -> String {
    let number = regex_lite::Regex::new(r"-?\d+(\.\d{4,}(e-?\d+)?|(\.\d+)?e-\d+)").unwrap();
    let shorten = |found: &regex_lite::Captures<'_>| match found[0].parse::<f64>().unwrap() {
        x if x.abs() < 1e-7 => "~0".into(),
        x => format!("{x:.3e}").parse::<f64>().unwrap().to_string(),
    };
    text.lines().take(rows).map(|line| number.replace_all(line, shorten) + "\n").collect()
}

#[test]
fn feeder_commands() {
    for name in ["three-bus", "north-american", "european"] {
        let output = |line: &str, rows: usize| {
            format!(
                "$ {line}\n{}\n",
                rounded(&ok(&path("."), &format!("{line} example:{name} --format csv")), rows)
            )
        };
        let mut all = ["solve", "matrix --kind ybus", "matrix --kind ds-dv", "matrix --kind ds-dtheta"]
            .map(|line| output(line, 10))
            .concat();
        // Which row is worst among errors of rounding, and the printed theorem's equalities, differ by machine.
        let steady = |line: &&str| {
            !(line.contains(",lemma,")
                || line.contains(",load_powers,")
                || (line.starts_with("theorem1") && line.contains("printed")))
        };
        all.extend(
            [output("lemma", 20), output("certify", 40)]
                .concat()
                .lines()
                .filter(steady)
                .map(|line| format!("{line}\n")),
        );
        insta::assert_snapshot!(format!("feeder_{name}"), all);
    }
}

#[test]
fn meter_commands() {
    for (name, head) in [("three-bus", "head"), ("north-american", "grid"), ("european", "grid")] {
        let folder = tempfile::tempdir().unwrap();
        ok(folder.path(), &format!("simulate example:{name} --days 3 -o ."));
        ok(folder.path(), &format!("learn readings.csv --head {head} -o network.json"));
        let feeder = format!("--feeder example:{name}");
        let lines = [
            format!("inspect readings.csv {feeder}"),
            format!("retrieve readings.csv {feeder}"),
            format!("retrieve readings.csv {feeder} --method linear"),
            format!("retrieve readings.csv --head {head}"),
            "retrieve readings.csv --learned network.json".into(),
            format!("matrix example:{name} --at readings.csv --kind dv-dq"),
        ];
        let file = |name: &str| {
            format!("{name}\n{}\n", rounded(&std::fs::read_to_string(folder.path().join(name)).unwrap(), 3))
        };
        let output = |line: String| {
            format!("$ {line}\n{}\n", rounded(&ok(folder.path(), &format!("{line} --format csv")), 3))
        };
        insta::assert_snapshot!(
            format!("meters_{name}"),
            file("readings.csv") + &file("truth.csv") + &lines.map(output).concat()
        );
    }
}

#[test]
fn studies() {
    for name in ["north-american", "european"] {
        insta::assert_snapshot!(
            format!("study_{name}"),
            rounded(&ok(&path("."), &format!("study example:{name} --days 7")), 99)
        );
    }
    let sweeps = ok(&path("."), "study example:three-bus --days 4 --sweep all --repeats 2 --format csv");
    let rows = sweeps
        .lines()
        .map(|line| line.split(',').collect::<Vec<_>>())
        .filter(|cells| cells[3] == "all" && cells[2] != "linear-unweighted");
    let brief = |cells: Vec<&str>| {
        format!(
            "{} {:.1e} warned {}\n",
            cells[..3].join(" "),
            cells[5].parse::<f64>().unwrap_or(0.0),
            cells[10]
        )
    };
    insta::assert_snapshot!(rows.map(brief).collect::<String>());
}

#[test]
fn the_papers_experiments_run_on_what_a_folder_has_and_name_what_it_lacks() {
    let folder = tempfile::tempdir().unwrap();
    assert!(run(folder.path(), "study --paper .").err.contains("none of the paper's cases"));
    std::fs::write(folder.path().join("case_RTS_GMLC.m"), text("dss-cases/two-bus.m")).unwrap();
    let hours: String = (0..25).map(|hour| format!("2020,1,1,{hour},{},0,0\n", 70 + hour)).collect();
    std::fs::write(
        folder.path().join("rts_gmlc_hourly_load.csv"),
        format!("Year,Month,Day,Period,1,2,3\n{hours}"),
    )
    .unwrap();
    let done = run(folder.path(), "study --paper . --format csv --html paper.html");
    assert!(done.err.contains("case14.m was not found") && done.err.contains("interpolated"), "{}", done.err);
    insta::assert_snapshot!(rounded(
        &done.out.lines().filter(|line| !line.starts_with("newton")).collect::<Vec<_>>().join("\n"),
        28
    ));
}

#[test]
fn results_do_not_depend_on_the_threads() {
    let folder = tempfile::tempdir().unwrap();
    ok(folder.path(), "simulate example:north-american --days 3 -o .");
    for line in [
        "retrieve readings.csv --feeder example:north-american",
        "retrieve readings.csv --head grid",
        "study --days 3 --sweep delay=0.1",
    ] {
        let [one, two] =
            [1, 2].map(|threads| ok(folder.path(), &format!("{line} --format csv --threads {threads}")));
        assert!(one == two, "{line}");
    }
}

#[test]
fn users_text_stays_text() {
    let folder = tempfile::tempdir().unwrap();
    let write = |name: &str, content: &str| std::fs::write(folder.path().join(name), content).unwrap();
    write("meters.csv", "time,meter,volts,kw,kvar\n1,=1+<script>x,2400,100,20\n");
    write("map.csv", "meter,at\n=1+<script>x,far.1\n");
    let out = ok(
        folder.path(),
        "retrieve meters.csv --map map.csv --feeder example:three-bus --format csv --html page.html",
    );
    let page = std::fs::read_to_string(folder.path().join("page.html")).unwrap();
    assert!(
        out.contains("\"'=1+<script>x\"")
            && page.contains("=1+&lt;script&gt;x")
            && !page.contains("<script>x")
    );
}

#[test]
fn a_failure_leaves_no_file_and_wrong_usage_exits_with_2() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("meters.csv"), "time,meter,volts\n1,nowhere.1,230\n").unwrap();
    assert_eq!(run(folder.path(), "retrieve meters.csv --feeder example:three-bus -o out.csv").code, Some(1));
    assert!(run(folder.path(), "inspect meters.csv -o meters.csv").err.contains("this is an input"));
    assert!(run(folder.path(), "solve meters.csv -o ./meters.csv").err.contains("this is an input"));
    assert!(run(folder.path(), "study -o both --html both").err.contains("two results"));
    assert_eq!(folder.path().read_dir().unwrap().count(), 1);
    for line in [
        "solve",
        "solve example:european --format mtx",
        "retrieve meters.csv --rows p",
        "study --sweep colour",
    ] {
        assert_eq!(run(folder.path(), line).code, Some(2), "{line}");
    }
}

#[test]
fn a_closed_pipe_ends_it_quietly() {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let done = command(&path("."), "solve example:european").stdout(writer).output().unwrap();
    assert!(done.status.success() && done.stderr.is_empty());
}

#[test]
fn a_manifest_may_be_a_spreadsheet_with_titles() {
    let folder = tempfile::tempdir().unwrap();
    let names = |content: &str| {
        std::fs::write(folder.path().join("list.csv"), content).unwrap();
        let manifest = phaseless::Manifest::open(folder.path().join("list.csv")).unwrap();
        manifest.feeders.into_iter().map(|feeder| feeder.name).collect::<Vec<_>>()
    };
    assert_eq!(names("sep=;\nOur feeders\n\nName;Feeder\nnorth;a.dss\n;b.dss\n"), ["north", "b"]);
    assert_eq!(names("a.dss\nmaster\n"), ["a", "master"]);
}

#[test]
fn a_manifest_goes_on_after_a_failure_and_redoes_only_what_changed() {
    let folder = tempfile::tempdir().unwrap();
    let write = |name: &str, content: &str| std::fs::write(folder.path().join(name), content).unwrap();
    let states = || {
        let done = run(folder.path(), "solve --manifest list.txt -o results");
        (
            done.code,
            done.out
                .lines()
                .skip(1)
                .map(|line| line.split_whitespace().last().unwrap())
                .collect::<Vec<_>>()
                .join(" "),
        )
    };
    write("list.txt", "a.dss\nmissing.dss\nb.dss\n");
    ["a.dss", "inner.dss"].into_iter().for_each(|name| write(name, "new circuit.c"));
    write("b.dss", "redirect inner.dss");
    assert_eq!(states(), (Some(1), "done failed done".into()));
    write("missing.dss", "new circuit.c");
    write("inner.dss", "new circuit.c pu=1.05");
    assert_eq!(states(), (Some(0), "skipped done done".into()));
    assert_eq!(
        std::fs::read_to_string(folder.path().join("results/b.csv")).unwrap(),
        ok(folder.path(), "solve b.dss --format csv")
    );
}

#[test]
fn retrieve_says_all_that_inspect_does_about_the_same_file() {
    let folder = tempfile::tempdir().unwrap();
    ok(folder.path(), "simulate example:three-bus --days 4 -o set");
    let readings = std::fs::read_to_string(folder.path().join("set/readings.csv")).unwrap();
    let with_remarks: String = readings.lines().map(|line| format!("{line},remark\n")).collect();
    std::fs::write(folder.path().join("long.csv"), &with_remarks).unwrap();
    std::fs::write(folder.path().join("short.csv"), Vec::from_iter(with_remarks.lines().take(19)).join("\n"))
        .unwrap();

    let feeder = "--feeder example:three-bus";
    let linear = format!("{feeder} --method linear");
    // The short file is too short to learn from, and its notes come with the error.
    for (file, inspect, retrieve) in [
        ("long.csv", feeder, feeder),
        ("long.csv", feeder, &linear),
        ("long.csv", "", "--head head"),
        ("short.csv", "", ""),
    ] {
        let inspected = run(folder.path(), &format!("inspect {file} {inspect}")).err;
        let retrieved = run(folder.path(), &format!("retrieve {file} {retrieve} -o out.csv")).err;
        let notes = Vec::from_iter(inspected.lines().filter(|line| line.starts_with("note:")));
        assert!(
            !notes.is_empty() && notes.iter().all(|note| retrieved.contains(note)),
            "{inspected}\n{retrieved}"
        );
    }
}
