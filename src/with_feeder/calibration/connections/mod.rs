//! Customers who are on another service transformer than recorded.
//!
//! A customer's voltage falls when the others on its transformer draw power, and theirs fall when it does. One customer
//! at a time is moved to the transformer where that fits best, if the move passes the [gate](crate::readings::faults::gate).

mod services;
mod signals;
mod spans;

use std::fmt::Write;

use rayon::prelude::*;
pub(crate) use services::PRIMARY_VOLTS;
use services::Services;
use signals::{Signals, mean_series};

use super::model::solve;
use super::script::{quoted, terminal};
use super::services::{Extended, add_span, is_added};
use crate::base::error::{Remedy, Result};
use crate::base::linalg::median;
use crate::exports::Cause;
use crate::readings::faults::gate::{PROOF, Weight, chance};
use crate::readings::faults::{ModelFault, ModelFinding, Wording};
use crate::with_feeder::placement::Placements;
use crate::with_feeder::wls::Inputs;

/// The logarithm of the odds against one move before any reading: three records in a hundred are wrong, each in one of
/// some thirty ways.
const PRIOR: f64 = 7.0;

/// Two customers of one transformer may stray this many times as far apart as is usual.
const MOST_APART: f64 = 2.0;

/// A bound on the work. In each round a transformer gains or loses one customer at the most.
const MOST_ROUNDS: usize = 16;

const CONNECTION: Wording = Wording {
    kind: ModelFault::Connection,
    cause: Cause::Connection,
    warning: "customers who are on another transformer than recorded; the angles are those of the right one",
    help: "correct the records",
    remedy: Some(Remedy::Calibrate),
};

const SHARED: Wording = Wording {
    kind: ModelFault::Unsure,
    cause: Cause::Connection,
    warning: "customers who share one transformer, though the records give each its own; the readings do not say which",
    help: "look at both transformers",
    remedy: Some(Remedy::Calibrate),
};

const ELSEWHERE: Wording = Wording {
    kind: ModelFault::Unsure,
    cause: Cause::Connection,
    warning: "customers who are on another phase than their recorded transformer; the angles are those of the nearest \
              transformer on that phase that has no other meter",
    help: "look for the transformer that feeds them",
    remedy: Some(Remedy::Calibrate),
};

/// What else fits as well as a move.
#[derive(Clone, Copy)]
enum Rival {
    /// The lone customer there may be the one to move.
    Customer(usize),
    /// Another transformer that has no meter.
    Transformer,
}

#[derive(Clone, Copy)]
struct Move {
    customer: usize,
    to: usize,
    weight: Weight,
    rival: Option<Rival>,
}

struct Grouping<'a> {
    inputs: Inputs<'a>,
    services: &'a Services<'a>,
    signals: Signals,
    /// The customers of each transformer, and the transformer of each customer.
    groups: Vec<Vec<usize>>,
    places: Vec<usize>,
    /// How far [apart](Signals::apart) those are whom the records put together, or else their stated noise.
    usually_apart: f64,
}

impl Grouping<'_> {
    fn without(&self, customer: usize) -> Vec<usize> {
        self.groups[self.places[customer]].iter().copied().filter(|&own| own != customer).collect()
    }

    fn with(&self, customer: usize, transformer: usize) -> Vec<usize> {
        [&self.groups[transformer][..], &[customer]].concat()
    }

    /// What it gains if a transformer has these customers in place of its own.
    fn gain(&self, transformer: usize, customers: &[usize]) -> f64 {
        self.signals.fit(transformer, customers).gain
            - self.signals.fit(transformer, &self.groups[transformer]).gain
    }

    /// The best move of one customer, if it is proven both against the records and against a transformer of its own.
    fn best_move(&self, customer: usize) -> Option<Move> {
        let (from, left) = (self.places[customer], self.without(customer));

        // One who is proven where it is need not be tried elsewhere.
        let of_leaving = self.gain(from, &left);
        if of_leaving < -2.0 * (PRIOR + PROOF) {
            return None;
        }
        let nearest = self.services.nearest(self.services.customers[customer].recorded);
        let others =
            nearest.into_iter().filter(|&to| to != from && self.services.nodes_at(customer, to).is_some());
        let (of_joining, to) = others
            .map(|to| (self.gain(to, &self.with(customer, to)), to))
            .max_by(|a, b| a.0.total_cmp(&b.0))?;

        // It may only seem to belong there because one of those belongs here.
        let of_coming =
            |&other: &usize| self.gain(to, &self.without(other)) + self.gain(from, &self.with(other, from));
        let are_lone = left.is_empty() && self.groups[to].len() == 1;
        if of_joining <= 0.0
            || (!are_lone && self.groups[to].iter().map(of_coming).any(|gain| gain > of_leaving + of_joining))
        {
            return None;
        }

        // What the patterns leave of the primary may follow anyone's load, but it cannot make two voltages one.
        let apart = self.groups[to].iter().map(|&other| self.signals.apart([customer, other]));
        if apart.fold(f64::NAN, f64::min) > MOST_APART * self.usually_apart {
            return None;
        }

        let joining = self.signals.change(to, &self.groups[to], &self.with(customer, to));
        let leaving = self.signals.change(from, &self.groups[from], &left);
        let [gains, expected] =
            [0, 1].map(|k| Vec::from_iter(joining[k].iter().zip(&leaving[k]).map(|(a, b)| a + b)));
        let whole = Weight::beside(&gains, &expected);
        let log_odds = whole.log_odds.min(Weight::beside(&joining[0], &joining[1]).log_odds) - PRIOR;
        (log_odds >= PROOF).then(|| {
            self.with_rival(Move { customer, to, weight: Weight { log_odds, ..whole }, rival: None })
        })
    }

    /// The move of one who is proven not to be with the others of its transformer, nor on their phase, to a transformer
    /// that has no meter. No neighbour's voltage can speak for that one, so only its phase does.
    fn move_to_own(&self, customer: usize) -> Option<Move> {
        let (from, left) = (self.places[customer], self.without(customer));
        if left.is_empty() || self.gain(from, &left) < 2.0 * (PRIOR + PROOF) {
            return None;
        }
        let [gains, expected] = self.signals.change(from, &self.groups[from], &left);
        let of_leaving = Weight::beside(&gains, &expected);

        let is_free = |&to: &usize| {
            self.groups[to].is_empty()
                && !self.services.are_on_one_phase([from, to])
                && self.services.nodes_at(customer, to).is_some()
        };
        let (nearest, as_recorded) = (self.services.nearest(from), self.off_phase(from, [customer; 2]));
        let fitting = Vec::from_iter(nearest.into_iter().filter(is_free).filter_map(|to| {
            let weight = Weight::of_costs(&as_recorded, &self.off_phase(to, [customer; 2]));
            (weight.log_odds.min(of_leaving.log_odds) - PRIOR >= PROOF).then_some((to, weight))
        }));

        let &(best, weight) = fitting.iter().max_by(|a, b| a.1.gain.total_cmp(&b.1.gain))?;
        let mut alike =
            fitting.iter().map(|own| own.0).filter(|&to| self.services.are_on_one_phase([best, to]));
        let weight = Weight { log_odds: weight.log_odds.min(of_leaving.log_odds) - PRIOR, ..of_leaving };
        Some(Move { customer, to: alike.next()?, weight, rival: alike.next().map(|_| Rival::Transformer) })
    }

    fn make(&mut self, own: Move, made: &mut Vec<Move>) {
        self.groups[self.places[own.customer]].retain(|&other| other != own.customer);
        self.groups[own.to].push(own.customer);
        self.places[own.customer] = own.to;
        made.retain(|earlier| earlier.customer != own.customer);
        made.push(own);
    }

    /// Two lone customers who share a transformer may be on that of either. Gives the likelier of both moves.
    fn with_rival(&self, own: Move) -> Move {
        let from = self.places[own.customer];
        let (&[_], &[other]) = (&self.groups[from][..], &self.groups[own.to][..]) else { return own };
        let pair = [own.customer, other];

        // Each transformer's impedance is as recorded, to within half the error of a line's.
        let of_impedance = |transformer: usize| {
            let fit = self.signals.fit(transformer, &pair);
            let variance = (self.inputs.options.model_error / 2.0).powi(2)
                + (fit.information * fit.scale.powi(2)).recip();
            crate::readings::faults::gate::cost(fit.scale.ln() / variance.sqrt()) / 2.0
        };
        let mut log_odds = of_impedance(from) - of_impedance(own.to);
        if !self.services.are_on_one_phase([from, own.to]) {
            log_odds += Weight::of_costs(&self.off_phase(from, pair), &self.off_phase(own.to, pair)).log_odds;
        }

        let is_reversed = log_odds < 0.0 && self.services.nodes_at(other, from).is_some();
        let (customer, to, rival) =
            if is_reversed { (other, from, own.customer) } else { (own.customer, own.to, other) };
        let log_odds = own.weight.log_odds.min(if is_reversed { -log_odds } else { log_odds });
        Move {
            customer,
            to,
            weight: Weight { log_odds, ..own.weight },
            rival: (log_odds < PROOF).then_some(Rival::Customer(rival)),
        }
    }

    /// At each step, what it costs that two customers' voltages differ from those near a transformer on its phase.
    fn off_phase(&self, transformer: usize, pair: [usize; 2]) -> Vec<f64> {
        let near = self.services.nearest(transformer).into_iter();
        let alike = near.filter(|&other| self.services.are_on_one_phase([transformer, other]));
        let has_others = |&other: &usize| self.groups[other].iter().any(|own| !pair.contains(own));
        let primaries =
            alike.filter(has_others).map(|other| self.signals.primary(other, &self.groups[other]));

        let steps = self.signals.steps;
        let primary = mean_series(Vec::from_iter(primaries).iter(), steps);
        let volts = mean_series(pair.iter().map(|&own| &self.signals.departures[own]), steps);
        let differences = volts.iter().zip(primary).map(|(own, primary)| own - primary).collect();
        let unexplained = self.signals.without_powers_of(pair, differences);
        unexplained.iter().map(|own| (own / self.inputs.options.voltage_noise).powi(2)).collect()
    }

    /// Those of each transformer that the records lack, unless it has them already. Each comes as its customers'
    /// lines, and its drop for each kW.
    fn shared_spans(&self) -> Vec<(Vec<usize>, f64)> {
        let (services, circuit) = (self.services, self.inputs.state.circuit());
        let of_transformer = |(transformer, group): (usize, &Vec<usize>)| {
            let bare_drop = |&customer: &usize| {
                let own = &services.customers[customer];
                let (line, _) = own.line.filter(|&(line, _)| is_added(&circuit.branches[line].name))?;
                let start = circuit.topology.nodes[circuit.branches[line].connection.nodes[0]].bus;
                let has_one_leg = circuit.branches[line].connection.phases == 1;
                (has_one_leg && start == services.transformers[own.recorded].bus).then_some(line)
            };
            let lines = group
                .iter()
                .map(bare_drop)
                .collect::<Option<Vec<usize>>>()
                .filter(|lines| lines.len() > 2)?;
            let spans = spans::find(&self.signals.moments(transformer, group)).into_iter();
            Some(Vec::from_iter(
                spans.map(|own| (own.customers.iter().map(|&k| lines[k]).collect(), own.drop)),
            ))
        };
        self.groups.par_iter().enumerate().filter_map(of_transformer).flatten().collect()
    }

    /// Makes the best moves that touch no transformer twice, until none is left. Gives the last of each customer.
    fn settle(&mut self) -> Vec<Move> {
        let (mut made, mut asked) = (Vec::<Move>::new(), Vec::from_iter(0..self.places.len()));
        for _ in 0..MOST_ROUNDS {
            let mut moves: Vec<Move> =
                asked.par_iter().filter_map(|&customer| self.best_move(customer)).collect();
            moves.sort_by(|a, b| b.weight.gain.total_cmp(&a.weight.gain));
            asked = moves.iter().map(|own| own.customer).collect();

            let mut touched = Vec::new();
            for own in moves {
                let from = self.places[own.customer];
                if touched.contains(&from) || touched.contains(&own.to) {
                    continue;
                }
                touched.extend([from, own.to]);
                self.make(own, &mut made);
            }

            asked.extend(touched.iter().flat_map(|&transformer| &self.groups[transformer]));
            asked.sort_unstable();
            asked.dedup();
        }

        // One at a time, since each changes what the others on both transformers show.
        for customer in 0..self.places.len() {
            self.move_to_own(customer).into_iter().for_each(|own| self.make(own, &mut made));
        }
        made
    }
}

/// The feeder with each customer on its real transformer and span, and the findings; none if nothing changes.
pub(super) fn correct(
    inputs: Inputs<'_>,
    placements: &Placements,
) -> Result<Option<(Extended, Vec<ModelFinding>)>> {
    let (state, services) = (inputs.state, &Services::new(inputs, placements));
    let places = Vec::from_iter(services.customers.iter().map(|own| own.recorded));
    let mut groups = vec![Vec::new(); services.transformers.len()];
    places.iter().enumerate().for_each(|(customer, &transformer)| groups[transformer].push(customer));
    if groups.iter().filter(|group| !group.is_empty()).count() < 2
        || inputs.readings.steps() < super::LEAST_STEPS
    {
        return Ok(None);
    }

    inputs.options.progress.report("checking who is on which transformer");
    let signals = Signals::new(inputs, services, &groups);
    let pairs = groups.iter().flat_map(|group| group.chunks_exact(2));
    let usually_apart =
        median(pairs.map(|pair| signals.apart([pair[0], pair[1]]))).max(inputs.options.voltage_noise);
    let mut grouping = Grouping { inputs, services, signals, groups, places, usually_apart };
    let (moves, spans) = (grouping.settle(), grouping.shared_spans());

    // A transformer that the records lack is known by its place on the primary.
    let name_of = |transformer: usize| {
        let own = &services.transformers[transformer];
        let name = &state.circuit().branches[own.branch].name;
        if is_added(name) { state.topology().port_name(own.primary) } else { name.to_string() }
    };
    let id_of = |customer: usize| inputs.meters()[services.customers[customer].meters.start].id.clone();

    let (mut circuit, mut edits, mut findings) =
        (state.frozen(), String::from("\n! Customers' transformers\n"), Vec::new());
    for Move { customer, to, weight, rival } in moves {
        let own = &services.customers[customer];
        let Some(((line, near), nodes)) = own.line.zip(services.nodes_at(customer, to)) else { continue };
        let branch = &mut circuit.branches[line];
        branch.connection.nodes[near * nodes.len()..][..nodes.len()].copy_from_slice(&nodes);
        let bus = terminal(state.topology(), nodes.iter().copied());
        _ = writeln!(edits, "edit {} bus{}={bus}", quoted(&branch.name), near + 1);

        let (wording, found) = match rival {
            None => (&CONNECTION, name_of(to)),
            Some(Rival::Transformer) => (&ELSEWHERE, format!("{}, or another on its phase", name_of(to))),
            Some(Rival::Customer(rival)) => (
                &SHARED,
                format!("{}, or else {} is on {}", name_of(to), id_of(rival), name_of(own.recorded)),
            ),
        };
        let finding = ModelFinding::new(
            wording,
            &id_of(customer),
            [name_of(own.recorded), found],
            chance(weight.log_odds),
        );
        findings
            .push(finding.of_meters(vec![id_of(customer)]).at(services.transformers[to].bus, weight.gain));
    }
    if findings.is_empty() && spans.is_empty() {
        return Ok(None);
    }

    for (lines, drop) in spans {
        edits += &add_span(&mut circuit, &lines, drop);
    }
    Ok(Some((Extended { state: solve(state, circuit)?, edits }, findings)))
}
