//! Every public item that the second release adds, with its type. Most of this is checked by compiling it.

use std::fmt::Debug;
use std::hash::Hash;
use std::path::PathBuf;

use phaseless::study::{Page, Parameter, SimulationOptions, Style};
use phaseless::{
    Angles, Audit, Calibration, CalibrationSummary, Cause, Column, ColumnMeanings, ColumnUse, Complex64,
    Connection, Diagnostic, Feeder, FeederOptions, Finding, Frame, Inspection, Learned, MeterMap,
    MeterSummary, ModelFault, ModelFinding, Progress, ReadOptions, Readings, Remedy, Result, RetrieveOptions,
    SeriesMode, SeriesOptions, SeriesStep, SeriesSummary, Solution, Tally, TapLog, TimeSeries,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

fields! {
    Diagnostic { remedy: Option<Remedy> }
    Finding { remedy: Option<Remedy> }
    ReadOptions { columns: ColumnMeanings }
    Inspection { columns: Vec<ColumnUse> }
    ColumnUse { column: String, meaning: String, used: bool }
    MeterSummary { model_sigma_deg: Option<f64> }
    RetrieveOptions {
        voltage_bias: Option<f64>, power_bias: Option<f64>, trust_feeder: bool, model_error: f64, progress: Progress
    }
    SimulationOptions {
        spiky: bool, solar: f64, bias: f64, metered: f64, impedance_error: f64, phase_error: f64, tap_error: f64
    }

    ModelFinding { kind: ModelFault, element: String, recorded: String, found: String, confidence: f64 }
    CalibrationSummary {
        fitted_steps: usize, held_out_steps: usize, voltage_error_before: Option<f64>,
        voltage_error_after: Option<f64>, impedance_change: f64, noise_factor: f64, bias_factor: f64
    }
    Connection {
        meter: String, phase: String, phase_confidence: f64, group: Option<usize>, group_confidence: Option<f64>,
        place: usize
    }

    SeriesOptions {
        feeder: FeederOptions, mode: Option<SeriesMode>, steps: Option<usize>, step_seconds: Option<f64>,
        nodes: Vec<String>, tolerance: f64
    }
    SeriesStep { step: usize, hour: f64, voltages: Vec<Complex64>, taps: Vec<f64>, stored_kwh: Vec<f64> }
}

traits! {
    Debug: Calibration, CalibrationSummary, Column, ColumnMeanings, ColumnUse, Connection, Frame, ModelFault,
        ModelFinding, Progress, Remedy, SeriesMode, SeriesOptions, SeriesStep, SeriesSummary, TimeSeries;
    Clone: Calibration, CalibrationSummary, Column, ColumnMeanings, ColumnUse, Connection, Frame, ModelFinding,
        Progress, SeriesOptions, SeriesStep, SeriesSummary;
    Copy: ModelFault, Remedy, SeriesMode;
    Default: ColumnMeanings, Frame, Progress, SeriesOptions;
    PartialEq: Column, Connection, Frame, SeriesMode;
    Hash: ModelFault, Remedy;
    Serialize: CalibrationSummary, ColumnUse, Connection, ModelFault, ModelFinding, Remedy, SeriesStep;
    DeserializeOwned: Connection, Remedy;
    Iterator<Item = Result<SeriesStep>>: TimeSeries;
}

const _: [SeriesMode; 3] = [SeriesMode::Daily, SeriesMode::Yearly, SeriesMode::Duty];

const _: fn(&Solution, &Readings, &RetrieveOptions) -> Result<Calibration> = Solution::calibrate;
const _: fn(&Angles) -> Option<&Calibration> = Angles::calibration;
const _: fn(&Calibration) -> &Solution = Calibration::solution;
const _: fn(&Calibration) -> &[ModelFinding] = Calibration::findings;
const _: fn(&Calibration) -> &CalibrationSummary = Calibration::summary;
const _: fn(&Calibration) -> &Audit = Calibration::audit;
const _: fn(&Calibration) -> &str = Calibration::edits;
const _: fn(&Calibration) -> Page = Calibration::page;
const _: fn(&Calibration, &Readings) -> Inspection = Calibration::inspect;

const _: fn(Readings, &RetrieveOptions) -> Result<Learned> = Readings::learn;
const _: fn(&Learned) -> (&[Connection], Page) = |own| (own.connections(), own.page());
const _: fn(fn(&str)) -> Progress = Progress::new;
const _: fn(Progress, fn()) -> Progress = Progress::with_heartbeat;

const _: fn(&Feeder) -> Vec<(&str, &str)> = |own| own.scripts().collect();
const _: fn(&MeterMap) -> Vec<&str> = |own| own.left_out().collect();
const _: u32 = ColumnMeanings::VERSION;
const _: fn(PathBuf) -> Result<ColumnMeanings> = ColumnMeanings::open;
const _: fn(&str, &'static [u8]) -> Result<ColumnMeanings> = ColumnMeanings::from_reader;
const _: fn(&mut ColumnMeanings, &str, &str) -> Result<()> = ColumnMeanings::set;

const _: fn(&Angles) -> Frame = Angles::frame;
const _: fn(&str, &Frame) -> Result<MeterMap> = MeterMap::from_frame;
const _: fn(&str, &Frame, &ReadOptions) -> Result<TapLog> = TapLog::from_frame;
const _: fn(PathBuf, &SeriesOptions) -> Result<TimeSeries> = TimeSeries::open;

#[test]
fn variants_keep_their_names() {
    let names = |variants: serde_json::Value| -> String {
        serde_json::from_value::<Vec<String>>(variants).unwrap().join(" ")
    };
    let others = serde_json::json!((Cause::Unread, Parameter::TapError, Style::Marks));
    assert_eq!(names(others), "unread tap-error marks");
    {
        use Tally::*;
        let tallies = serde_json::json!([Flagged, Sentinels, Rollovers, RegisterBreaks, UnusedValues]);
        assert_eq!(names(tallies), "flagged sentinels rollovers register_breaks unused_values");
    }
    {
        use ModelFault::*;
        let faults = serde_json::json!([Phase, Unsure, Tap, Meter, Capacitance, Impedance]);
        assert_eq!(names(faults), "phase unsure tap meter capacitance impedance");
    }
    {
        use Remedy::*;
        let of_reading =
            serde_json::json!([DateOrder, Decimal, Timezone, PowerUnit, VoltageUnit, Map, Columns]);
        assert_eq!(names(of_reading), "date_order decimal timezone power_unit voltage_unit map columns");
        let others = serde_json::json!([
            SkipUnsupported,
            Feeder,
            Head,
            Taps,
            Noise,
            XOverR,
            Residuals,
            PortModel,
            Calibrate
        ]);
        assert_eq!(
            names(others),
            "skip_unsupported feeder head taps noise x_over_r residuals port_model calibrate"
        );
    }
}

#[test]
fn a_program_on_frames() -> Result<()> {
    let frame = Frame::new([
        ("time", Column::Times { microseconds: vec![0, 900_000_000], is_utc: true }),
        ("meter", Column::Texts { texts: vec!["far.1".to_string()], rows: vec![0, 0] }),
        ("volts", Column::Numbers(vec![2250.0, 2500.0])),
        ("kw", Column::Integers(vec![Some(3), Some(4)])),
    ])?;
    let read: Frame = Readings::from_frame("meters", &frame, &ReadOptions::default())?.frame();
    assert_eq!((read.rows(), read.column("kw")), (2, Some(&Column::Numbers(vec![3.0, 4.0]))));

    let columns: Vec<(String, Column)> = read.into_columns();
    assert!(columns.iter().map(|(title, _)| title).take(5).eq(["time", "meter", "volts", "kw", "kvar"]));
    Ok(())
}

#[test]
fn a_program_on_a_time_series() -> Result<()> {
    let series = TimeSeries::example("solar-day", &SeriesOptions::default())?;
    let (nodes, regulators, batteries): (Vec<String>, Vec<String>, Vec<String>) =
        (series.nodes(), series.regulators(), series.batteries());
    let _: (&[Diagnostic], Vec<Option<f64>>) = (series.warnings(), series.base_volts());

    let mut summary = SeriesSummary::new(&series);
    for step in series {
        let step = step?;
        let counts = [step.voltages.len(), step.taps.len(), step.stored_kwh.len()];
        assert_eq!(counts, [nodes.len(), regulators.len(), batteries.len()]);
        summary.add(&step);
    }
    let (verdict, page): (Vec<String>, Page) = (summary.verdict(), summary.page());
    assert!(!verdict.is_empty() && !page.figures.is_empty());
    Ok(())
}
