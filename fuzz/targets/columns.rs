//! Any bytes are refused as meanings of columns, or can be used to read what follows a form feed.
#![no_main]

mod readings;

use phaseless::{ColumnMeanings, ReadOptions};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut files = bytes.split(|&byte| byte == 0x0c);
    let mut options = ReadOptions::default();
    if let Ok(columns) = ColumnMeanings::from_reader("columns", files.next().unwrap()) {
        options.columns = columns;
        readings::check(b"", files.next().unwrap_or(b"a,b,c\n1,2,3"), &options);
    }
});
