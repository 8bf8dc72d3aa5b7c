//! Any text splits into parameters that are pieces of it, in order.
#![no_main]

// The syntax is private to the library, and depends on `nom` alone.
#[allow(dead_code)]
#[path = "../../src/import/dss/syntax.rs"]
mod syntax;

use syntax::{Line, Lines, Parameters};

libfuzzer_sys::fuzz_target!(|text: &str| {
    for Line::Command(line) | Line::Swallowed(line) in Lines::of(text) {
        let mut rest = line.as_bytes().as_ptr_range();
        for (count, parameter) in Parameters::of(line).enumerate() {
            let value = parameter.value.as_bytes().as_ptr_range();
            assert!(count <= line.len() && rest.start <= value.start && value.end <= rest.end);
            rest.start = value.end;
        }
    }
});
