//! Whether a feeder fits its readings, from a sample of the time steps.
//!
//! If it does, each voltage lies near its fitted value and scatters as stated, and no residual follows the current
//! of any section or the voltage of another phase. The last is the sharp test: it finds an error of a few percent
//! in a trunk, which moves every angle and no residual by as much as its noise. Load that has no meter can fail it too,
//! and it takes a search to tell the two apart.

use super::layout::Layout;
use super::parts::Subject;
use super::rows::Half;
use super::survey::{Plan, Step, Survey, survey};
use crate::base::linalg::{LANES, mean, sum_of_lanes};
use crate::readings::OUTLIER;
use crate::readings::faults::spans::sample_of;
use crate::with_feeder::wls::{Assumptions, Inputs};

struct Settings {
    /// A first look at so few steps, with no outlier left out, finds a model that is grossly wrong.
    first_steps: usize,
    /// One step in this many is then sampled, within these bounds, so that the test costs little beside a retrieval.
    steps_per_sample: usize,
    sample: std::ops::Range<usize>,
    /// But a small feeder is sampled until so many readings are tested, which takes milliseconds. Its few meters need
    /// more steps to show the same error.
    least_readings: usize,
    /// A reading may scatter this many times its stated noise, and this many sigma of the estimate of that.
    most_scatter: f64,
    scatter_margin: f64,
    /// A reading may be an outlier at this share of the steps, and at a few more by chance.
    most_outliers: (f64, f64),
    /// Pairings of perturbations with the pulls of other steps, which show how far a slope goes by chance.
    pairings: usize,
    /// A slope of more sigma than this is seldom chance, but is no proof yet. The test is then made on so many times the steps.
    open_slope: f64,
    further_steps: usize,
}

const SETTINGS: Settings = Settings {
    first_steps: 48,
    steps_per_sample: 16,
    sample: 96..256,
    least_readings: 32_000,
    most_scatter: 1.5,
    scatter_margin: 7.0,
    most_outliers: (0.05, 4.0),
    pairings: 4,
    open_slope: 3.5,
    further_steps: 4,
};

/// How many times its stated noise each reading scatters; none if one of them is too far off, or too restless.
fn scatters(survey: &Survey<'_>) -> Option<Vec<f64>> {
    let usual = survey.usual_snapshot();
    let checked = usual
        .measurements
        .iter()
        .zip(&survey.scatters)
        .enumerate()
        .filter(|(_, (measured, _))| measured.used);
    let times = checked.map(|(index, (measured, scatter))| {
        let (sigma, count) =
            ((measured.variance * scatter.share).sqrt(), scatter.share * survey.steps.len() as f64);
        let is_near = scatter.mean.abs() < OUTLIER * sigma * (1.0 + count.sqrt().recip());
        let most = SETTINGS.most_scatter + SETTINGS.scatter_margin / count.sqrt();

        // A wrong model can seem to fit once every reading that shows it is left out.
        let is_outlier =
            |step: &&Step| (f64::from(step.residuals[index]) - scatter.median).abs() > OUTLIER * most * sigma;
        let (share, by_chance) = SETTINGS.most_outliers;
        let is_steady = survey.steps.iter().filter(is_outlier).count() as f64 <= share * count + by_chance;

        // Gross errors come singly. Those that follow one another have a cause that lasts.
        let off = |step: &Step| (f64::from(step.residuals[index]) - scatter.median) / sigma;
        let lasts = |pair: &&[Step]| {
            off(&pair[0]).min(off(&pair[1])).max(-off(&pair[0]).max(off(&pair[1]))) > OUTLIER
        };
        let lasting =
            survey.steps.windows(2).filter(|pair| !(off(&pair[0]) + off(&pair[1])).is_nan()).filter(lasts);
        let is_steady = is_steady && lasting.count() <= most_successive(survey);

        (is_near && is_steady && scatter.spread < most * sigma).then_some(scatter.spread / sigma)
    });
    times.collect()
}

/// Whether one meter's power is left out at one step after another. That takes up a misfit, and is no gross error.
fn keeps_losing_a_power(survey: &Survey<'_>) -> bool {
    let mut counts = vec![0; survey.solver.problem().groups.len()];
    for pair in survey.steps.windows(2) {
        let again = pair[0].rejected_powers.iter().filter(|group| pair[1].rejected_powers.contains(group));
        again.for_each(|&group| counts[group] += 1);
    }
    counts.into_iter().any(|count| count > most_successive(survey))
}

/// How often a reading may be an outlier twice in a row by chance.
fn most_successive(survey: &Survey<'_>) -> usize {
    2 + survey.steps.len() / 64
}

/// Whether the mean residuals together are no more than noise gives, and a lasting error of its size.
fn are_means_near(survey: &Survey<'_>) -> bool {
    let usual = survey.usual_snapshot();
    let used = usual.measurements.iter().zip(&survey.scatters).filter(|(measured, _)| measured.used);
    let squares = Vec::from_iter(used.map(|(measured, scatter)| scatter.mean.powi(2) / measured.variance));

    let (expected, by_chance) =
        (1.0 + (survey.steps.len() as f64).recip(), (2.0 / squares.len() as f64).sqrt());
    let is_far = mean(squares) > expected * (1.0 + OUTLIER * by_chance);
    !is_far
}

/// The largest slope of any change, in units of what chance gives it.
fn steepest_slope(survey: &mut Survey<'_>) -> f64 {
    let Survey { parts, rows, .. } = survey;
    for half in [Half::Perturbations, Half::Pulls] {
        rows.take_out(half, &vec![1.0; rows.len()]);
    }

    let (slopes, mut by_chance) = (parts.slopes(rows), vec![0.0; parts.changes]);
    for pairing in 0..SETTINGS.pairings {
        let later = pairing * rows.len() / SETTINGS.pairings;
        let pulls = Vec::from_iter(rows.packs.iter().map(|pack| rows.pulls_later(pack, later)));
        let add_squares =
            |sum: &mut f64, _, own: [f64; LANES]| *sum += sum_of_lanes(own.map(|own| own * own));
        for (sum, squares) in
            by_chance.iter_mut().zip(parts.sum_slopes(rows, |pack| &pulls[pack], add_squares))
        {
            *sum += squares / SETTINGS.pairings as f64;
        }
    }
    slopes.iter().zip(by_chance).map(|(slope, variance)| slope.abs() / variance.sqrt()).fold(0.0, f64::max)
}

/// An allowance for lasting errors would only blunt the test, which takes the means out.
fn for_the_test(assumptions: &Assumptions) -> Assumptions {
    Assumptions { steady_weights: Some(1.0), bias_share: 0.0, ..assumptions.clone() }
}

/// Whether a first look at a few steps shows that the model is wrong.
pub(super) fn is_far_off(inputs: Inputs<'_>, assumptions: &Assumptions) -> bool {
    let steps = &sample_of(inputs.readings.steps(), SETTINGS.first_steps);
    let plan = Plan { subjects: &[], steps, screened: false, exact_moves: false };
    let judge = |survey: Survey<'_>| scatters(&survey).is_none() || !are_means_near(&survey);
    survey(inputs, &for_the_test(assumptions), plan, judge).unwrap_or(false)
}

/// The steepest slope at the steps of a survey, in standard deviations; infinite if something else shows a misfit.
fn strain(inputs: Inputs<'_>, assumptions: &Assumptions, mut survey: Survey<'_>) -> f64 {
    let Some(scatters) = scatters(&survey).filter(|_| !keeps_losing_a_power(&survey)) else {
        return f64::INFINITY;
    };

    // Residuals far under the stated noise may follow anything: they are rounding.
    let slope = scatters.into_iter().fold(0.0, f64::max).min(1.0) * steepest_slope(&mut survey);

    // Sampled voltages can seem to fit once sound powers are left out for them. Once their swings are allowed for,
    // those take up much of any misfit, and little more than outliers is left to show it.
    let with_outliers = survey.steps.iter().filter(|step| step.has_outlier).count();
    let hides_misfit = || match assumptions.sampling {
        None => {
            let all = Vec::from_iter(0..inputs.readings.steps());
            with_outliers > 1
                && super::swings::estimate(inputs, assumptions, &all).is_ok_and(|found| found.is_some())
        }
        Some(_) => with_outliers as f64 > SETTINGS.most_outliers.0 * survey.steps.len() as f64,
    };
    if slope < OUTLIER && hides_misfit() { f64::INFINITY } else { slope }
}

/// A model that no step can be solved with is let pass, since calibration could not start from it.
pub(super) fn fits(inputs: Inputs<'_>, assumptions: &Assumptions, layout: &Layout) -> bool {
    if is_far_off(inputs, assumptions) {
        return false;
    }
    let phasings = layout.phasings(inputs, assumptions);
    let assumptions =
        &Assumptions { kept_nodes: layout.nodes(inputs.state, &phasings), ..for_the_test(assumptions) };

    let is_varying = |subject: &Subject<'_>| matches!(subject, Subject::Section(_));
    let subjects: Vec<_> =
        layout.subjects().into_iter().filter(is_varying).chain(phasings.iter().map(Subject::Phase)).collect();
    let all = inputs.readings.steps();
    let strain_at = |count: usize| {
        let plan =
            Plan { subjects: &subjects, steps: &sample_of(all, count), screened: true, exact_moves: false };
        survey(inputs, assumptions, plan, |survey| strain(inputs, assumptions, survey)).unwrap_or(0.0)
    };

    let count = (all / SETTINGS.steps_per_sample).clamp(SETTINGS.sample.start, SETTINGS.sample.end);
    let count = count.max(SETTINGS.least_readings / inputs.meters().len().max(1));
    let first = strain_at(count);
    let is_open = (SETTINGS.open_slope..OUTLIER).contains(&first) && count < all;
    (if is_open { strain_at(SETTINGS.further_steps * count) } else { first }) < OUTLIER
}
