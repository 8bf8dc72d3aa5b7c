//! Any bytes after the first record of NEM12 are refused, or give finite readings.
#![no_main]

mod readings;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| readings::check(
    b"100,NEM12,202603030100,A,B\n",
    bytes,
    &Default::default()
));
