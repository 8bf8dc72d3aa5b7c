//! Any bytes are refused as a matrix, or give finite entries within it.
#![no_main]

use phaseless::{Matrix, MatrixKind};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(matrix) = Matrix::from_reader("matrix", bytes, MatrixKind::DpDv) {
        assert!(matrix.entries.iter().all(|&(i, k, x)| i.max(k) < matrix.labels.len() && x.is_finite()));
    }
});
