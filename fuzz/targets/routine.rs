//! Rows of text beyond a file's sample, where plain lines are split as they lie.
#![no_main]

mod readings;

use std::sync::LazyLock;

/// More rows than the sample has.
static START: LazyLock<String> = LazyLock::new(|| {
    let row = |k: usize| format!("2026-03-20T{:02}:{:02}:00,far.{},2400,1,1\n", k / 600, k / 10 % 60, k % 10);
    "time,meter,volts,kw,kvar\n".to_owned() + &(0..1100).map(row).collect::<String>()
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    // The last 64 bytes of a text are left to the parser.
    let padded = [bytes, &[b'\n'; 64]].concat();
    readings::check(START.as_bytes(), &padded, &Default::default());
});
