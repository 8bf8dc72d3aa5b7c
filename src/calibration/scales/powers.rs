//! Powers whose scale changes.
//!
//! A jump in the level of a power is only a suspect, since customers do change. It is a change of scale if the
//! feeder goes on as before: if each kW that is read then moves the other readings less by the same factor.

use std::ops::Range;

use super::{LEAST_SPAN, Rescaling, SAMPLE, best_split, with_found_noise};
use crate::bad_data::OUTLIER;
use crate::calibration::LEAST_STEPS;
use crate::calibration::evidence::{Band, Bands};
use crate::calibration::parts::{Row, Subject};
use crate::calibration::survey::{Plan, Survey, spread_over};
use crate::estimation::wls::{Assumptions, Inputs};
use crate::linalg::{abs, mean, median};
use crate::meters::{Forecaster, Meter};

struct Settings {
    /// The least logarithm of a jump in powers. The smallest mistake of this kind is a factor of two.
    least_jump: f64,
    /// A jump beyond this is taken out before the test, since no power flow could be solved with it.
    unsolvable_jump: f64,
    /// The same for one meter. Spiky loads jump by less, and taking that out would mislead the tests of others.
    unsolvable_own_jump: f64,
    /// Up to so many single meters that fail the test together are tested again, each alone.
    most_retested: usize,
    /// The factors that a unit, an interval or a decimal mark makes, and how near a jump must come, as a logarithm.
    usual_factors: [f64; 6],
    usual_reach: f64,
    /// The customers whose median tells a jump of the whole export, and the fewest that can.
    customers: Range<usize>,
    /// The steps that are solved on each side of a jump, at the least.
    sample_per_side: usize,
    /// The share by which the model's errors may differ between two spans, as their loads do.
    model_share: f64,
    /// The chi-square by which a change of scale must fit better than a change of load.
    least_gain: f64,
    /// And the share that it must have of the plainest one's.
    shadow_share: f64,
}

const SETTINGS: Settings = Settings {
    least_jump: 0.55,
    unsolvable_jump: 1.2,
    unsolvable_own_jump: 3.0,
    most_retested: 8,
    usual_factors: [2.0, 4.0, 10.0, 100.0, 1e3, 1e6],
    usual_reach: 0.3,
    customers: 3..31,
    sample_per_side: 48,
    model_share: 0.05,
    least_gain: 25.0,
    shadow_share: 0.5,
};

/// A jump in the level of some powers between two spans.
struct Suspect {
    meters: Vec<usize>,
    sides: [Range<usize>; 2],
    /// The logarithm of the later level over the earlier one.
    jump: f64,
}

/// NaN where there is no power.
fn log_size(meter: &Meter, t: usize) -> f64 {
    Some(abs(meter.power_or_zero(t)).ln()).filter(|size| size.is_finite()).unwrap_or(f64::NAN)
}

/// The largest step at which most customers' powers jump alike, between the jumps next to it.
fn of_whole_export(inputs: Inputs<'_>, customers: &[usize]) -> Option<Suspect> {
    let (sample, steps) = (spread_over(customers, SETTINGS.customers.end), inputs.readings.steps());
    let jump_at = |t: usize| {
        let meters = sample.iter().map(|&meter| &inputs.meters()[meter]);
        (t, median(meters.map(|meter| log_size(meter, t) - log_size(meter, t - 1))))
    };
    let all = (1..steps).filter(|_| sample.len() >= SETTINGS.customers.start).map(jump_at);
    let jumps: Vec<(usize, f64)> = all.filter(|(_, jump)| jump.abs() > SETTINGS.least_jump).collect();

    let &(t, jump) = jumps.iter().max_by(|a, b| a.1.abs().total_cmp(&b.1.abs()))?;
    let alike =
        || jumps.iter().filter(|other| other.1.abs() > jump.abs() - SETTINGS.least_jump).map(|other| other.0);
    let sides = [
        alike().rfind(|&other| other < t).unwrap_or(0)..t,
        t..alike().find(|&other| other > t).unwrap_or(steps),
    ];
    sides.iter().all(|side| side.len() >= LEAST_SPAN).then(|| Suspect {
        meters: customers.to_vec(),
        sides,
        jump,
    })
}

fn of_one_meter(inputs: Inputs<'_>, meter: usize) -> Option<Suspect> {
    let sizes: Vec<f64> =
        (0..inputs.readings.steps()).map(|t| log_size(&inputs.meters()[meter], t)).collect();
    let t = best_split(&sizes, LEAST_STEPS)?;
    let jump = mean(sizes[t..].iter().copied()) - mean(sizes[..t].iter().copied());
    (jump.abs() > SETTINGS.least_jump).then(|| Suspect {
        meters: vec![meter],
        sides: [0..t, t..sizes.len()],
        jump,
    })
}

impl Suspect {
    /// The factor on each side for the test. It takes a large jump out by lowering the higher side.
    fn trial_factors(&self) -> [f64; 2] {
        let most =
            if self.meters.len() == 1 { SETTINGS.unsolvable_own_jump } else { SETTINGS.unsolvable_jump };
        let lowered = if self.jump.abs() > most { (-self.jump.abs()).exp() } else { 1.0 };
        if self.jump > 0.0 { [1.0, lowered] } else { [lowered, 1.0] }
    }

    fn rescaling(&self, side: usize, factor: f64, gain: f64) -> Rescaling {
        Rescaling {
            meters: self.meters.clone(),
            of_voltage: false,
            steps: self.sides[side].clone(),
            factor,
            gain,
        }
    }

    /// The factor that its powers need on one side, with its sigma. `changes` are the gains of its meters.
    fn needed(&self, survey: &Survey<'_>, changes: Range<usize>, side: usize) -> (f64, f64) {
        let steps = survey.steps.iter().filter(|step| self.sides[side].contains(&step.t));
        let mut rows: Vec<Row> = steps.map(|step| step.row.clone()).collect();
        Row::centre(&mut rows);
        let band = Band { rows, response: survey.solver.response(&survey.typical, survey.usual_snapshot()) };
        let bands = Bands::new(&survey.parts, vec![&band]);

        // One meter's information needs no solution of the whole feeder at each step, and hundreds may be suspects.
        let amounts =
            Vec::from_iter((0..survey.parts.changes).map(|change| f64::from(changes.contains(&change))));
        let information = match changes.len() {
            1 => bands.information(&[changes.start])[(0, 0)],
            _ => bands.curvature(&amounts)[changes.clone()].iter().sum(),
        };
        let slope: f64 = bands.slopes()[changes].iter().sum();
        let factor = self.trial_factors()[side];
        (factor * (1.0 - slope / information), factor / information.sqrt())
    }

    fn judge(&self, [(before, before_sigma), (after, after_sigma)]: [(f64, f64); 2]) -> Option<Rescaling> {
        let misfit = |ratio: f64| {
            let variance = |factor: f64, sigma: f64| sigma * sigma + (SETTINGS.model_share * factor).powi(2);
            (after - ratio * before).powi(2)
                / (variance(after, after_sigma) + ratio * ratio * variance(before, before_sigma))
        };

        // The load may have changed a little too, so the ratio may lie anywhere near the jump.
        let nearest = |size: f64| {
            (after / before)
                .max(0.0)
                .clamp((size - SETTINGS.usual_reach).exp(), (size + SETTINGS.usual_reach).exp())
        };
        let usual = SETTINGS.usual_factors.map(|factor| factor.ln().copysign(-self.jump));
        let usual = usual
            .into_iter()
            .filter(|size| (size + self.jump).abs() < 2.0 * SETTINGS.usual_reach)
            .map(f64::exp);
        let usual = usual
            .min_by(|&a, &b| misfit(a).total_cmp(&misfit(b)))
            .filter(|&ratio| misfit(ratio) < OUTLIER * OUTLIER / 2.0);
        let ratio = usual.unwrap_or(nearest(-self.jump));

        let gain = misfit(1.0) - misfit(ratio);
        let distance = |factor: f64| factor.max(0.0).ln().abs();
        let (side, factor) = if distance(after) > distance(before) { (1, ratio) } else { (0, ratio.recip()) };
        (gain > SETTINGS.least_gain && misfit(ratio) < OUTLIER * OUTLIER)
            .then(|| self.rescaling(side, factor, gain))
    }
}

fn test(inputs: Inputs<'_>, assumptions: &Assumptions, suspects: &[Suspect]) -> Vec<Rescaling> {
    if suspects.is_empty() {
        return Vec::new();
    }
    let mut readings = inputs.readings.clone();
    let mut steps = spread_over(&Vec::from_iter(0..readings.steps()), SAMPLE);
    for (suspect, side) in suspects.iter().flat_map(|suspect| [(suspect, 0), (suspect, 1)]) {
        suspect.rescaling(side, suspect.trial_factors()[side], 0.0).apply(&mut readings);
        if steps.iter().filter(|t| suspect.sides[side].contains(t)).count() < SETTINGS.sample_per_side {
            steps.extend(spread_over(&Vec::from_iter(suspect.sides[side].clone()), SETTINGS.sample_per_side));
            steps.sort_unstable();
            steps.dedup();
        }
    }

    let subjects: Vec<_> =
        suspects.iter().flat_map(|suspect| &suspect.meters).map(|&meter| Subject::PowerGain(meter)).collect();
    let plan = Plan { subjects: &subjects, steps: &steps, screened: false, exact_moves: false };
    let forecaster = Forecaster::new(&readings);
    let judge_all = |survey: Survey<'_>| {
        let mut first = 0;
        let judged = suspects.iter().filter_map(|suspect| {
            first += suspect.meters.len();
            let trim = assumptions.corrections[suspect.meters[0]].trim.power;
            let needed =
                [0, 1].map(|side| suspect.needed(&survey, first - suspect.meters.len()..first, side));
            let needed = needed.map(|(factor, sigma)| (factor * trim, sigma * trim));
            suspect.judge(needed)
        });
        judged.collect()
    };
    with_found_noise(
        Inputs { readings: &readings, forecaster: &forecaster, ..inputs },
        assumptions,
        plan,
        judge_all,
    )
    .unwrap_or_default()
}

/// The meters whose powers are used; with `flows`, those on branches too.
fn power_meters(assumptions: &Assumptions, flows: bool) -> Vec<usize> {
    let placements = assumptions.placements.meters.iter().enumerate();
    let used = placements.filter(|(_, own)| !own.injections.is_empty() || (flows && own.flow.is_some()));
    used.map(|(meter, _)| meter).collect()
}

/// A change in the scale of all customers' powers, which may take those of the head along or not. It is so plain
/// that even a wrong model shows it.
pub(crate) fn of_export(inputs: Inputs<'_>, assumptions: &Assumptions) -> Vec<Rescaling> {
    let suspects = [false, true].map(|flows| of_whole_export(inputs, &power_meters(assumptions, flows)));
    let found = suspects.iter().flat_map(|suspect| test(inputs, assumptions, suspect.as_slice()));

    // A head that has changed too fits best where it is taken along, and has then jumped as well.
    let heads: Vec<usize> = (0..inputs.meters().len())
        .filter(|&meter| assumptions.placements.meters[meter].flow.is_some())
        .collect();
    let is_whole = |found: &Rescaling| {
        let t = if found.steps.start > 0 { found.steps.start } else { found.steps.end };
        let jump = median(
            heads
                .iter()
                .map(|&head| log_size(&inputs.meters()[head], t) - log_size(&inputs.meters()[head], t - 1)),
        );
        let takes_heads = heads.iter().any(|head| found.meters.contains(head));
        takes_heads == (jump.abs() > found.factor.ln().abs() / 2.0)
    };
    found.filter(is_whole).take(1).collect()
}

pub(super) fn of_meters(inputs: Inputs<'_>, assumptions: &Assumptions) -> Vec<Rescaling> {
    let suspects =
        power_meters(assumptions, true).into_iter().filter_map(|meter| of_one_meter(inputs, meter));
    let mut found = test(inputs, assumptions, &Vec::from_iter(suspects));

    // One that is far plainer than the others may have cast them as its shadow.
    let best = found.iter().map(|own| own.gain).fold(0.0, f64::max);
    found.retain(|own| own.gain >= SETTINGS.shadow_share * best);
    if found.len() > SETTINGS.most_retested {
        return found;
    }
    let alone = |own: Rescaling| test(inputs, assumptions, of_one_meter(inputs, own.meters[0]).as_slice());
    found.into_iter().flat_map(alone).collect()
}
