//! Rows of text beyond a file's sample, which are read a block at a time.
#![no_main]

mod readings;

use std::sync::LazyLock;

/// More rows than the sample has.
static START: LazyLock<String> = LazyLock::new(|| {
    let row = |k: usize| format!("2026-03-20T{:02}:{:02}:00,far.{},2400,1,1\n", k / 600, k / 10 % 60, k % 10);
    "time,meter,volts,kw,kvar\n".to_owned() + &(0..1100).map(row).collect::<String>()
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| readings::check(START.as_bytes(), bytes, &Default::default()));
