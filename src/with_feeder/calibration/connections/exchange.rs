//! Which of two transformers a group of customers is on.
//!
//! The voltages show who shares a transformer, and would fit as well if two groups had each other's. The records decide that, with
//! the transformers' impedances and their phases.

use super::grouping::{Grouping, Move, PRIOR, Rival};
use super::signals::mean_series;
use crate::readings::faults::gate::{self, PROOF, Weight};

/// The logarithm of the odds against one more wrong record between two transformers that are known to be confused: three records
/// in a hundred are wrong, and most of those name one of the three nearest.
const ONE_MORE_WRONG: f64 = 4.6;

impl Grouping<'_> {
    /// Tries the two transformers of each move the other way round.
    pub fn try_exchanges(&mut self) {
        let of_move = |own: &Move| [self.services.customers[own.customer].recorded, own.to];
        let mut pairs = Vec::from_iter(self.moves.iter().map(of_move));
        pairs.iter_mut().for_each(|pair| pair.sort_unstable());
        pairs.sort_unstable();
        pairs.dedup();
        pairs.into_iter().for_each(|pair| self.try_exchange(pair));
    }

    fn try_exchange(&mut self, pair: [usize; 2]) {
        let recorded = |customer: usize| self.services.customers[customer].recorded;
        let is_between = |own: &Move| pair.contains(&own.to) && pair.contains(&recorded(own.customer));
        let of_grouping = self.moves.iter().filter(|own| is_between(own)).map(|own| own.weight);
        let Some(weight) = of_grouping.min_by(|a, b| a.log_odds.total_cmp(&b.log_odds)) else { return };

        let exchanged = self.exchanged(pair);
        let can_be_made = |&(customer, to): &(usize, usize)| {
            to == recorded(customer) || self.services.nodes_at(customer, to).is_some()
        };
        if !exchanged.iter().all(can_be_made) {
            return;
        }

        let log_odds = self.log_odds_against_exchange(pair);
        if log_odds < 0.0 {
            exchanged
                .into_iter()
                .for_each(|(customer, to)| self.make(Move { customer, to, weight, rival: None }));
        }

        let rival = self.exchanged(pair).into_iter().find(|&(customer, to)| to != recorded(customer));
        let rival =
            rival.filter(|_| log_odds.abs() < PROOF).map(|(customer, to)| Rival::Customer { customer, to });
        for own in self.moves.iter_mut().filter(|own| is_between(own)) {
            own.weight.log_odds = own.weight.log_odds.min(log_odds.abs());
            own.rival = rival.or(own.rival);
        }
    }

    /// Each customer of two transformers, with the other of them.
    fn exchanged(&self, [first, second]: [usize; 2]) -> Vec<(usize, usize)> {
        let onto = |from: usize, to: usize| self.groups[from].iter().map(move |&customer| (customer, to));
        onto(first, second).chain(onto(second, first)).collect()
    }

    fn log_odds_against_exchange(&self, pair: [usize; 2]) -> f64 {
        let both = pair.map(|own| &self.groups[own][..]).concat();
        let (mut of_records, mut of_impedances, mut of_phases) = (0.0, 0.0, 0.0);
        for [here, there] in [pair, [pair[1], pair[0]]] {
            let group = &self.groups[here];
            let recorded_at = |transformer: usize| {
                group.iter().filter(|&&own| self.services.customers[own].recorded == transformer).count()
                    as f64
            };
            of_records += ONE_MORE_WRONG * (recorded_at(here) - recorded_at(there));
            of_impedances += (self.off_impedance(there, group) - self.off_impedance(here, group)) / 2.0;

            if !(group.is_empty() || self.services.are_on_one_phase(pair)) {
                let [elsewhere, as_it_is] = [there, here].map(|own| self.off_phase(own, group, &both));
                of_phases += Weight::of_costs(&elsewhere, &as_it_is).log_odds;
            }
        }

        // A transformer's phase is only one more record.
        of_records + of_impedances + of_phases.clamp(-PRIOR, PRIOR)
    }

    /// What it costs that a transformer's impedance is as recorded, to within half the error of a line's.
    fn off_impedance(&self, transformer: usize, customers: &[usize]) -> f64 {
        let fit = self.signals.fit(transformer, customers);
        let variance =
            (self.inputs.options.model_error / 2.0).powi(2) + (fit.information * fit.scale.powi(2)).recip();
        gate::cost(fit.scale.ln() / variance.sqrt())
    }

    /// At each step, what it costs that some customers' voltages differ from those near a transformer on its phase. The transformers of
    /// the customers `in_doubt` have no say.
    pub fn off_phase(&self, transformer: usize, customers: &[usize], in_doubt: &[usize]) -> Vec<f64> {
        let near = self.nearest[transformer].iter().copied();
        let alike = near.filter(|&other| self.services.are_on_one_phase([transformer, other]));
        let has_others = |&other: &usize| self.groups[other].iter().any(|own| !in_doubt.contains(own));
        let primaries =
            alike.filter(has_others).map(|other| self.signals.primary(other, &self.groups[other]));

        let steps = self.signals.steps;
        let primary = mean_series(Vec::from_iter(primaries).iter(), steps);
        let volts = mean_series(customers.iter().map(|&own| &self.signals.departures[own]), steps);
        let differences = volts.iter().zip(primary).map(|(own, primary)| own - primary).collect();
        let unexplained = self.signals.without_powers_of(customers, differences);
        unexplained.iter().map(|own| (own / self.inputs.options.voltage_noise).powi(2)).collect()
    }
}
