//! How much better the readings fit once a lateral or a customer is moved.
//!
//! Each time step has one number `u` that tells: its residuals along the move, in standard deviations. It is about
//! zero if the move is wrong, and about `a`, the size of the move's effect at that step, if it is right:
//!
//! ```text
//! gain = sum over steps of  cost(u) - cost(u - a),     cost(x) = (freedom + 1) ln(1 + x² / freedom)
//! ```
//!
//! That is Student's t in place of chi-square. Outliers cannot be left out beforehand, since a load's spike on the
//! wrong phase looks like one, and is the best evidence there is.

use num_complex::Complex32;
use rayon::prelude::*;

use super::evidence::{Band, Evidence, ROWS_PER_TASK};
use super::parts::{Parts, wide};
use crate::base::linalg::{C, ZERO};
use crate::readings::faults::gate::{BLOCKS, Weight, cost};
use crate::with_feeder::wls::Effect;

/// `slope` is that of half the chi-square, and `information` its curvature.
fn gain_at_step(slope: f64, information: f64) -> f64 {
    let effect = information.sqrt();
    let along = -slope / effect;
    if along.is_finite() { cost(along) - cost(along - effect) } else { 0.0 }
}

/// What a step gains on average if the move is right, and loses if it is wrong. `u` is then one off to either side.
fn expected_gain(information: f64) -> f64 {
    let effect = information.max(0.0).sqrt();
    ((cost(effect + 1.0) + cost(effect - 1.0)) / 2.0 - cost(1.0)).max(0.0)
}

/// Loads that swing scatter the gains so widely that they prove little by themselves. That they are as large as
/// expected may prove more. To try both tests halves the odds of the second.
fn weight_of(gains: &[f64], expected: &[f64]) -> Weight {
    let (alone, beside) = (Weight::of(gains), Weight::beside(gains, expected));
    let log_odds = (beside.log_odds.abs() - std::f64::consts::LN_2).copysign(beside.gain);
    let proves_more = log_odds * beside.gain.signum() > alone.log_odds.abs();
    if proves_more { Weight { log_odds, ..alone } } else { alone }
}

/// The moves that one survey has evidence on. A tap or a meter's bias could pose as a move in the means over time, so
/// those count only where the steps are too few to do without them.
pub(super) struct Moves<'a> {
    parts: &'a Parts<'a>,
    /// Each with the pulls that all its rows share.
    bands: Vec<(&'a Band<'a>, Vec<C>)>,
    /// Whether the impedances and the noise are fitted, so that it is known what a move would gain.
    is_fitted: bool,
}

/// A phasing, and one of its alternatives, both by their indices.
pub(super) type Move = (usize, usize);

impl<'a> Moves<'a> {
    pub fn new(evidence: &'a Evidence<'a>, with_means: bool, is_fitted: bool) -> Self {
        let (parts, passing) = (evidence.parts, &evidence.passing);
        let (mut means, share) = (vec![ZERO; parts.sites.len()], (passing.rows.len() as f64).recip());
        for row in &passing.rows {
            means.iter_mut().zip(&row.pulls).for_each(|(mean, &pull)| *mean += wide(pull) * share);
        }

        let others = evidence.common.iter().chain(with_means.then_some(&evidence.lasting));
        let common = others.map(|band| (band, vec![ZERO; parts.sites.len()]));
        Self { parts, bands: [(passing, means)].into_iter().chain(common).collect(), is_fitted }
    }

    /// The weight of each alternative of a phasing, or of the opposite of each if `sign` is negative. `pulls` are
    /// those of each row of each band.
    fn weights_of(&self, phasing: usize, sign: f64, pulls: &[Vec<&[Complex32]>]) -> Vec<Weight> {
        let part = &self.parts.parts[phasing];
        let sites: Vec<_> = self.parts.sites[part.sites.clone()].iter().collect();
        let firsts: Vec<usize> =
            part.perturbations().map(|(.., perturbation)| perturbation).step_by(sites.len().max(1)).collect();

        // A move that cannot be worked out, as to a node that is now on the same phase, is no alternative.
        let mut weights =
            vec![if sites.is_empty() { Weight::IMPOSSIBLE } else { Weight::default() }; part.changes.len()];
        for ((band, shared), pulls) in self.bands.iter().zip(pulls) {
            let mut gains = vec![Vec::with_capacity(band.rows.len()); firsts.len()];
            let mut expected = gains.clone();
            let unit_pulls = band.response.among(&sites, Effect::Pull);
            for (row, pulls) in band.rows.iter().zip(pulls) {
                for ((gains, expected), &first) in gains.iter_mut().zip(&mut expected).zip(&firsts) {
                    let perturbations = || {
                        row.perturbations[first..][..sites.len()]
                            .iter()
                            .map(|&perturbation| wide(perturbation))
                    };
                    let (mut slope, mut information) = (0.0, 0.0);
                    for ((at, site), perturbation) in part.sites.clone().enumerate().zip(perturbations()) {
                        let unit = |column: usize| unit_pulls[(at, column)];
                        let pulled = perturbations().enumerate();
                        let pull: C =
                            pulled.map(|(k, by)| unit(2 * k) * by.re + unit(2 * k + 1) * by.im).sum();
                        information += (perturbation.conj() * pull).re;
                        slope += (perturbation.conj() * (wide(pulls[site]) - shared[site])).re;
                    }
                    gains.push(gain_at_step(sign * slope, information));
                    expected.extend(self.is_fitted.then(|| expected_gain(information)));
                }
            }
            for ((weight, gains), expected) in weights.iter_mut().zip(&gains).zip(&expected) {
                let is_known = self.is_fitted && gains.len() >= BLOCKS;
                let of_band = if is_known { weight_of(gains, expected) } else { Weight::of(gains) };
                weight.log_odds += of_band.log_odds;
                weight.gain += of_band.gain;
            }
        }
        weights
    }

    /// For each phasing, the weight of each of its alternatives, with no other move made.
    pub fn weights(&self) -> Vec<Vec<Weight>> {
        let pulls: Vec<Vec<&[Complex32]>> =
            self.bands.iter().map(|(band, _)| band.rows.iter().map(|row| &row.pulls[..]).collect()).collect();
        (0..self.parts.parts.len())
            .into_par_iter()
            .map(|phasing| self.weights_of(phasing, 1.0, &pulls))
            .collect()
    }

    /// For each of these moves, the gain from taking it back once all of them are made.
    fn regrets(&self, moves: &[Move]) -> Vec<f64> {
        let mut amounts = vec![0.0; self.parts.changes];
        for &(phasing, alternative) in moves {
            amounts[self.parts.parts[phasing].changes.start + alternative] = 1.0;
        }

        let of_band = |band: &Band<'_>| {
            let pulls_after = |rows| self.parts.pulls_after(&band.response, rows, &amounts);
            band.rows.par_chunks(ROWS_PER_TASK).flat_map_iter(pulls_after).collect()
        };
        let after: Vec<Vec<Vec<Complex32>>> = self.bands.iter().map(|(band, _)| of_band(band)).collect();

        let pulls: Vec<Vec<&[Complex32]>> =
            after.iter().map(|rows| rows.iter().map(Vec::as_slice).collect()).collect();
        moves
            .par_iter()
            .map(|&(phasing, alternative)| self.weights_of(phasing, -1.0, &pulls)[alternative].gain)
            .collect()
    }

    /// Those of some moves that gain together too. Many customers have a load like that of one on the wrong phase,
    /// and each of them alone seems to mend what that one spoils. They are dropped by halves, the worst first.
    pub fn without_rivals(&self, mut moves: Vec<Move>) -> Vec<Move> {
        while moves.len() > 1 {
            let mut ranked: Vec<(f64, Move)> = self.regrets(&moves).into_iter().zip(moves.clone()).collect();
            let regretted = ranked.iter().filter(|(regret, _)| *regret > 0.0).count();
            if regretted == 0 {
                break;
            }
            ranked.sort_by(|a, b| b.0.total_cmp(&a.0));
            moves = ranked[regretted.div_ceil(2)..].iter().map(|&(_, own)| own).collect();
        }
        moves
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_small_effect_gains_as_chi_square_does_and_an_outlier_gains_nothing() {
        let (slope, information) = (-0.01, 0.01);
        let chi_square = -2.0 * slope - information;
        assert!((gain_at_step(slope, information) / chi_square - 1.25).abs() < 0.01);

        assert!(gain_at_step(-1000.0, 1.0).abs() < 0.02);
        assert!(gain_at_step(-100.0, 100.0) > 10.0 && gain_at_step(0.0, 100.0) < -10.0);
    }
}
