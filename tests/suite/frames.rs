//! Readings and angles as columns in memory.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicUsize, Ordering};

use phaseless::{Column, Frame, MeterMap, Progress, ReadOptions, Readings, TapLog};

use crate::support::{refused, simulate, solved};

/// 2026-03-02T00:00:00, and a quarter of an hour, in microseconds.
const START: i64 = 1_772_409_600_000_000;
const QUARTER: i64 = 900_000_000;

fn times(quarters: &[i64], is_utc: bool) -> Column {
    Column::Times { microseconds: quarters.iter().map(|k| START + k * QUARTER).collect(), is_utc }
}

fn texts(texts: &[&str], rows: &[u32]) -> Column {
    Column::Texts { texts: texts.iter().map(|&text| text.into()).collect(), rows: rows.into() }
}

fn read(columns: Vec<(&str, Column)>) -> phaseless::Result<Readings> {
    Readings::from_frame("frame", &Frame::new(columns)?, &ReadOptions::default())
}

#[test]
fn a_frame_reads_as_the_same_file_does() {
    let file = "time,meter,volts,power (W)\n2026-03-02T00:15:00Z,9007199254740993,231,\n\
                2026-03-02T00:00:00Z,9007199254740993,230,1500\n";
    let from_file = Readings::from_reader("file.csv", file.as_bytes(), &ReadOptions::default()).unwrap();
    let from_frame = read(vec![
        ("time", times(&[1, 0], true)),
        ("meter", Column::Integers(vec![Some(9_007_199_254_740_993); 2])),
        ("volts", Column::Numbers(vec![231.0, 230.0])),
        ("power (W)", Column::Integers(vec![None, Some(1500)])),
    ])
    .unwrap();

    assert!(from_frame.iter().eq(from_file.iter()));
    assert_eq!(from_file.frame().column("time"), Some(&times(&[0, 1], true)));
}

#[test]
fn a_mistake_in_a_frame_is_named_by_its_row() {
    let with_volts = |volts: Column| {
        vec![("time", times(&[0, 1], false)), ("meter", texts(&["a"], &[0, 0])), ("volts", volts)]
    };
    refused(read(with_volts(texts(&["230", "2x0"], &[0, 1]))), &["frame:2", "2x0"]);
    refused(read(with_volts(Column::Numbers(vec![f64::INFINITY, 230.0]))), &["frame:1", "inf"]);
    refused(read(with_volts(Column::Numbers(vec![230.0]))), &["`volts` has 1 rows"]);
    refused(read(Vec::new()), &["no header"]);

    let other = Frame::new([("colour", texts(&["red"], &[0]))]).unwrap();
    refused(MeterMap::from_frame("map", &other), &["`meter`"]);
    refused(TapLog::from_frame("taps", &other, &ReadOptions::default()), &["`regulator`"]);
}

#[test]
fn the_hour_that_the_clocks_repeat_keeps_its_stamps() {
    const AUTUMN_NIGHT: i64 = 237 * 96;
    let quarters = [2, 3, 4, 5, 6, 7, 4, 5, 6, 7, 8, 9].map(|k| AUTUMN_NIGHT + k);
    let readings = read(vec![
        ("time", times(&quarters, false)),
        ("meter", texts(&["a"], &[0; 12])),
        ("volts", Column::Numbers((230..242).map(f64::from).collect())),
    ]);
    assert_eq!(readings.unwrap().frame().column("time"), Some(&times(&quarters, false)));
}

#[test]
fn the_columns_of_angles_are_their_estimates() {
    let solution = solved("three-bus");
    let set = simulate(&solution, 0.5, |_| {});
    let readings = Readings::from_frame("frame", &set.readings().frame(), &ReadOptions::default()).unwrap();
    let angles = solution.retrieve(&readings, &set.retrieve_options()).unwrap();

    let frame = angles.frame();
    let degrees = angles.iter().map(|estimate| estimate.angle_deg.unwrap()).collect();
    assert_eq!(frame.column("angle_deg"), Some(&Column::Numbers(degrees)));
    assert_eq!(frame.column("time"), Some(&times(&Vec::from_iter((0..48 * 9).map(|row| row / 9)), false)));
    let Some(Column::Texts { texts, rows }) = frame.column("meter") else { panic!("{frame:?}") };
    assert!(rows.iter().map(|&row| &texts[row as usize]).eq(angles.iter().map(|estimate| estimate.meter)));
}

#[test]
fn a_heartbeat_can_abandon_a_retrieval() {
    static BEATS: AtomicUsize = AtomicUsize::new(0);
    let solution = solved("three-bus");
    let set = simulate(&solution, 7.0, |_| {});
    let mut options = set.retrieve_options();
    options.progress = Progress::default().with_heartbeat(|| {
        if BEATS.fetch_add(1, Ordering::Relaxed) >= 10 {
            resume_unwind(Box::new(()));
        }
    });

    assert!(catch_unwind(AssertUnwindSafe(|| solution.retrieve(set.readings(), &options))).is_err());
    assert!(BEATS.load(Ordering::Relaxed) < set.readings().times().len());
}
