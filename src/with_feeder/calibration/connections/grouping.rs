//! Which customers share a transformer.
//!
//! One customer at a time is moved to the transformer where that fits best, if the move passes the [gate](crate::readings::faults::gate).

use rayon::prelude::*;

use super::services::Services;
use super::signals::Signals;
use crate::base::linalg::median;
use crate::readings::faults::gate::{PROOF, Weight};
use crate::with_feeder::wls::Inputs;

/// The logarithm of the odds against one move before any reading: three records in a hundred are wrong, each in one of
/// some thirty ways.
pub(super) const PRIOR: f64 = 7.0;

/// Two customers of one transformer may stray this many times as far apart as is usual.
const MOST_APART: f64 = 2.0;

/// A bound on the work. In each round a transformer gains or loses one customer at the most.
const MOST_ROUNDS: usize = 16;

/// What else fits as well as a move.
#[derive(Clone, Copy)]
pub(super) enum Rival {
    /// Another customer may be the one who is on another transformer.
    Customer { customer: usize, to: usize },
    /// Another transformer that has no meter.
    Transformer,
}

#[derive(Clone, Copy)]
pub(super) struct Move {
    pub customer: usize,
    pub to: usize,
    pub weight: Weight,
    pub rival: Option<Rival>,
}

pub(super) struct Grouping<'a> {
    pub inputs: Inputs<'a>,
    pub services: &'a Services<'a>,
    pub signals: Signals,
    /// The customers of each transformer, and the transformer of each customer.
    pub groups: Vec<Vec<usize>>,
    pub places: Vec<usize>,
    /// Of each customer who is not where the records say.
    pub moves: Vec<Move>,
    /// The transformers near each one.
    pub nearest: Vec<Vec<usize>>,
    /// How far [apart](Signals::apart) those are whom the records put together, or else their stated noise.
    usually_apart: f64,
}

impl<'a> Grouping<'a> {
    /// None unless two transformers have customers.
    pub fn as_recorded(inputs: Inputs<'a>, services: &'a Services<'a>) -> Option<Self> {
        let places = Vec::from_iter(services.customers.iter().map(|own| own.recorded));
        let mut groups = vec![Vec::new(); services.transformers.len()];
        places.iter().enumerate().for_each(|(customer, &transformer)| groups[transformer].push(customer));
        groups.iter().filter(|group| !group.is_empty()).nth(1)?;

        inputs.options.progress.report("checking who is on which transformer");
        let signals = Signals::new(inputs, services, &groups);
        let pairs = groups.iter().flat_map(|group| group.chunks_exact(2));
        let usually_apart =
            median(pairs.map(|pair| signals.apart([pair[0], pair[1]]))).max(inputs.options.voltage_noise);
        let nearest = (0..groups.len()).into_par_iter().map(|own| services.nearest(own)).collect();
        Some(Self { inputs, services, signals, groups, places, moves: Vec::new(), nearest, usually_apart })
    }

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

    /// The transformers that a customer could be on in place of its present one.
    fn elsewhere(&self, customer: usize) -> impl Iterator<Item = usize> {
        let recorded = self.services.customers[customer].recorded;
        let near = self.nearest[recorded].iter().copied().chain([recorded]);
        near.filter(move |&to| to != self.places[customer] && self.services.nodes_at(customer, to).is_some())
    }

    /// The best move of one customer, if it is proven both against the records and against a transformer of its own.
    fn best_move(&self, customer: usize) -> Option<Move> {
        let (from, left) = (self.places[customer], self.without(customer));

        // One who is proven where it is need not be tried elsewhere.
        let of_leaving = self.gain(from, &left);
        if of_leaving < -2.0 * (PRIOR + PROOF) {
            return None;
        }
        let (of_joining, to) = (self.elsewhere(customer))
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
        (log_odds >= PROOF).then_some(Move {
            customer,
            to,
            weight: Weight { log_odds, ..whole },
            rival: None,
        })
    }

    /// Whether it is proven that a customer's voltage does not follow the load of the others on its transformer, nor theirs its own.
    /// A faulty channel would spoil only one of the two.
    fn is_stranger(&self, customer: usize) -> bool {
        let (transformer, others) = (self.places[customer], self.without(customer));
        let is_unmoved =
            |voltmeters, loads| self.signals.follow(transformer, voltmeters, loads).gain < -2.0 * PROOF;
        let own = [customer];
        is_unmoved(&own, &others) && is_unmoved(&others, &own)
    }

    /// The move of one who is proven not to be with the others of its transformer, to one that has no meter.
    fn move_to_own(&self, customer: usize) -> Option<Move> {
        let (from, left) = (self.places[customer], self.without(customer));
        if left.is_empty() || self.gain(from, &left) < 2.0 * (PRIOR + PROOF) {
            return None;
        }
        let [gains, expected] = self.signals.change(from, &self.groups[from], &left);
        let of_leaving = Weight::beside(&gains, &expected);
        let of_leaving = Weight { log_odds: of_leaving.log_odds - PRIOR, ..of_leaving };
        if of_leaving.log_odds < PROOF {
            return None;
        }

        let free = self.elsewhere(customer).filter(|&to| self.groups[to].is_empty());
        let (alike, on_other_phases): (Vec<usize>, Vec<usize>) =
            free.partition(|&to| self.services.are_on_one_phase([from, to]));
        self.move_by_phase(customer, &on_other_phases, of_leaving).or_else(|| {
            let has_been_left = |&to: &usize| self.services.customers.iter().any(|own| own.recorded == to);
            let to = alike.into_iter().find(has_been_left).filter(|_| self.is_stranger(customer))?;
            Some(Move { customer, to, weight: of_leaving, rival: Some(Rival::Transformer) })
        })
    }

    /// To the nearest of some `free` transformers that is on the phase which its voltage shows.
    fn move_by_phase(&self, customer: usize, free: &[usize], of_leaving: Weight) -> Option<Move> {
        let off_phase = |transformer: usize| self.off_phase(transformer, &[customer], &[customer]);
        let as_recorded = off_phase(self.places[customer]);
        let weights = free.iter().map(|&to| (to, Weight::of_costs(&as_recorded, &off_phase(to))));
        let fitting = Vec::from_iter(weights.filter(|(_, weight)| weight.log_odds - PRIOR >= PROOF));

        let &(best, weight) = fitting.iter().max_by(|a, b| a.1.gain.total_cmp(&b.1.gain))?;
        let mut alike =
            fitting.iter().map(|own| own.0).filter(|&to| self.services.are_on_one_phase([best, to]));
        let weight = Weight { log_odds: of_leaving.log_odds.min(weight.log_odds - PRIOR), ..of_leaving };
        Some(Move { customer, to: alike.next()?, weight, rival: alike.next().map(|_| Rival::Transformer) })
    }

    pub fn make(&mut self, own: Move) {
        self.groups[self.places[own.customer]].retain(|&other| other != own.customer);
        self.groups[own.to].push(own.customer);
        self.places[own.customer] = own.to;
        self.moves.retain(|earlier| earlier.customer != own.customer);
        if own.to != self.services.customers[own.customer].recorded {
            self.moves.push(own);
        }
    }

    /// Makes the best moves that touch no transformer twice, until none is left.
    pub fn settle(&mut self) {
        let mut is_touched = vec![true; self.groups.len()];
        for _ in 0..MOST_ROUNDS {
            let has_news = |&customer: &usize| {
                let recorded = self.services.customers[customer].recorded;
                is_touched[recorded] || self.nearest[recorded].iter().any(|&own| is_touched[own])
            };
            let asked = (0..self.places.len()).into_par_iter().filter(has_news);
            let mut moves: Vec<Move> = asked.filter_map(|customer| self.best_move(customer)).collect();
            moves.sort_by(|a, b| b.weight.gain.total_cmp(&a.weight.gain));

            is_touched.fill(false);
            for own in moves {
                let from = self.places[own.customer];
                if !(is_touched[from] || is_touched[own.to]) {
                    (is_touched[from], is_touched[own.to]) = (true, true);
                    self.make(own);
                }
            }
        }

        // One at a time, since each changes what the others on both transformers show.
        for customer in 0..self.places.len() {
            self.move_to_own(customer).into_iter().for_each(|own| self.make(own));
        }
    }
}
