//! Meters simulated by nonlinear power flows, with their true angles.

use std::ops::Range;
use std::sync::Arc;

use rayon::prelude::*;
use serde::Serialize;
use serde::ser::SerializeStruct;

use super::SimulationOptions;
use super::demand::demands;
use super::departures::{Faults, true_feeder};
use super::observer::{Observation, Observer};
use super::services::{Customer, true_services};
use super::switching::{switched, switched_elements, switched_steps};
use crate::api::Solution;
use crate::base::error::{Error, Result};
use crate::base::frame::Frame;
use crate::base::linalg::{C, abs};
use crate::base::random::Random;
use crate::estimation::RetrieveOptions;
use crate::exports::{Meter, Phase, Readings, TapLog, TapSeries};
use crate::grid::circuit::{GROUND, Port};
use crate::grid::flow::{Demand, SeriesSolver, Solver, State};
use crate::readings::faults::ModelFault;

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
    /// The head's meters with the exact powers that it supplies. The readings have those only where some load has no meter.
    pub(super) supply: Vec<Meter>,
    /// For each meter: its port, and its angle and shift in degrees at each step.
    pub(super) ports: Vec<Port>,
    pub(super) truth: Vec<Vec<[f64; 2]>>,
    /// For each regulator, its tap at each step.
    pub(super) taps: Vec<TapSeries>,
    pub(super) head: String,
    pub(super) options: SimulationOptions,
    faults: Faults,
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

/// One step after another, since each starts from the taps of the last. Gives the log of those too.
fn solve_with_controls(
    state: &State,
    steps: usize,
    minutes: f64,
    demand: impl Fn(usize) -> Demand,
    observer: &Observer<'_>,
) -> Result<(Vec<Vec<Observation>>, Vec<TapSeries>)> {
    let mut solver = Solver::resume(state.clone())?;
    // The first step is at midnight.
    let moment = &mut solver.state.network.control_state.moment;
    moment.step = 60.0 * minutes;
    moment.seconds = -moment.step;

    let mut taps: Vec<TapSeries> =
        state.taps().into_iter().map(|(regulator, _)| TapSeries { regulator, steps: Vec::new() }).collect();

    let mut rows = Vec::with_capacity(steps);
    for mut demand in (0..steps).map(demand) {
        solver.step_with(&mut demand, &state.powers, TOLERANCE)?;
        for (log, steps) in taps.iter_mut().zip(solver.state.logged_taps()) {
            log.steps.push(steps);
        }
        rows.push(observer.observe(&demand, &solver.state.voltages));
    }
    Ok((rows, taps))
}

pub(super) fn add_power_noise(meter: &mut Meter, spread: f64, random: &mut Random) {
    for (kw, kvar) in meter.kw.iter_mut().zip(&mut meter.kvar) {
        C { re: *kw, im: *kvar } = C::new(*kw, *kvar) + random.complex() * spread * abs(C::new(*kw, *kvar));
    }
}

impl Simulation {
    /// Simulates the meters. Loads follow the script's shapes, or else a daily curve, times seeded noise that
    /// lasts about an hour; the source wanders by 0.5 %. A load whose model jumps at a voltage limit follows
    /// that model through the limit. The options may make the true feeder depart from this one.
    ///
    /// # Errors
    /// [`Error::Input`] for an option out of range or a feeder with no load, and [`Error::NotConverged`] if a
    /// step has no solution.
    pub fn new(solution: &Solution, options: &SimulationOptions) -> Result<Self> {
        options.check()?;
        let mut state = solution.state.clone();
        state.network.circuit = Arc::new(state.circuit().without_jumps());
        let state = &state;

        let steps = ((options.days * 1440.0 / f64::from(options.step_minutes)).round() as usize).max(1);
        let ports = metered_ports(state);
        if ports.is_empty() {
            return Err(Error::input(
                "the feeder has no load or generator that a source reaches, so there is no meter to simulate",
            ));
        }
        if options.unbalance > 0.0 && state.circuit().head().len() != 3 {
            return Err(Error::input(
                "`unbalance` needs a source with three phases, and this feeder has none",
            ));
        }

        // Meters keep the names of their recorded ports.
        let mut true_ports = ports.clone();
        let (departed, mut faults) = true_feeder(state, &mut true_ports, options)?.unzip();
        let customer = |(recorded, port)| Customer {
            id: state.topology().port_name(recorded),
            phase: Phase::Whole,
            recorded,
            port,
        };
        let mut customers = Vec::from_iter(ports.into_iter().zip(true_ports).map(customer));

        let departed = departed.as_ref().unwrap_or(state);
        let (served, misplaced) = true_services(departed, &mut customers, options)?.unzip();
        let truth = served.as_ref().unwrap_or(departed);
        faults.get_or_insert_default().extend(misplaced.into_iter().flatten());
        if customers.len().max(truth.powers.len()) * steps * options.flows() > MAX_READINGS {
            return Err(Error::input(format!(
                "{} meters by {} steps cannot be simulated: the limit is {MAX_READINGS} readings",
                customers.len(),
                steps * options.flows()
            )));
        }

        let mut simulation = Self::record_with_switching(truth, &customers, steps, options)?;
        simulation.faults.splice(0..0, faults.unwrap_or_default());
        simulation.name_meters(state, customers);
        simulation.add_meter_errors();
        Ok(simulation)
    }

    /// The exact readings of so many time steps, each on the feeder as it then is.
    fn record_with_switching(
        state: &State,
        customers: &[Customer],
        steps: usize,
        options: &SimulationOptions,
    ) -> Result<Self> {
        let (ports, flows) = (Vec::from_iter(customers.iter().map(|own| own.port)), options.flows());
        let (demand, switched) = (demands(state, steps * flows, options)?, switched(state, options)?);
        let record = |state: &State, steps: Range<usize>| {
            Self::record(
                state,
                ports.clone(),
                steps.len() * flows,
                |t| demand(steps.start * flows + t),
                options,
            )
        };

        let during = switched_steps(steps, options);
        let mut whole = match &switched {
            Some(switched) if !during.is_empty() => {
                let mut whole = record(switched, during.clone())?;
                if during.start > 0 {
                    whole = record(state, 0..during.start)?.followed_by(whole)?;
                }
                if during.end < steps {
                    whole = whole.followed_by(record(state, during.end..steps)?)?;
                }
                whole.faults = switched_elements(options);
                whole
            }
            _ => record(state, 0..steps)?,
        };
        if flows > 1 {
            whole = whole.into_intervals(flows)?;
        }
        Ok(whole)
    }

    fn followed_by(mut self, later: Self) -> Result<Self> {
        self.clean.timeline =
            times(self.clean.steps() + later.clean.steps(), self.options.step_minutes)?.timeline;
        let meters = self.clean.meters.iter_mut().chain(&mut self.supply);
        for (meter, later) in meters.zip(later.clean.meters.into_iter().chain(later.supply)) {
            let series = meter.series_mut().into_iter().zip([later.volts, later.kw, later.kvar]);
            series.for_each(|(own, later)| own.extend(later));
        }
        self.truth.iter_mut().zip(later.truth).for_each(|(own, later)| own.extend(later));
        self.taps.iter_mut().zip(later.taps).for_each(|(own, later)| own.steps.extend(later.steps));
        Ok(self)
    }

    /// As the records have them. A house that the script lacks is mapped to the primary.
    fn name_meters(&mut self, recorded: &State, customers: Vec<Customer>) {
        for ((meter, port), customer) in self.clean.meters.iter_mut().zip(&mut self.ports).zip(customers) {
            if port.plus >= recorded.voltages.len() {
                (meter.entry.at, *port) =
                    (recorded.topology().port_name(customer.recorded), customer.recorded);
            }
            meter.name = customer.id.clone() + &customer.phase.suffix();
            (meter.id, meter.phase) = (customer.id, customer.phase);
        }
    }

    /// The exact readings on these ports and at the head.
    pub(super) fn record(
        state: &State,
        ports: Vec<Port>,
        steps: usize,
        demand: impl Fn(usize) -> Demand + Sync,
        options: &SimulationOptions,
    ) -> Result<Self> {
        let (circuit, loaded) = (state.circuit(), ports.len());
        let observer = Observer::new(state, ports)?;
        let has_battery = circuit.initial_state.resources.iter().any(|resource| resource.battery().is_some());
        let (rows, taps) = if options.controls && (circuit.has_controls() || has_battery) {
            solve_with_controls(state, steps, options.flow_minutes(), demand, &observer)?
        } else {
            let solver = SeriesSolver::new(state, observer.nodes())?;
            let observe =
                |demand: &Demand, solution: Vec<C>| observer.observe(demand, &solver.at_all_nodes(&solution));
            (solver.run(steps, TOLERANCE, demand, observe)?, Vec::new())
        };

        let meter_and_truth = |(k, &port): (usize, &Port)| {
            let series = |part: fn(&Observation) -> f64| rows.iter().map(|row| part(&row[k])).collect();
            let name = circuit.topology.port_name(port);
            let mut meter =
                Meter { id: name.clone(), name, volts: series(|own| own.volts), ..Meter::default() };
            (meter.kw, meter.kvar) = (series(|own| own.kva.re), series(|own| own.kva.im));
            (meter, rows.iter().map(|row| [row[k].angle_deg, row[k].shift_deg]).collect())
        };
        let (mut meters, truth): (Vec<Meter>, _) =
            observer.ports.par_iter().enumerate().map(meter_and_truth).unzip();

        let supply = if observer.supply.is_some() { meters[loaded..].to_vec() } else { Vec::new() };
        meters[loaded..].iter_mut().for_each(|head| (head.kw, head.kvar) = Default::default());

        Ok(Self {
            clean: Readings { meters, ..times(steps, options.step_minutes)? },
            noisy: Readings::default(),
            supply,
            ports: observer.ports,
            truth,
            taps,
            head: circuit.topology.bus_of(circuit.head()[0]).name.to_string(),
            options: options.clone(),
            faults: Faults::new(),
        })
    }

    /// Noise, lasting errors, and meters and channels that are missing.
    pub(super) fn add_meter_errors(&mut self) {
        self.add_noise();
        self.add_biases();
        self.keep_share(self.options.metered);
        self.limit_channels();
    }

    pub(super) fn add_noise(&mut self) {
        let (options, retrieval) =
            (&self.options, RetrieveOptions { head: Some(self.head.clone()), ..RetrieveOptions::default() });
        self.noisy = self.clean.clone();
        self.noisy.meters.par_iter_mut().enumerate().for_each(|(k, meter)| {
            let (mut random, head) = (Random::new(options.seed, "noise", k), retrieval.is_head(meter));
            meter.volts.iter_mut().for_each(|volts| {
                *volts *=
                    1.0 + random.normal() * if head { options.head_noise } else { options.voltage_noise }
            });
            add_power_noise(meter, options.power_noise, &mut random);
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

    /// The readings and the clean ones as the tables of a meter export. Where meters read two legs, those have a `phase`.
    pub fn exports(&self) -> [Frame; 2] {
        [&self.noisy, &self.clean].map(Readings::as_exported)
    }

    /// The true angles, time by time. A meter has none while it has no supply.
    pub fn truth(&self) -> impl Iterator<Item = TrueAngle<'_>> {
        let all = self.clean.times().iter().enumerate().flat_map(move |(t, time)| {
            self.clean.meters().zip(&self.truth).map(move |(meter, own)| TrueAngle {
                time,
                meter,
                angle_deg: own[t][0],
                shift_deg: own[t][1],
            })
        });
        all.filter(|own| !own.angle_deg.is_nan())
    }

    /// Each regulator's tap at each step; empty unless the controls moved.
    pub fn taps(&self) -> &[TapSeries] {
        &self.taps
    }

    /// Each meter that is not named after its port, with the port that the records give it. Those are the houses of
    /// [`SimulationOptions::services`]. [`Self::readings`] know this already; a file of them needs it as a map.
    pub fn map(&self) -> impl Iterator<Item = (&str, &str)> {
        let whole = self.noisy.meters.chunk_by(|a, b| a.id == b.id).map(|parts| &parts[0]);
        let mapped = whole.filter(|meter| !meter.entry.at.is_empty());
        mapped.map(|meter| (meter.id.as_str(), meter.entry.at.as_str()))
    }

    /// Each element or meter whose phase, tap, switch or transformer is not as recorded.
    pub fn faults(&self) -> impl ExactSizeIterator<Item = (ModelFault, &str)> {
        self.faults.iter().map(|(kind, name)| (*kind, name.as_str()))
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
            head: (!self.options.no_head).then(|| self.head.clone()),
            taps: TapLog {
                series: self.taps.iter().map(log).collect(),
                epoch: timeline.epoch,
                skipped_rows: 0,
            },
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
