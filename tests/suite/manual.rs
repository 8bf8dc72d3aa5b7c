//! Every `phaseless` command in the README and the docs runs.

use crate::commands::ok;
use crate::support::{path, text};

/// The lines of the fenced blocks of a language.
fn fenced(page: &str, language: &str) -> Vec<String> {
    let blocks = page.split("```").skip(1).step_by(2).filter_map(|block| block.strip_prefix(language));
    blocks.flat_map(str::lines).map(|line| line.split(" #").next().unwrap().trim().to_owned()).collect()
}

#[test]
fn every_command_runs() {
    let folder = tempfile::tempdir().unwrap();
    let write = |name: &str, content: &str| std::fs::write(folder.path().join(name), content).unwrap();
    write("feeder.dss", &text("dss-cases/three-bus.dss"));
    write("day.dss", &text("dss-cases/solar-day.dss"));
    write("case14.m", &text("dss-cases/two-bus.m"));
    write("feeders.txt", "feeder.dss\ncase14.m\n");
    write("study.toml", &fenced(&text("docs/studies.md"), "toml").join("\n"));
    ok(folder.path(), "simulate feeder.dss -o meters");
    let pages = path("docs")
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|page| page.extension().unwrap() == "md");
    let lines = pages
        .chain([path("README.md")])
        .flat_map(|page| fenced(&std::fs::read_to_string(page).unwrap(), "sh"));
    let commands: Vec<String> = lines
        .filter_map(|line| {
            Some(line.strip_prefix("phaseless ").or(line.strip_prefix("cargo run --release -- "))?.into())
        })
        .collect();
    assert!(commands.len() > 15);
    commands.iter().for_each(|line| drop(ok(folder.path(), line)));
}
