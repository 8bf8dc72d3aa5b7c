//! Hosting capacity on a feeder. Each export is tried at the time step at which the meter that limits it is highest,
//! with the taps held.

use std::collections::BTreeMap;

use rayon::prelude::*;

use super::{
    Capacity, HostingOptions, MOST_ROUNDS, Setting, TOLERANCE, Watched, customer_named, first_to_reach,
    headrooms, settle,
};
use crate::answers::moment::{Carrier, Moment};
use crate::answers::replay::Replay;
use crate::answers::totals::Peak;
use crate::answers::{Answer, Figure};
use crate::api::Solution;
use crate::base::error::Undetermined;
use crate::base::error::{Error, Result};
use crate::base::linalg::{C, ZERO, abs};
use crate::estimation::RetrieveOptions;
use crate::exports::Readings;
use crate::grid::circuit::Port;
use crate::with_feeder::calibration::is_added_service;
use crate::with_feeder::wls::{InjectionGroup, WhatIf};

impl Solution {
    /// For each customer, the steady export at unity power factor that it alone could add before a meter passes the limit
    /// or a branch its rating, the least first. With [`HostingOptions::add`], what that does to each meter's voltage
    /// instead. The feeder is corrected first, as in [`Solution::retrieve`].
    ///
    /// # Errors
    /// As [`Solution::retrieve`], and [`Error::Input`] if no meter is near the limit, or no time within the hours.
    pub fn hosting(
        &self,
        readings: &Readings,
        options: &RetrieveOptions,
        wanted: &HostingOptions,
    ) -> Result<Answer> {
        wanted.check()?;
        self.replay(readings, options, |_| Ok(Vec::new()), |replay| answer(replay, wanted))
    }
}

/// A conductor whose rating the records give.
struct Rated<'a> {
    carrier: &'a Carrier,
    conductor: usize,
    /// Its currents, against its own voltage, when it carried the least kW and the most. An export adds to one of them.
    extremes: [C; 2],
}

impl Rated<'_> {
    /// The factor on a change of its current at which it reaches its rating: the root of `|I + factor change| = rating`.
    fn allows(&self, change: C) -> f64 {
        let root = |current: C| {
            let (along, spare) =
                ((current * change.conj()).re, self.carrier.rated_amps().powi(2) - current.norm_sqr());
            ((along * along + change.norm_sqr() * spare).sqrt() - along) / change.norm_sqr()
        };

        // A branch that is overloaded the other way is only relieved, and a change that is rounding counts for nothing.
        let is_relieved =
            |current: &C| abs(*current) > self.carrier.rated_amps() && (current * change.conj()).re < 0.0;
        self.extremes
            .iter()
            .filter(|own| !is_relieved(own))
            .map(|&own| root(own).max(0.0))
            .fold(f64::INFINITY, f64::min)
    }
}

fn rated_carriers<'a>(moment: &Moment<'a>) -> impl Iterator<Item = &'a Carrier> + use<'a> {
    let circuit = moment.circuit();
    moment
        .grid
        .carriers
        .iter()
        .filter(move |own| own.stated_amps.is_some() && !is_added_service(&circuit.branches[own.branch].name))
}

/// The current in each rated conductor for some voltages, against that conductor's own voltage at the moment.
fn rated_currents(moment: &Moment<'_>, voltages: &[C]) -> Vec<C> {
    let of_carrier = |carrier: &Carrier| {
        let turns = moment
            .nodes(carrier)
            .iter()
            .map(|&node| moment.voltage(node))
            .map(|own| if own == ZERO { C::ONE } else { own.conj() / abs(own) });
        moment
            .currents(carrier, carrier.phases, voltages)
            .into_iter()
            .zip(turns)
            .map(|(current, turn)| current * turn)
    };
    rated_carriers(moment).flat_map(of_carrier).collect()
}

fn meter_volts(moment: &Moment<'_>) -> Vec<f64> {
    moment.solver.problem().output_ports().map(|port| abs(port.across(&moment.solved.iterate.x))).collect()
}

/// Tries exports at one moment.
struct Trial<'a> {
    moment: &'a Moment<'a>,
    what_if: WhatIf<'a>,
    /// Each meter's port in the reduced network, with its voltage.
    meters: Vec<(Port, C)>,
}

impl<'a> Trial<'a> {
    fn new(moment: &'a Moment<'a>) -> Self {
        let what_if = moment.what_if();
        let meters = moment
            .solver
            .problem()
            .output_ports()
            .map(|port| (port, port.across(what_if.voltages)))
            .collect();
        Self { moment, what_if, meters }
    }

    /// The change of the voltages for an export that the customer's phases share, from the change so far if there is one.
    fn change(&self, customer: &InjectionGroup, kw: f64, so_far: Option<&[C]>) -> Vec<C> {
        let injections = &self.moment.solver.problem().injections[customer.injections.clone()];
        let drawn = injections.iter().map(|own| {
            let voltage = own.sense.across(self.what_if.voltages)
                + so_far.map_or(ZERO, |change| own.sense.across(change));
            (own.path, -1e3 * kw / injections.len() as f64 / voltage.conj())
        });
        self.what_if.change(drawn, so_far)
    }

    fn rise(&self, meter: usize, change: &[C]) -> f64 {
        let (port, voltage) = self.meters[meter];
        abs(voltage + port.across(change)) - abs(voltage)
    }

    /// Each meter's rise once the loads have answered an export; none if they do not settle.
    fn settled_rises(&self, customer: &InjectionGroup, kw: f64) -> Option<Vec<f64>> {
        let size = |change: &[C]| change.iter().map(|&own| abs(own)).sum::<f64>();
        let mut change = self.change(customer, kw, None);
        for _ in 0..MOST_ROUNDS {
            let before = size(&change);
            change = self.change(customer, kw, Some(&change));
            if (size(&change) - before).abs() < TOLERANCE * TOLERANCE * before {
                return Some((0..self.meters.len()).map(|meter| self.rise(meter, &change)).collect());
            }
        }
        None
    }

    /// The kW that the voltages allow with the meter that limits it, and the change of the voltages for each kW.
    fn by_voltage(
        &self,
        customer: &InjectionGroup,
        headrooms: &[(usize, f64)],
    ) -> (Option<(f64, usize)>, Vec<C>) {
        let first = self.change(customer, 1.0, None);
        let mut per_kw = first.clone();
        let found = settle(|kw| {
            let change = self.change(customer, kw, Some(&Vec::from_iter(per_kw.iter().map(|own| own * kw))));
            per_kw = change.iter().map(|own| own / kw).collect();
            first_to_reach(headrooms, |meter| self.rise(meter, &change))
        });
        (found, if found.is_some() { per_kw } else { first })
    }
}

/// What the time steps that count come to.
struct History {
    watched: Vec<Watched>,
    /// As [`Rated::extremes`].
    extremes: Vec<[C; 2]>,
}

fn history(replay: &mut Replay<'_>, wanted: &HostingOptions) -> Result<History> {
    let mut counts = wanted.counted_steps(replay.inputs.readings.timeline(), &mut replay.audit)?;
    counts.iter_mut().enumerate().for_each(|(t, counts)| *counts &= replay.is_whole(t));
    if !counts.contains(&true) {
        return Err(Error::input(
            "a part of the feeder is cut off at every time that counts, so the readings do not show what the whole can \
             host; `retrieve` names the open switch, which can be opened in the script",
        ));
    }

    let (names, direction) = (replay.problem().output_names(), wanted.direction());
    let (mut peaks, mut sums, mut steps) = (vec![Peak::default(); names.len()], vec![0.0; names.len()], 0.0);
    let mut extremes = Vec::<[C; 2]>::new();

    let question = |moment: &Moment<'_>| (meter_volts(moment), rated_currents(moment, &moment.voltages));
    replay.each_step(names.len() + 3 * replay.grid.carriers.len(), false, question, |_, answers| {
        for (t, (volts, currents)) in answers.iter().filter(|(t, _)| counts[*t]) {
            steps += 1.0;
            for ((peak, sum), &volts) in peaks.iter_mut().zip(&mut sums).zip(volts) {
                peak.offer(Figure { value: direction * volts, sigma: 0.0 }, *t, ());
                *sum += volts;
            }

            extremes.extend(currents[extremes.len()..].iter().map(|&own| [own; 2]));
            for ([least, most], &current) in extremes.iter_mut().zip(currents) {
                *least = if current.re < least.re { current } else { *least };
                *most = if current.re > most.re { current } else { *most };
            }
        }
        Ok(())
    })?;

    let watch = |((name, peak), sum): ((String, Peak), f64)| Watched {
        name,
        usual: sum / steps,
        extreme: peak.figure.times(direction),
        step: peak.step,
    };
    Ok(History { watched: names.into_iter().zip(peaks).zip(sums).map(watch).collect(), extremes })
}

fn customers<'a>(moment: &Moment<'a>) -> Vec<(usize, &'a InjectionGroup)> {
    moment.solver.problem().groups.iter().filter_map(|group| Some((group.meter?, group))).collect()
}

/// For each customer, the kW that a first round allows, and the meter that limits it.
fn first_rounds(moment: &Moment<'_>, headrooms: &[(usize, f64)]) -> Vec<Option<(f64, usize)>> {
    let trial = Trial::new(moment);
    let first_round = |&(_, customer): &(usize, &InjectionGroup)| {
        let change = trial.change(customer, 1.0, None);
        first_to_reach(headrooms, |meter| trial.rise(meter, &change))
    };
    customers(moment).par_iter().map(first_round).collect()
}

/// Of all customers, without the errors of the model. A phase that sags rises more for each kW, so each is tried when the
/// meter that limits it at step `t` is highest.
fn capacities(
    replay: &Replay<'_>,
    t: usize,
    history: &History,
    headrooms: &[(usize, f64)],
) -> Option<Vec<Capacity>> {
    let mut by_step = BTreeMap::<usize, Vec<usize>>::new();
    for (customer, limit) in
        replay.at_step(t, |moment| first_rounds(moment, headrooms))?.into_iter().enumerate()
    {
        by_step
            .entry(limit.and_then(|(_, meter)| history.watched[meter].step).unwrap_or(t))
            .or_default()
            .push(customer);
    }

    let at_step = |(&t, chosen): (&usize, &Vec<usize>)| {
        let found = replay.at_step(t, |moment| capacities_at(moment, chosen, history, headrooms))?;
        Some(Vec::from_iter(chosen.iter().copied().zip(found)))
    };
    let mut all =
        Vec::from_iter(by_step.par_iter().map(at_step).collect::<Option<Vec<_>>>()?.into_iter().flatten());
    all.sort_by_key(|(customer, _)| *customer);
    Some(all.into_iter().map(|(_, capacity)| capacity).collect())
}

/// Of some `chosen` customers at one moment.
fn capacities_at(
    moment: &Moment<'_>,
    chosen: &[usize],
    history: &History,
    headrooms: &[(usize, f64)],
) -> Vec<Capacity> {
    let (trial, inputs) = (Trial::new(moment), moment.solver.problem().inputs);
    let conductors = rated_carriers(moment)
        .flat_map(|carrier| (0..carrier.phases).map(move |conductor| (carrier, conductor)));
    let rated =
        Vec::from_iter(conductors.zip(&history.extremes).map(|((carrier, conductor), &extremes)| Rated {
            carrier,
            conductor,
            extremes,
        }));

    let capacity = |&(meter, customer): &(usize, &InjectionGroup)| {
        inputs.options.progress.beat();
        let (by_voltage, per_kw) = trial.by_voltage(customer, headrooms);
        let of_voltage = by_voltage.map(|(kw, limiting)| {
            let Watched { name, extreme, .. } = &history.watched[limiting];
            (Figure { value: kw, sigma: extreme.sigma / trial.rise(limiting, &per_kw) }, name.clone())
        });

        // A branch counts if the export passes through it, and not if it only shifts the loads' currents a little.
        let changes = rated_currents(moment, &moment.grid.at_all_nodes(&per_kw));
        let kilovolts = |own: &Rated<'_>| abs(moment.voltage(moment.nodes(own.carrier)[own.conductor])) / 1e3;
        let passed =
            rated.iter().zip(changes).filter(|(own, change)| abs(*change) * kilovolts(own) > PASSED_SHARE);
        let tightest =
            passed.map(|(own, change)| (own.allows(change), own, change)).min_by(|a, b| a.0.total_cmp(&b.0));
        let of_rating = tightest.filter(|own| own.0.is_finite()).map(|(kw, own, change)| {
            let amps = moment
                .current_errors(own.carrier, own.conductor)
                .sigma_of_size(moment.voltage(moment.nodes(own.carrier)[own.conductor]));
            (
                Figure { value: kw, sigma: amps / abs(change) },
                moment.circuit().branches[own.carrier.branch].name.to_string(),
            )
        });

        let least = of_voltage.into_iter().chain(of_rating).min_by(|a, b| a.0.value.total_cmp(&b.0.value));
        let (kw, limited_by) = least.unwrap_or((Figure::NONE, String::new()));
        let port = moment.solver.assumptions().placements.meters[meter].ports.first();
        Capacity {
            meter: inputs.meters()[meter].name.clone(),
            kw: kw.widened(moment.unexplained.share * kw.value),
            limited_by,
            by_voltage: by_voltage.map_or(f64::NAN, |own| own.0),
            bus: port.and_then(|port| Some(inputs.state.topology().nodes.get(port.plus)?.bus)),
        }
    };
    let all = customers(moment);
    chosen.par_iter().map(|&own| capacity(&all[own])).collect()
}

/// The least share of an export that a branch on its way carries, as one of three phases does through a delta.
const PASSED_SHARE: f64 = 0.1;

/// Gives the extremes their sigmas, as they are at one step. Gives the meters' volts there.
fn size_errors(replay: &Replay<'_>, t: usize, watched: &mut [Watched]) -> Option<Vec<f64>> {
    let question = |moment: &Moment<'_>| {
        let problem = moment.solver.problem();
        let ends =
            |port: Port| port.ends().map(|(unknown, sign)| (problem.reduced.nodes[unknown], C::from(sign)));
        Vec::from_iter(
            problem
                .output_ports()
                .zip(meter_volts(moment))
                .map(|(port, volts)| moment.magnitude(ends(port), volts)),
        )
    };
    let volts = replay.at_step(t, question)?;
    watched.iter_mut().zip(&volts).for_each(|(own, volts)| own.extreme.sigma = volts.sigma);
    Some(volts.iter().map(|own| own.value).collect())
}

fn answer(mut replay: Replay<'_>, wanted: &HostingOptions) -> Result<Answer> {
    replay.inputs.options.progress.report("finding the highest voltages");
    let mut history = history(&mut replay, wanted)?;
    let (inputs, direction) = (replay.inputs, wanted.direction());

    let held = match wanted.max_volts {
        Some(limit) => Vec::from_iter(
            headrooms(&history.watched, limit)?.into_iter().map(|(meter, _)| &history.watched[meter]),
        ),
        None => Vec::from_iter(&history.watched),
    };
    let level = |own: &Watched| direction * own.extreme.value / wanted.max_volts.unwrap_or(own.usual);
    let t = held
        .into_iter()
        .max_by(|a, b| level(a).total_cmp(&level(b)))
        .and_then(|own| own.step)
        .ok_or(Undetermined::NoStepSolved)?;
    let volts = size_errors(&replay, t, &mut history.watched).ok_or(Undetermined::NoStepSolved)?;
    let of_volts = replay.model_errors(&[t], |moment| {
        meter_volts(moment).into_iter().map(|value| Figure { value, sigma: 0.0 }).collect()
    });

    inputs.options.progress.report("trying the exports");
    let mut rows = Vec::new();
    if let (Some(limit), None) = (wanted.max_volts, &wanted.add) {
        let headrooms = headrooms(&history.watched, limit)?;
        rows = capacities(&replay, t, &history, &headrooms).ok_or(Undetermined::NoStepSolved)?;

        // On each other feeder the first round will do, with the headrooms that its own voltages leave.
        let errors = replay.model_errors(&[t], |moment| {
            let own = meter_volts(moment);
            let left = Vec::from_iter(
                headrooms.iter().map(|&(meter, headroom)| (meter, headroom + volts[meter] - own[meter])),
            );
            let figure = |found: Option<(f64, usize)>| Figure {
                value: found.map_or(f64::NAN, |own| own.0),
                sigma: 0.0,
            };
            first_rounds(moment, &left).into_iter().map(figure).collect()
        });
        for (row, error) in rows.iter_mut().zip(errors).filter(|(row, _)| row.kw.value == row.by_voltage) {
            row.kw = row.kw.widened(error.share() * row.kw.value);
        }
    }
    history.watched.iter_mut().zip(of_volts).for_each(|(own, error)| own.extreme = error.widen(own.extreme));

    let setting = Setting {
        options: wanted,
        timeline: inputs.readings.timeline(),
        watched: &history.watched,
        feeder: Some(inputs.state),
        audit: replay.audit.clone(),
        findings: replay.findings(),
    };
    let Some(proposed @ (name, kw)) = &wanted.add else {
        return setting.capacities(wanted.max_volts.unwrap_or(f64::NAN), rows);
    };

    let names =
        replay.problem().groups.iter().filter_map(|group| Some(inputs.meters()[group.meter?].name.as_str()));
    let names = Vec::from_iter(names);
    let customer = customer_named(name, names.iter().copied())?;
    let t =
        history.watched.iter().find(|own| own.name == names[customer]).and_then(|own| own.step).unwrap_or(t);
    let question = |moment: &Moment<'_>| {
        let rises = Trial::new(moment)
            .settled_rises(customers(moment)[customer].1, -kw)
            .unwrap_or_else(|| vec![f64::NAN; volts.len()]);
        Vec::from_iter(
            rises
                .into_iter()
                .map(|value| Figure { value, sigma: (moment.unexplained.share + TOLERANCE) * value.abs() }),
        )
    };
    let mut changes = replay.at_step(t, question).ok_or(Undetermined::NoStepSolved)?;
    if changes.iter().any(|own| own.value.is_nan()) {
        return Err(Error::from(Undetermined::VoltageCollapse { meter: name.to_string(), kw: *kw }));
    }
    changes
        .iter_mut()
        .zip(replay.model_errors(&[t], question))
        .for_each(|(own, error)| *own = error.widen(*own));

    let buses = Vec::from_iter(
        replay
            .problem()
            .output_nodes()
            .into_iter()
            .map(|node| Some(inputs.state.topology().nodes[node?].bus)),
    );
    setting.effects(proposed, &changes, &buses)
}
