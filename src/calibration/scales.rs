//! A factor on readings that changes on some date: a new meter, a new current transformer, or a new export.
//!
//! A jump in the level of a power is only a suspect, since customers do change. It is a change of scale if the
//! feeder goes on as before: if each kW that is read then moves the other readings less by the same factor.

use std::ops::Range;

use super::evidence::{Band, Bands};
use super::findings::{ModelFault, ModelFinding};
use super::parts::{Row, Subject};
use super::survey::{Plan, Survey, spread_over, survey};
use super::voltmeters::{Voltmeters, voltages};
use super::{LEAST_STEPS, for_many_steps};
use crate::bad_data::OUTLIER;
use crate::error::some_of;
use crate::estimation::wls::{Assumptions, Inputs};
use crate::linalg::{abs, mean, median, rms};
use crate::meters::{Audit, Cause, CleanReadings, Forecaster, Meter};

struct Settings {
    /// The least logarithm of a jump in powers. The smallest mistake of this kind is a factor of two.
    least_jump: f64,
    /// A jump beyond this is taken out before the test, since no power flow could be solved with it.
    unsolvable_jump: f64,
    /// The factors that a unit, an interval or a decimal mark makes, and how near a jump must come, as a logarithm.
    usual_factors: [f64; 6],
    usual_reach: f64,
    /// The customers whose median tells a jump of the whole export, and the fewest that can.
    customers: Range<usize>,
    /// The fewest steps on either side of such a jump.
    least_steps: usize,
    /// The steps that are solved for the test, and more for each side that has too few of those.
    sample: usize,
    sample_per_side: usize,
    /// The share by which the model's errors may differ between two spans, as their loads do.
    model_share: f64,
    /// The chi-square by which a change of scale must fit better than a change of load.
    least_gain: f64,
    /// And the share that it must have of the plainest one's.
    shadow_share: f64,
    /// Voltages that jump at more than this share of the meters are the feeder's doing, such as a capacitor's.
    most_voltage_share: f64,
}

const SETTINGS: Settings = Settings {
    least_jump: 0.55,
    unsolvable_jump: 1.2,
    usual_factors: [2.0, 4.0, 10.0, 100.0, 1e3, 1e6],
    usual_reach: 0.3,
    customers: 3..31,
    least_steps: 8,
    sample: 256,
    sample_per_side: 48,
    model_share: 0.05,
    least_gain: 25.0,
    shadow_share: 0.5,
    most_voltage_share: 0.1,
};

/// A factor that some readings need over some steps.
pub(crate) struct Rescaling {
    meters: Vec<usize>,
    of_voltage: bool,
    steps: Range<usize>,
    factor: f64,
    /// The chi-square that speaks for it.
    gain: f64,
}

impl Rescaling {
    pub fn apply(&self, readings: &mut CleanReadings) {
        for &meter in &self.meters {
            let [volts, kw, kvar] = readings.meters_mut()[meter].series_mut();
            for series in if self.of_voltage { vec![volts] } else { vec![kw, kvar] } {
                series.iter_mut().take(self.steps.end).skip(self.steps.start).for_each(|x| *x *= self.factor);
            }
        }
    }

    /// Warns of it, and gives it as a finding.
    pub fn record(&self, readings: &CleanReadings, audit: &mut Audit) -> ModelFinding {
        let names: Vec<String> =
            self.meters.iter().map(|&meter| readings.meters()[meter].name.clone()).collect();
        let (who, quantity) = (some_of(&names), if self.of_voltage { "voltage" } else { "power" });
        let span = format!(
            "from {} to {}",
            readings.times()[self.steps.start],
            readings.times()[self.steps.end - 1]
        );

        let (times, help) = match self.of_voltage {
            true => (
                format!("{:.4}", self.factor),
                "look for a meter that was exchanged, or a tap that was changed",
            ),
            false => (
                crate::report::page::short(self.factor),
                "look for a new meter, multiplier or unit in the export",
            ),
        };
        let message =
            format!("{span}, the {quantity} of {who} is on another scale; it is multiplied by {times}");
        audit.find(Cause::Multiplier, names.clone(), message, help);

        let values = [format!("{quantity} as read"), format!("{quantity} times {times} {span}")];
        let element = if names.len() == 1 { &names[0] } else { "all customers" };
        ModelFinding::new(
            ModelFault::Meter,
            Cause::Multiplier,
            element,
            values,
            1.0 / (1.0 + (-self.gain / 4.0).exp()),
        )
    }
}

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

/// The index that best parts a series into two levels, with `least` numbers or more on either side.
fn best_split(series: &[f64], least: usize) -> Option<usize> {
    let (centre, count) = (mean(series.iter().copied()), series.iter().filter(|x| !x.is_nan()).count());
    let (mut sum, mut best) = (0.0, (0.0, None));
    for (before, (index, value)) in series.iter().enumerate().filter(|(_, x)| !x.is_nan()).enumerate() {
        let gain = sum * sum / (before * (count - before)) as f64;
        if before >= least && count - before >= least && gain > best.0 {
            best = (gain, Some(index));
        }
        sum += value - centre;
    }
    best.1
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
    sides.iter().all(|side| side.len() >= SETTINGS.least_steps).then(|| Suspect {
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
        let lowered = if self.jump.abs() > SETTINGS.unsolvable_jump { (-self.jump.abs()).exp() } else { 1.0 };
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

        let amounts: Vec<f64> =
            (0..survey.parts.changes).map(|change| f64::from(changes.contains(&change))).collect();
        let [slope, information] =
            [bands.slopes(), bands.curvature(&amounts)].map(|all| all[changes.clone()].iter().sum::<f64>());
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

/// Solves some steps with each meter's noise as large as its residuals, which a wrong model makes large.
fn with_found_noise<R>(
    inputs: Inputs<'_>,
    assumptions: &Assumptions,
    plan: Plan<'_>,
    work: impl FnOnce(Survey<'_>) -> R,
) -> Option<R> {
    let (mut steady, mut meters) =
        (for_many_steps(inputs, assumptions), Voltmeters::new(inputs, assumptions));
    steady.corrections.iter().zip(&mut meters.trims).for_each(|(correction, trim)| *trim = correction.trim);
    survey(inputs, &steady, Plan { subjects: &[], ..plan }, |survey| meters.update_noise(&survey)).ok()?;

    steady.corrections.iter_mut().zip(meters.trims).for_each(|(correction, trim)| correction.trim = trim);
    survey(inputs, &steady, plan, work).ok()
}

fn test(inputs: Inputs<'_>, assumptions: &Assumptions, suspects: &[Suspect]) -> Vec<Rescaling> {
    if suspects.is_empty() {
        return Vec::new();
    }
    let mut readings = inputs.readings.clone();
    let mut steps = spread_over(&Vec::from_iter(0..readings.steps()), SETTINGS.sample);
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
            if std::env::var("TRACE").is_ok() {
                eprintln!(
                    "suspect {} {:?} {:.2} {needed:.3?}",
                    suspect.meters[0], suspect.sides, suspect.jump
                );
            }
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

/// Each voltmeter's relative residuals at some steps, with those steps.
fn voltage_residuals(
    inputs: Inputs<'_>,
    assumptions: &Assumptions,
    steps: &[usize],
) -> Option<(Vec<usize>, Vec<(usize, Vec<f64>)>)> {
    let plan = Plan { subjects: &[], steps, screened: false, exact_moves: false };
    with_found_noise(inputs, assumptions, plan, |survey| {
        let problem = survey.solver.problem();
        let relative = |(index, meter): (usize, usize)| {
            let share = |step: &super::survey::Step| {
                let read =
                    inputs.meters()[meter].volts(step.t) * assumptions.corrections[meter].voltage_scale;
                f64::from(step.residuals[index]) / read
            };
            (meter, survey.steps.iter().map(share).collect())
        };
        (survey.steps.iter().map(|step| step.t).collect(), voltages(problem).map(relative).collect())
    })
}

/// The voltmeters whose residuals jump by far more than they scatter.
fn of_voltages(inputs: Inputs<'_>, assumptions: &Assumptions) -> Option<Vec<Rescaling>> {
    let all = Vec::from_iter(0..inputs.readings.steps());
    let (sample, residuals) = voltage_residuals(inputs, assumptions, &spread_over(&all, SETTINGS.sample))?;
    let most = 1.0 + SETTINGS.most_voltage_share * residuals.len() as f64;

    let jump = |(meter, series): &(usize, Vec<f64>)| {
        let split = best_split(series, SETTINGS.least_steps)?;
        let levels = [&series[..split], &series[split..]].map(|side| median(side.iter().copied()));
        let scatter =
            rms(series.iter().enumerate().map(|(k, residual)| residual - levels[usize::from(k >= split)]));
        let least = OUTLIER * scatter.max(inputs.options.voltage_noise);
        ((levels[1] - levels[0]).abs() > least).then_some((
            *meter,
            sample[split - 1]..sample[split],
            levels,
            scatter,
        ))
    };
    let jumps: Vec<_> = residuals.iter().filter_map(jump).collect();

    let locate = |(meter, between, levels, scatter): (usize, Range<usize>, [f64; 2], f64)| {
        let (steps, residuals) =
            voltage_residuals(inputs, assumptions, &Vec::from_iter(between.start..=between.end))?;
        let is_later = |residual: &f64| (residual - levels[1]).abs() < (residual - levels[0]).abs();
        let t = steps[residuals.iter().find(|own| own.0 == meter)?.1.iter().position(is_later)?];

        let wrong = usize::from(levels[1].abs() > levels[0].abs());
        let (steps, factor) =
            ([0..t, t..all.len()][wrong].clone(), (1.0 - levels[wrong]) / (1.0 - levels[1 - wrong]));
        let gain = ((levels[1] - levels[0]) / scatter).powi(2);
        Some(Rescaling { meters: vec![meter], of_voltage: true, steps, factor, gain })
            .filter(|own| !own.steps.is_empty())
    };
    (jumps.len() as f64 <= most).then(|| jumps.into_iter().filter_map(locate).collect())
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

/// The changes in the scale of single meters. Only a calibrated model tells them from its own errors.
pub(super) fn of_meters(inputs: Inputs<'_>, assumptions: &Assumptions) -> Vec<Rescaling> {
    let suspects =
        power_meters(assumptions, true).into_iter().filter_map(|meter| of_one_meter(inputs, meter));
    let mut found = test(inputs, assumptions, &Vec::from_iter(suspects));

    // One that is far plainer than the others may have cast them as its shadow.
    let best = found.iter().map(|own| own.gain).fold(0.0, f64::max);
    found.retain(|own| own.gain >= SETTINGS.shadow_share * best);
    if found.is_empty() { of_voltages(inputs, assumptions).unwrap_or_default() } else { found }
}
