//! Times the power-flow series, and our sparse LU beside `faer`'s, on one feeder; with readings, also their retrieval
//! in memory; or else learning, or the search of the switches. Prints milliseconds as JSON.
//!
//!     cargo bench --bench kernels -- FEEDER [READINGS]
//!     cargo bench --bench kernels -- switches FEEDER READINGS
//!     cargo bench --bench kernels -- learn READINGS HEAD

// The factorizations are private to the library, so their source is compiled in here too.
#[allow(dead_code, unused_imports)]
#[path = "../src/base"]
mod base {
    pub mod error;
    pub mod linalg;
    mod undetermined;
}

use std::hint::black_box;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use base::linalg::series::{self, Real};
use base::linalg::{C, LANES, Lanes, Lu, ONE, Pivoted, Sparse, vectorized};
use phaseless::{
    Coverage, Feeder, Learned, MatrixKind, ModelFault, Progress, Readings, RetrieveOptions, Solution,
};

fn best_ms<T>(mut work: impl FnMut() -> T) -> f64 {
    let once = |_| {
        let start = Instant::now();
        black_box(work());
        start.elapsed().as_secs_f64() * 1e3
    };
    (0..9).map(once).fold(f64::INFINITY, f64::min)
}

fn best_ms_on<T>(threads: usize, work: impl FnMut() -> T + Send) -> f64 {
    let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().expect("a thread can be started");
    pool.install(|| best_ms(work))
}

/// For each time step, with the test of the model and of every reading.
fn retrieval(solution: &Solution, readings: &Readings) -> serde_json::Value {
    let step = |threads: usize, coverage: Coverage| {
        let mut options = RetrieveOptions::default();
        options.coverage = coverage;
        let retrieve = || solution.retrieve(readings, &options).expect("the readings fit");
        best_ms_on(threads, retrieve) / readings.times().len() as f64
    };
    serde_json::json!({
        "step": step(1, Coverage::Ports),
        "step, two threads": step(2, Coverage::Ports),
        "step, all nodes": step(1, Coverage::AllNodes),
    })
}

/// On two threads, from readings in memory.
fn learning(readings: &Readings, head: Option<String>) -> serde_json::Value {
    let mut options = RetrieveOptions::default();
    options.head = head;
    serde_json::json!({ "learn": best_ms_on(2, || Learned::fit(readings, &options).expect("the network shows")) })
}

/// One calibration on one thread, and the part of it that the stages of the switches take.
fn switches(solution: &Solution, readings: &Readings) -> serde_json::Value {
    let stages = Arc::new(Mutex::new(Vec::new()));
    let (heard, mut options) = (Arc::clone(&stages), RetrieveOptions::default());
    options.progress = Progress::new(move |stage| {
        heard.lock().expect("no thread panics").push((stage.contains("switches"), Instant::now()))
    });

    let pool = rayon::ThreadPoolBuilder::new().num_threads(1).build().expect("a thread can be started");
    let start = Instant::now();
    let calibration = pool.install(|| solution.calibrate(readings, &options)).expect("the readings fit");
    let end = Instant::now();

    // A stage lasts until the next begins.
    let stages = stages.lock().expect("no thread panics");
    let ends = stages.iter().skip(1).map(|stage| stage.1).chain([end]);
    let of_switches = stages.iter().zip(ends).filter(|(stage, _)| stage.0).map(|(stage, end)| end - stage.1);
    let named = calibration.findings().iter().filter(|own| own.kind == ModelFault::Switch).count();
    serde_json::json!({
        "all": (end - start).as_secs_f64() * 1e3,
        "switches": of_switches.sum::<Duration>().as_secs_f64() * 1e3,
        "named": named,
    })
}

/// Applies a function to a million numbers near one, as per-unit voltages are.
fn on_lanes(function: impl Fn(Real) -> Real) {
    let volts: Real = std::array::from_fn(|lane| 0.95 + 0.01 * lane as f64);
    vectorized(
        #[inline(always)]
        || (0..1_000_000 / LANES).for_each(|_| _ = black_box(function(black_box(volts)))),
    );
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut paths = std::env::args().skip(1).filter(|word| !word.starts_with('-')).peekable();
    if paths.next_if(|word| word == "learn").is_some() {
        println!("{}", learning(&Readings::open(paths.next().ok_or("name the readings")?)?, paths.next()));
        return Ok(());
    }

    let of_readings = if paths.next_if(|word| word == "switches").is_some() { switches } else { retrieval };
    let solution = paths.next().map_or_else(|| Feeder::example("north-american"), Feeder::open)?.solve()?;
    if let Some(path) = paths.next() {
        println!("{}", of_readings(&solution, &Readings::open(path)?));
        return Ok(());
    }

    let series = |threads: usize, steps: usize, coverage: Coverage| {
        let day: Vec<f64> =
            (0..steps).map(|t| 0.75 + 0.25 * (t as f64 * std::f64::consts::TAU / 96.0).sin()).collect();
        best_ms_on(threads, || solution.series(&day, 1e-8, coverage).expect("the feeder solves"))
            / steps as f64
    };
    let matrix = solution.matrix(MatrixKind::Ybus)?;
    let order = matrix.labels.len();
    // A small shunt on every node stands for the loads, and keeps a dead node from being singular.
    let entries = matrix.entries.iter().flat_map(|&(i, k, y)| [(i, k, y), (k, i, C::default())]);
    let y = Sparse::from_entries(
        order,
        &entries.chain((0..order).map(|i| (i, i, 1e-6 * ONE))).collect::<Vec<_>>(),
    );
    let (mut ours, theirs) = (Lu::new(&y)?, Pivoted::new(&y).ok_or("the matrix is singular")?);
    ours.factor(&y).map_err(|_| "the matrix is singular")?;
    let figures = serde_json::json!({
        "step": series(1, 96, Coverage::Ports),
        "step, all nodes": series(1, 96, Coverage::AllNodes),
        "step of 960": series(1, 960, Coverage::Ports),
        "step of 960, two threads": series(2, 960, Coverage::Ports),
        "powers by series": best_ms(|| on_lanes(|x| series::exponential(series::logarithm(x)))),
        "powers, standard": best_ms(|| on_lanes(|x| x.map(|x| x.ln().exp()))),
        "angles by series": best_ms(|| on_lanes(|x| series::angle(&Lanes { re: x, im: [0.03; LANES] }))),
        "angles, standard": best_ms(|| on_lanes(|x| x.map(|x| 0.03f64.atan2(x)))),
        "factor": best_ms(|| Lu::new(&y).map(|mut lu| lu.factor(&y))),
        "factor, faer": best_ms(|| Pivoted::new(&y)),
        "solve": best_ms(|| ours.solve(&mut vec![ONE; order])),
        "solve, faer": best_ms(|| theirs.solve(&mut vec![ONE; order])),
    });
    println!("{figures}");
    Ok(())
}
