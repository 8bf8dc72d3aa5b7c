//! Every `phaseless` command in the README and the docs runs.

use std::path::Path;

use crate::commands::{ok, run};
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
    write("study.toml", &fenced(&text("docs/accuracy.md"), "toml").join("\n"));
    ok(folder.path(), "simulate feeder.dss -o meters");
    let pages = path("docs")
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|page| page.extension().unwrap() == "md" && !page.ends_with("walk-through.md"));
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

#[test]
fn the_walk_through_gives_the_warnings_that_it_shows_and_then_ends_them() {
    let (folder, page) = (tempfile::tempdir().unwrap(), text("docs/walk-through.md"));
    std::fs::create_dir(folder.path().join("dss-cases")).unwrap();
    for name in ["dss-cases/north-american.dss", "dss-cases/north-american-export.csv"] {
        std::fs::copy(path(name), folder.path().join(name)).unwrap();
    }

    let commands = fenced(&page, "sh").into_iter().filter(|line| !line.is_empty());
    let runs = Vec::from_iter(commands.map(|line| run(folder.path(), &line["phaseless ".len()..])));
    assert_eq!(Vec::from_iter(runs.iter().map(|done| done.code)), [Some(0); 7]);

    let warnings =
        Vec::from_iter(fenced(&page, "text").into_iter().filter(|line| line.starts_with("warning:")));
    assert_eq!(warnings.len(), 3);
    for warning in warnings {
        assert!(runs[1].err.contains(&warning) && !runs[3].err.contains(&warning), "{warning}");
    }
}

fn all_text(folder: &Path) -> String {
    let of_entry =
        |path: &Path| if path.is_dir() { all_text(path) } else { std::fs::read_to_string(path).unwrap() };
    folder.read_dir().unwrap().map(|entry| of_entry(&entry.unwrap().path())).collect()
}

#[test]
fn every_message_that_the_manual_explains_exists() {
    // A long message goes on in the next line, after a backslash.
    let source: String = all_text(&path("src")).split("\\\n").map(str::trim_start).collect();
    let page = text("docs/warnings.md");
    let first_cells = page.lines().filter_map(|line| line.split('|').nth(1));
    let quoted = Vec::from_iter(first_cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)));

    assert!(quoted.len() > 50);
    assert_eq!(Vec::from_iter(quoted.into_iter().filter(|words| !source.contains(words))), [""; 0]);
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let pages = path("docs").read_dir().unwrap().map(|entry| entry.unwrap().path());
    let pages = pages.filter(|page| page.extension().unwrap() == "md").chain([path("README.md")]);
    let anchor = |heading: &str| {
        let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        words.replace(|c: char| !c.is_alphanumeric() && c != '-', "")
    };

    let (mut followed, mut broken) = (0, Vec::new());
    for page in pages {
        let content = std::fs::read_to_string(&page).unwrap();
        let links = content.split("](").skip(1).map(|rest| rest.split(')').next().unwrap());
        for link in links.filter(|link| !link.starts_with("http")) {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let has_heading =
                |text: String| text.lines().any(|line| line.starts_with('#') && anchor(line) == heading);
            if !std::fs::read_to_string(target).is_ok_and(|text| heading.is_empty() || has_heading(text)) {
                broken.push(format!("{}: {link}", page.display()));
            }
            followed += 1;
        }
    }
    assert!(followed > 50);
    assert_eq!(broken, [""; 0]);
}
