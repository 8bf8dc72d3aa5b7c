//! The current of the load that has no meter: what the head supplies, less what the meters draw.
//!
//! Currents add up where powers do not, so the losses need no allowance. A capacitor's current is in the remainder
//! too, but belongs to the state at no load. It is taken as whatever leaves the unmetered load with the power factor
//! of the metered. Capacitors are alike on all phases, so where those differ, that is mostly load.

use std::f64::consts::FRAC_PI_3;

use faer::Mat;
use serde::{Deserialize, Serialize};

use super::excerpt::{Excerpt, runs};
use super::noise::MEMORY;
use super::phases::{CLASSES, Phases};
use super::{Structure, add_scaled, phasor};
use crate::base::linalg::{C, ONE, abs, finite, mean, median, product, quantile, rms, robust_spread};
use crate::model_free::regression::algebra::solve_damped;
use crate::model_free::regression::{Regressors, Samples};

/// When there is unmetered load, and how far the head is believed.
struct Settings {
    /// A smaller share of the metered load may be the meters' own errors, or the transformers' cores.
    least_share: f64,
    /// Cores draw steadily, so the remainder must also swing by this share of the metered load's swing.
    least_swing: f64,
    /// Standard deviations of a chance covariance that come on top of that.
    significance: f64,
    /// The quantile of the remainder's swings that is taken as a large one.
    large_quantile: f64,
    /// One of this many times that size is an error of the head's meter, and the mean stands in.
    widest_swing: f64,
    /// No more than this share of a swing is put down to the head's noise, which may be less than stated.
    most_noise_share: f64,
    /// A load has a daily curve if its correlation from step to step is over this. A single home's is about 0.7.
    daily_correlation: f64,
    /// The share of its own square that is added to a current's, since the parts of one may be in proportion.
    damping: f64,
    /// The spread of the unmetered kvar on one phase about that on all, for each kW. Loads between phases make most of it.
    load_unbalance: f64,
    /// The same for capacitors, as a share of their kvar. Some banks have one phase.
    capacitor_unbalance: f64,
}

const SETTINGS: Settings = Settings {
    least_share: 0.02,
    least_swing: 0.02,
    significance: 3.0,
    large_quantile: 0.95,
    widest_swing: 4.0,
    most_noise_share: 0.6,
    daily_correlation: 0.8,
    damping: 1e-4,
    load_unbalance: 0.25,
    capacitor_unbalance: 0.3,
};

/// On one phase of the head. Currents are kVA per unit.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Unmetered {
    /// The share of each metered current that flows in this phase: by place, and then for the loads that have none.
    pub shares: Vec<C>,
    /// The mean of the remainder.
    remainder: C,
    /// The part of that which is load.
    mean: C,
    /// The share of a swing about the mean that is not the head's noise, in its real and its imaginary part.
    trusted: [f64; 2],
    widest_swing: f64,
    /// Whether the metered load has a daily curve, which the unmetered then shares. Only learning needs this.
    #[serde(skip)]
    pub has_daily_curve: bool,
}

/// What a phase of the head supplies at a row of a design; NaN for a part that is not read.
fn supplied(regressors: &Regressors, design: &Mat<f64>, row: usize, supply: usize) -> C {
    let column = regressors.columns() + 2 * supply;
    C::new(design[(row, column)], design[(row, column + 1)])
}

impl Unmetered {
    /// What the meters draw from this phase at each row.
    fn drawn(&self, metered: &Mat<f64>) -> Vec<C> {
        let rows = metered.nrows() / 2;
        let mut sums = Mat::zeros(2 * rows, 2);
        for (column, share) in self.shares.iter().enumerate() {
            add_scaled(sums.col_as_slice_mut(0), share.re, metered.col_as_slice(column));
            add_scaled(sums.col_as_slice_mut(1), share.im, metered.col_as_slice(column));
        }
        (0..rows).map(|row| phasor(&sums, row, 0) + C::i() * phasor(&sums, row, 1)).collect()
    }

    pub fn currents(
        &self,
        regressors: &Regressors,
        design: &Mat<f64>,
        metered: &Mat<f64>,
        supply: usize,
    ) -> Vec<C> {
        let at = |(row, drawn): (usize, C)| {
            // A capacitor's current follows the voltage.
            let steady = self.mean + (self.remainder - self.mean) * design[(row, 0)];
            let swing = supplied(regressors, design, row, supply) - drawn - steady;
            let part = |swing: f64, trusted: f64| {
                if swing.abs() <= self.widest_swing { trusted * swing } else { 0.0 }
            };
            self.mean + C::new(part(swing.re, self.trusted[0]), part(swing.im, self.trusted[1]))
        };
        self.drawn(metered).into_iter().enumerate().map(at).collect()
    }

    /// Sets all but the shares, from what is supplied and drawn at each row.
    fn measure(&mut self, flows: &[[C; 2]], kvar_per_kw: f64, power_noise: f64) {
        let parts: [Vec<f64>; 2] = [|z: C| z.re, |z: C| z.im]
            .map(|part| flows.iter().map(|[supplied, drawn]| part(supplied - drawn)).collect());
        let centres = parts.each_ref().map(|part| median(part.iter().copied()));
        let swings = |k: usize| {
            let centre = centres[k];
            parts[k].iter().map(move |value| (value - centre).abs())
        };
        let widest = SETTINGS.widest_swing * quantile(swings(0).chain(swings(1)), SETTINGS.large_quantile);

        let sound = [0, 1].map(|k| {
            let kept = |(&value, swing): (&f64, f64)| if swing <= widest { value } else { f64::NAN };
            parts[k].iter().zip(swings(k)).map(kept).collect::<Vec<f64>>()
        });
        let [real, imaginary] =
            sound.each_ref().map(|part| finite(mean(part.iter().copied())).unwrap_or(0.0));

        // The terms are fitted mostly to changes, so it is the noise's share of those that would shrink them.
        let noise = power_noise * rms(flows.iter().map(|[supplied, _]| abs(*supplied))) * MEMORY.hypot(1.0);
        let trusted = |part: &Vec<f64>, centre: f64| {
            let changes = rms(part.windows(2).map(|pair| pair[1] - centre - MEMORY * (pair[0] - centre)));
            1.0 - (noise / changes).powi(2).min(SETTINGS.most_noise_share)
        };
        self.trusted = [trusted(&sound[0], real), trusted(&sound[1], imaginary)];

        let usual = mean(flows.iter().map(|[_, drawn]| drawn.re));
        let lagged = |lag: usize| {
            mean(flows.windows(2).map(|pair| (pair[0][1].re - usual) * (pair[lag][1].re - usual)))
        };
        self.has_daily_curve = lagged(1) > SETTINGS.daily_correlation * lagged(0);
        self.widest_swing = finite(widest).unwrap_or(0.0);
        (self.remainder, self.mean) = (C::new(real, imaginary), C::new(real, real * kvar_per_kw));
    }
}

/// Gives the load its part of the steady kvar by which the phases differ: all of it where there are no capacitors, and
/// less the larger they are.
fn share_unbalance(phases: &mut [Unmetered]) {
    let steady = |own: &Unmetered| own.remainder.im - own.mean.im;
    let (capacitors, load) = (mean(phases.iter().map(steady)), mean(phases.iter().map(|own| own.mean.re)));
    let [of_load, of_capacitors] =
        [SETTINGS.load_unbalance * load, SETTINGS.capacitor_unbalance * capacitors]
            .map(|spread| spread * spread);

    let share = finite(of_load / (of_load + of_capacitors)).unwrap_or(0.0);
    phases.iter_mut().for_each(|own| own.mean.im += share * (steady(own) - capacitors));
}

/// The swings of the remainder's kW, less those that large capacitors give it with no load unmetered. Their losses
/// follow the head's voltage. They also turn the no-load voltages, so that some of the meters' kvar shows as kW.
fn without_capacitors(swings: &[f64], drawn: &[C], head: &[f64]) -> Vec<f64> {
    let causes = |row: usize| [drawn[row].re, drawn[row].im, head[row]];
    let read = || (0..swings.len()).filter(|&row| !swings[row].is_nan());
    let centres = [0, 1, 2].map(|k| mean(read().map(|row| causes(row)[k])));
    let where_read = |row: usize, value: f64| if swings[row].is_nan() { 0.0 } else { value };

    // The meters' kW is fitted too, so that what unmetered load shares with it is not put down to the others.
    let design = Mat::from_fn(swings.len(), 3, |row, k| where_read(row, causes(row)[k] - centres[k]));
    let target = Mat::from_fn(swings.len(), 1, |row, _| where_read(row, swings[row]));
    let [gram, right] = [&design, &target].map(|other| product(design.transpose(), other));
    let gains = solve_damped(gram.as_ref(), right.as_ref(), SETTINGS.damping);

    let of_capacitors = |row: usize| (1..3).map(|k| design[(row, k)] * gains[(k, 0)]).sum::<f64>();
    (0..swings.len()).map(|row| swings[row] - of_capacitors(row)).collect()
}

/// The ways in which a port's current can divide among three phases: all in one, or with no zero sequence, as across
/// two or behind a delta winding. The head's phases may be in either order.
fn possible_shares() -> impl Iterator<Item = [C; 3]> {
    let in_one = (0..3).map(|own| [0, 1, 2].map(|phase| C::from(f64::from(phase == own))));
    let in_several = (0..6).flat_map(|turn| {
        [4, -4].map(|order| {
            [0, 1, 2].map(|phase| (ONE + C::cis(FRAC_PI_3 * f64::from(turn + order * phase))) / 3.0)
        })
    });
    in_one.chain(in_several)
}

impl Structure {
    /// What each phase of the head supplies and what the meters draw from it, at the rows of an excerpt.
    fn flows(&self, regressors: &Regressors, samples: &Samples, phases: &[Unmetered]) -> Vec<Vec<[C; 2]>> {
        let mut flows = vec![Vec::new(); phases.len()];
        for run in runs(samples) {
            let design = samples.design(regressors, run);
            let metered = self.metered_currents(regressors, &design);
            for (supply, (flows, own)) in flows.iter_mut().zip(phases).enumerate() {
                let drawn = own.drawn(&metered).into_iter().enumerate();
                flows.extend(drawn.map(|(row, drawn)| [supplied(regressors, &design, row, supply), drawn]));
            }
        }
        flows
    }

    /// Each phase of the head with an equal share of every current.
    fn evenly_shared(&self, regressors: &Regressors) -> Vec<Unmetered> {
        let (supplies, metered) =
            (regressors.supplies.len(), self.order.len() + self.unplaced(regressors) - self.unmetered.len());
        vec![Unmetered { shares: vec![ONE / supplies as f64; metered], ..Unmetered::default() }; supplies]
    }

    /// The load with no meter as a share of all that the head supplies, if the head shows that there is some.
    pub(super) fn unmetered_share(&self, regressors: &Regressors, samples: &Samples) -> Option<f64> {
        let flows = self.flows(regressors, samples, &self.evenly_shared(regressors));
        let total = |row: usize, which: usize| flows.iter().map(|own| own[row][which]).sum::<C>();
        let rows = 0..flows.first()?.len();
        let drawn: Vec<C> = rows.clone().map(|row| total(row, 1)).collect();
        let remainders: Vec<f64> = rows.map(|row| total(row, 0).re - drawn[row].re).collect();
        let head: Vec<f64> = runs(samples).into_iter().flatten().map(|row| samples.head[row]).collect();

        let usual = median(remainders.iter().copied());
        let spread = robust_spread(remainders.iter().map(|own| own - usual)).max(0.0);
        let widest = SETTINGS.widest_swing * spread;
        let swings: Vec<f64> = remainders.iter().map(|own| (own - usual).clamp(-widest, widest)).collect();
        let of_load = without_capacitors(&swings, &drawn, &head);
        let lasting = mean(of_load.windows(2).map(|pair| pair[0] * pair[1]));

        let kw = || drawn.iter().map(|own| own.re);
        let (usual_drawn, chance) =
            (mean(kw()), SETTINGS.significance * spread * spread / (swings.len() as f64).sqrt());
        let does_swing =
            lasting > chance + (SETTINGS.least_swing * rms(kw().map(|own| own - usual_drawn))).powi(2);
        let remainder = usual + mean(swings.iter().copied());
        (does_swing && remainder > SETTINGS.least_share * rms(kw()))
            .then(|| remainder / (remainder + usual_drawn.abs()))
    }

    /// For each class of phases, the possible shares that are nearest to what regression gives.
    fn shares_of_classes(
        &self,
        regressors: &Regressors,
        samples: &Samples,
        phases: &Phases,
    ) -> [[C; 3]; CLASSES] {
        let excerpt = Excerpt::new(self, regressors, samples);
        let mut design = Mat::zeros(excerpt.rows(), 2 * CLASSES);
        for (place, &class) in phases.classes.iter().enumerate() {
            add_scaled(design.col_as_slice_mut(2 * class), 1.0, excerpt.current(place).0);
            add_scaled(design.col_as_slice_mut(2 * class + 1), -1.0, excerpt.current(place).1);
        }

        // The head's kW is enough. Unmetered load follows the metered over a day, but far less from step to step.
        let flows = self.flows(regressors, samples, &self.evenly_shared(regressors));
        let change = |row: usize, supply: usize| flows[supply][row + 1][0].re - flows[supply][row][0].re;
        let rows: Vec<usize> = (0..excerpt.rows() - 1)
            .filter(|&row| (0..3).all(|supply| !change(row, supply).is_nan()))
            .collect();
        let targets = Mat::from_fn(rows.len(), 3, |k, supply| change(rows[k], supply));
        let design = Mat::from_fn(rows.len(), 2 * CLASSES, |k, part| {
            design[(rows[k] + 1, part)] - design[(rows[k], part)]
        });
        let [gram, right] = [&design, &targets].map(|other| product(design.transpose(), other));
        let solved = solve_damped(gram.as_ref(), right.as_ref(), SETTINGS.damping);

        std::array::from_fn(|class| {
            let found =
                [0, 1, 2].map(|supply| C::new(solved[(2 * class, supply)], solved[(2 * class + 1, supply)]));
            let total = found.iter().map(|share| share.re).sum::<f64>().max(1.0);
            let along = |miss: C| {
                let (i, k) = (2 * class, 2 * class + 1);
                gram[(i, i)] * miss.re.powi(2)
                    + 2.0 * gram[(i, k)] * miss.re * miss.im
                    + gram[(k, k)] * miss.im.powi(2)
            };
            let distance = |shares: &[C; 3]| (0..3).map(|k| along(found[k] / total - shares[k])).sum::<f64>();
            possible_shares().min_by(|a, b| distance(a).total_cmp(&distance(b))).unwrap_or([ONE / 3.0; 3])
        })
    }

    /// Lets the head's currents stand in for the unmetered load, or finds anew which of them each meter draws on.
    pub(super) fn share_supplies(&mut self, regressors: &Regressors, samples: &Samples, phases: &Phases) {
        let mut unmetered = self.evenly_shared(regressors);
        if unmetered.len() == 3 {
            let of_classes = self.shares_of_classes(regressors, samples, phases);
            for (supply, own) in unmetered.iter_mut().enumerate() {
                own.shares
                    .iter_mut()
                    .zip(&phases.classes)
                    .for_each(|(share, &class)| *share = of_classes[class][supply]);
            }
        }
        self.unmetered = unmetered;
    }

    /// Measures the unmetered currents at the present angles and no-load voltages.
    pub(super) fn measure_unmetered(&mut self, regressors: &Regressors, samples: &Samples, power_noise: f64) {
        if self.unmetered.is_empty() {
            return;
        }
        let flows = self.flows(regressors, samples, &self.unmetered);

        // Panels take kW away and leave the kvar, so the power factor is that of the steps that import.
        let drawn: C = flows.iter().flatten().map(|[_, drawn]| drawn).filter(|drawn| drawn.re > 0.0).sum();
        let kvar_per_kw = if drawn.re > 0.0 { drawn.im / drawn.re } else { 0.0 };
        self.unmetered
            .iter_mut()
            .zip(&flows)
            .for_each(|(own, flows)| own.measure(flows, kvar_per_kw, power_noise));
        share_unbalance(&mut self.unmetered);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The unmetered kvar of three phases with 100 kW each, which is first taken as -30, beside these capacitors.
    fn shared(capacitors: f64) -> [f64; 3] {
        let mut phases = [-10.0, -30.0, -50.0].map(|kvar| Unmetered {
            remainder: C::new(100.0, kvar + capacitors),
            mean: C::new(100.0, -30.0),
            ..Unmetered::default()
        });
        share_unbalance(&mut phases);
        phases.map(|own| own.mean.im)
    }

    #[test]
    fn what_differs_between_phases_is_load_unless_large_capacitors_may_explain_it() {
        assert_eq!(shared(0.0), [-10.0, -30.0, -50.0]);
        assert!(shared(600.0).iter().all(|kvar| (kvar + 30.0).abs() < 1.0));
    }

    #[test]
    fn what_follows_the_kvar_and_the_head_is_no_swing_of_load() {
        let wave = |row: usize, cycles: f64| (cycles * row as f64 * std::f64::consts::TAU / 200.0).sin();
        let drawn: Vec<C> = (0..200)
            .map(|row| C::new(100.0 + 20.0 * wave(row, 1.0), 30.0 + 9.0 * (wave(row, 1.0) + wave(row, 2.0))))
            .collect();
        let head: Vec<f64> = (0..200).map(|row| 1.0 + 0.01 * wave(row, 3.0)).collect();

        // Unmetered load follows the metered kW in part, and so the kvar too.
        for unmetered in [0.0, 1.0] {
            let load = |row: usize| unmetered * (4.0 * wave(row, 1.0) + wave(row, 7.0));
            let of_capacitors = |row: usize| 0.14 * (drawn[row].im - 30.0) + 50.0 * (head[row] - 1.0);
            let mut swings: Vec<f64> = (0..200).map(|row| load(row) + of_capacitors(row)).collect();
            swings[100] = f64::NAN;

            let left = without_capacitors(&swings, &drawn, &head);
            assert!(left[100].is_nan());
            assert!(
                (0..200).filter(|&row| row != 100).all(|row| (left[row] - load(row)).abs() < 0.01),
                "{left:?}"
            );
        }
    }
}
