//! Which switches were moved at each time step.
//!
//! Each state of the switches has a cost at each step, the logarithm of its misfit beyond the noise, so that what counts is the share
//! of that misfit which it explains. Viterbi's algorithm gives the cheapest path through the states on a sample of the
//! steps, and each jump is then dated to the step. A switching that explains too small a share for that is still made
//! if it begins or ends from one step to the next.

use std::iter::repeat_n;
use std::ops::Range;

use rayon::prelude::*;
use smallvec::SmallVec;

use super::candidates::Candidates;
use crate::base::linalg::{C, median, robust_spread};
use crate::readings::OUTLIER;
use crate::readings::faults::gate::LEAST_SPAN;
use crate::readings::faults::spans::{best_run, cheapest_path, spread_over};
use crate::with_feeder::bad_data::{TAP_MOVED, UNKNOWN_COST};
use crate::with_feeder::wls::{CutOff, Snapshot, Solver, Workspace};

struct Settings {
    /// One step in [`LEAST_SPAN`] is sampled, within these bounds.
    sample: std::ops::Range<usize>,
    /// Each switching is first tried at so many of the worst steps, and at as many that are evenly spread.
    probes: usize,
    /// Every switch may cut off a part, so those switchings are tried at only one probe in so many.
    stride_for_parts: usize,
    /// So many of the best are then tried on the whole sample.
    finalists: usize,
    /// The cost of a jump. A single sampled step then counts only if a switching explains 98 % of its misfit.
    jump: f64,
    /// The most switchings that hold at one time.
    most_at_once: usize,
}

const SETTINGS: Settings =
    Settings { sample: 96..4096, probes: 8, stride_for_parts: 4, finalists: 4, jump: 2.0, most_at_once: 4 };

/// Steps that one thread takes at a time, and that may share factors.
const STEPS_PER_TASK: usize = 16;

/// The cost of a step that has no solution, as if each reading were 5,000 standard deviations off.
const UNSOLVED: f64 = 18.4;

/// A step that does not settle is solved again with the variances of its readings times this. Any state that happens to
/// settle would else seem to explain it.
const SOFTENING: f64 = 1e3;

/// A misfit of this share of the noise's variance is taken to be always there, since few users know their noise better.
const LEAST_MISFIT: f64 = 0.25;

/// The logarithm of the misfit of a workspace's snapshot, which is zero within the noise. It is solved from the state `start`,
/// and only roughly if it costs more than is `of_interest`.
fn cost<'a>(solver: &Solver<'a>, start: &[C], of_interest: f64, workspace: &mut Workspace<'a>) -> f64 {
    solver.problem().inputs.options.progress.beat();
    solver.start_at(&mut workspace.iterate, start);
    let is_limited = of_interest < UNSOLVED && solver.step_again(workspace);
    if let Some(rough) =
        is_limited.then(|| cost_of(solver, workspace, 1.0)).filter(|&rough| rough > of_interest)
    {
        return rough;
    }

    solver.start_at(&mut workspace.iterate, start);
    if solver.approach_again(workspace) {
        return cost_of(solver, workspace, 1.0);
    }
    solver.start_at(&mut workspace.iterate, start);
    if solver.iterate(workspace) {
        return cost_of(solver, workspace, 1.0);
    }
    workspace.snapshot.measurements.iter_mut().for_each(|measured| measured.variance *= SOFTENING);
    solver.start_cold(&mut workspace.iterate);
    if solver.iterate(workspace) { cost_of(solver, workspace, SOFTENING) } else { UNSOLVED }
}

/// The same where a workspace stands, whose variances are so many times those of the readings.
fn cost_of<'a>(solver: &Solver<'a>, workspace: &Workspace<'a>, softening: f64) -> f64 {
    let problem = solver.problem();
    let used = workspace.snapshot.measurements.iter().enumerate().filter(|(_, measured)| measured.used);
    let of_readings: f64 =
        used.clone().map(|(k, own)| solver.residual(k, workspace).powi(2) / own.variance).sum();
    let of_powers: f64 = problem.groups.iter().map(|group| solver.power_cost(group, workspace)).sum();

    // Regulators can mimic most of a switching before them, so each that has moved counts as an unknown.
    let taps = solver.solved(workspace).tap_steps(0).into_iter().zip(&workspace.snapshot.positions.taps);
    let of_taps =
        UNKNOWN_COST * taps.filter(|(found, usual)| (found - *usual).abs() > TAP_MOVED).count() as f64;

    let chi_square = softening * (of_readings + of_powers + solver.swing_cost(workspace)) + of_taps;
    let beyond_noise = (chi_square / used.count() as f64 - 1.0).max(0.0);
    (beyond_noise / LEAST_MISFIT).ln_1p().min(UNSOLVED)
}

/// The cost of some steps, each with a `change` to what is assumed. NaN for one with no reading.
pub(super) fn costs(
    solver: &Solver<'_>,
    steps: &[usize],
    change: impl Fn(usize, &mut Snapshot) + Sync,
) -> Vec<f64> {
    let of_task = |steps: &[usize]| {
        let (mut workspace, mut start) = (solver.workspace(), solver.problem().start.clone());
        let at_step = |&t: &usize| {
            if !solver.observations.gather(t, &mut workspace.snapshot) {
                return f64::NAN;
            }
            change(t, &mut workspace.snapshot);
            let cost = cost(solver, &start, UNSOLVED, &mut workspace);
            start.clone_from(if cost < UNSOLVED { &workspace.iterate.x } else { &solver.problem().start });
            cost
        };
        Vec::from_iter(steps.iter().map(at_step))
    };
    steps.par_chunks(STEPS_PER_TASK).flat_map_iter(of_task).collect()
}

/// A step at which every switching is tried, with its cost and its state as it is.
struct Probe {
    t: usize,
    cost: f64,
    state: Vec<C>,
    /// With no switching made.
    as_read: Snapshot,
}

/// A switching, with what it saves at each probe.
struct Probed<'a> {
    switching: &'a [usize],
    gains: Vec<f64>,
}

/// The few switchings that could pay a toll at each step, the best first.
fn finalists<'a>(probed: &[Probed<'a>], toll: f64) -> Vec<&'a [usize]> {
    let beyond_toll = |own: &Probed<'_>| own.gains.iter().map(|gain| (gain - toll).max(0.0)).sum::<f64>();
    let mut gains = Vec::from_iter(probed.iter().map(|own| (beyond_toll(own), own.switching)));
    gains.retain(|(gain, _)| *gain > toll);
    gains.sort_by(|a, b| b.0.total_cmp(&a.0));
    gains.into_iter().take(SETTINGS.finalists).map(|(_, switching)| switching).collect()
}

/// The search on one model, whose solver has a switch for each movable.
pub(super) struct Path<'a> {
    solver: &'a Solver<'a>,
    candidates: &'a Candidates,
    /// What a switching must gain at each step.
    toll: f64,
    sample: Vec<usize>,
    /// For each movable and each time step, whether it is not as recorded.
    pub is_moved: Vec<Vec<bool>>,
    /// The least that one of the switchings usually gains.
    pub least_gain: f64,
}

impl<'a> Path<'a> {
    pub fn find(solver: &'a Solver<'a>, candidates: &'a Candidates, toll: f64) -> Self {
        let steps = solver.problem().inputs.readings.steps();
        let count = (steps / LEAST_SPAN).clamp(SETTINGS.sample.start, SETTINGS.sample.end).min(steps);
        let mut path = Self {
            solver,
            candidates,
            toll,
            sample: (0..count).map(|place| place * (steps - 1) / (count - 1).max(1)).collect(),
            is_moved: vec![vec![false; steps]; candidates.movables.len()],
            least_gain: f64::INFINITY,
        };
        (0..SETTINGS.most_at_once).take_while(|_| path.add_switchings()).for_each(drop);
        path
    }

    /// What a switching cuts off.
    fn part_of(&self, switching: &[usize]) -> Option<&'a CutOff> {
        self.candidates.movables[*switching.first()?].cut_off.as_deref()
    }

    /// Makes one more switching at step `t`, which may be of nothing, and takes out the readings of a `part`.
    fn switch(&self, switching: &[usize], part: Option<&CutOff>, t: usize, snapshot: &mut Snapshot) {
        let (network, observations) =
            (&self.solver.problem().inputs.state.network, &self.solver.observations);
        for (k, movable) in self.candidates.movables.iter().enumerate() {
            let is_moved = self.is_moved[k][t] ^ switching.contains(&k);
            snapshot.positions.switched[k] = is_moved ^ movable.is_moved_in(network);
            movable.cut_off.iter().filter(|_| is_moved).for_each(|own| observations.leave_out(own, snapshot));
        }
        part.into_iter().for_each(|own| observations.leave_out(own, snapshot));
    }

    /// The cost of some steps after that.
    fn costs_without(&self, switching: &[usize], part: Option<&CutOff>, steps: &[usize]) -> Vec<f64> {
        costs(self.solver, steps, |t, snapshot| self.switch(switching, part, t, snapshot))
    }

    /// What one more switching saves at some steps, given their cost `as_it_is`. To leave out the readings of a part would
    /// hide any fault there, so that it is cut off must show in the others.
    fn gains(&self, switching: &[usize], steps: &[usize], as_it_is: &[f64]) -> Vec<f64> {
        let part = self.part_of(switching);
        let after = self.costs_without(switching, part, steps);
        let before =
            part.map_or_else(|| as_it_is.to_vec(), |part| self.costs_without(&[], Some(part), steps));
        let gain = |k: usize| if before[k] < UNSOLVED { before[k] } else { as_it_is[k] } - after[k];
        (0..steps.len()).map(gain).collect()
    }

    /// The cost of some steps with one more switching and its `toll`.
    fn costs(&self, switching: &[usize], steps: &[usize], as_it_is: &[f64], toll: f64) -> Vec<f64> {
        if switching.is_empty() {
            return as_it_is.to_vec();
        }
        as_it_is
            .iter()
            .zip(self.gains(switching, steps, as_it_is))
            .map(|(cost, gain)| cost - gain + toll)
            .collect()
    }

    /// What a switching saves at some probes.
    fn gains_at(&self, probes: &[&Probe], switching: &[usize], workspace: &mut Workspace<'a>) -> Vec<f64> {
        let part = self.part_of(switching);
        workspace.forget_factors();

        // What a part that is cut off gains is the difference of two costs, which are both worked out roughly.
        let mut cost_with = |switching: &[usize], probe: &Probe| {
            workspace.snapshot.clone_from(&probe.as_read);
            self.switch(switching, part, probe.t, &mut workspace.snapshot);
            cost(
                self.solver,
                &probe.state,
                if part.is_some() { f64::NEG_INFINITY } else { probe.cost },
                workspace,
            )
        };

        let after = Vec::from_iter(probes.iter().map(|probe| cost_with(switching, probe)));
        let gain = |(probe, after): (&&Probe, f64)| {
            let before = if part.is_some() && after < probe.cost { cost_with(&[], probe) } else { UNSOLVED };
            (if before < UNSOLVED { before } else { probe.cost }) - after
        };
        probes.iter().zip(after).map(gain).collect()
    }

    /// Tries every switching at a few steps, given the cost of each sampled step as it is.
    fn probe(&self, as_it_is: &[f64]) -> Vec<Probed<'a>> {
        let mut places = Vec::from_iter((0..self.sample.len()).filter(|&place| as_it_is[place] > self.toll));
        let mut probes = spread_over(&places, SETTINGS.probes);
        places.sort_by(|&a, &b| as_it_is[b].total_cmp(&as_it_is[a]));
        places.retain(|place| !probes.contains(place));
        probes.extend(places.into_iter().take(SETTINGS.probes));

        // Each switching starts from the state of the step as it is.
        let solved = |&place: &usize| {
            let (t, start, mut workspace) =
                (self.sample[place], &self.solver.problem().start, self.solver.workspace());
            self.solver.observations.gather(t, &mut workspace.snapshot);
            let as_read = workspace.snapshot.clone();
            self.switch(&[], None, t, &mut workspace.snapshot);
            let cost = cost(self.solver, start, UNSOLVED, &mut workspace);
            Probe {
                t,
                cost,
                state: if cost < UNSOLVED { workspace.iterate.x } else { start.clone() },
                as_read,
            }
        };
        let probes: Vec<Probe> = probes.par_iter().map(solved).collect();

        let probed = |workspace: &mut Workspace<'a>, switching: &'a SmallVec<[usize; 2]>| {
            let stride = if self.part_of(switching).is_some() { SETTINGS.stride_for_parts } else { 1 };
            let gains = self.gains_at(&Vec::from_iter(probes.iter().step_by(stride)), switching, workspace);
            Probed { switching, gains: gains.into_iter().flat_map(|gain| repeat_n(gain, stride)).collect() }
        };
        let switchings = self.candidates.switchings.par_iter().filter(|_| !probes.is_empty());
        switchings.map_init(|| self.solver.workspace(), probed).collect()
    }

    /// The first step, between two sampled ones, from which the second of two switchings holds.
    fn date(&self, place: usize, [before, after]: [&[usize]; 2]) -> usize {
        // The toll may have put the jump a sampled step late or early.
        let (first, last) =
            (self.sample[place.saturating_sub(2)], self.sample[(place + 1).min(self.sample.len() - 1)]);
        let steps = Vec::from_iter(first + 1..last);
        let as_it_is = self.costs_without(&[], None, &steps);
        let untolled = |switching: &[usize]| self.costs(switching, &steps, &as_it_is, 0.0).into_iter();

        let (mut best, mut least, mut total) = (first + 1, 0.0, 0.0);
        for (&t, (before, after)) in steps.iter().zip(untolled(before).zip(untolled(after))) {
            total += if (before - after).is_nan() { 0.0 } else { before - after };
            if total < least {
                (best, least) = (t + 1, total);
            }
        }
        best
    }

    /// Adds the best switching at each step, where one pays. Gives whether any did.
    fn add_switchings(&mut self) -> bool {
        let as_it_is = self.costs_without(&[], None, &self.sample);

        // No switching saves more than there is. One that is abrupt may pay less, but not by half.
        let at_best = Vec::from_iter(as_it_is.iter().map(|cost| 2.0 * cost - self.toll));
        if at_best[best_run(&at_best)].iter().filter(|own| !own.is_nan()).sum::<f64>() < SETTINGS.jump {
            return false;
        }
        let probed = self.probe(&as_it_is);
        self.add_by_toll(&probed, as_it_is.clone()) || self.add_abrupt(&probed, &as_it_is)
    }

    fn make(&mut self, switching: &[usize], steps: Range<usize>, gain: f64) {
        for &movable in switching {
            self.is_moved[movable][steps.clone()].iter_mut().for_each(|is_moved| *is_moved ^= true);
        }
        self.least_gain = self.least_gain.min(gain);
    }

    /// The date near a sampled step at which a switching begins to gain, or ends, if it does so from one step to the next.
    fn abrupt_date(&self, switching: &[usize], place: usize, begins: bool) -> Option<usize> {
        let date = self.date(place, if begins { [&[], switching] } else { [switching, &[]] });
        let last = self.sample[self.sample.len() - 1];
        let steps = Vec::from_iter(date.saturating_sub(LEAST_SPAN)..=last.min(date + LEAST_SPAN));
        let gains = self.gains(switching, &steps, &self.costs_without(&[], None, &steps));

        let changes = Vec::from_iter(gains.windows(2).map(|pair| (pair[1] - pair[0]).abs()));
        let jump = *changes.get(date.checked_sub(steps[0] + 1)?)?;
        (jump > OUTLIER * robust_spread(changes)).then_some(date)
    }

    /// Adds a switching that begins or ends abruptly. Among thousands of wrong impedances it may be a small part of the
    /// misfit, but theirs comes and goes with the load. Gives whether there is one.
    fn add_abrupt(&mut self, probed: &[Probed<'a>], as_it_is: &[f64]) -> bool {
        let Some(&switching) = finalists(probed, 0.0).first() else { return false };
        let gains = self.gains(switching, &self.sample, as_it_is);
        let (run, steps) = (best_run(&gains), self.solver.problem().inputs.readings.steps());

        // A switching that was made gains about as much while it holds as it loses at other times.
        let gain = median(gains[run.clone()].iter().copied());
        let loss = -median(gains[..run.start].iter().chain(&gains[run.end..]).copied());
        if !(run.len() > 1 && loss > 0.0 && gain > loss / 2.0) {
            return false;
        }

        let first = if run.start == 0 { Some(0) } else { self.abrupt_date(switching, run.start, true) };
        let end =
            || if run.end == gains.len() { Some(steps) } else { self.abrupt_date(switching, run.end, false) };
        let Some(span) = first.and_then(|first| Some(first..end()?)).filter(|span| !span.is_empty()) else {
            return false;
        };
        self.make(switching, span, gain);
        true
    }

    /// Adds the switchings that pay the toll. Gives whether any does.
    fn add_by_toll(&mut self, probed: &[Probed<'a>], as_it_is: Vec<f64>) -> bool {
        let (mut states, mut costs) = (vec![&[][..]], vec![as_it_is]);
        for switching in finalists(probed, self.toll) {
            states.push(switching);
            costs.push(self.costs(switching, &self.sample, &costs[0], self.toll));
        }
        let path = cheapest_path(&costs, SETTINGS.jump);

        let steps = self.solver.problem().inputs.readings.steps();
        let jumps = Vec::from_iter((1..path.len()).filter(|&place| path[place] != path[place - 1]));
        let mut dates = vec![0];
        for &place in &jumps {
            let date = self.date(place, [states[path[place - 1]], states[path[place]]]);
            dates.push(date.max(dates[dates.len() - 1]));
        }
        dates.push(steps);

        let mut has_added = false;
        for (&place, span) in [0].iter().chain(&jumps).zip(dates.windows(2)) {
            let state = path[place];
            if state == 0 || span[0] == span[1] {
                continue;
            }
            let own = (0..path.len()).filter(|&place| path[place] == state);
            let gain = median(own.map(|place| costs[0][place] - costs[state][place])) + self.toll;
            self.make(states[state], span[0]..span[1], gain);
            has_added = true;
        }
        has_added
    }
}
