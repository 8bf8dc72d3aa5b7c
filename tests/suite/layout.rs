//! The source keeps the order of folders that `docs/architecture.md` gives.

use std::fs;
use std::path::{Path, PathBuf};

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// The first column of the page's first table.
fn folders() -> Vec<String> {
    let page = fs::read_to_string(root().join("docs/architecture.md")).unwrap();
    let table =
        page.lines().skip_while(|line| !line.starts_with("| `")).take_while(|line| line.starts_with("| `"));
    table.map(|line| line.split('`').nth(1).unwrap().to_owned()).collect()
}

fn sources(folder: &Path) -> Vec<PathBuf> {
    let inside = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    inside.flat_map(|path| if path.is_dir() { sources(&path) } else { vec![path] }).collect()
}

/// What follows each `crate::` outside comments and tests.
fn imports(source: &str) -> Vec<&str> {
    let code = source.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let lines = code.lines().map(|line| line.split("//").next().unwrap());
    let paths = lines.flat_map(|line| line.split("crate::").skip(1));
    paths.map(|path| path.split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap()).collect()
}

#[test]
fn imports_are_found_in_code_alone() {
    let source = "//! [`crate::api`]\nuse crate::grid::flow;\nuse crate::{A};\n#[cfg(test)]\nmod tests {\nuse crate::B;\n}";
    assert_eq!(imports(source), ["grid", ""]);
}

#[test]
fn the_page_lists_every_folder() {
    let inside =
        root().join("src").read_dir().unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let mut present = Vec::from_iter(inside.filter(|name| name != "lib.rs" && name != "main.rs"));
    let mut listed = folders();
    present.sort();
    listed.sort();
    assert_eq!(present, listed);
}

#[test]
fn a_folder_imports_only_from_those_above_it() {
    let (folders, mut wrong) = (folders(), Vec::new());
    // The last is the command, which takes the library's public names from its root.
    for (place, folder) in folders.iter().enumerate().take(folders.len() - 1) {
        let is_test = |path: &PathBuf| path.ends_with("tests.rs") || path.ends_with("by_hand.rs");
        for path in sources(&root().join("src").join(folder)).into_iter().filter(|path| !is_test(path)) {
            let source = fs::read_to_string(&path).unwrap();
            let from_below =
                imports(&source).into_iter().filter(|used| !folders[..=place].iter().any(|own| own == used));
            wrong.extend(from_below.map(|used| format!("{} uses crate::{used}", path.display())));
        }
    }
    assert_eq!(wrong, [""; 0]);
}
