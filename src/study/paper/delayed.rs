//! The time series on RTS-GMLC with slow, late and noisy meters, from nonlinear power flows.

use std::path::Path;

use super::{Figure, Paper, RTS, Style};
use crate::api::{Angles, Solution};
use crate::base::error::{Diagnostic, Error, Location, Result};
use crate::base::files::{Disk, Files};
use crate::base::linalg::{C, abs, finite, mean};
use crate::base::random::Random;
use crate::grid::circuit::Port;
use crate::grid::flow::Demand;
use crate::grid::jacobian::relative_error;
use crate::import::matpower;
use crate::paper::BASE_VA;
use crate::paper::linear::LinearRows;
use crate::study::{Simulation, SimulationOptions};

const DAYS: usize = 7;

/// The truth is at five minutes, and the meters at fifteen.
const STEPS_PER_HOUR: usize = 12;
const STEPS_PER_READING: usize = 3;

/// Per unit on 100 MVA, and the chance of a delay, as in the paper.
const NOISE: f64 = 0.1;
const DELAY: f64 = 0.1;

/// The PQ buses that the paper plots, counted from 1.
const PLOTTED: [usize; 2] = [2, 22];

/// MW in each area for each hour, from rows of `Year,Month,Day,Period` and a column for each area.
fn hourly_load(path: &Path) -> Result<Vec<Vec<f64>>> {
    let text = Disk.read_text(path).map_err(|error| Error::io(path, error))?;
    let row = |(number, line): (usize, &str)| {
        let areas: Option<Vec<f64>> = line
            .split(',')
            .skip(4)
            .map(|cell| cell.trim().parse().ok().filter(|mw: &f64| mw.is_finite()))
            .collect();
        let error = Diagnostic::error(
            "this row needs a year, a month, a day, a period, and MW in each of three areas",
        );
        areas
            .filter(|areas| areas.len() == 3)
            .ok_or_else(|| error.at(Location::line(&path.display().to_string(), number + 1, line)).into())
    };
    let hours: Vec<Vec<f64>> =
        text.lines().enumerate().skip(1).take(24 * DAYS + 1).map(row).collect::<Result<_>>()?;
    if hours.len() < 25 {
        Err(Error::input(format!("{} holds less than a day", path.display())))
    } else {
        Ok(hours)
    }
}

/// Exact readings at every node, every five minutes, with each area's loads following its hourly total.
fn follow_hourly_load(case: &Path, solution: &Solution, hours: &[Vec<f64>], seed: u64) -> Result<Simulation> {
    let (state, circuit) = (&solution.state, solution.state.circuit());
    let areas = matpower::read("", &Disk.read_text(case).map_err(|error| Error::io(case, error))?)?.areas;
    let area_of = |device: usize| (areas[circuit.devices[device].ports[0].plus] as usize).clamp(1, 3) - 1;

    let mut rated = [0.0; 3];
    for load in (0..state.powers.len()).filter(|&k| !circuit.devices[k].generates) {
        rated[area_of(load)] += 3e-6 * state.powers[load].re;
    }

    let demand = |t: usize| {
        let (hour, share) = (t / STEPS_PER_HOUR, (t % STEPS_PER_HOUR) as f64 / STEPS_PER_HOUR as f64);
        let megawatts = |area: usize| hours[hour][area] + (hours[hour + 1][area] - hours[hour][area]) * share;
        let overall = (0..3).map(megawatts).sum::<f64>() / rated.iter().sum::<f64>();
        let factor = |k: usize| {
            if circuit.devices[k].generates { overall } else { megawatts(area_of(k)) / rated[area_of(k)] }
        };
        Demand {
            powers: state.powers.iter().enumerate().map(|(k, power)| power * factor(k)).collect(),
            source: 1.0,
            unbalance: crate::base::linalg::ZERO,
        }
    };

    let ports = (0..circuit.topology.nodes.len())
        .filter(|node| state.network.live[*node] && !circuit.head().contains(node))
        .map(Port::to_ground)
        .collect();
    let options =
        SimulationOptions { step_minutes: 5, power_noise: 0.0, seed, ..SimulationOptions::default() };
    Simulation::record(state, ports, STEPS_PER_HOUR * (hours.len() - 1), demand, &options)
}

/// Those readings as the paper's meters give them: slow, late and noisy.
fn as_read(fine: &Simulation, seed: u64) -> Result<Simulation> {
    let mut read = fine.clone();
    read.coarsen(STEPS_PER_READING, false)?;
    read.delay(DELAY);

    let (mut random, noise_kva) = (Random::new(seed, "delayed", 0), NOISE * BASE_VA / 1e3);
    for meter in &mut read.noisy.meters {
        meter.kw.iter_mut().chain(&mut meter.kvar).for_each(|kva| *kva += noise_kva * random.normal());
        let usual_kva = mean(meter.kw.iter().zip(&meter.kvar).map(|(&p, &q)| abs(C::new(p, q))));
        meter.entry.power_noise = finite(noise_kva / usual_kva);
    }
    Ok(read)
}

/// One meter's angle at each five-minute step, by straight lines between its own results.
fn interpolated(read: &Simulation, angles: &Angles, meter: usize) -> Vec<(usize, f64)> {
    let (meters, steps) = read.matched(angles);
    let found = meters.iter().filter(|pair| pair.1 == meter).flat_map(|&(column, _)| {
        let at = move |(time, &t)| Some((STEPS_PER_READING * t, angles.get(time, column)?.angle_deg?));
        steps.iter().enumerate().filter_map(at)
    });

    let between = |pair: &[(usize, f64)]| {
        let ((start, from), (end, to)) = (pair[0], pair[1]);
        (start..end).map(move |t| (t, from + (to - from) * (t - start) as f64 / (end - start) as f64))
    };
    found.collect::<Vec<_>>().windows(2).flat_map(between).collect()
}

fn first_day(angles: impl Iterator<Item = (usize, f64)>, every: usize) -> impl Iterator<Item = [f64; 3]> {
    let point = |(t, angle): (usize, f64)| [t as f64 / STEPS_PER_HOUR as f64, angle, 0.0];
    angles.take(24 * STEPS_PER_HOUR).step_by(every).map(point)
}

impl Paper {
    pub(super) fn delayed(&mut self, case: &Path, solution: &Solution, load: &Path, seed: u64) -> Result<()> {
        let hours = hourly_load(load)?;
        let fine = follow_hourly_load(case, solution, &hours, seed)?;
        let read = as_read(&fine, seed)?;

        let retrieval = read.retrieve_options();
        let sensitivities = solution.port_model(&read.noisy)?.sensitivities()?;
        let results = [
            ("linear", sensitivities.retrieve(&read.noisy, LinearRows::Both, &retrieval)?),
            ("with the model", solution.retrieve(&read.noisy, &retrieval)?),
        ];

        let meter_at = |&node: &usize| fine.ports.iter().position(|port| port.plus == node);
        let pq_meters: Vec<usize> = solution.pq_nodes().iter().filter_map(meter_at).collect();
        for (name, angles) in &results {
            let pairs = pq_meters.iter().flat_map(|&meter| {
                let truth = &fine.truth[meter];
                interpolated(&read, angles, meter).into_iter().map(|(t, angle)| (angle, truth[t][0]))
            });
            let quantity = format!("{name}: relative error over all PQ buses");
            self.add("delayed", RTS, quantity, relative_error(pairs), None);
        }

        for meter in PLOTTED.into_iter().filter_map(|k| pq_meters.get(k - 1).copied()) {
            let bus = &solution.state.topology().bus_of(fine.ports[meter].plus).name;
            let title = format!("Slow, late and noisy meters at bus {bus}");
            let mut figure = Figure::new(title, "The first day.", ["time (hours)", "angle (°)"]);
            for (name, angles) in &results {
                let found = interpolated(&read, angles, meter).into_iter();
                figure = figure.with(*name, Style::Line, first_day(found, STEPS_PER_READING));
            }
            let truth = fine.truth[meter].iter().map(|angles| angles[0]).enumerate();
            self.figures.push(figure.with_truth(first_day(truth, 2)));
        }

        self.notes.push(format!(
            "`delayed` takes {} days of the hourly load, interpolated to five minutes, with every generator \
             following the total.",
            hours.len() / 24
        ));
        Ok(())
    }
}
