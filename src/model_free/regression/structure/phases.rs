//! Each meter's no-load angle `φ`, up to a half turn, from the readings alone.
//!
//! Impedance is reciprocal, and only the meters' frames differ. So `G_ik / G_ki = e^{2j(φ_k - φ_i)}`, and the leading
//! eigenvector of the matrix `conj(G_ik) G_ki` is `e^{2jφ}`. A rough `G` of low rank is enough for that. Ports lie at
//! multiples of 30 degrees: three phases, and between them the ports that are across two, or behind a delta winding.

use std::f64::consts::{FRAC_PI_3, FRAC_PI_4};

use faer::{Mat, Side};
use rayon::prelude::*;

use super::excerpt::{Excerpt, leading_patterns};
use super::head_phases;
use crate::base::linalg::{C, J, ONE, abs, mean, product};
use crate::model_free::regression::algebra::solve_damped;

/// How many no-load angles there are in a half turn.
pub(super) const CLASSES: usize = 6;

/// Spreads are of `2φ`, in radians.
struct Settings {
    /// The rank of the rough `G`: several patterns for each class.
    most_patterns: usize,
    /// Each pattern has two unknowns, and needs a few steps for each.
    rows_per_pattern: usize,
    /// A pattern under this share of the first is rounding, as is the mean of the head, which was taken out.
    least_size: f64,
    /// The share of its own square that is added to a current's, since the parts of one may be in proportion.
    damping: f64,
    /// The eigenvector is found among this many meters, and the others are held against those.
    most_landmarks: usize,
    /// The span is cut into this many parts, and leaving out each in turn shows how sure an angle is.
    parts: usize,
    /// No-load angles depart from their multiple by a degree or two, through capacitors and cables.
    least_spread: f64,
    /// Departures follow Student's distribution with so many degrees of freedom, since a few are large.
    freedom: f64,
    /// Rounds of estimating how common each class is.
    rounds: usize,
    /// A count that each class starts with, so that none becomes impossible.
    unseen_count: f64,
    /// In a confidence, this share of the prior is even over the classes. Meters that show no angle fall into the
    /// commonest class and make it commoner still, which would then make them look sure.
    even_share: f64,
    /// And each angle's variance counts this many times, since leaving out a part does not show an error that all
    /// parts share. With both, simulated meters on seven feeders are right about as often as their confidence says.
    variance_margin: f64,
    /// The mean confidence from which the classes count as known: one meter in ten may be wrong.
    sure_confidence: f64,
}

const SETTINGS: Settings = Settings {
    most_patterns: 24,
    rows_per_pattern: 12,
    least_size: 1e-13,
    damping: 1e-5,
    most_landmarks: 150,
    parts: 6,
    least_spread: 0.06,
    freedom: 6.0,
    rounds: 30,
    unseen_count: 0.05,
    even_share: 0.2,
    variance_margin: 2.0,
    sure_confidence: 0.9,
};

/// For each place.
#[derive(Clone, Debug, Default)]
pub(super) struct Phases {
    /// The no-load angle in steps of 30 degrees, from an arbitrary one.
    pub classes: Vec<usize>,
    /// The probability that this is right.
    pub confidences: Vec<f64>,
    /// Whether the head's currents showed them, and not reciprocity.
    pub are_from_head: bool,
}

/// `G = B C B'`, by least squares on the scores of the patterns `B`.
struct RoughGains {
    patterns: Mat<f64>,
    /// For each part of the span: `X'X` and `X'Y`.
    moments: Vec<[Mat<f64>; 2]>,
    /// The angle of the currents, if their power factor is fixed.
    fixed_axis: Option<f64>,
}

impl RoughGains {
    fn new(excerpt: &Excerpt, fixed_axis: Option<f64>) -> Self {
        let rows = excerpt.rows();
        let count = (rows / SETTINGS.rows_per_pattern).clamp(3, SETTINGS.most_patterns);
        let (sizes, patterns) = leading_patterns(excerpt.voltages.as_ref(), count);
        let shown = sizes.iter().filter(|&&size| size >= SETTINGS.least_size * sizes[0]).count();
        let patterns = patterns.subcols(0, shown).to_owned();

        // Unplaced currents are fitted too as far as the steps allow, and then set aside.
        let design = excerpt.design(&patterns, count);
        let scores = product(&excerpt.voltages, &patterns);

        let of_part = |part: usize| {
            let (start, end) = (part * rows / SETTINGS.parts, (part + 1) * rows / SETTINGS.parts);
            let own = design.subrows(start, end - start).transpose();
            [&design, &scores].map(|all| product(own, &all.subrows(start, end - start).to_owned()))
        };
        Self { patterns, moments: (0..SETTINGS.parts).map(of_part).collect(), fixed_axis }
    }

    /// `C`, from all parts but the one that is `left_out`.
    fn core(&self, left_out: Option<usize>) -> Mat<C> {
        let [gram, right] = [0, 1].map(|which| {
            let kept = self.moments.iter().enumerate().filter(|(part, _)| Some(*part) != left_out);
            let zero = Mat::zeros(self.moments[0][which].nrows(), self.moments[0][which].ncols());
            kept.fold(zero, |sum: Mat<f64>, (_, own)| sum + &own[which])
        });
        let solved = solve_damped(gram.as_ref(), right.as_ref(), SETTINGS.damping);
        let gain = |i: usize, k: usize| C::new(solved[(2 * k, i)], -solved[(2 * k + 1, i)]);

        let rank = self.patterns.ncols();
        Mat::from_fn(rank, rank, |i, k| match self.fixed_axis {
            None => gain(i, k),
            // Only one part of each gain shows. With one X/R for all, the two directions give the other,
            // and a wrong ratio moves no meter out of its class.
            Some(axis) => {
                let [there, back] = [gain(i, k), gain(k, i)].map(|gain| (gain * C::cis(axis)).re);
                C::new(there, back) * C::cis(-FRAC_PI_4)
            }
        })
    }

    /// `conj(G_ik) G_ki` from each place `i` to each landmark `k` but itself.
    fn turns(&self, landmarks: &[usize], left_out: Option<usize>) -> Mat<C> {
        let (core, rank) = (self.core(left_out), self.patterns.ncols());
        let at_landmarks =
            Mat::from_fn(rank, landmarks.len(), |pattern, k| self.patterns[(landmarks[k], pattern)]);
        let spread = |entry: &dyn Fn(usize, usize) -> f64| {
            product(&self.patterns, &product(Mat::from_fn(rank, rank, entry), &at_landmarks))
        };
        let there = [spread(&|i, k| core[(i, k)].re), spread(&|i, k| core[(i, k)].im)];
        let back = [spread(&|i, k| core[(k, i)].re), spread(&|i, k| core[(k, i)].im)];

        Mat::from_fn(self.patterns.nrows(), landmarks.len(), |i, k| {
            let [there, back] =
                [&there, &back].map(|[real, imaginary]| C::new(real[(i, k)], imaginary[(i, k)]));
            there.conj() * back * f64::from(i != landmarks[k])
        })
    }
}

fn unit(z: C) -> C {
    if abs(z) > 0.0 && z.is_finite() { z / abs(z) } else { ONE }
}

/// The leading eigenvector among the landmarks, with each weighted so that none is heard over the others.
fn landmark_votes(turns: &Mat<C>, landmarks: &[usize]) -> Vec<C> {
    let strength = |&place: &usize| turns.row(place).iter().map(|turn| abs(*turn)).sum::<f64>();
    let weights: Vec<f64> =
        landmarks.iter().map(|place| strength(place).max(f64::MIN_POSITIVE).powf(-0.5)).collect();

    let count = landmarks.len();
    // A Hermitian matrix acts on the real and imaginary parts of a vector as a real one of twice the order.
    let among = Mat::from_fn(2 * count, 2 * count, |i, k| {
        let turn = turns[(landmarks[i / 2], k / 2)] * weights[i / 2] * weights[k / 2] * [ONE, J][k % 2];
        if i % 2 == 0 { turn.re } else { turn.im }
    });
    match among.self_adjoint_eigen(Side::Lower) {
        Ok(eigen) => {
            let leading = eigen.U().col(2 * count - 1);
            (0..count).map(|k| C::new(leading[2 * k], leading[2 * k + 1]) * weights[k]).collect()
        }
        Err(_) => vec![ONE; count],
    }
}

/// `e^{2jφ}` at each place, with the variance of its angle by the jackknife.
fn doubled_angles(gains: &RoughGains, landmarks: &[usize]) -> Vec<(C, f64)> {
    let of_all = |turns: &Mat<C>, votes: &[C]| -> Vec<C> {
        let at = |place| unit(turns.row(place).iter().zip(votes).map(|(turn, vote)| turn * vote).sum());
        (0..turns.nrows()).map(at).collect()
    };
    let from = |left_out: Option<usize>| {
        let turns = gains.turns(landmarks, left_out);
        of_all(&turns, &landmark_votes(&turns, landmarks))
    };

    let left_out: Vec<Option<usize>> = [None].into_iter().chain((0..SETTINGS.parts).map(Some)).collect();
    let mut found: Vec<Vec<C>> = left_out.into_par_iter().map(from).collect();

    let mut angles: Vec<(C, f64)> = found.remove(0).into_iter().map(|angle| (angle, 0.0)).collect();
    for without in found {
        let turn = unit(landmarks.iter().map(|&place| angles[place].0 * without[place].conj()).sum());
        for ((angle, variance), other) in angles.iter_mut().zip(without) {
            *variance += (other * turn / *angle).arg().powi(2) * (1.0 - 1.0 / SETTINGS.parts as f64);
        }
    }
    angles
}

/// The probability of each class at one place, given its angle's departure from each, and how common each is.
fn class_probabilities(
    departures: &[f64; CLASSES],
    variance: f64,
    priors: &[f64; CLASSES],
) -> [f64; CLASSES] {
    let width = SETTINGS.freedom * variance;
    let density = |departure: f64| (1.0 + departure.powi(2) / width).powf(-0.5 * (SETTINGS.freedom + 1.0));
    let odds: [f64; CLASSES] = std::array::from_fn(|class| priors[class] * density(departures[class]));
    odds.map(|own| own / odds.iter().sum::<f64>())
}

/// The likeliest class of each place, and the confidence in it. How common each class is, and how far angles stray,
/// is estimated on the way.
fn classify(angles: &[(C, f64)]) -> Vec<(usize, f64)> {
    // Three phases alone line up at the third power, which noise blurs less than the sixth.
    let [third, sixth] = [3, 6].map(|power| angles.iter().map(|(angle, _)| angle.powi(power)).sum::<C>());
    let origin = if abs(third) > abs(sixth) { third.arg() / 3.0 } else { sixth.arg() / 6.0 };
    let departures: Vec<[f64; CLASSES]> = angles
        .iter()
        .map(|(angle, _)| {
            std::array::from_fn(|class| (angle * C::cis(-origin - FRAC_PI_3 * class as f64)).arg())
        })
        .collect();

    let (mut counts, mut shared_variance) = ([1.0; CLASSES], (FRAC_PI_3 / 2.0).powi(2));
    let mut all = Vec::new();
    for _ in 0..SETTINGS.rounds {
        let of_place = |(departures, (_, own_variance)): (&[f64; CLASSES], &(C, f64))| {
            class_probabilities(departures, shared_variance + own_variance, &counts)
        };
        all = departures.iter().zip(angles).map(of_place).collect();

        counts = std::array::from_fn(|class| {
            SETTINGS.unseen_count + all.iter().map(|own| own[class]).sum::<f64>()
        });
        let square =
            |place: usize| (0..CLASSES).map(|k| all[place][k] * departures[place][k].powi(2)).sum::<f64>();
        let weight = |place: usize| (shared_variance + angles[place].1).powi(-2);
        let excess = mean((0..all.len()).map(|place| weight(place) * (square(place) - angles[place].1)));
        shared_variance = (excess / mean((0..all.len()).map(weight))).max(SETTINGS.least_spread.powi(2));
    }

    let total: f64 = counts.iter().sum();
    let priors = counts
        .map(|count| (1.0 - SETTINGS.even_share) * count / total + SETTINGS.even_share / CLASSES as f64);
    let with_confidence = |place: usize| {
        let class = (0..CLASSES).max_by(|&a, &b| all[place][a].total_cmp(&all[place][b])).unwrap_or_default();
        let variance = shared_variance + SETTINGS.variance_margin * angles[place].1;
        (class, class_probabilities(&departures[place], variance, &priors)[class])
    };
    (0..all.len()).map(with_confidence).collect()
}

impl Phases {
    /// The voltages of the excerpt should lack their local drops, which say nothing of the other phases.
    /// `loaded` are the places that have a current.
    pub fn new(excerpt: &Excerpt, loaded: &[usize], fixed_axis: Option<f64>) -> Self {
        let places = excerpt.voltages.ncols();
        if loaded.len() < 2 {
            return Self {
                classes: vec![0; places],
                confidences: vec![1.0 / CLASSES as f64; places],
                are_from_head: false,
            };
        }

        let count = loaded.len().min(SETTINGS.most_landmarks);
        let landmarks: Vec<usize> = (0..count).map(|k| loaded[k * loaded.len() / count]).collect();
        let of_head = head_phases::doubled_angles(excerpt);
        let are_from_head = of_head.is_some();
        let angles =
            of_head.unwrap_or_else(|| doubled_angles(&RoughGains::new(excerpt, fixed_axis), &landmarks));

        let (classes, confidences) = classify(&angles).into_iter().unzip();
        Self { classes, confidences, are_from_head }
    }

    /// Whether they can be built on. A wrong class would bend every term that is reciprocal at its angle.
    pub fn are_sure(&self) -> bool {
        mean(self.confidences.iter().copied()) >= SETTINGS.sure_confidence
    }

    /// The mean no-load angle of some places, in radians.
    pub fn angle(&self, places: std::ops::Range<usize>) -> f64 {
        self.classes[places].iter().map(|&class| C::cis(FRAC_PI_3 * class as f64)).sum::<C>().arg() / 2.0
    }
}
