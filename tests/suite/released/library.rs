//! Every public item of release 0da0e60, with its type. Most of this is checked by compiling it.

use std::collections::BTreeMap;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;

use phaseless::study::{
    Figure, Method, Page, Paper, PaperRow, Parameter, Score, Simulation, SimulationOptions, Study,
    StudyOptions, Style, Trace, TrueAngle,
};
use phaseless::{
    Angles, Audit, BlockNorms, Cause, Certificate, Complex64, Coverage, DateOrder, Decimal, Diagnostic, Disk,
    Dominance, Error, Estimate, Feeder, FeederOptions, Files, Finding, Inspection, Learned, LemmaErrors,
    LemmaReport, LinearRows, Location, Manifest, ManifestEntry, Matrix, MatrixKind, Memory, MeterFit,
    MeterMap, MeterSummary, NewtonStep, NodeVoltage, PhaseLemma, PortModel, ReadOptions, Reading, Readings,
    Result, RetrieveOptions, Sensitivities, Severity, Solution, Tally, TapLog, TapPosition, TapSeries,
    VoltageSeries,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::support::{path, text};

/// Compiles only if each struct has these public fields.
macro_rules! fields {
    ($($owner:ty { $($field:ident: $kind:ty),* })*) => {
        $($(const _: fn($owner) -> $kind = |owner| owner.$field;)*)*
    };
}

/// Compiles only if each type has the trait.
macro_rules! traits {
    ($($bound:path: $($owner:ty),*;)*) => {
        $(const _: () = {
            const fn has<T: $bound>() {}
            $(has::<$owner>();)*
        };)*
    };
}

fields! {
    Diagnostic {
        severity: Severity, message: String, location: Option<Location>, trace: Vec<String>,
        help: Option<String>, repeats: usize
    }
    Location { file: String, line: usize, text: String, span: Range<usize> }
    FeederOptions { files: Arc<dyn Files>, skip_unsupported: bool }
    Manifest { feeders: Vec<ManifestEntry> }
    ManifestEntry { name: String, path: PathBuf }

    NodeVoltage { node: String, volts: f64, angle_deg: f64, base_volts: Option<f64>, pu: Option<f64> }
    TapPosition { regulator: String, steps: f64 }
    VoltageSeries { nodes: Vec<String>, voltages: Vec<Vec<Complex64>> }
    Matrix {
        kind: MatrixKind, labels: Vec<String>, entries: Vec<(usize, usize, Complex64)>, relative_error: Option<f64>
    }

    NewtonStep { iteration: usize, step: f64, angles: f64, currents: f64, dp_dtheta: f64, dq_dtheta: f64 }
    BlockNorms { rows: [f64; 2], columns: [f64; 2], printed_rows: [f64; 2], printed_columns: [f64; 2] }
    Certificate {
        nodes: usize, theorem1_p: Dominance, theorem1_q: Dominance, assumption1: bool, theorem2: bool,
        norms: Option<BlockNorms>, theorem2_nodes: Vec<String>, smallest_singular_value: f64,
        degrees_per_kva: Option<f64>
    }
    Dominance {
        certified: bool, dominant_rows: usize, dominant_columns: usize, certified_nodes: Vec<String>,
        printed_nodes: usize, printed_shortfall: f64
    }
    LemmaErrors { dp_dtheta: f64, dq_dtheta: f64, worst_row: f64, worst_node: String }
    LemmaReport { phases: Vec<PhaseLemma> }
    PhaseLemma { phase: u32, nodes: usize, lemma: LemmaErrors, load_powers: LemmaErrors, misprinted: LemmaErrors }

    Audit { counts: BTreeMap<Tally, usize>, notes: Vec<String>, findings: Vec<Finding> }
    Finding { cause: Cause, meters: Vec<String>, message: String, help: String }
    Inspection {
        first: String, last: String, steps: usize, step_seconds: Option<f64>, gaps: usize,
        meters: Vec<MeterSummary>, audit: Audit
    }
    MeterSummary {
        meter: String, at: String, voltages: usize, volts: Option<f64>, kw: Option<f64>, kvar: Option<f64>,
        usable: f64, unit: String, sign: f64, multiplier: f64, voltage_multiplier: f64,
        voltage_noise: Option<f64>, power_noise: Option<f64>, suspected: Vec<Cause>
    }
    ReadOptions {
        map: MeterMap, date_order: DateOrder, timezone: Option<String>, decimal: Decimal,
        power_unit: Option<String>, voltage_unit: Option<String>
    }
    Reading<'static> {
        time: &'static str, meter: &'static str, volts: Option<f64>, kw: Option<f64>, kvar: Option<f64>
    }
    TapSeries { regulator: String, steps: Vec<f64> }

    RetrieveOptions {
        voltage_noise: f64, head_noise: f64, power_noise: f64, head: Option<String>, taps: TapLog,
        coverage: Coverage, x_over_r: Option<f64>
    }
    Estimate<'static> {
        time: &'static str, meter: &'static str, volts: f64, angle_deg: Option<f64>, shift_deg: Option<f64>,
        sigma_deg: f64, amps: Option<f64>, current_angle_deg: Option<f64>, step_deg: Option<f64>
    }
    MeterFit {
        meter: String, voltage_residual: Option<f64>, voltage_left_out: Option<f64>,
        power_residual: Option<f64>, outliers: usize
    }

    SimulationOptions {
        days: f64, step_minutes: u32, seed: u64, voltage_noise: f64, head_noise: f64, power_noise: f64,
        load_scale: f64, load_spread: Option<f64>, reactive_spread: Option<f64>, controls: bool
    }
    StudyOptions {
        version: u32, repeats: usize, simulation: SimulationOptions, sweep: BTreeMap<Parameter, Vec<f64>>
    }
    TrueAngle<'static> { time: &'static str, meter: &'static str, angle_deg: f64, shift_deg: f64 }
    Score {
        parameter: Option<Parameter>, value: Option<f64>, method: Method, phase: Option<u32>, repeats: usize,
        rms_deg: Option<f64>, shift_rms_deg: Option<f64>, shift_spread_deg: Option<f64>,
        true_shift_deg: Option<f64>, within_two_sigma: Option<f64>, warned: usize, failure: Option<String>
    }
    Study {
        feeder: String, nodes: usize, meters: usize, steps: usize, options: StudyOptions, lemma: LemmaReport,
        certificate: Option<Certificate>, scores: Vec<Score>
    }
    Paper { rows: Vec<PaperRow>, missing: Vec<String>, notes: Vec<String> }
    PaperRow {
        experiment: &'static str, case: String, quantity: String, ours: f64, spread: Option<f64>,
        paper: Option<f64>
    }
    Page {
        title: String, verdict: Vec<String>, warnings: Vec<String>, table: Vec<Vec<String>>, figures: Vec<Figure>
    }
    Figure { title: String, caption: String, axes: [String; 2], logarithmic: [bool; 2], traces: Vec<Trace> }
    Trace { name: String, style: Style, points: Vec<[f64; 3]> }
}

/// Every type but `Error` is all of these.
trait Plain: Clone + Debug + Send + Sync {}
impl<T: Clone + Debug + Send + Sync> Plain for T {}

/// Every result is.
trait Output: Plain + Serialize {}
impl<T: Plain + Serialize> Output for T {}

traits! {
    Plain: Feeder, FeederOptions, Disk, Memory, DateOrder, Decimal, MeterMap, ReadOptions, TapLog, LinearRows,
        RetrieveOptions, Sensitivities, Coverage;
    Output: Parameter, SimulationOptions, StudyOptions, Figure, Page, Style, Trace, Paper, PaperRow, Simulation,
        TrueAngle, Method, Score, Study, Diagnostic, Location, Severity, NewtonStep, BlockNorms, Certificate,
        Dominance, LemmaErrors, LemmaReport, PhaseLemma, Manifest, ManifestEntry, Matrix, MatrixKind, Audit, Cause,
        Finding, Inspection, MeterSummary, Reading, Readings, Tally, TapSeries, Angles, Estimate, Learned, MeterFit,
        PortModel, NodeVoltage, Solution, TapPosition, VoltageSeries;
    Copy: Parameter, Style, TrueAngle, Method, Severity, Disk, MatrixKind, Cause, DateOrder, Decimal, Reading,
        Tally, Estimate, LinearRows, Coverage;
    Default: SimulationOptions, StudyOptions, Figure, Page, Paper, FeederOptions, Disk, Memory, Audit, DateOrder,
        Decimal, MeterMap, ReadOptions, Readings, TapLog, Angles, LinearRows, MeterFit, RetrieveOptions, Coverage;
    PartialEq: SimulationOptions, StudyOptions, TrueAngle, Audit, Finding, Reading, TapSeries, Estimate,
        NodeVoltage, TapPosition;
    Eq: Style, Diagnostic, Location, Severity, Manifest, ManifestEntry, MatrixKind, Cause, DateOrder, Decimal,
        LinearRows, Coverage;
    Ord: Parameter, Method, Tally;
    Hash: MatrixKind, Cause, Tally;
    Display: Parameter, Method, Diagnostic, Certificate, MatrixKind, Finding, Tally;
    FromStr: Parameter, MatrixKind;
    DeserializeOwned: Parameter, SimulationOptions, StudyOptions, MatrixKind, Cause, Finding, Learned;
    Files: Disk, Memory;
    From<Diagnostic>: Error;
    Into<Box<dyn std::error::Error + Send + Sync>>: Error;
}

const _: [Severity; 2] = [Severity::Warning, Severity::Error];
const _: [DateOrder; 3] = [DateOrder::Detect, DateOrder::DayFirst, DateOrder::MonthFirst];
const _: [Decimal; 3] = [Decimal::Detect, Decimal::Point, Decimal::Comma];
const _: [Coverage; 2] = [Coverage::Ports, Coverage::AllNodes];
const _: [LinearRows; 4] = [LinearRows::Active, LinearRows::Reactive, LinearRows::Both, LinearRows::Weighted];

/// Each of these is in JSON that users read, under its name in that release.
#[test]
fn variants_keep_their_names() {
    #[track_caller]
    fn assert_named<T: Serialize>(variants: &[T], names: &str) {
        assert_eq!(serde_json::json!(variants), serde_json::json!(Vec::from_iter(names.split_whitespace())));
    }

    {
        use Cause::*;
        assert_named(
            &[
                Dead,
                Reversed,
                Unit,
                Multiplier,
                WrongPhase,
                Tap,
                Clock,
                BadReadings,
                Misfit,
                FixedPowerFactor,
            ],
            "dead reversed unit multiplier wrong_phase tap clock bad_readings misfit fixed_power_factor",
        );
        assert_named(
            &[UnmeteredLoad, UnsteadySource, FewReadings, NetworkChanged, Unsolved],
            "unmetered_load unsteady_source few_readings network_changed unsolved",
        );
    }
    {
        use Tally::*;
        assert_named(
            &[SkippedRows, Duplicates, Conflicts, RepeatedHour, SnappedTimes, Missing, Outages, Held],
            "skipped_rows duplicates conflicts repeated_hour snapped_times missing outages held",
        );
        assert_named(
            &[Outliers, Filled, UnmeteredDevices, EstimatedTaps, PoorSteps, SkippedSteps],
            "outliers filled unmetered_devices estimated_taps poor_steps skipped_steps",
        );
    }
    {
        use MatrixKind::*;
        assert_named(
            &[Ybus, DsDv, DsDtheta, DpDv, DqDv, DpDtheta, DqDtheta, DvDp, DvDq, DthetaDp, DthetaDq],
            "ybus ds-dv ds-dtheta dp-dv dq-dv dp-dtheta dq-dtheta dv-dp dv-dq dtheta-dp dtheta-dq",
        );
    }
    {
        use Parameter::*;
        assert_named(
            &[VoltageNoise, PowerNoise, Bias, SensitivityError, Delay, Subsample, Average, Days, Metered],
            "voltage-noise power-noise bias sensitivity-error delay subsample average days metered",
        );
        assert_named(&[ImpedanceError, PhaseError], "impedance-error phase-error");
    }
    {
        use {Method::*, Style::*};
        assert_named(
            &[WithFeeder, ModelFree, Linear, LinearUnweighted],
            "with-feeder model-free linear linear-unweighted",
        );
        assert_named(&[Line, Dots, Strokes, Shades, Cells, Discs], "line dots strokes shades cells discs");
    }
}

#[test]
fn errors_keep_their_variants() {
    let input: fn(Vec<Diagnostic>) -> Error = Error::Input;
    assert!(matches!(input(Vec::new()), Error::Input(_)));
    assert!(Error::Undetermined(phaseless::Undetermined::NoPqNode).to_string().contains("PQ node"));
    let _: fn(Error) -> Option<String> = |error| match error {
        Error::NotConverged { node, .. } => Some(node),
        _ => None,
    };

    let Error::Io { path, source, .. } = Error::io("gone.csv", io::ErrorKind::NotFound.into()) else {
        panic!()
    };
    assert_eq!((path, source.kind()), ("gone.csv".to_string(), io::ErrorKind::NotFound));
}

/// `read` is all that a user's own source of files must have.
struct OneScript;

impl Files for OneScript {
    fn read(&self, _: &Path) -> io::Result<Vec<u8>> {
        Ok(text("dss-cases/three-bus.dss").into_bytes())
    }
}

#[test]
fn a_program_on_feeders() -> Result<()> {
    let mut options = FeederOptions::default();
    options.files = Arc::new(OneScript);
    let script: io::Result<String> = OneScript.read_text(Path::new("any"));
    let feeders: [Feeder; 4] = [
        Feeder::open(path("dss-cases/three-bus.dss"))?,
        Feeder::open_with("any.dss", &options)?,
        Feeder::from_script(&script.unwrap())?,
        Feeder::example("three-bus")?,
    ];
    let (name, warnings): (&str, &[Diagnostic]) = (feeders[0].name(), feeders[0].warnings());
    assert!(warnings.is_empty() && feeders.iter().all(|feeder| feeder.name() == name));
    assert!(
        Memory::default().with("a.dss", "clear").exists(Path::new("a.dss"))
            && Disk.exists(&path("Cargo.toml"))
    );
    assert!(matches!(Manifest::open("no-such-list.txt"), Err::<Manifest, _>(Error::Io { .. })));

    let solution: Solution = feeders[1].solve()?;
    let _: (&[Diagnostic], Vec<TapPosition>, LemmaReport) =
        (solution.warnings(), solution.taps(), solution.lemma());
    let _: (Vec<NewtonStep>, Certificate) = (solution.compare_newton()?, solution.certify()?);
    let (nodes, far): (Vec<NodeVoltage>, Option<Complex64>) = (solution.nodes(), solution.voltage("far.1"));
    let series: VoltageSeries = solution.series(&[1.0], 1e-9, Coverage::AllNodes)?;
    assert!((series.voltages[0][6] - far.unwrap()).norm() < 1e-4 && nodes[6].node == "far.1");
    assert_eq!(solution.certify_nodes(&["far"])?.nodes, 3);

    let ybus: Matrix = solution.matrix(MatrixKind::Ybus)?;
    let one: Matrix = Matrix::from_rows(MatrixKind::DpDv, &["a"], &[2.0])?;
    assert_eq!((ybus.labels.len(), one.get("a", "a")), (9, Some(Complex64::new(2.0, 0.0))));
    assert!(matches!(Matrix::open("no-such.csv", MatrixKind::DpDv), Err::<Matrix, _>(Error::Io { .. })));
    Ok(())
}

/// It also opens the meter map of version 1.
#[test]
fn a_program_on_meter_files() -> Result<()> {
    let (file, map_file) = (path("tests/data/map-v1-readings.csv"), path("tests/data/map-v1.csv"));
    let mut options = ReadOptions::default();
    options.map = MeterMap::open(map_file)?;
    let (version, titles): (u32, &[&str]) = (MeterMap::VERSION, MeterMap::COLUMNS);
    let released = "meter,at,unit,sign,multiplier,voltage_multiplier,voltage_noise,power_noise,note";
    assert!(version >= 1 && titles.join(",").starts_with(released));

    let readings: Readings = Readings::open_with(&[&file], &options)?;
    let first: Reading<'_> = readings.iter().next().unwrap();
    let values = [first.volts, first.kw, first.kvar].map(|value| (value.unwrap() * 1e6).round() / 1e6);
    assert_eq!((first.meter, values), ("A", [2380.0, 260.0, 110.0]));
    let inspection: Inspection = readings.inspect();
    let (meter, audit): (&MeterSummary, &Audit) = (&inspection.meters[0], readings.audit());
    assert_eq!((&meter.at[..], meter.voltage_noise, meter.power_noise), ("far.1", Some(0.002), Some(0.02)));
    assert!(audit.findings.is_empty() && readings.ids().eq(["A", "B"]) && readings.meters().len() == 2);

    options.map = MeterMap::from_reader("map", text("tests/data/map-v1.csv").as_bytes())?;
    let mut steps = 0;
    Readings::windows(&[&file], &options, 1000, |window: Readings| {
        steps += window.times().len();
        Ok(())
    })?;
    let from_text =
        Readings::from_reader("text", text("tests/data/map-v1-readings.csv").as_bytes(), &options)?;
    assert_eq!([steps, from_text.times().len()], [2; 2]);
    assert!(matches!(Readings::open("no-such.csv"), Err::<Readings, _>(Error::Io { .. })));

    let mut built = Readings::new(["2026-03-02T12:00"])?;
    built.add_meter("far.1", &[2372.0], &[260.0], &[110.0])?;
    let mut log: TapLog = TapLog::from_reader("log", &b"time,regulator,tap\n1,a,3"[..], &options)?;
    log.add_regulator("b", [1], &[2.0])?;
    assert!(matches!(TapLog::open("no-such.csv", &options), Err::<TapLog, _>(Error::Io { .. })));
    Ok(())
}

#[test]
fn a_program_that_retrieves() -> Result<()> {
    let solution = Feeder::example("three-bus")?.solve()?;
    let set: Simulation = Simulation::new(&solution, &SimulationOptions::default())?;
    let (readings, options): (&Readings, RetrieveOptions) = (set.clean_readings(), set.retrieve_options());
    let truth: TrueAngle<'_> = set.truth().next().unwrap();
    let _: (&[TapSeries], Inspection) = (set.taps(), solution.inspect(set.readings()));

    let learned: Learned = Learned::fit(readings, &options)?;
    let model: PortModel = solution.port_model(readings)?;
    let sensitivities: Sensitivities = model.sensitivities()?;
    let all: [Angles; 4] = [
        solution.retrieve(readings, &options)?,
        readings.retrieve(&options)?,
        learned.retrieve(readings, &options)?,
        sensitivities.retrieve(readings, LinearRows::Weighted, &options)?,
    ];
    for angles in &all {
        let (first, mut audit): (Estimate<'_>, Audit) = (angles.get(0, 0).unwrap(), angles.audit().clone());
        assert!(first.meter == truth.meter && (first.shift_deg.unwrap() - truth.shift_deg).abs() < 0.01);
        let (times, meters): (&[String], &[String]) = (angles.times(), angles.meters());
        assert_eq!(angles.iter().count(), times.len() * meters.len());

        let _: (&[MeterFit], &[TapSeries]) = (angles.fits(), angles.taps());
        audit.merge(learned.audit().clone());
        assert_eq!(audit.named(Cause::Reversed), Vec::<&str>::new());
    }

    let given = Sensitivities::new(&model.matrix(MatrixKind::DpDv)?, &model.matrix(MatrixKind::DqDv)?)?;
    let [dp_dtheta, _]: [Matrix; 2] = given.angle_blocks(readings)?;
    let fewer: PortModel = learned.port_model(Some(readings))?.without(&["far.1"])?;
    assert_eq!((dp_dtheta.labels.len(), fewer.meters().len()), (6, 5));
    assert_eq!(Learned::open(path("tests/data/learned-v1.json"))?.meters().len(), learned.meters().len());

    let page: Page = all[0].page(Some(&solution));
    let (html, svg): (String, String) = (page.html(), page.figures[0].svg());
    assert!(html.contains("<svg") && svg.contains("<svg"));
    Ok(())
}

#[test]
fn a_program_that_studies() -> Result<()> {
    let mut options = StudyOptions::default();
    options.simulation.days = 1.0;
    let parameter: Parameter = Parameter::all().next().unwrap();
    let values: &'static [f64] = parameter.usual_values();
    options.sweep.insert(parameter, values[..1].to_vec());

    let solution = Feeder::example("three-bus")?.solve()?;
    let study: Study = Study::run(&solution, &options, |done: usize, all: usize| assert!(done <= all))?;
    let page: Page = study.page();
    assert!(study.scores.iter().any(|score| score.parameter == Some(parameter)) && !page.verdict.is_empty());

    let _: fn(&Paper) -> Page = Paper::page;
    let _: fn(PathBuf, u64) -> Result<Paper> = Paper::run;
    Ok(())
}
