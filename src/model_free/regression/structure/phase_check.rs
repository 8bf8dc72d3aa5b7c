//! A second witness to each meter's phase, for its confidence.
//!
//! Near the head little impedance is shared, and [reciprocity](super::phases) may then rest on an error that all parts
//! of the span have. So each voltage is also regressed on the sequences of all metered currents together. The negative
//! one, `I₂ = Σ I e^{2jφ}`, lowers a port by `Re(z I₂ e^{-2jφ})`, with a `z` whose angle is much the same everywhere.

use std::f64::consts::FRAC_PI_3;

use faer::Mat;

use super::add_scaled;
use super::excerpt::Excerpt;
use super::phases::{CLASSES, Phases};
use crate::base::linalg::{C, abs, finite, median, product, rms, robust_spread};
use crate::model_free::regression::algebra::solve_damped;

struct Settings {
    /// The share of its own square that is added to a sequence's. With kW alone, two of them are mirror images.
    damping: f64,
    /// The spread of the angle of `z` over the feeder, in radians.
    spread: f64,
    /// That within one class is no less than this, and a class's own centre is no farther off than that.
    least_spread: f64,
    widest_centre: f64,
    /// Both are drawn towards the feeder's as by this many meters.
    prior_meters: f64,
    /// The most confidence that reciprocity has where this witness says nothing.
    most_alone: f64,
    /// Departures follow Student's distribution with so many degrees of freedom, since a few are large.
    freedom: f64,
}

const SETTINGS: Settings = Settings {
    damping: 0.02,
    spread: 0.35,
    least_spread: 0.12,
    widest_centre: 0.5,
    prior_meters: 5.0,
    most_alone: 0.75,
    freedom: 10.0,
};

/// Two columns for each of the positive, the negative and the zero sequence.
fn sequences(excerpt: &Excerpt, classes: &[usize]) -> Mat<f64> {
    let mut design = Mat::zeros(excerpt.rows(), 6);
    for (place, &class) in classes.iter().enumerate() {
        let (real, imaginary) = excerpt.current(place);
        for (sequence, order) in [0.0, 1.0, -1.0].into_iter().enumerate() {
            let turn = C::cis(order * FRAC_PI_3 * class as f64);
            for (part, turn) in [turn, C::I * turn].into_iter().enumerate() {
                add_scaled(design.col_as_slice_mut(2 * sequence + part), turn.re, real);
                add_scaled(design.col_as_slice_mut(2 * sequence + part), -turn.im, imaginary);
            }
        }
    }
    design
}

/// For each place, its response to the negative sequence, with the variance of that response's angle.
fn responses(excerpt: &Excerpt, classes: &[usize]) -> Vec<(C, f64)> {
    let design = sequences(excerpt, classes);
    let gram = product(design.transpose(), &design);
    let gains = solve_damped(
        gram.as_ref(),
        product(design.transpose(), &excerpt.voltages).as_ref(),
        SETTINGS.damping,
    );
    let inverse = solve_damped(gram.as_ref(), Mat::identity(6, 6).as_ref(), SETTINGS.damping);
    let covariance = &inverse * &gram * &inverse;
    let leverage = (covariance[(2, 2)] + covariance[(3, 3)]) / 2.0;

    let at_place = |place: usize| {
        let gain = C::new(gains[(2, place)], gains[(3, place)]);
        let residuals = excerpt.voltages.col(place) - &design * gains.col(place);
        (gain, leverage * (rms(residuals.iter().copied()) / abs(gain)).powi(2))
    };
    (0..classes.len()).map(at_place).collect()
}

/// The median and the spread of the departures in each class. Lines that are not transposed give each its own.
fn of_classes(departures: &[f64], classes: &[usize]) -> [(f64, f64); CLASSES] {
    std::array::from_fn(|class| {
        let own = || departures.iter().zip(classes).filter(|own| *own.1 == class).map(|own| *own.0);
        let (count, centre) =
            (own().count() as f64, median(own()).clamp(-SETTINGS.widest_centre, SETTINGS.widest_centre));
        let spread = robust_spread(own().map(|departure| departure - centre))
            .clamp(SETTINGS.least_spread, SETTINGS.spread);

        let share = count / (count + SETTINGS.prior_meters);
        if count == 0.0 {
            (0.0, SETTINGS.spread)
        } else {
            (share * centre, share * spread + (1.0 - share) * SETTINGS.spread)
        }
    })
}

/// The confidence in each place's class, as far as this witness bears it out. The voltages of the excerpt should lack
/// their local drops.
pub(super) fn checked_confidences(
    excerpt: &Excerpt,
    Phases { classes, confidences, .. }: &Phases,
) -> Vec<f64> {
    let responses = responses(excerpt, classes);
    let in_class = |place: usize, class: usize| responses[place].0 * C::cis(FRAC_PI_3 * class as f64);
    let vote = |place: usize| {
        in_class(place, classes[place])
            / (abs(responses[place].0) * (responses[place].1 + SETTINGS.spread.powi(2)))
    };
    let usual: C = (0..classes.len()).map(vote).filter(|vote| vote.is_finite()).sum();
    let departures = Vec::from_iter(
        (0..classes.len()).map(|place| (in_class(place, classes[place]) * usual.conj()).arg()),
    );
    let of_classes = of_classes(&departures, classes);

    // A class that no meter was given keeps a chance.
    let mut counts = [classes.len() as f64 / CLASSES as f64; CLASSES];
    classes.iter().for_each(|&class| counts[class] += 1.0);
    let checked = |(place, (&own, &confidence)): (usize, (&usize, &f64))| {
        let density = |class: usize| {
            let (centre, spread) = of_classes[class];
            let departure = (in_class(place, class) * usual.conj() * C::cis(-centre)).arg();
            let variance = responses[place].1 + spread * spread;
            (1.0 + departure.powi(2) / (SETTINGS.freedom * variance)).powf(-0.5 * (SETTINGS.freedom + 1.0))
                / variance.sqrt()
        };
        let others = || (0..CLASSES).filter(move |&class| class != own);
        let of_others = others().map(|class| counts[class] * density(class)).sum::<f64>()
            / others().map(|class| counts[class]).sum::<f64>();

        let alone = confidence.min(SETTINGS.most_alone);
        let odds = alone * density(own);
        finite(odds / (odds + (1.0 - alone) * of_others)).map_or(alone, |both| both.min(confidence))
    };
    classes.iter().zip(confidences).enumerate().map(checked).collect()
}
