//! Simulated meters, ways to spoil them, and errors against their truth.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use phaseless::study::{Simulation, SimulationOptions};
use phaseless::{Angles, Cause, Estimate, Feeder, ReadOptions, Readings, Solution};

pub fn path(relative: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(relative)
}

pub fn text(relative: &str) -> String {
    std::fs::read_to_string(path(relative)).unwrap()
}

/// The names in the index of a folder of test data, each with its tolerance.
pub fn cases(folder: &str) -> Vec<(String, f64)> {
    let index = text(&format!("tests/data/{folder}/index.tsv"));
    let case = |line: &str| {
        (line.split('\t').next().unwrap().into(), line.rsplit('\t').next().unwrap().parse().unwrap())
    };
    let cases: Vec<_> = index.lines().skip(1).map(case).collect();
    assert!(cases.len() > 10);
    cases
}

pub fn solved(example: &str) -> Solution {
    Feeder::example(example).unwrap().solve().unwrap()
}

/// An embedded feeder with more commands before its voltage bases are set.
pub fn changed(example: &str, commands: &str) -> Solution {
    let script = text(&format!("dss-cases/{example}.dss"))
        .replace("set voltagebases", &format!("{commands}\nset voltagebases"));
    Feeder::from_script(&script).unwrap().solve().unwrap()
}

pub fn simulate(solution: &Solution, days: f64, adjust: impl FnOnce(&mut SimulationOptions)) -> Simulation {
    let mut options = SimulationOptions::default();
    options.days = days;
    adjust(&mut options);
    Simulation::new(solution, &options).unwrap()
}

pub fn no_noise(options: &mut SimulationOptions) {
    (options.voltage_noise, options.head_noise, options.power_noise) = (0.0, 0.0, 0.0);
}

pub fn read(content: &str) -> phaseless::Result<Readings> {
    Readings::from_reader("meters.csv", content.as_bytes(), &ReadOptions::default())
}

/// Each meter's name with its volts, kW and kvar.
pub type Columns = Vec<(String, [Vec<f64>; 3])>;

pub fn altered(readings: &Readings, alter: impl FnOnce(&mut Columns)) -> Readings {
    let mut columns: Columns = readings.meters().map(|name| (name.into(), Default::default())).collect();
    for (k, reading) in readings.iter().enumerate() {
        let own = &mut columns[k % readings.meters().len()].1;
        own.iter_mut()
            .zip([reading.volts, reading.kw, reading.kvar])
            .for_each(|(series, value)| series.extend(value));
    }
    alter(&mut columns);
    let mut altered = Readings::new(&readings.times()[..columns[0].1[0].len()]).unwrap();
    columns.iter().for_each(|(name, [volts, kw, kvar])| altered.add_meter(name, volts, kw, kvar).unwrap());
    altered
}

pub fn meter<'a>(columns: &'a mut Columns, name: &str) -> &'a mut [Vec<f64>; 3] {
    &mut columns.iter_mut().find(|(own, _)| own == name).unwrap().1
}

pub fn scale(series: &mut [Vec<f64>], factor: f64) {
    series.iter_mut().flatten().for_each(|x| *x *= factor);
}

pub const LATE: [&str; 3] = ["oak2.1", "mill2.2.3", "home3.1.2"];
pub const REVERSED: &str = "fir2.1";

/// On the North American feeder: 5 % of rows missing, 1 % gross errors, one meter reversed, a tenth late.
pub fn spoilt(readings: &Readings) -> Readings {
    let mut state = 12345u64;
    let mut random = move || {
        state = state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (state >> 33) as usize
    };
    altered(readings, |columns| {
        scale(&mut meter(columns, REVERSED)[1..], -1.0);
        LATE.iter()
            .for_each(|name| meter(columns, name).iter_mut().for_each(|series| series.rotate_right(1)));
        for (_, own) in columns {
            for t in 0..own[0].len() {
                match (random() % 100, random() % 3) {
                    (0..5, _) => {
                        own.iter_mut().filter_map(|series| series.get_mut(t)).for_each(|x| *x = f64::NAN)
                    }
                    (5, k) if k > 0 && !own[k].is_empty() => {
                        own[k][t] *= [0.0, 3.0, 10.0, -1.0][random() % 4]
                    }
                    (5, _) => own[0][t] *= [0.92, 0.97, 1.03, 1.08][random() % 4],
                    _ => {}
                }
            }
        }
    })
}

#[derive(Debug)]
pub struct Errors {
    pub rms: f64,
    /// The share within two sigma, and the rms of the sigmas over that of the errors.
    pub covered: f64,
    pub sigma_ratio: f64,
}

pub fn errors(simulation: &Simulation, angles: &Angles) -> Errors {
    errors_as(simulation, angles, |name| name)
}

/// For readings whose meters were renamed.
pub fn errors_as(simulation: &Simulation, angles: &Angles, true_name: fn(&str) -> &str) -> Errors {
    errors_of(simulation, angles.iter(), true_name)
}

pub fn errors_where(
    simulation: &Simulation,
    angles: &Angles,
    holds: impl Fn(&Estimate<'_>) -> bool,
) -> Errors {
    errors_of(simulation, angles.iter().filter(holds), |name| name)
}

fn errors_of<'a>(
    simulation: &Simulation,
    found: impl Iterator<Item = Estimate<'a>>,
    true_name: fn(&str) -> &str,
) -> Errors {
    let truth: HashMap<_, _> = simulation.truth().map(|truth| ((truth.time, truth.meter), truth)).collect();
    let pair = |found: Estimate<'_>| {
        let truth = truth.get(&(found.time, true_name(found.meter)))?;
        let error = found
            .angle_deg
            .map_or_else(|| found.shift_deg.unwrap() - truth.shift_deg, |angle| angle - truth.angle_deg);
        Some(((error + 180.0).rem_euclid(360.0) - 180.0, found.sigma_deg))
    };
    Errors::of(&found.filter_map(pair).collect::<Vec<_>>())
}

impl Errors {
    /// From each error with its sigma.
    pub fn of(pairs: &[(f64, f64)]) -> Self {
        let mean = |value: fn(&(f64, f64)) -> f64| pairs.iter().map(value).sum::<f64>() / pairs.len() as f64;
        let rms = mean(|pair| pair.0 * pair.0).sqrt();
        Self {
            rms,
            covered: mean(|pair| f64::from(pair.0.abs() <= 2.0 * pair.1)),
            sigma_ratio: mean(|pair| pair.1 * pair.1).sqrt() / rms,
        }
    }
}

/// Of several runs of equal size, as one.
pub fn pooled(runs: impl IntoIterator<Item = Errors>) -> Errors {
    let runs: Vec<Errors> = runs.into_iter().collect();
    let mean = |value: fn(&Errors) -> f64| runs.iter().map(value).sum::<f64>() / runs.len() as f64;
    let rms = mean(|run| run.rms.powi(2)).sqrt();
    let sigma = mean(|run| (run.sigma_ratio * run.rms).powi(2)).sqrt();
    Errors { rms, covered: mean(|run| run.covered), sigma_ratio: sigma / rms }
}

/// Each finding of one kind, as `element recorded found`.
pub fn of_kind(angles: &Angles, kind: phaseless::ModelFault) -> Vec<String> {
    let own = angles.findings().iter().filter(|own| own.kind == kind);
    own.map(|own| format!("{} {} {}", own.element, own.recorded, own.found)).collect()
}

pub fn causes(angles: &Angles) -> Vec<Cause> {
    angles.audit().findings.iter().map(|finding| finding.cause).collect()
}

#[track_caller]
pub fn refused<T>(result: phaseless::Result<T>, words: &[&str]) {
    let Err(error) = result else { panic!("accepted, where an error should name {words:?}") };
    words.iter().for_each(|word| assert!(error.to_string().contains(word), "no `{word}` in: {error}"));
}
