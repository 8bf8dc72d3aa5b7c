//! Sweeps over the laterals and customers, each of which moves those that gain most to another phase.

use rustc_hash::FxHashSet;

use super::{Search, weigh};
use crate::calibration::moves::Moves;
use crate::calibration::parts::Subject;
use crate::calibration::phases::{self, Mover};
use crate::calibration::survey::{Plan, survey};
use crate::calibration::tree::Tree;
use crate::error::Result;

struct Settings {
    /// A bound on the work.
    most_sweeps: usize,
    /// A move is made if it gains this share of what the best one does. A smaller gain may be only its shadow.
    move_share: f64,
}

const SETTINGS: Settings = Settings { most_sweeps: 16, move_share: 0.1 };

impl Search<'_> {
    /// Moves laterals and customers until none gains by it; gives whether any did.
    pub(super) fn sweep_phases(&mut self, steps: &[usize]) -> Result<bool> {
        let before: Vec<usize> = self.movers.iter().map(|mover| mover.turn).collect();
        let mut tried = FxHashSet::from_iter([before.clone()]);
        for _ in (0..SETTINGS.most_sweeps).filter(|_| !before.is_empty()) {
            let (model, mut movers) = (self.model()?, self.movers.clone());
            let subjects = Vec::from_iter(self.movers.iter().map(Subject::Phase));
            let plan = Plan { subjects: &subjects, steps, screened: false, exact_moves: true };
            survey(model.inputs(self.inputs), &model.assumptions, plan, |mut survey| {
                weigh(&mut self.meters, &mut survey, |evidence, _| {
                    make_best_moves(&mut movers, &self.layout.tree, &Moves::new(evidence));
                    vec![0.0; evidence.parts.changes]
                })
            })?;

            self.movers = movers;
            if !tried.insert(self.movers.iter().map(|mover| mover.turn).collect()) {
                break;
            }
            self.settle_meters(steps)?;
        }
        Ok(self.movers.iter().map(|mover| mover.turn).ne(before))
    }
}

/// Makes the moves that gain most, but no two that move the same meter or mend the same thing.
fn make_best_moves(movers: &mut [Mover], tree: &Tree, evidence: &Moves<'_>) {
    let mut wanted = Vec::new();
    for (index, (mover, gains)) in movers.iter_mut().zip(evidence.gains()).enumerate() {
        let (turn, gain) = mover.weigh(&gains);
        wanted.extend(mover.alternatives().position(|own| own == turn).map(|own| ((index, own), gain)));
    }
    wanted.sort_by(|a, b| b.1.total_cmp(&a.1));
    let Some(&(_, best)) = wanted.first() else { return };
    wanted.retain(|&(_, gain)| gain >= best.min(SETTINGS.move_share * best));

    let mut moved = FxHashSet::default();
    wanted.retain(|&((index, _), _)| {
        let meters = phases::meters_of(&movers[index], tree);
        let is_free = meters.iter().all(|meter| !moved.contains(meter));
        moved.extend(meters.into_iter().filter(|_| is_free));
        is_free
    });

    let made = evidence.without_rivals(wanted.iter().map(|&(own, _)| own).collect());
    for (index, alternative) in made {
        let turn = movers[index].alternatives().nth(alternative);
        movers[index].turn = turn.unwrap_or_default();
    }
}
