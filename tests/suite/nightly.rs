//! A nightly run: a calibration or a learned network, applied to each day's file.

use std::path::Path;

use serde_json::Value;

use crate::commands::{ok, run};
use crate::support::text;

fn audit(folder: &Path) -> Value {
    serde_json::from_str(&std::fs::read_to_string(folder.join("audit.json")).unwrap()).unwrap()
}

fn codes(audit: &Value) -> Vec<&str> {
    audit["warnings"].as_array().unwrap().iter().map(|warning| warning["code"].as_str().unwrap()).collect()
}

/// A week to calibrate and learn from, a sound day, and a day on which a tie is closed at noon.
fn prepared() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    let tie = "new line.tie bus1=north4.1.2.3.4 bus2=south1.1.2.3.4 linecode=street length=30 units=m\nset voltagebases";
    std::fs::write(
        folder.path().join("tied.dss"),
        text("dss-cases/european.dss").replace("set voltagebases", tie),
    )
    .unwrap();
    for line in [
        "simulate example:european --days 7 -o week",
        "simulate example:european --days 1 --seed 5 -o day",
        "simulate tied.dss --days 1 --seed 5 -o tied",
        "calibrate week/readings.csv --feeder example:european -o model",
        "learn week/readings.csv --head grid -o network.json",
    ] {
        ok(folder.path(), line);
    }

    let [day, tied] = ["day", "tied"]
        .map(|own| std::fs::read_to_string(folder.path().join(own).join("readings.csv")).unwrap());
    let spliced = day
        .lines()
        .zip(tied.lines())
        .map(|(day, tied)| if day.get(11..13) >= Some("12") { tied } else { day });
    std::fs::write(folder.path().join("changed.csv"), Vec::from_iter(spliced).join("\n")).unwrap();
    std::fs::write(folder.path().join("new.csv"), day.replace("house3.3.4", "88001234")).unwrap();
    folder
}

#[test]
fn a_day_is_sound_or_names_its_new_meter_or_says_when_the_feeder_changed() {
    let folder = prepared();
    for network in ["--feeder model/feeder.dss --map model/map.csv", "--learned network.json"] {
        let nightly = |file: &str| {
            run(
                folder.path(),
                &format!("retrieve {file} {network} --strict --audit audit.json -o angles.csv"),
            )
        };

        assert_eq!(nightly("day/readings.csv").code, Some(0));
        assert_eq!((codes(&audit(folder.path())), &audit(folder.path())["version"]), (vec![], &1.into()));

        let done = nightly("new.csv");
        assert!(
            done.code == Some(1) && done.err.contains("88001234") && done.err.contains("`--strict`"),
            "{}",
            done.err
        );
        assert!(codes(&audit(folder.path())).contains(&"new_meter"), "{}", done.err);
        assert!(std::fs::read_to_string(folder.path().join("angles.csv")).unwrap().lines().count() > 1500);

        let done = nightly("changed.csv");
        let is_dated = ["12:00", "12:15", "12:30"]
            .iter()
            .any(|time| done.err.contains(&format!("from 2026-03-02T{time}")));
        assert!(done.code == Some(1) && is_dated, "{}", done.err);
        assert!(
            codes(&audit(folder.path())).iter().all(|code| [
                "switch",
                "misfit",
                "network_changed",
                "bad_readings"
            ]
            .contains(code)),
            "{}",
            done.err
        );
    }
}

#[test]
fn the_answers_write_their_tables_summaries_and_pages() {
    let folder = tempfile::tempdir().unwrap();
    let file = |name: &str| std::fs::read_to_string(folder.path().join(name)).unwrap();
    ok(folder.path(), "simulate example:european --days 2 -o .");
    for (line, header, figure) in [
        ("flows --steps", "time,element,conductor,amps,sigma_amps,kw,", "worst_unbalance"),
        (
            "ties --between north4 south1 --steps",
            "time,element,conductor,volts,sigma_volts,angle_deg,sigma_deg,amps_if_closed,sigma_amps",
            "largest_tie_current",
        ),
        ("hosting --max-volts 253", "meter,kw,sigma_kw,limited_by", "least_capacity"),
        ("hosting --add house1.1.4=7", "meter,change_volts,", "lowest_voltage"),
    ] {
        ok(
            folder.path(),
            &format!(
                "{line} readings.csv --feeder example:european -o out.csv --summary all.csv --html page.html"
            ),
        );
        assert!(file("out.csv").starts_with(header), "{line}");
        assert!(file("all.csv").contains(figure) && file("page.html").contains("<svg"), "{line}");
        std::fs::remove_file(folder.path().join("out.csv")).unwrap();
    }
}
