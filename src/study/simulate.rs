//! Meters simulated by nonlinear power flows, with their true angles.

use rayon::prelude::*;
use rustc_hash::FxHashMap;
use serde::Serialize;
use serde::ser::SerializeStruct;

use super::SimulationOptions;
use super::random::Random;
use crate::circuit::{GROUND, Port};
use crate::error::{Error, Result};
use crate::flow::{Demand, SeriesSolver, Solver, State};
use crate::linalg::{C, ZERO, abs, wrapped};
use crate::meters::{Meter, Readings, TapLog, TapSeries};
use crate::network::{NoLoad, Reduced};
use crate::{RetrieveOptions, Solution};

/// Meters times steps, which is about 3 GB.
const MAX_READINGS: usize = 20_000_000;
const TOLERANCE: f64 = 1e-11;

/// 2026-03-02T00:00, a Monday.
const START: i64 = 1_772_409_600;

/// One meter's truth at one time.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct TrueAngle<'a> {
    /// As in the readings.
    pub time: &'a str,
    /// As in the readings.
    pub meter: &'a str,
    /// As [`Estimate::angle_deg`](crate::Estimate::angle_deg).
    pub angle_deg: f64,
    /// As [`Estimate::shift_deg`](crate::Estimate::shift_deg).
    pub shift_deg: f64,
}

/// A meter on every port of every load and generator, and on each phase of the head.
#[derive(Clone, Debug)]
pub struct Simulation {
    pub(super) clean: Readings,
    pub(super) noisy: Readings,
    /// For each meter: its port, and its angle and shift in degrees at each step.
    pub(super) ports: Vec<Port>,
    pub(super) truth: Vec<Vec<[f64; 2]>>,
    /// For each regulator, its tap at each step.
    pub(super) taps: Vec<TapSeries>,
    pub(super) head: String,
    pub(super) options: SimulationOptions,
}

/// The power of each device's ports at each step, and the source's magnitude.
fn demands(
    state: &State,
    steps: usize,
    options: &SimulationOptions,
) -> Result<impl Fn(usize) -> Demand + Sync> {
    let (circuit, pace) = (state.circuit(), f64::from(options.step_minutes) / 15.0);
    let usual = if circuit.held.is_empty() { 0.3 } else { 0.05 };
    let (spread, reactive) =
        (options.load_spread.unwrap_or(usual), options.reactive_spread.unwrap_or(usual / 2.0));
    let hours = || (0..steps).map(|t| t as f64 * pace / 4.0);
    let bump = |hour: f64, at: f64, width: f64| (-(hour % 24.0 - at).powi(2) / width).exp();
    let daily: Vec<f64> = hours()
        .map(|hour| options.load_scale * (0.7 + 0.2 * bump(hour, 8.0, 4.0) + 0.45 * bump(hour, 19.0, 8.0)))
        .collect();
    let series = circuit.devices.par_iter().zip(&state.powers).enumerate().map(|(index, (device, rated))| {
        // On a transmission case the generators follow the load, or the slack would carry all of its changes.
        let plain = |&level: &f64| {
            if device.generates && circuit.held.is_empty() { (0.8, 0.8) } else { (level, level) }
        };
        let levels = device
            .shape
            .as_ref()
            .map_or_else(|| Ok(daily.iter().map(plain).collect()), |shape| shape.factors(hours()))?;
        let mut random = Random::new(options.seed, "load", index);
        let (sizes, turns) =
            (random.wander(steps, 0.7f64.powf(pace)), random.wander(steps, 0.7f64.powf(pace)));
        let at = |((&(p, q), size), turn): ((&(f64, f64), f64), f64)| {
            C::new(rated.re * p, rated.im * q + rated.re * p * reactive * turn)
                * (spread * size - spread * spread / 2.0).exp()
        };
        Ok(levels.iter().zip(sizes).zip(turns).map(at).collect())
    });
    let series: Vec<Vec<C>> = series.collect::<Result<_>>()?;
    let source = Random::new(options.seed, "source", 0).wander(steps, 0.95f64.powf(pace));
    Ok(move |t: usize| Demand {
        powers: series.iter().map(|own| own[t]).collect(),
        source: 1.0 + 0.005 * source[t],
    })
}

/// The ports of all live devices, each once.
fn metered_ports(state: &State) -> Vec<Port> {
    let all = state
        .circuit()
        .devices
        .iter()
        .flat_map(|device| &device.ports)
        .filter(|port| port.ends().all(|(node, _)| state.network.live[node]));
    let mut seen = rustc_hash::FxHashSet::default();
    all.filter(|port| seen.insert(port.unsigned()))
        .map(|port| if port.plus == GROUND { port.unsigned() } else { *port })
        .collect()
}

pub(super) fn times(steps: usize, step_minutes: u32) -> Result<Readings> {
    let stamp = |t: usize| {
        jiff::Timestamp::from_second(START + 60 * i64::from(step_minutes) * t as i64).unwrap_or_default()
    };
    Readings::new((0..steps).map(|t| stamp(t).strftime("%FT%T")))
}

impl Simulation {
    /// Simulates the meters. Loads follow the script's shapes, or else a daily curve, times seeded noise that
    /// lasts about an hour; the source wanders by 0.5 %.
    ///
    /// # Errors
    /// [`Error::Input`] for an option out of range or a feeder with no load, and [`Error::NotConverged`] if a
    /// step has no solution.
    pub fn new(solution: &Solution, options: &SimulationOptions) -> Result<Self> {
        options.check()?;
        let (state, steps) = (
            &solution.state,
            ((options.days * 1440.0 / f64::from(options.step_minutes)).round() as usize).max(1),
        );
        let ports = metered_ports(state);
        if ports.is_empty() || ports.len().max(state.powers.len()) * steps > MAX_READINGS {
            return Err(Error::input(format!(
                "{} meters by {steps} steps cannot be simulated: it takes 1 to {MAX_READINGS} readings",
                ports.len()
            )));
        }
        let mut simulation = Self::record(state, ports, steps, demands(state, steps, options)?, options)?;
        simulation.add_noise();
        Ok(simulation)
    }

    /// The exact readings on these ports and at the head.
    pub(super) fn record(
        state: &State,
        mut ports: Vec<Port>,
        steps: usize,
        demand: impl Fn(usize) -> Demand + Sync,
        options: &SimulationOptions,
    ) -> Result<Self> {
        let (circuit, loaded) = (state.circuit(), ports.len());
        let column: FxHashMap<Port, usize> =
            ports.iter().enumerate().map(|(k, port)| (port.unsigned(), k)).collect();
        let feeds: Vec<Vec<Option<usize>>> = circuit
            .devices
            .iter()
            .map(|d| d.ports.iter().map(|port| column.get(&port.unsigned()).copied()).collect())
            .collect();
        ports.extend(
            circuit.head().into_iter().map(Port::to_ground).filter(|port| !column.contains_key(port)),
        );
        let wanted = || ports.iter().flat_map(|port| [port.plus, port.minus]);
        let reduced = Reduced::new(&state.network, wanted());
        let idle = NoLoad::new(&state.network, &reduced)?;
        let idle_across = |port: Port| reduced.port(port).across(&idle.voltages);
        let origins: Vec<f64> = ports.iter().map(|&port| idle_across(port).arg()).collect();
        let observe = |demand: &Demand, u: &[C]| {
            let mut powers = vec![ZERO; ports.len()];
            for ((device, &power), feeds) in circuit.devices.iter().zip(&demand.powers).zip(&feeds) {
                let fed = feeds.iter().enumerate().filter_map(|(k, feed)| Some((k, (*feed)?)));
                fed.for_each(|(k, feed)| {
                    powers[feed] += device.ports[k].across(u) * device.current(k, power, u).conj() / 1e3
                });
            }
            let head = idle.head_ratio(|(node, _)| u[node]).arg();
            let row = |((port, power), origin): ((&Port, C), &f64)| {
                let angle = port.across(u).arg();
                [
                    abs(port.across(u)),
                    power.re,
                    power.im,
                    angle.to_degrees(),
                    wrapped((angle - origin - head).to_degrees()),
                ]
            };
            ports.iter().zip(powers).zip(&origins).map(row).collect::<Vec<_>>()
        };
        let mut taps: Vec<TapSeries> = Vec::new();
        let rows = if options.controls && !circuit.controls.is_empty() {
            let mut solver = Solver::resume(state.clone())?;
            taps = state
                .taps()
                .into_iter()
                .map(|(regulator, _)| TapSeries { regulator, steps: Vec::new() })
                .collect();
            let step = |t: usize| {
                let mut demand = demand(t);
                solver.apply(&mut demand, true, TOLERANCE)?;
                taps.iter_mut()
                    .zip(solver.state.taps())
                    .for_each(|(log, (_, steps))| log.steps.push((steps * 1e6).round() / 1e6 + 0.0));
                Ok(observe(&demand, &solver.state.voltages))
            };
            (0..steps).map(step).collect::<Result<Vec<_>>>()?
        } else {
            SeriesSolver::new(state, wanted())?.run(steps, TOLERANCE, demand, observe)?
        };
        let one = |(k, &port): (usize, &Port)| {
            let (name, part) = (circuit.topology.port_name(port), |part: usize| {
                rows.iter().map(|row| row[k][part]).filter(|_| part == 0 || k < loaded).collect()
            });
            let meter = Meter {
                id: name.clone(),
                name,
                volts: part(0),
                kw: part(1),
                kvar: part(2),
                ..Meter::default()
            };
            (meter, rows.iter().map(|row| [row[k][3], row[k][4]]).collect())
        };
        let (meters, truth) = ports.par_iter().enumerate().map(one).unzip();
        let (clean, head) = (
            Readings { meters, ..times(steps, options.step_minutes)? },
            circuit.topology.bus_of(circuit.head()[0]).name.to_string(),
        );
        Ok(Self { noisy: Readings::default(), clean, ports, truth, taps, head, options: options.clone() })
    }

    pub(super) fn add_noise(&mut self) {
        let (options, retrieval) = (&self.options, self.retrieve_options());
        self.noisy = self.clean.clone();
        self.noisy.meters.par_iter_mut().enumerate().for_each(|(k, meter)| {
            let (mut random, head) = (Random::new(options.seed, "noise", k), retrieval.is_head(meter));
            meter.volts.iter_mut().for_each(|volts| {
                *volts *=
                    1.0 + random.normal() * if head { options.head_noise } else { options.voltage_noise }
            });
            for (kw, kvar) in meter.kw.iter_mut().zip(&mut meter.kvar) {
                C { re: *kw, im: *kvar } =
                    C::new(*kw, *kvar) + random.complex() * options.power_noise * abs(C::new(*kw, *kvar));
            }
        });
    }

    /// The readings, with noise.
    pub fn readings(&self) -> &Readings {
        &self.noisy
    }

    /// The same without noise.
    pub fn clean_readings(&self) -> &Readings {
        &self.clean
    }

    /// The true angles, time by time.
    pub fn truth(&self) -> impl Iterator<Item = TrueAngle<'_>> {
        self.clean.times().iter().enumerate().flat_map(move |(t, time)| {
            self.clean.meters().zip(&self.truth).map(move |(meter, own)| TrueAngle {
                time,
                meter,
                angle_deg: own[t][0],
                shift_deg: own[t][1],
            })
        })
    }

    /// Each regulator's tap at each step; empty unless the controls moved.
    pub fn taps(&self) -> &[TapSeries] {
        &self.taps
    }

    /// The head, the noises and the tap log that go with the readings.
    pub fn retrieve_options(&self) -> RetrieveOptions {
        let (timeline, stated) = (&self.clean.timeline, |noise: f64| noise.max(1e-6));
        let log = |TapSeries { regulator: name, steps }: &TapSeries| {
            (name.clone(), timeline.seconds.iter().copied().zip(steps.iter().copied()).collect())
        };
        RetrieveOptions {
            voltage_noise: stated(self.options.voltage_noise),
            head_noise: stated(self.options.head_noise),
            power_noise: stated(self.options.power_noise),
            head: Some(self.head.clone()),
            taps: TapLog { series: self.taps.iter().map(log).collect(), epoch: timeline.epoch },
            ..RetrieveOptions::default()
        }
    }
}

impl Serialize for Simulation {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut fields = serializer.serialize_struct("Simulation", 4)?;
        fields.serialize_field("readings", &self.noisy)?;
        fields.serialize_field("clean_readings", &self.clean)?;
        fields.serialize_field("truth", &self.truth().collect::<Vec<_>>())?;
        fields.serialize_field("taps", &self.taps)?;
        fields.end()
    }
}
