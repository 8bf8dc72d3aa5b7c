//! A source whose three phases do not move together.
//!
//! Its negative sequence `n` adds `n e^{-2jφ}` to a port whose no-load angle is `φ`. That turns each phase by as much
//! as it changes the magnitudes. So the three magnitudes at the head give `n`, each voltmeter's response to it gives
//! `g = e^{-2jφ}`, and the angle follows:
//!
//! ```text
//! Δv = Re(g n),     Δθ = Im(g n)
//! ```
//!
//! Magnitudes cannot tell the phases' order, which turns the sign of `Δθ`. Reciprocity has shown that. Nor can they
//! tell `n` from a zero sequence, which turns the other way. Ports across two phases can, since they see none of it.

use std::f64::consts::{FRAC_PI_6, TAU};

use faer::Mat;
use serde::{Deserialize, Serialize};

use super::algebra::{solve_damped, take_out};
use super::{Fit, LearnedNetwork, Samples};
use crate::base::linalg::{C, abs, finite, mean, median, product, quantile, robust_spread};
use crate::estimation::RetrieveOptions;
use crate::readings::OUTLIER;

/// Voltages are per unit.
struct Settings {
    /// A wander under this share of a meter's noise does the angles no harm.
    least_wander: f64,
    /// Standard deviations of a chance covariance that it must pass too.
    significance: f64,
    /// The source moves the customers as far as the head, or half as far if they are across two phases. Load with no
    /// meter moves them much farther, and a head meter that drifts not at all.
    responses: std::ops::Range<f64>,
    /// A change of this many usual ones is a step. If steps make most of the changes, they are a regulator's.
    step: f64,
    /// The spread of a head meter's lasting error where none is stated: that of voltage transformers of class 0.2.
    head_bias: f64,
    /// Head meters whose no-load volts differ by more than this are not on one scale.
    most_steady: f64,
    /// The error of the turn, as a share of itself, where ports across two phases show how much is zero sequence.
    shown_doubt: f64,
    /// The same where none does. Most of a supply's unbalance has come through a delta winding.
    unshown_doubt: f64,
    /// The share of its own square that is added to a column's, since two may be in proportion.
    damping: f64,
}

const SETTINGS: Settings = Settings {
    least_wander: 0.3,
    significance: 5.0,
    responses: 0.4..1.5,
    step: 6.0,
    head_bias: 1e-3,
    most_steady: 0.05,
    shown_doubt: 0.1,
    unshown_doubt: 0.35,
    damping: 1e-3,
};

/// The columns of the design that hold the real and the imaginary part of `n`.
pub(super) const COLUMNS: [usize; 2] = [1, 2];

/// It is stored in the learned file as it stands.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Unbalance {
    /// The head's voltmeters, in the order of their names.
    pub heads: [usize; 3],
    /// What the source has throughout, besides the `n` of each step.
    pub steady: C,
    /// For each voltmeter: its angle is the imaginary part of this times the whole negative sequence.
    pub turns: Vec<C>,
    /// The variance that it leaves in the angle of a voltmeter whose turn is one. Only learning needs this.
    #[serde(skip)]
    pub variance: f64,
    /// That of the steady unbalance which the loads cause at the head, and which is no part of it.
    #[serde(skip)]
    variance_of_loads: f64,
}

/// The negative sequence that gives three phases these changes of magnitude.
fn negative_sequence(changes: [f64; 3]) -> C {
    (0..3).map(|phase| C::from_polar(changes[phase], TAU / 3.0 * phase as f64)).sum::<C>() * (2.0 / 3.0)
}

fn dot(a: C, b: C) -> f64 {
    (a.conj() * b).re
}

fn changes(series: &[C]) -> impl Iterator<Item = C> + Clone {
    series.windows(2).map(|pair| pair[1] - pair[0])
}

fn three_heads(network: &LearnedNetwork) -> Option<[usize; 3]> {
    let voltmeters = &network.regressors.voltmeters;
    let mut heads = Vec::from_iter((0..voltmeters.len()).filter(|&k| voltmeters[k].head));
    heads.sort_by_key(|&k| voltmeters[k].name.to_lowercase());
    heads.try_into().ok()
}

/// Whether it lasts from step to step, and is large enough to matter.
fn wanders(series: &[C], options: &RetrieveOptions) -> bool {
    let lasting = mean(series.windows(2).map(|pair| dot(pair[0], pair[1])));
    let chance = SETTINGS.significance * mean(series.iter().map(C::norm_sqr)) / (series.len() as f64).sqrt();
    lasting > chance + (SETTINGS.least_wander * options.voltage_noise).powi(2)
}

/// Regulators before the head change one phase's magnitude at a time, and turn none.
fn moves_in_steps(series: &[C]) -> bool {
    let limit = SETTINGS.step * robust_spread(changes(series).flat_map(|change| [change.re, change.im]));

    // A gross error is undone at the next step, and so adds nothing to this product.
    let lasting = |rows: &[C]| (abs(rows[2] - rows[1]) > limit, dot(rows[2] - rows[1], rows[3] - rows[0]));
    let of_steps: f64 = series.windows(4).map(lasting).filter(|own| own.0).map(|own| own.1).sum();
    2.0 * of_steps > series.windows(4).map(|rows| lasting(rows).1).sum::<f64>()
}

/// Each voltmeter's `g`, from its residuals.
fn responses_to(series: &[C], fit: &Fit) -> Vec<C> {
    let parts = Mat::from_fn(series.len(), 2, |row, part| [series[row].re, series[row].im][part]);
    let gains = take_out(&parts, fit.residuals.clone().as_mut());
    gains.col_iter().map(|own| C::new(own[0], -own[1])).collect()
}

/// The part of the unbalance that is `read` at the head which the loads themselves cause, with the variance of its mean.
/// It is in proportion to the negative sequences of their kW and of their kvar. The source wanders, so changes are fitted.
fn caused_by_loads(
    read: &[C],
    responses: &[C],
    network: &LearnedNetwork,
    samples: &Samples,
) -> (Vec<C>, f64) {
    let mut sequences = vec![[C::ZERO; 2]; samples.rows()];
    for (load, powers) in network.regressors.loads.iter().zip(samples.powers.col_iter()) {
        let response: C = load.voltmeters.iter().map(|&k| responses[k]).sum();
        let turn = response.conj() / abs(response).max(load.voltmeters.len() as f64).max(1.0);
        for ([of_kw, of_kvar], power) in sequences.iter_mut().zip(powers.iter()) {
            *of_kw += turn * power.re;
            *of_kvar += turn * power.im;
        }
    }

    // Two complex gains are four unknowns, and each change gives two equations.
    let column = |sequences: [C; 2], k: usize| sequences[k / 2] * [C::ONE, C::I][k % 2];
    let changes = Mat::from_fn(2 * (read.len() - 1), 5, |equation, k| {
        let at = |row: usize| if k < 4 { column(sequences[row], k) } else { read[row] };
        let change = at(equation / 2 + 1) - at(equation / 2);
        [change.re, change.im][equation % 2]
    });
    let (design, mut left) = (changes.subcols(0, 4).to_owned(), changes.subcols(4, 1).to_owned());
    let gram = product(design.transpose(), &design);
    let gains = solve_damped(gram.as_ref(), product(design.transpose(), &left).as_ref(), SETTINGS.damping);
    left -= product(&design, &gains);

    let usual = [0, 1].map(|k| sequences.iter().map(|own| own[k]).sum::<C>() / sequences.len() as f64);
    let usual = Mat::from_fn(4, 2, |k, part| [column(usual, k).re, column(usual, k).im][part]);
    let leverages =
        product(usual.transpose(), &solve_damped(gram.as_ref(), usual.as_ref(), SETTINGS.damping));
    let variance = (leverages[(0, 0)] + leverages[(1, 1)]) * left.squared_norm_l2() / left.nrows() as f64;
    (sequences.iter().map(|&own| (0..4).map(|k| column(own, k) * gains[(k, 0)]).sum()).collect(), variance)
}

impl Unbalance {
    /// If the head's residuals show one, with its `n` at each row.
    pub(super) fn find(fit: &Fit, samples: &Samples, options: &RetrieveOptions) -> Option<(Self, Vec<C>)> {
        let (network, heads) = (&fit.network, three_heads(&fit.network)?);
        let at_head = |value: &dyn Fn(usize, usize) -> f64| {
            Vec::from_iter((0..samples.rows()).map(|row| negative_sequence(heads.map(|k| value(row, k)))))
        };
        let left = at_head(&|row, k| fit.residuals[(row, k)]);
        if !wanders(&left, options) || moves_in_steps(&left) {
            return None;
        }

        let responses = responses_to(&left, fit);
        let customers = network.regressors.voltmeters.iter().zip(&responses).filter(|(meter, _)| !meter.head);
        if !SETTINGS.responses.contains(&median(customers.map(|(_, response)| abs(*response)))) {
            return None;
        }

        let unloaded = product(samples.sources(&network.regressors), &network.no_load);
        let read = at_head(&|row, k| samples.in_phase(row, k) - unloaded[(row, k)]);
        let (of_loads, variance_of_loads) = caused_by_loads(&read, &responses, network, samples);
        let series = read.iter().zip(of_loads).map(|(read, of_loads)| read - of_loads).collect();

        let turns = vec![C::ZERO; responses.len()];
        Some((Self { heads, turns, variance_of_loads, ..Self::default() }, series))
    }

    /// Sets the turns from the voltmeters' responses. `no_load_angles` are the voltmeters' `φ` by reciprocity, if it shows their order.
    pub(super) fn measured(
        &self,
        network: &LearnedNetwork,
        samples: &Samples,
        no_load_angles: Option<&[f64]>,
        options: &RetrieveOptions,
    ) -> Self {
        let (no_load, voltmeters) = (&network.no_load, &network.regressors.voltmeters);
        let responses =
            Vec::from_iter(no_load.col_iter().map(|own| C::new(own[COLUMNS[0]], -own[COLUMNS[1]])));
        let customers = || (0..responses.len()).filter(|&k| !voltmeters[k].head);

        let is_reversed = no_load_angles.is_some_and(|angles| {
            let agreement =
                |order: f64| abs(customers().map(|k| responses[k] * C::cis(2.0 * order * angles[k])).sum());
            let whole: f64 = customers().map(|k| abs(responses[k])).sum();
            agreement(-1.0) > 2.0 * agreement(1.0) && 2.0 * agreement(-1.0) > whole
        });

        // A port across two phases responds 60 degrees away from the head's three.
        let is_across = |k: &usize| responses[*k].powi(3).arg().abs() > 5.0 * FRAC_PI_6;
        let shown_share =
            finite(median(customers().filter(is_across).map(|k| abs(responses[k]) / no_load[(0, k)])));
        let of_phases = 2.0 * shown_share.unwrap_or(1.0).min(1.0) - 1.0;
        let turn = |k: usize| {
            responses[k] * if is_across(&k) { 1.0 } else { of_phases } * if is_reversed { -1.0 } else { 1.0 }
        };

        // What is steady may as well be the head meters' own errors.
        let volts = self.heads.map(|k| no_load[(0, k)] * voltmeters[k].volts);
        let read = negative_sequence(volts.map(|own| own / mean(volts) - 1.0));
        let read = if abs(read) < SETTINGS.most_steady { read } else { C::ZERO };
        let of_bias = 4.0 / 3.0
            * options
                .voltage_bias
                .map_or(SETTINGS.head_bias, |bias| {
                    bias * (options.head_noise / options.voltage_noise).min(1.0)
                })
                .powi(2);
        let wander = mean(samples.unbalance.iter().map(C::norm_sqr));
        let expected = wander.max(read.norm_sqr());
        let trusted = finite(expected / (expected + of_bias)).unwrap_or(0.0);

        let doubt = if shown_share.is_some() { SETTINGS.shown_doubt } else { SETTINGS.unshown_doubt };
        let of_noise = 4.0 / 3.0 * options.head_noise.powi(2);
        Self {
            heads: self.heads,
            variance_of_loads: self.variance_of_loads,
            steady: trusted * read,
            turns: (0..responses.len()).map(turn).collect(),
            variance: (doubt * doubt * (wander + read.norm_sqr())
                + trusted * of_bias
                + of_noise
                + self.variance_of_loads)
                / 2.0,
        }
    }

    /// The root mean square of the whole negative sequence.
    pub fn size(&self, samples: &Samples) -> f64 {
        mean(samples.unbalance.iter().map(|own| (own + self.steady).norm_sqr())).sqrt()
    }

    /// Moves `n` so that the head's residuals show none of it, as new readings need.
    pub(super) fn follow_head(
        &self,
        network: &LearnedNetwork,
        samples: &mut Samples,
        residuals: &mut Mat<f64>,
    ) {
        for row in 0..samples.rows() {
            if self.heads.iter().all(|&k| !samples.replaced[k][row]) {
                let more = negative_sequence(self.heads.map(|k| residuals[(row, k)]));
                move_source(network, samples, residuals, row, [0.0, more.re, more.im]);
            }
        }
    }

    /// Where a head meter has no reading, or one that the customers' voltages contradict, those give the source.
    /// `noise` is the usual spread of their residuals.
    pub(super) fn follow_customers(
        &self,
        network: &LearnedNetwork,
        samples: &mut Samples,
        residuals: &mut Mat<f64>,
        noise: f64,
    ) {
        let voltmeters = &network.regressors.voltmeters;
        for row in 0..samples.rows() {
            let witnesses = Vec::from_iter(
                (0..voltmeters.len()).filter(|&k| !voltmeters[k].head && !samples.replaced[k][row]),
            );
            let lacks_head = self.heads.iter().any(|&k| samples.replaced[k][row]);
            let shared = quantile(witnesses.iter().map(|&k| residuals[(row, k)].abs()), 0.75);
            if !(lacks_head || shared > OUTLIER * noise) {
                continue;
            }

            let responses =
                Mat::from_fn(witnesses.len(), 3, |k, column| network.no_load[(column, witnesses[k])]);
            let left = Mat::from_fn(witnesses.len(), 1, |k, _| residuals[(row, witnesses[k])]);
            let [gram, right] = [&responses, &left].map(|other| product(responses.transpose(), other));
            let more = solve_damped(gram.as_ref(), right.as_ref(), SETTINGS.damping);
            move_source(network, samples, residuals, row, [0, 1, 2].map(|column| more[(column, 0)]));
        }
    }
}

/// Adds to the head's voltage and to the two parts of `n` at one row, and keeps the residuals in step.
fn move_source(
    network: &LearnedNetwork,
    samples: &mut Samples,
    residuals: &mut Mat<f64>,
    row: usize,
    more: [f64; 3],
) {
    samples.head[row] += more[0];
    samples.unbalance[row] += C::new(more[1], more[2]);
    for (residual, responses) in residuals.row_mut(row).iter_mut().zip(network.no_load.col_iter()) {
        *residual -= more.iter().zip(responses.iter()).map(|(more, response)| more * response).sum::<f64>();
    }
}
