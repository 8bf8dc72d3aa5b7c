//! The readings of [`LANES`] time steps side by side, to be weighed as those of one usual step are.
//!
//! A power that is missing has a forecast, whose covariance is larger by some `ΔS` than the usual one. The usual factors
//! still serve if its mean is moved by `d = -ΔS g`, where `g` is the gradient of half the cost there. With the
//! information `N` of that power, each iteration takes one Newton step toward that:
//!
//! ```text
//! d' = (I + ΔS N)⁻¹ ΔS (N d - g)
//! ```

use super::iteration::Iterate;
use super::problem::MeasurementKind;
use super::snapshot::{Given, Positions};
use super::{Observations, Origin, Snapshot, Solved, Solver, Workspace};
use crate::base::linalg::{C, LANES, Lanes, Phasor, Real2, ZERO};

/// A power at one step whose covariance is not the usual one.
#[derive(Clone)]
struct Gap {
    group: usize,
    lane: usize,
    /// `ΔS`
    excess: Real2,
    /// `d`
    moved: C,
}

#[derive(Clone, Default)]
pub(crate) struct Snapshots {
    readings: Vec<Lanes>,
    powers: Vec<Lanes>,
    swings: Vec<Lanes>,
    negative_sequence: Lanes,
    pub(super) positions: [Positions; LANES],
    gaps: Vec<Gap>,
}

impl Given for Snapshots {
    type Phasor = Lanes;

    #[inline(always)]
    fn reading(&self, measurement: usize) -> Lanes {
        self.readings[measurement]
    }

    #[inline(always)]
    fn leaves_out(&self, _measurement: usize) -> bool {
        false
    }

    #[inline(always)]
    fn power(&self, group: usize) -> Lanes {
        self.powers[group]
    }

    #[inline(always)]
    fn swing(&self, group: usize) -> Lanes {
        self.swings[group]
    }

    #[inline(always)]
    fn negative_sequence(&self) -> Lanes {
        self.negative_sequence
    }

    #[inline(always)]
    fn positions(&self, lane: usize) -> &Positions {
        &self.positions[lane]
    }
}

impl Snapshots {
    /// Fills it for some steps at which nothing is cut off. Gives whether each can be weighed as the `usual` one.
    #[inline(always)]
    pub(super) fn gather(
        &mut self,
        observations: &Observations<'_>,
        steps: [usize; LANES],
        usual: &Snapshot,
    ) -> [bool; LANES] {
        self.positions = steps.map(|t| observations.positions(t));
        self.negative_sequence =
            Lanes::from_fn(|lane| observations.negative_sequence(steps[lane]).map_or(ZERO, |own| own.mean));
        self.gather_readings(observations, steps);
        let can_be_weighed = self.gather_powers(observations, steps, usual);

        self.swings.clear();
        if let Some(sampling) = observations.assumptions.sampling {
            for group in &observations.problem.groups {
                self.swings
                    .push(Lanes::from_fn(|lane| observations.mean_swing(sampling, group, steps[lane])));
            }
        }

        // A step with no voltage may be an outage, which takes a closer look.
        let has_reading = |lane: usize| self.readings.iter().any(|own| !own.re[lane].is_nan());
        std::array::from_fn(|lane| can_be_weighed[lane] && has_reading(lane))
    }

    #[inline(always)]
    fn gather_readings(&mut self, observations: &Observations<'_>, steps: [usize; LANES]) {
        self.readings.clear();
        for measurement in &observations.problem.measurements {
            let is_flow = matches!(measurement.kind, MeasurementKind::Flow { .. });
            let values: Lanes = observations.values(measurement, &steps);
            self.readings
                .push(values.map(|own| if is_flow || own.re > 0.0 { own.re } else { f64::NAN }.into()));
        }
    }

    #[inline(always)]
    fn gather_powers(
        &mut self,
        observations: &Observations<'_>,
        steps: [usize; LANES],
        usual: &Snapshot,
    ) -> [bool; LANES] {
        let levels = steps.map(|t| std::cell::LazyCell::new(move || observations.load_level(t)));
        let mut can_be_weighed = [true; LANES];
        self.powers.clear();
        self.gaps.clear();

        for (index, group) in observations.problem.groups.iter().enumerate() {
            let mut powers = match group.meter {
                Some(meter) => observations.powers(meter, &steps),
                None => Lanes::all(C::from(f64::NAN)),
            };
            let has_gap =
                (0..LANES).fold(false, |so_far, lane| so_far | (powers.re[lane] + powers.im[lane]).is_nan());
            for lane in 0..if has_gap { LANES } else { 0 } {
                if !powers.get(lane).is_nan() {
                    continue;
                }
                let stand_in = observations.stand_in(group, steps[lane], || *levels[lane]);
                let excess = stand_in.covariance + -usual.pseudo_measurements[index].covariance;
                powers.set(lane, stand_in.mean);
                can_be_weighed[lane] &= group.meter.is_none() || stand_in.origin != Origin::WidePrior;
                if excess != Real2::default() {
                    self.gaps.push(Gap { group: index, lane, excess, moved: ZERO });
                }
            }
            self.powers.push(powers);
        }
        can_be_weighed
    }

    pub fn has_gaps(&self) -> bool {
        !self.gaps.is_empty()
    }

    /// Takes that Newton step at each gap. The `usual` step has its covariances.
    pub(super) fn move_gaps<'a>(
        &mut self,
        solver: &Solver<'a>,
        iterate: &Iterate<Lanes>,
        usual: &Workspace<'a>,
    ) {
        let solved = Solved { solver, given: self, iterate, at: &usual.linearization };
        let moved = Vec::from_iter(self.gaps.iter().map(|gap| {
            let information = solver.power_information(gap.group, usual);
            let pull = information * gap.moved - solved.group_gradient(gap.group).get(gap.lane);
            (Real2::IDENTITY + gap.excess * information).inverse() * (gap.excess * pull)
        }));

        for (gap, moved) in self.gaps.iter_mut().zip(moved) {
            let power = &mut self.powers[gap.group];
            power.set(gap.lane, power.get(gap.lane) + moved - std::mem::replace(&mut gap.moved, moved));
        }
    }

    /// Puts each gap's mean back on its forecast, and keeps its fitted power.
    pub(super) fn close_gaps(&mut self, solver: &Solver<'_>, iterate: &mut Iterate<Lanes>) {
        for &Gap { group, lane, moved, .. } in &self.gaps {
            let (power, injections) = (&mut self.powers[group], &solver.problem().groups[group].injections);
            power.set(lane, power.get(lane) - moved);
            for offset in &mut iterate.power_offsets[injections.clone()] {
                offset.set(lane, offset.get(lane) + moved / injections.len() as f64);
            }
        }
    }
}
