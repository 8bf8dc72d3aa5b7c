//! Time series against results of the OpenDSS engine, and retrieval on feeders with inverters.

use std::sync::Arc;

use phaseless::{
    Complex64, Memory, RetrieveOptions, SeriesMode, SeriesOptions, SeriesStep, SeriesSummary, TimeSeries,
};

use crate::commands::run;
use crate::support::{altered, cases, errors, path, refused, simulate, text};

const OVERLOADED_AT_STEP_TWO: &str = "new circuit.c basekv=12.47\nnew line.a bus1=sourcebus bus2=far length=50\nnew loadshape.s npts=3 mult=[1 1e3 1]\n\
                  new load.l bus1=far kv=12.47 kw=100 vminpu=0 vlowpu=0 daily=s\nsolve mode=daily";

fn open(script: &str, adjust: impl FnOnce(&mut SeriesOptions)) -> phaseless::Result<TimeSeries> {
    let mut options = SeriesOptions::default();
    options.feeder.files = Arc::new(Memory::default().with("day.dss", script));
    adjust(&mut options);
    TimeSeries::open("day.dss", &options)
}

fn steps(script: &str, adjust: impl FnOnce(&mut SeriesOptions)) -> Vec<SeriesStep> {
    open(script, adjust).unwrap().map(Result::unwrap).collect()
}

fn day() -> String {
    text("dss-cases/solar-day.dss")
}

fn assert_same_as_opendss(folder: &str) {
    for (name, tolerance) in cases(folder) {
        let series =
            TimeSeries::open(path(&format!("tests/data/{folder}/{name}.dss")), &Default::default()).unwrap();
        let (nodes, ours) = (series.nodes(), series.collect::<Result<Vec<_>, _>>().unwrap());
        let theirs = text(&format!("tests/data/{folder}/reference/{name}.series.csv"));
        assert!(theirs.lines().last().unwrap().starts_with(&format!("{},", ours.len())), "{name}");

        for cells in theirs.lines().skip(1).map(|line| line.split(',').collect::<Vec<_>>()) {
            let [step, volts, degrees] = [0, 2, 3].map(|k| cells[k].parse::<f64>().unwrap());
            let voltage =
                ours[step as usize - 1].voltages[nodes.iter().position(|node| node == cells[1]).unwrap()];
            let error = (voltage / Complex64::from_polar(volts, degrees.to_radians()) - 1.0).norm();
            assert!(error <= tolerance, "{name}: {} is off by {error} at step {step}", cells[1]);
        }
    }
}

#[test]
fn shapes_controls_and_batteries_match_opendss() {
    assert_same_as_opendss("series");
}

/// These come from `tests/opendss/random_controls.py`: one for each mode of each control.
#[test]
fn random_feeders_with_controls_match_opendss() {
    assert_same_as_opendss("random-series");
}

#[test]
fn solves_in_a_row_are_one_series_and_a_later_run_starts_where_the_earlier_ended() {
    let whole = steps(&day(), |_| {});
    let in_halves = day().replace("number=24\nsolve", "number=12\nsolve\nsolve");
    assert_eq!(steps(&in_halves, |_| {})[23].voltages, whole[23].voltages);

    let interrupted =
        day().replace("number=24\nsolve", "number=17 tolerance=1e-10\nsolve\nset loadmult=1 number=7\nsolve");
    let series = open(&interrupted, |_| {}).unwrap();
    assert!(series.warnings()[0].message.contains("solved but not written"));
    for (later, same) in series.map(Result::unwrap).zip(&whole[17..]) {
        assert_eq!((later.hour, &later.taps), (same.hour, &same.taps));
        assert!(
            (later.stored_kwh[0] - same.stored_kwh[0]).abs() < 1e-3
                && (later.voltages[9] - same.voltages[9]).norm() < 0.01
        );
    }
}

#[test]
fn the_battery_gives_what_the_peak_takes_and_keeps_its_reserve() {
    let stored: Vec<f64> = steps(&day(), |_| {}).iter().map(|step| step.stored_kwh[0]).collect();
    assert!(stored[14] > 1500.0 && stored[20] < stored[14] - 500.0, "{stored:?}");
    assert!(stored.iter().all(|kwh| (400.0..=2000.0).contains(kwh)));
}

#[test]
fn options_choose_the_mode_the_steps_and_the_nodes() {
    let series = open(&day(), |options| {
        (options.mode, options.steps, options.step_seconds) =
            (Some(SeriesMode::Yearly), Some(3), Some(1800.0));
        options.nodes = vec!["Farm".into(), "village.2".into()];
    });
    let series = series.unwrap();
    assert_eq!(series.nodes(), ["village.2", "farm.1", "farm.2", "farm.3"]);
    assert_eq!(Vec::from_iter(series.map(|step| step.unwrap().hour)), [0.5, 1.0, 1.5]);

    refused(open(&day(), |options| options.nodes = vec!["fram".into()]), &["fram", "farm"]);
    refused(open(&day(), |options| options.steps = Some(0)), &["above zero"]);
    refused(TimeSeries::example("two-bus", &Default::default()), &["MATPOWER"]);
    let snapshot_only = open(&text("dss-cases/three-bus.dss"), |_| {}).unwrap();
    assert!(
        snapshot_only.warnings()[0].message.contains("this is a daily one") && snapshot_only.count() == 24
    );
}

#[test]
fn a_step_with_no_solution_is_named_and_ends_the_series() {
    let mut series = open(OVERLOADED_AT_STEP_TWO, |_| {}).unwrap();
    assert!(series.next().unwrap().is_ok());
    refused(series.next().unwrap(), &["step 2", "far."]);
    assert!(series.next().is_none());
}

#[test]
fn the_summary_has_the_extremes_of_a_long_series() {
    let series =
        open(&day().replace("set maxcontroliter", "set normvmaxpu=1.02 maxcontroliter"), |options| {
            options.steps = Some(2000)
        })
        .unwrap();
    let (mut summary, bases, mut highest) = (SeriesSummary::new(&series), series.base_volts(), 0.0f64);
    for step in series.map(Result::unwrap) {
        summary.add(&step);
        highest = step
            .voltages
            .iter()
            .zip(&bases)
            .map(|(u, base)| u.norm() / base.unwrap())
            .fold(highest, f64::max);
    }

    let page = summary.page();
    let plotted = &page.figures[0].traces[1].points;
    assert!(
        plotted.len() <= 800
            && (plotted.iter().map(|point| point[1]).fold(0.0, f64::max) - highest).abs() < 1e-12
    );
    assert!(page.verdict[1].contains(&format!("{highest:.4}")) && page.table.len() > 1);
    assert_eq!(page.figures.len(), 4);
}

#[test]
fn angles_are_retrieved_beside_inverters_with_and_without_meters() {
    // The battery gets a bus of its own, so that it can lack a meter.
    let apart = "new line.tie bus1=village bus2=bank linecode=overhead length=1 units=km\nedit storage.village bus1=bank\n\
                 new line.array bus1=farm bus2=field linecode=overhead length=1 units=km\nedit pvsystem.field bus1=field\nset voltagebases";
    let script = day().replace("set voltagebases", apart);
    let solution = phaseless::Feeder::from_script(&script).unwrap().solve().unwrap();
    let set = simulate(&solution, 3.0, |options| options.controls = true);
    let options: RetrieveOptions = set.retrieve_options();

    let kw = |meter: &str| {
        Vec::from_iter(set.clean_readings().iter().filter(|own| own.meter == meter).filter_map(|own| own.kw))
    };
    assert!(kw("bank.1").iter().any(|&kw| kw > 30.0) && kw("bank.1").iter().any(|&kw| kw < -30.0));
    assert!(kw("field.1")[4].abs() < 0.01 && kw("field.1")[48] < -500.0);

    let metered = errors(&set, &solution.retrieve(set.readings(), &options).unwrap());
    assert!(metered.rms < 0.05 && metered.covered > 0.9, "{metered:?}");

    let without = altered(set.readings(), |meters| {
        meters.retain(|(name, _)| !name.starts_with("bank") && !name.starts_with("field"))
    });
    let unmetered = errors(&set, &solution.retrieve(&without, &options).unwrap());
    assert!(unmetered.covered > 0.9 && unmetered.sigma_ratio < 3.0, "{unmetered:?}");
}

#[test]
fn the_command_writes_what_the_library_gives() {
    let folder = tempfile::tempdir().unwrap();
    let file = |name: &str| std::fs::read_to_string(folder.path().join(name)).unwrap();
    let line = "series example:solar-day --nodes farm.2 --states states.csv --html day.html -o day.csv";
    assert!(run(folder.path(), line).err.starts_with("summary: In 24 steps"));

    let ours = steps(&day(), |options| options.nodes = vec!["farm.2".into()]);
    let last = &ours[23];
    let rows: Vec<String> = file("day.csv").lines().map(Into::into).collect();
    assert_eq!((rows.len(), &*rows[0]), (25, "step,node,volts,angle_deg,hour,pu"));
    let volts: f64 = rows[24].strip_prefix("24,farm.2,").unwrap().split(',').next().unwrap().parse().unwrap();
    assert!((volts - last.voltages[0].norm()).abs() < 1e-9);

    assert!(file("states.csv").contains(&format!("24,24.0,regcontrol.valley,tap,{:?}\n", last.taps[0])));
    assert!(file("states.csv").contains(&format!("storage.village,stored_kwh,{:?}\n", last.stored_kwh[0])));
    assert_eq!(file("day.html").matches("<svg").count(), 4);
}

#[test]
fn a_run_that_fails_leaves_no_file() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("day.dss"), OVERLOADED_AT_STEP_TWO).unwrap();

    let done = run(folder.path(), "series day.dss --states states.csv -o day.parquet");
    assert!(done.code == Some(1) && done.err.contains("step 2"), "{}", done.err);
    assert_eq!(folder.path().read_dir().unwrap().count(), 1);
}
