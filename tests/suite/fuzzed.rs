//! What the fuzzers have found.

use std::sync::LazyLock;

use phaseless::{Feeder, Matrix, MatrixKind, ReadOptions, Readings};
use proptest::prelude::*;
use proptest::sample::Index;

use crate::support::{path, refused};

fn solve(commands: &str) -> phaseless::Result<phaseless::Solution> {
    Feeder::from_script(&format!("new circuit.c basekv=12.47\n{commands}"))?.solve()
}

#[test]
fn voltages_whose_squares_overflow_are_refused() {
    for commands in ["edit vsource.source pu=1e300", "new isource.i bus1=sourcebus amps=1e300"] {
        refused(solve(commands), &["sourcebus.", "beyond any"]);
    }
}

#[test]
fn voltages_whose_squares_underflow_are_zero() {
    for commands in ["edit vsource.source pu=1e-300", "new transformer.t buses=[sourcebus a.1] kvs=[1e300 1]"]
    {
        let solution = solve(commands).unwrap();
        assert!(solution.nodes().iter().any(|node| node.volts == 0.0));
        assert!(solution.matrix(MatrixKind::DsDv).unwrap().entries.iter().all(|entry| entry.2.is_finite()));
    }
}

#[test]
fn a_row_of_units_that_hides_the_time_column_is_refused() {
    refused(crate::support::read("time,meter,u\nzone,,V\n1,a,230"), &["titled as the time", "meters.csv:2"]);
}

#[test]
fn a_meter_whose_phase_columns_are_dead_keeps_its_results() {
    let readings = crate::support::read("time,meter,V,V2\n1,far,2400,0\n2,far,2401,0").unwrap();
    let angles = crate::support::solved("three-bus").retrieve(&readings, &Default::default()).unwrap();
    assert_eq!(
        angles.iter().take(3).map(|estimate| estimate.meter).collect::<Vec<_>>(),
        ["far.1", "far.2", "far.3"]
    );
}

/// The sample of each text format, cut at every separator.
static SAMPLES: LazyLock<Vec<Vec<String>>> = LazyLock::new(|| {
    let files = ["exports", "formats"]
        .into_iter()
        .flat_map(|folder| path("tests/data").join(folder).read_dir().unwrap());
    let texts = files.filter_map(|file| std::fs::read_to_string(file.unwrap().path()).ok());
    texts
        .map(|text| text.split_inclusive([',', ';', '\t', '\n', ' ', ':']).map(Into::into).collect())
        .collect()
});

proptest! {
    #![proptest_config(ProptestConfig { failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_spoilt_sample_is_refused_or_gives_finite_readings(
        sample: Index,
        edits in prop::collection::vec(any::<(Index, Index, Index, u8)>(), 1..6),
        has_zone: bool,
    ) {
        const ODD: [&str; 12] = [",", "\n", "-", "0", "99999999999", "é", "\"", "1e14,", "24:00,", "\u{130}", "(", "."];

        let mut pieces = sample.get(&SAMPLES).clone();
        for (at, other, piece, kind) in edits {
            let at = at.index(pieces.len());
            match kind % 4 {
                0 => pieces[at].clear(),
                1 => pieces[at].insert_str(0, ODD[piece.index(ODD.len())]),
                2 => pieces[at] = piece.get(&pieces).clone(),
                _ => pieces[at] = piece.get(&SAMPLES[other.index(SAMPLES.len())]).clone(),
            }
        }

        let content = pieces.concat();
        let mut options = ReadOptions::default();
        options.timezone = has_zone.then(|| "Europe/Berlin".into());
        match Readings::from_reader("volts.csv", content.as_bytes(), &options) {
            Ok(readings) => {
                let mut values = readings.iter().flat_map(|reading| [reading.volts, reading.kw, reading.kvar]).flatten();
                prop_assert!(values.all(f64::is_finite) && readings.inspect().steps > 0, "{content}");
            }
            Err(error) => prop_assert!(!error.to_string().is_empty()),
        }
        if let Ok(matrix) = Matrix::from_reader("matrix", content.as_bytes(), MatrixKind::DpDv) {
            prop_assert!(matrix.entries.iter().all(|&(i, k, x)| i.max(k) < matrix.labels.len() && x.is_finite()));
        }
    }
}
