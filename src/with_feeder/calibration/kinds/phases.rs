//! Laterals and customers on another phase. Each sweep over them makes the moves that gain most.

use rustc_hash::FxHashSet;

use super::Kind;
use super::impedances::GLANCE;
use super::pairs;
use crate::base::error::{Remedy, Result};
use crate::exports::Cause;
use crate::readings::faults::spans::spread_over;
use crate::readings::faults::{ModelFault, ModelFinding, Wording};
use crate::with_feeder::calibration::model::Model;
use crate::with_feeder::calibration::moves::{Move, Moves};
use crate::with_feeder::calibration::parts::Subject;
use crate::with_feeder::calibration::phases::{self, Phasing, Turn, meters_of, turned};
use crate::with_feeder::calibration::search::{Search, weigh};
use crate::with_feeder::calibration::survey::{Plan, survey};
use crate::with_feeder::calibration::tree::Tree;

struct Settings {
    /// A bound on the work.
    most_sweeps: usize,
    /// A move is made if it gains this share of what the best one does. A smaller gain may be only its shadow.
    move_share: f64,
    /// The relative noise that powers are given for the first moves, which then rest on the meters' voltages alone.
    /// The sum at the head is mended as well by moving any like customer, and that would be hard to undo.
    doubted_powers: f64,
    /// And for the next. Voltages tell that a lateral is on another phase, but the powers tell on which, and
    /// impedances that are fitted to the wrong one run wild.
    loose_powers: f64,
}

const SETTINGS: Settings =
    Settings { most_sweeps: 16, move_share: 0.1, doubted_powers: 0.5, loose_powers: 0.05 };

const MOVED: Wording = Wording {
    kind: ModelFault::Phase,
    cause: Cause::WrongPhase,
    warning: "on another phase than recorded; the results already use the phase that was found",
    help: "correct the records",
    remedy: Some(Remedy::Calibrate),
};

const IN_DOUBT: Wording = Wording {
    kind: ModelFault::Unsure,
    cause: Cause::WrongPhase,
    warning: "the readings do not settle the phase of these, so their sigmas are wide",
    help: "a longer span may settle it, or else a visit",
    remedy: Some(Remedy::Calibrate),
};

pub(super) struct Phases;

impl Kind for Phases {
    fn start(&self, search: &mut Search<'_>) -> Result<()> {
        search.inputs.options.progress.report("calibrating: phases");
        sweep_with_noise(search, SETTINGS.doubted_powers)?;
        sweep_with_noise(search, SETTINGS.loose_powers)
    }

    fn revise(&self, search: &mut Search<'_>) -> Result<bool> {
        let has_moved = sweep(search)?;
        if has_moved {
            search.phasings.iter_mut().for_each(|phasing| phasing.is_in_order = false);
            search.unknowns.start_again();
        }
        Ok(has_moved)
    }

    /// A move after which its meters still do not fit has not found what is wrong with them. If the feeder then fits nowhere,
    /// the other phases were judged on a model that is wrong, and are not proven either.
    fn settle(&self, search: &mut Search<'_>) {
        let (misfit, tree) = (&search.misfit, &search.layout.tree);
        let (moved, kept): (Vec<_>, Vec<_>) = (search.phasings.iter_mut())
            .filter(|phasing| !misfit.fits_most_of(&meters_of(phasing, tree)))
            .partition(|phasing| phasing.turn != 0);

        if !moved.is_empty() && misfit.spoils_all() {
            kept.into_iter().for_each(Phasing::leave_open);
        }
        moved.into_iter().for_each(Phasing::doubt);
    }

    fn findings(&self, search: &Search<'_>, _model: &Model) -> Vec<ModelFinding> {
        search.phasings.iter().filter_map(|phasing| finding(search, phasing)).collect()
    }
}

/// Goes on with the powers' stated noise; from the records again if a line code has proved grossly wrong.
pub(super) fn sweep_after_line_codes(search: &mut Search<'_>, from_records: bool) -> Result<()> {
    if from_records {
        search.phasings.iter_mut().for_each(|phasing| phasing.turn = 0);
        sweep_with_noise(search, SETTINGS.doubted_powers)?;
    }
    sweep_with_noise(search, 0.0)
}

/// Sweeps with the relative noise of all powers at least so large.
fn sweep_with_noise(search: &mut Search<'_>, power_noise: f64) -> Result<()> {
    search.meters.start_power_noise(power_noise / search.inputs.options.power_noise);
    settle_meters_anew(search)?;
    sweep(search).map(drop)
}

/// Moves laterals and customers until none gains by it; gives whether any did.
fn sweep(search: &mut Search<'_>) -> Result<bool> {
    let has_moved = make_moves(search)?;

    // Wrong phases leave lasting errors that would hold on to a wrong level behind a regulator.
    if has_moved {
        search.meters.forget_errors();
        settle_meters_anew(search)?;
    }
    Ok(has_moved)
}

fn settle_meters_anew(search: &mut Search<'_>) -> Result<()> {
    let sample = search.steps.sample.clone();
    search.settle_meters(&spread_over(&sample, GLANCE))?;
    search.settle_meters(&sample)
}

fn make_moves(search: &mut Search<'_>) -> Result<bool> {
    let turns = |search: &Search<'_>| Vec::from_iter(search.phasings.iter().map(|phasing| phasing.turn));
    let (before, steps) = (turns(search), search.steps.sample.clone());
    let is_fitted = search.meters.model_is_fitted;
    let mut tried = FxHashSet::from_iter([before.clone()]);

    for _ in (0..SETTINGS.most_sweeps).filter(|_| !before.is_empty()) {
        let (model, mut phasings) = (search.model()?, search.phasings.clone());
        let subjects = Vec::from_iter(search.phasings.iter().map(Subject::Phase));
        let plan = Plan { subjects: &subjects, steps: &steps, screened: false, exact_moves: true };
        let (mut moves, mut partly_shown) = (Vec::new(), Vec::new());
        survey(model.inputs(search.inputs), &model.assumptions, plan, |mut survey| {
            weigh(&mut search.meters, &mut survey, search.unknowns.var_reach(search.layout), |evidence, _| {
                let scores = Moves::new(evidence, search.steps.are_few(), is_fitted);
                moves = best_moves(&mut phasings, &search.layout.tree, &scores);
                let shown = scores.partly_shown(|index| phasings[index].moves_alone);
                partly_shown.extend(shown.into_iter().map(|own| with_turn(&phasings, own)));
                vec![0.0; evidence.parts.changes]
            })
        })?;

        if moves.len() < 2 {
            moves = pairs::better_than(search, &moves, &partly_shown).unwrap_or(moves);
        }

        // Moves that each gain may together leave no step a solution. The lesser half is then taken back.
        loop {
            search.phasings = phasings.clone();
            moves.iter().for_each(|&(index, turn)| search.phasings[index].turn = turn);
            if !tried.insert(turns(search)) {
                return Ok(turns(search) != before);
            }
            if search.settle_meters(&steps).is_ok() {
                break;
            }
            moves.truncate(moves.len() / 2);
        }
    }
    Ok(turns(search) != before)
}

/// The moves that gain most, the best first. No two move the same meter or mend the same thing.
fn best_moves(phasings: &mut [Phasing], tree: &Tree, evidence: &Moves<'_>) -> Vec<Turn> {
    let (mut wanted, weights) = (Vec::new(), evidence.weights());
    let wrong_share = phases::wrong_share(phasings, &weights);
    for (index, (phasing, weights)) in
        phasings.iter_mut().zip(weights).enumerate().filter(|(_, own)| own.0.moves_alone)
    {
        let (turn, gain) = phasing.weigh(&weights, wrong_share);
        wanted.extend(phasing.alternatives().position(|own| own == turn).map(|own| ((index, own), gain)));
    }
    wanted.sort_by(|a, b| b.1.total_cmp(&a.1));
    let best = wanted.first().map_or(0.0, |&(_, gain)| gain);
    wanted.retain(|&(_, gain)| gain >= best.min(SETTINGS.move_share * best));

    let mut moved = FxHashSet::default();
    wanted.retain(|&((index, _), _)| {
        let meters = phases::meters_of(&phasings[index], tree);
        let is_free = meters.iter().all(|meter| !moved.contains(meter));
        moved.extend(meters.into_iter().filter(|_| is_free));
        is_free
    });

    let made = evidence.without_rivals(wanted.iter().map(|&(own, _)| own).collect());
    made.into_iter().map(|own| with_turn(phasings, own)).collect()
}

fn with_turn(phasings: &[Phasing], (index, alternative): Move) -> Turn {
    (index, phasings[index].alternatives().nth(alternative).unwrap_or_default())
}

fn finding(search: &Search<'_>, phasing: &Phasing) -> Option<ModelFinding> {
    let (state, meters) = (search.inputs.state, meters_of(phasing, &search.layout.tree));
    let numbers = |turn: usize| {
        let number = |&node: &usize| state.topology().nodes[turned(state, node, turn)].number.to_string();
        phasing.nodes.iter().map(number).collect::<Vec<_>>().join(".")
    };
    let element = match phasing.lateral() {
        Some(section) => state.circuit().branches[section.branches[0]].name.as_str(),
        None => &search.inputs.meters()[meters[0]].name,
    };

    let (wording, found, confidence) = match phasing.rivals()[..] {
        [] if phasing.turn == 0 => return None,
        [] => (&MOVED, numbers(phasing.turn), phasing.chances[phasing.turn]),
        ref rivals => {
            let turns = [phasing.turn].into_iter().chain(rivals.iter().copied());
            (&IN_DOUBT, turns.map(numbers).collect::<Vec<_>>().join(" or "), 1.0 - phasing.chances[0])
        }
    };
    let values = [numbers(0), found].map(|numbers| format!("phase {numbers}"));
    let names = meters.iter().map(|&meter| search.inputs.meters()[meter].name.clone()).collect();
    let bus = phasing.lateral().map_or(phasing.bus, |own| own.bus);
    Some(
        ModelFinding::new(wording, element, values, confidence).of_meters(names).at(bus, meters.len() as f64),
    )
}
