//! How well some customers' voltages follow the load of one transformer.
//!
//! ```text
//! v = the primary's voltage - α (r P + x Q) - the drop of its own service + noise
//! ```
//!
//! `P` and `Q` are the sums over the transformer's customers, and `α` allows for a wrong impedance. The primary's voltage
//! is a few patterns that all transformers share. Those and each customer's own kW and kvar are taken out of every
//! series, so that no phase or impedance of the records has to be right.

use std::ops::RangeInclusive;

use faer::Mat;
use rayon::prelude::*;
use rustc_hash::FxHashSet;

use super::services::Services;
use crate::base::linalg::{C, dot, mean, median, robust_spread};
use crate::exports::Meter;
use crate::readings::faults::spans::sample_of;
use crate::readings::{OUTLIER, USUAL_KVAR_PER_KW};
use crate::with_feeder::calibration::patterns::{add_pattern, leading, without};
use crate::with_feeder::wls::Inputs;

struct Settings {
    /// Two weeks of quarter hours. More would place no more customers, and cost memory.
    most_steps: usize,
    /// The patterns of the primary: the source, and the drop on each phase of the main branches.
    most_patterns: usize,
    /// The transformers that it takes for each of them, so that they do not swallow any one's own drop.
    transformers_for_each: usize,
    /// The range of `α`.
    scales: RangeInclusive<f64>,
}

const SETTINGS: Settings =
    Settings { most_steps: 1344, most_patterns: 8, transformers_for_each: 6, scales: 0.4..=2.5 };

/// The mean of some series at each of so many steps; zero where there is none.
pub(super) fn mean_series<'a>(series: impl Iterator<Item = &'a Vec<f64>>, steps: usize) -> Vec<f64> {
    let (mut sums, mut counts) = (vec![0.0; steps], vec![0.0; steps]);
    for own in series {
        for ((sum, count), value) in sums.iter_mut().zip(&mut counts).zip(own) {
            *sum += if value.is_nan() { 0.0 } else { *value };
            *count += f64::from(!value.is_nan());
        }
    }
    sums.into_iter().zip(counts).map(|(sum, count)| sum / count.max(1.0)).collect()
}

/// One customer's series without the patterns.
struct Series {
    kw: Vec<f64>,
    kvar: Vec<f64>,
    /// The same two as patterns.
    own: Vec<Vec<f64>>,
    /// Without those too; empty if it reads no voltage.
    volts: Vec<f64>,
    variance: f64,
}

/// How a set of customers fits one transformer.
pub(super) struct Fit {
    /// The fall of chi-square against each customer having a transformer of its own.
    pub gain: f64,
    /// `α`, and one over its variance.
    pub scale: f64,
    pub information: f64,
}

/// Sums over time for one customer of a transformer, over the variance of its voltage about that transformer's drop. The
/// signals are each customer's power as it counts in a secondary, and last that drop.
pub(super) struct Moments {
    pub products: Mat<f64>,
    pub with_volts: Vec<f64>,
}

/// X over R of a secondary's conductor.
const SECONDARY_X_OVER_R: f64 = 0.3;

pub(super) struct Signals {
    pub steps: usize,
    /// Each customer's voltage as a share of its usual one, less one; empty if it reads none.
    pub departures: Vec<Vec<f64>>,
    /// Its kW and kvar as read.
    powers: Vec<[Vec<f64>; 2]>,
    series: Vec<Series>,
    drops: Vec<C>,
}

impl Signals {
    pub fn new(inputs: Inputs<'_>, services: &Services<'_>, groups: &[Vec<usize>]) -> Self {
        let sample = sample_of(inputs.readings.steps(), SETTINGS.most_steps);
        let (steps, parts) =
            (sample.len(), |own: usize| &inputs.meters()[services.customers[own].meters.clone()]);

        let departures_of = |parts: &[Meter]| {
            let volts = Vec::from_iter(sample.iter().map(|&t| mean(parts.iter().map(|part| part.volts(t)))));
            let usual = median(volts.iter().copied());
            if usual > 0.0 { volts.iter().map(|volts| volts / usual - 1.0).collect() } else { Vec::new() }
        };
        let mut departures: Vec<Vec<f64>> =
            (0..services.customers.len()).into_par_iter().map(|own| departures_of(parts(own))).collect();

        // Meters that are on no service transformer show the primary too.
        let on_services = FxHashSet::from_iter(services.customers.iter().flat_map(|own| own.meters.clone()));
        let others = inputs.meters().chunks(1).enumerate().filter(|(meter, _)| !on_services.contains(meter));
        let mut of_others =
            Vec::from_iter(others.map(|(_, own)| departures_of(own)).filter(|own| !own.is_empty()));

        let shared = mean_series(departures.iter(), steps);
        for (value, shared) in
            departures.iter_mut().chain(&mut of_others).flat_map(|own| own.iter_mut().zip(&shared))
        {
            *value = if value.is_nan() { *shared } else { *value };
        }

        let powers_of = |own: usize| {
            let placed = parts(own).iter().filter(|part| !part.kw.is_empty());
            let power = |t: usize| placed.clone().map(|part| part.power(t)).sum::<C>();
            let usual = mean(sample.iter().map(|&t| power(t).re));
            let known = |value: f64, instead: f64| {
                [value, instead, 0.0].into_iter().find(|own| !own.is_nan()).unwrap_or(0.0)
            };

            let kw = Vec::from_iter(sample.iter().map(|&t| known(power(t).re, usual)));
            let kvar =
                sample.iter().zip(&kw).map(|(&t, kw)| known(power(t).im, USUAL_KVAR_PER_KW * kw)).collect();
            [kw, kvar]
        };
        let powers: Vec<[Vec<f64>; 2]> = (0..departures.len()).into_par_iter().map(powers_of).collect();

        let mut patterns = vec![vec![1.0; steps]];
        let of_group = |group: &Vec<usize>| {
            without(&patterns, mean_series(group.iter().map(|&own| &departures[own]), steps))
        };
        let of_others = of_others.into_iter().map(|own| without(&patterns, own));
        let of_groups =
            Vec::from_iter(groups.iter().filter(|group| !group.is_empty()).map(of_group).chain(of_others));
        let count = (of_groups.len() / SETTINGS.transformers_for_each).clamp(1, SETTINGS.most_patterns);
        let of_primary = leading(&Mat::from_fn(steps, of_groups.len(), |t, k| of_groups[k][t]), count);
        let totals = [0, 1].map(|part| mean_series(powers.iter().map(|own| &own[part]), steps));
        of_primary.into_iter().chain(totals).for_each(|series| add_pattern(&mut patterns, series));

        let series = powers
            .par_iter()
            .zip(&departures)
            .map(|(powers, volts)| Series::new(&patterns, powers.clone(), volts));
        let (series, drops) = (series.collect(), services.transformers.iter().map(|own| own.drop).collect());
        Self { steps, departures, powers, series, drops }
    }

    /// How far one customer's voltage strays from another's, beyond what their powers explain. On one transformer that is
    /// only their noise, however little is known of the primary. NaN unless both read a voltage.
    pub fn apart(&self, pair: [usize; 2]) -> f64 {
        let [first, second] = pair.map(|own| &self.departures[own]);
        if first.is_empty() || second.is_empty() {
            return f64::NAN;
        }
        let differences = first.iter().zip(second).map(|(first, second)| first - second).collect();
        robust_spread(self.without_powers_of(&pair, differences)) / std::f64::consts::SQRT_2
    }

    /// A series less its mean, and less what the kW and kvar of some customers explain.
    pub fn without_powers_of(&self, customers: &[usize], series: Vec<f64>) -> Vec<f64> {
        let mut patterns = vec![vec![1.0; self.steps]];
        customers
            .iter()
            .flat_map(|&own| &self.powers[own])
            .for_each(|series| add_pattern(&mut patterns, series.clone()));
        without(&patterns, series)
    }

    /// The departures of a transformer's primary voltage, as its customers show them; empty if none reads a voltage.
    pub fn primary(&self, transformer: usize, customers: &[usize]) -> Vec<f64> {
        if customers.iter().all(|&own| self.departures[own].is_empty()) {
            return Vec::new();
        }
        let per_kva = self.drops[transformer];
        let mut volts = mean_series(customers.iter().map(|&own| &self.departures[own]), self.steps);
        for [kw, kvar] in customers.iter().map(|&own| &self.powers[own]) {
            (0..self.steps).for_each(|t| volts[t] += per_kva.re * kw[t] + per_kva.im * kvar[t]);
        }
        volts
    }

    /// `r P + x Q`
    fn drop(&self, transformer: usize, customers: &[usize]) -> Vec<f64> {
        let (mut drop, per_kva) = (vec![0.0; self.steps], self.drops[transformer]);
        for Series { kw, kvar, .. } in customers.iter().map(|&own| &self.series[own]) {
            drop.iter_mut()
                .zip(kw.iter().zip(kvar))
                .for_each(|(sum, (kw, kvar))| *sum += per_kva.re * kw + per_kva.im * kvar);
        }
        drop
    }

    /// A lone customer shows nothing, since its own powers are taken out of its voltage.
    pub fn fit(&self, transformer: usize, customers: &[usize]) -> Fit {
        self.follow(transformer, if customers.len() > 1 { customers } else { &[] }, customers)
    }

    /// How the voltages of some customers follow the drop that the loads of some make.
    pub fn follow(&self, transformer: usize, voltmeters: &[usize], loads: &[usize]) -> Fit {
        let drop = self.drop(transformer, loads);
        let (whole, mut along, mut information) = (dot(&drop, &drop), 0.0, 0.0);
        for series in voltmeters.iter().map(|&own| &self.series[own]).filter(|own| own.variance > 0.0) {
            let of_own: f64 = series.own.iter().map(|own| dot(own, &drop).powi(2)).sum();
            along -= dot(&series.volts, &drop) / series.variance;
            information += (whole - of_own / self.steps as f64).max(0.0) / series.variance;
        }

        let scale = (along / information).max(*SETTINGS.scales.start()).min(*SETTINGS.scales.end());
        Fit { gain: scale * (2.0 * along - scale * information), scale, information }
    }

    pub fn moments(&self, transformer: usize, customers: &[usize]) -> Vec<Moments> {
        let of_customer = |&own: &usize| {
            let Series { kw, kvar, .. } = &self.series[own];
            Vec::from_iter(kw.iter().zip(kvar).map(|(kw, kvar)| kw + SECONDARY_X_OVER_R * kvar))
        };
        let signals =
            Vec::from_iter(customers.iter().map(of_customer).chain([self.drop(transformer, customers)]));
        let (last, steps) = (customers.len(), self.steps as f64);
        let whole = Mat::from_fn(last + 1, last + 1, |i, k| dot(&signals[i], &signals[k]));

        let moments = |series: &Series| {
            let along = |pattern: &[f64]| Vec::from_iter(signals.iter().map(|signal| dot(pattern, signal)));
            let (of_own, with_volts) =
                (Vec::from_iter(series.own.iter().map(|own| along(own))), along(&series.volts));
            let product = |i: usize, k: usize| {
                whole[(i, k)] - of_own.iter().map(|own| own[i] * own[k]).sum::<f64>() / steps
            };

            let variance = series.variance - with_volts[last].powi(2) / (product(last, last) * steps);
            let weight = if variance > 0.0 { variance.recip() } else { 0.0 };
            Moments {
                products: Mat::from_fn(last + 1, last + 1, |i, k| weight * product(i, k)),
                with_volts: with_volts.iter().map(|sum| weight * sum).collect(),
            }
        };
        customers.iter().map(|&own| moments(&self.series[own])).collect()
    }

    /// What it gains at each step if a transformer has other customers, and what it is expected to gain if that is right.
    pub fn change(&self, transformer: usize, before: &[usize], after: &[usize]) -> [Vec<f64>; 2] {
        let drops = [before, after].map(|customers| {
            let scale = self.fit(transformer, customers).scale;
            (customers, Vec::from_iter(self.drop(transformer, customers).iter().map(|drop| scale * drop)))
        });

        let (mut gains, mut expected) = (vec![0.0; self.steps], vec![0.0; self.steps]);
        let all = if before.len() > after.len() { before } else { after };
        for (customer, series) in
            all.iter().map(|own| (own, &self.series[*own])).filter(|own| own.1.variance > 0.0)
        {
            let [old, new] = drops.each_ref().map(|(customers, drop)| match customers.contains(customer) {
                true => without(&series.own, drop.clone()),
                false => vec![0.0; self.steps],
            });
            for t in 0..self.steps {
                gains[t] += ((series.volts[t] + old[t]).powi(2) - (series.volts[t] + new[t]).powi(2))
                    / series.variance;
                expected[t] += (new[t] - old[t]).powi(2) / series.variance;
            }
        }
        [gains, expected]
    }
}

impl Series {
    fn new(patterns: &[Vec<f64>], powers: [Vec<f64>; 2], departures: &[f64]) -> Self {
        let ([kw, kvar], mut own) = (powers.map(|series| without(patterns, series)), Vec::new());
        [&kw, &kvar].into_iter().for_each(|series| add_pattern(&mut own, series.clone()));
        if departures.is_empty() {
            return Self { kw, kvar, own, volts: Vec::new(), variance: 0.0 };
        }

        // Gross errors are clipped, and what that leaves along the patterns is taken out again.
        let cleaned = |series: Vec<f64>| without(&own, without(patterns, series));
        let volts = cleaned(departures.to_vec());
        let reach = OUTLIER * robust_spread(volts.iter().copied());
        let volts = cleaned(volts.iter().map(|volts| volts.min(reach).max(-reach)).collect());
        Self { variance: dot(&volts, &volts) / volts.len() as f64, kw, kvar, own, volts }
    }
}
