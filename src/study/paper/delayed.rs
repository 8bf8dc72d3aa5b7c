//! The time series on RTS-GMLC with slow, late and noisy meters, from nonlinear power flows.

use std::path::Path;

use super::super::random::Random;
use super::super::{Simulation, SimulationOptions};
use super::{Figure, Paper, RTS, Style};
use crate::circuit::Port;
use crate::error::{Diagnostic, Error, Location, Result};
use crate::files::{Disk, Files};
use crate::flow::Demand;
use crate::jacobian::{BASE_VA, relative_error};
use crate::linalg::{C, abs, mean};
use crate::{LinearRows, Solution, matpower};

const DAYS: usize = 7;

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

impl Paper {
    pub(super) fn delayed(&mut self, case: &Path, solution: &Solution, load: &Path, seed: u64) -> Result<()> {
        let (state, circuit, hours) = (&solution.state, solution.state.circuit(), hourly_load(load)?);
        let areas = matpower::read("", &Disk.read_text(case).map_err(|error| Error::io(case, error))?)?.areas;
        let (area_of, mut rated) = (
            |device: usize| (areas[circuit.devices[device].ports[0].plus] as usize).clamp(1, 3) - 1,
            [0.0; 3],
        );
        (0..state.powers.len())
            .filter(|&k| !circuit.devices[k].generates)
            .for_each(|k| rated[area_of(k)] += 3e-6 * state.powers[k].re);
        let demand = |t: usize| {
            let megawatts = |area: usize| {
                hours[t / 12][area] + (hours[t / 12 + 1][area] - hours[t / 12][area]) * (t % 12) as f64 / 12.0
            };
            let overall = (0..3).map(megawatts).sum::<f64>() / rated.iter().sum::<f64>();
            let factor = |k: usize| {
                if circuit.devices[k].generates { overall } else { megawatts(area_of(k)) / rated[area_of(k)] }
            };
            Demand {
                powers: state.powers.iter().enumerate().map(|(k, power)| power * factor(k)).collect(),
                source: 1.0,
            }
        };
        let ports = (0..circuit.topology.nodes.len())
            .filter(|node| state.network.live[*node] && !circuit.head().contains(node))
            .map(Port::to_ground)
            .collect();
        let options =
            SimulationOptions { step_minutes: 5, power_noise: 0.0, seed, ..SimulationOptions::default() };
        let fine = Simulation::record(state, ports, 12 * (hours.len() - 1), demand, &options)?;
        let (mut read, mut random) = (fine.clone(), Random::new(seed, "delayed", 0));
        read.coarsen(3, false)?;
        read.delay(DELAY);
        for meter in &mut read.noisy.meters {
            meter
                .kw
                .iter_mut()
                .chain(&mut meter.kvar)
                .for_each(|kva| *kva += NOISE * BASE_VA / 1e3 * random.normal());
            meter.entry.power_noise = Some(
                NOISE * BASE_VA
                    / 1e3
                    / mean(meter.kw.iter().zip(&meter.kvar).map(|(&p, &q)| abs(C::new(p, q)))),
            )
            .filter(|x| x.is_finite());
        }
        let (retrieval, sensitivities) =
            (read.retrieve_options(), solution.port_model(&read.noisy)?.sensitivities()?);
        let results = [
            ("linear", sensitivities.retrieve(&read.noisy, LinearRows::Both, &retrieval)?),
            ("with the model", solution.retrieve(&read.noisy, &retrieval)?),
        ];
        let pq: Vec<usize> = solution
            .pq_nodes()
            .iter()
            .filter_map(|&node| fine.ports.iter().position(|port| port.plus == node))
            .collect();
        // A result at five-minute steps, by straight lines between its own.
        let series = |angles: &crate::Angles, own: usize| -> Vec<[f64; 3]> {
            let (meters, steps) = read.matched(angles);
            let found = meters.iter().filter(|pair| pair.1 == own).flat_map(|pair| {
                steps
                    .iter()
                    .enumerate()
                    .filter_map(|(time, &t)| Some((3 * t, angles.get(time, pair.0)?.angle_deg?)))
            });
            let between = |pair: &[(usize, f64)]| {
                Some((pair[0], pair[1])).into_iter().flat_map(|((a, x), (b, y))| {
                    (a..b).map(move |t| [t as f64, x + (y - x) * (t - a) as f64 / (b - a) as f64, 0.0])
                })
            };
            found.collect::<Vec<_>>().windows(2).flat_map(between).collect()
        };
        for (name, angles) in &results {
            let pairs = pq
                .iter()
                .flat_map(|&own| series(angles, own).into_iter().map(move |point| (own, point)))
                .map(|(own, [t, x, _])| (x, fine.truth[own][t as usize][0]));
            self.add(
                "delayed",
                RTS,
                format!("{name}: relative error over all PQ buses"),
                relative_error(pairs),
                None,
            );
        }
        for own in PLOTTED.into_iter().filter_map(|k| pq.get(k - 1).copied()) {
            let figure = Figure::new(
                format!(
                    "Slow, late and noisy meters at bus {}",
                    circuit.topology.bus_of(fine.ports[own].plus).name
                ),
                "The first day.",
                ["time (hours)", "angle (°)"],
            );
            let add = |figure: Figure, (name, angles): &(&str, crate::Angles)| {
                figure.with(
                    *name,
                    Style::Line,
                    series(angles, own).into_iter().take(288).step_by(3).map(|[t, x, z]| [t / 12.0, x, z]),
                )
            };
            let truth = fine.truth[own]
                .iter()
                .take(288)
                .enumerate()
                .step_by(2)
                .map(|(t, angles)| [t as f64 / 12.0, angles[0], 0.0]);
            self.figures.push(results.iter().fold(figure, add).with("truth", Style::Dots, truth));
        }
        self.notes.push(format!("`delayed` takes {} days of the hourly load, interpolated to five minutes, with every generator following the total.", hours.len() / 24));
        Ok(())
    }
}
