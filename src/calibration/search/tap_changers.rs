//! Which taps become unknowns, and where they are held in the end.

use super::Search;
use crate::calibration::parts::{Subject, tapped_winding};
use crate::calibration::sections::Section;
use crate::calibration::shunts::Owner;
use crate::calibration::survey::{Plan, survey};
use crate::calibration::unknowns::{Kind, Unknown};
use crate::calibration::{regulators, taps};
use crate::error::Result;

impl Search<'_> {
    /// Frees the fixed taps that the meters' lasting errors prove wrong; gives whether there is a new one.
    pub(super) fn find_taps(&mut self) -> bool {
        let (layout, state) = (self.layout, self.inputs.state);
        self.taps.retain(|_, evidence| evidence.is_certain());
        let mut found_any = false;

        for unknown in
            self.unknowns.all.iter_mut().filter(|unknown| unknown.kind == Kind::Tap && !unknown.is_free())
        {
            let section = &layout.sections[unknown.owner];
            let branch = section.branches[0];
            let is_fixed = self.base.taps.iter().all(|tap| tap.branch != branch);
            let fed = layout.meters_fed_by(state, &self.base, section);
            let Some(mut evidence) =
                is_fixed.then(|| taps::weigh(&layout.tree, &self.meters, section.bus, &fed)).flatten()
            else {
                continue;
            };

            // Transformers in a row or side by side have the same meters behind them, which cannot say whose tap it is.
            let behind = layout.tree.meters_behind(section.bus);
            let is_alike = |other: &&Section| {
                other.is_transformer()
                    && std::ptr::eq(layout.tree.meters_behind(other.bus), behind)
                    && self.base.taps.iter().all(|tap| tap.branch != other.branches[0])
                    && layout.meters_fed_by(state, &self.base, other) == fed
            };
            evidence.chance /= layout.sections.iter().filter(is_alike).count() as f64;
            self.taps.insert(unknown.owner, evidence);

            if evidence.is_certain() {
                let feeds = tapped_winding(state, &self.base, branch) == Some(section.terminals[0]);
                unknown.value += if feeds { -evidence.rise } else { evidence.rise };
                unknown.set_free();
                self.meters.explain(&fed, evidence.rise);
                found_any = true;
            }
        }
        found_any
    }

    /// Holds each free tap on its nearest step, where the readings allow that.
    pub(super) fn put_taps_on_steps(&mut self) {
        let state = self.inputs.state;
        for unknown in
            self.unknowns.all.iter_mut().filter(|unknown| unknown.kind == Kind::Tap && unknown.is_free())
        {
            let branch = self.layout.sections[unknown.owner].branches[0];
            let regulator = self.base.taps.iter().find(|tap| tap.branch == branch);
            let (recorded, step) = match regulator.and_then(|tap| Some((tap, tap.rating(state)?))) {
                Some((tap, rating)) => (rating.tap_at(tap.steps), Some(rating.tap_step)),
                None => (
                    tapped_winding(state, &self.base, branch)
                        .map_or(1.0, |own| state.network.branch(branch).position.taps[own]),
                    None,
                ),
            };
            if let Some(tap) = taps::on_step(
                recorded,
                recorded * unknown.value.exp(),
                unknown.posterior_variance.sqrt(),
                step,
            ) {
                unknown.hold_at((tap / recorded).ln());
            }
        }
    }

    /// Gives a log to each regulator and each switched bank whose whole steps can now be told; gives whether there
    /// is one.
    pub(super) fn follow_controls(&mut self, steps: &[usize]) -> Result<bool> {
        let layout = self.layout;
        let section_of =
            |branch: usize| layout.sections.iter().position(|section| section.branches[0] == branch);
        let estimated = || self.base.taps.iter().enumerate().filter(|(_, tap)| tap.estimated);
        let free: Vec<(usize, usize)> =
            estimated().filter_map(|(index, tap)| Some((index, section_of(tap.branch)?))).collect();
        let capacitors = Vec::from_iter(estimated().filter(|(_, tap)| tap.is_bank()).map(|(index, _)| index));
        if free.is_empty() && capacitors.is_empty() {
            return Ok(false);
        }

        let subjects: Vec<_> =
            free.iter().map(|&(_, section)| Subject::Section(&layout.sections[section])).collect();
        let (model, plan) =
            (self.model()?, Plan { subjects: &subjects, steps, screened: true, exact_moves: false });
        let [of_regulators, of_capacitors] =
            survey(model.inputs(self.inputs), &model.assumptions, plan, |survey| {
                let log = |&(tap, own): &(usize, usize)| {
                    let in_bank =
                        |&part: &usize| layout.sections[free[part].1].bus == layout.sections[own].bus;
                    regulators::log(&survey, tap, (0..free.len()).filter(in_bank))
                };
                let of_capacitors =
                    capacitors.iter().map(|&own| regulators::log(&survey, own, std::iter::empty()));
                [Vec::from_iter(free.iter().map(log)), of_capacitors.collect()]
            })?;
        let found_any = of_regulators.iter().chain(&of_capacitors).any(Option::is_some);

        for (&(index, section), log) in free.iter().zip(of_regulators) {
            let Some(log) = log else { continue };
            regulators::adopt(&mut self.base.taps[index], log);

            // Its mean step is only as right as the impedances next to it, which can be estimated from now on.
            let is_own = |unknown: &&mut Unknown| unknown.kind == Kind::Tap && unknown.owner == section;
            self.unknowns.all.iter_mut().filter(is_own).for_each(|unknown| unknown.set_free());
        }
        for (index, log) in capacitors.into_iter().zip(of_capacitors) {
            log.into_iter().for_each(|log| self.follow_capacitor(index, log));
        }
        Ok(found_any)
    }

    /// A bank that the script's solution has in service, and that is never in, is left to the test for a fixed bank
    /// that is out of service. Any other has the kvar of its nameplate.
    fn follow_capacitor(&mut self, index: usize, log: Vec<f64>) {
        let bank = &mut self.base.taps[index];
        let recorded = bank.steps;
        regulators::adopt(bank, log);

        let is_own = |unknown: &&mut Unknown| {
            unknown.kind == Kind::Bank && self.layout.shunts[unknown.owner].owner == Owner::Bank(bank.branch)
        };
        let Some(kvar) = self.unknowns.all.iter_mut().find(is_own) else { return };
        if bank.log.is_empty() && bank.steps == 0.0 {
            bank.steps = recorded;
            kvar.start_from(*kvar.bounds.start());
        } else if !bank.log.is_empty() || bank.steps != recorded {
            kvar.keep_as_recorded();
        }
    }
}
