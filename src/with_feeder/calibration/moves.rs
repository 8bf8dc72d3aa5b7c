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

use std::borrow::Cow;

use faer::Mat;
use rayon::prelude::*;

use super::evidence::{Band, Evidence};
use super::kinds::SIGNIFICANCE;
use super::parts::{Part, Parts};
use super::rows::Half;
use crate::base::linalg::{C, LANES, Lanes, NarrowLanes, Phasor, ZERO, vectorized};
use crate::readings::faults::gate::{BLOCKS, Weight, cost};
use crate::with_feeder::wls::Effect;

/// A move gains alone if the readings show half of its effect. From half of that it may gain with another.
const LEAST_PART: f64 = 0.25;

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

/// What one move gains at each row of a band.
#[derive(Clone, Default)]
struct Gains {
    found: Vec<f64>,
    /// Empty until the impedances and the noise are fitted.
    expected: Vec<f64>,
    /// The sums of `a²` and of `a u`.
    information: f64,
    along: f64,
}

impl Gains {
    /// Puts in those of the row at a place.
    fn add(&mut self, place: usize, slope: f64, information: f64) {
        self.found[place] = gain_at_step(slope, information);
        if let Some(expected) = self.expected.get_mut(place) {
            *expected = expected_gain(information);
        }
        self.information += information;
        self.along -= slope;
    }

    /// Loads that swing scatter the gains so widely that they prove little by themselves. That they are as large as
    /// expected may prove more. To try both tests halves the odds of the second.
    fn weight(&self) -> Weight {
        let alone = Weight::of(&self.found);
        if self.expected.len() < BLOCKS {
            return alone;
        }
        let beside = Weight::beside(&self.found, &self.expected);
        let log_odds = (beside.log_odds.abs() - std::f64::consts::LN_2).copysign(beside.gain);
        let proves_more = log_odds * beside.gain.signum() > alone.log_odds.abs();
        if proves_more { Weight { log_odds, ..alone } } else { alone }
    }
}

/// The errors of the bands are independent, so their weights add up.
fn in_all(of_bands: impl Iterator<Item = Weight>) -> Weight {
    of_bands.fold(Weight::default(), |sum, own| Weight {
        log_odds: sum.log_odds + own.log_odds,
        gain: sum.gain + own.gain,
    })
}

/// By band, pack and site.
type Pulls<'a> = Vec<Vec<Cow<'a, [NarrowLanes]>>>;

/// The curvature of half the chi-square along some perturbations, given the pulls of each one by itself.
#[inline(always)]
fn information(perturbations: &[NarrowLanes], unit_pulls: &Mat<C>) -> [f64; LANES] {
    let mut information = [0.0; LANES];
    for (at, perturbation) in perturbations.iter().enumerate() {
        let mut pull = Lanes::default();
        for (k, by) in perturbations.iter().enumerate() {
            let [of_real, of_imaginary] = [unit_pulls[(at, 2 * k)], unit_pulls[(at, 2 * k + 1)]];
            pull += by.wide().map(|by| of_real * by.re + of_imaginary * by.im);
        }
        perturbation.wide().add_products(&pull, &mut information);
    }
    information
}

/// The moves that one survey has evidence on. A tap or a meter's bias could pose as a move in the means over time, so
/// those count only where the steps are too few to do without them.
pub(super) struct Moves<'a> {
    parts: &'a Parts<'a>,
    /// Each with the pulls that all its rows share.
    bands: Vec<(&'a Band<'a>, Vec<C>)>,
    /// Whether the impedances and the noise are fitted, so that it is known what a move would gain.
    is_fitted: bool,
    /// What each move gains with no other one made: by phasing, alternative and band.
    alone: Vec<Vec<Vec<Gains>>>,
}

/// A phasing, and one of its alternatives, both by their indices.
pub(super) type Move = (usize, usize);

impl<'a> Moves<'a> {
    pub fn new(evidence: &'a Evidence<'a>, with_means: bool, is_fitted: bool) -> Self {
        let (parts, passing) = (evidence.parts, &evidence.passing);
        let means = passing.rows.along(Half::Pulls, &vec![1.0; passing.rows.len()]);

        let others = evidence.common.iter().chain(with_means.then_some(&evidence.lasting));
        let common = others.map(|band| (band, vec![ZERO; parts.sites.len()]));
        let bands = [(passing, means)].into_iter().chain(common).collect();

        let moves = Self { parts, bands, is_fitted, alone: Vec::new() };
        let pulls = moves.pulls();
        let alone = (0..parts.parts.len()).into_par_iter().map(|own| moves.gains(own, 1.0, &pulls)).collect();
        Self { alone, ..moves }
    }

    /// For each alternative of a phasing, what it gains in each band; or what its opposite does, if `sign` is negative.
    /// Empty if they cannot be worked out, as for a node that is now on the same phase.
    fn gains(&self, phasing: usize, sign: f64, pulls: &Pulls<'_>) -> Vec<Vec<Gains>> {
        let part = &self.parts.parts[phasing];
        let sites = Vec::from_iter(&self.parts.sites[part.sites.clone()]);
        if sites.is_empty() {
            return Vec::new();
        }

        let mut all = vec![Vec::new(); part.changes.len()];
        for ((band, shared), pulls) in self.bands.iter().zip(pulls) {
            let unit_pulls = band.response.among(&sites, Effect::Pull);
            for (alternative, by_band) in all.iter_mut().enumerate() {
                let (zeros, mut own) = (vec![0.0; band.rows.len()], Vec::new());
                let expected = if self.is_fitted { zeros.clone() } else { Vec::new() };
                let mut gains = Gains { found: zeros, expected, ..Gains::default() };

                for (pack, pulls) in band.rows.packs.iter().zip(pulls) {
                    let perturbations = &pack.row.perturbations;
                    let (slopes, information) = vectorized(
                        #[inline(always)]
                        || {
                            part.pick(pulls, &mut own);
                            for (pull, &shared) in own.iter_mut().zip(&shared[part.sites.clone()]) {
                                *pull -= Lanes::all(shared);
                            }
                            let of_move = &perturbations[part.index(alternative, 0)..][..sites.len()];
                            (part.slope(alternative, perturbations, &own), information(of_move, &unit_pulls))
                        },
                    );
                    for (lane, place) in pack.lanes() {
                        gains.add(place, sign * slopes[lane], information[lane]);
                    }
                }
                by_band.push(gains);
            }
        }
        all
    }

    /// The pulls as they were found, with no move made.
    fn pulls(&self) -> Pulls<'_> {
        let of_band =
            |band: &'a Band<'a>| band.rows.packs.iter().map(|pack| Cow::from(&pack.row.pulls)).collect();
        self.bands.iter().map(|(band, _)| of_band(band)).collect()
    }

    fn pulls_after(&self, moves: &[Move]) -> Pulls<'_> {
        let mut amounts = vec![0.0; self.parts.changes];
        for &(phasing, alternative) in moves {
            amounts[self.parts.parts[phasing].changes.start + alternative] = 1.0;
        }

        let of_band = |band: &Band<'_>| {
            let pulls_after = |room: &mut _, pack| Cow::from(self.parts.pulls_after(pack, &amounts, room));
            band.rows.packs.par_iter().map_init(|| band.response.disturbance(), pulls_after).collect()
        };
        self.bands.iter().map(|(band, _)| of_band(band)).collect()
    }

    /// For each phasing, the weight of each of its alternatives, with no other move made.
    pub fn weights(&self) -> Vec<Vec<Weight>> {
        let of_phasing = |(alone, part): (&Vec<Vec<Gains>>, &Part<'_>)| {
            let mut weights =
                Vec::from_iter(alone.iter().map(|bands| in_all(bands.iter().map(Gains::weight))));
            weights.resize(part.changes.len(), Weight::IMPOSSIBLE);
            weights
        };
        self.alone.par_iter().zip(&self.parts.parts).map(of_phasing).collect()
    }

    /// For each of these moves, the gain from taking it back once all of them are made.
    fn regrets(&self, moves: &[Move]) -> Vec<f64> {
        let pulls = self.pulls_after(moves);
        let regret = |&(phasing, alternative): &Move| {
            in_all(self.gains(phasing, -1.0, &pulls)[alternative].iter().map(Gains::weight)).gain
        };
        moves.par_iter().map(regret).collect()
    }

    /// The moves of the phasings that `may_move` of which the readings plainly show a part, the plainest first.
    pub fn partly_shown(&self, may_move: impl Fn(usize) -> bool) -> Vec<Move> {
        let mut shown = Vec::new();
        for (phasing, alone) in self.alone.iter().enumerate().filter(|&(phasing, _)| may_move(phasing)) {
            for (alternative, bands) in alone.iter().enumerate() {
                let along: f64 = bands.iter().map(|own| own.along).sum();
                let information: f64 = bands.iter().map(|own| own.information).sum();
                let sigmas = along / information.sqrt();
                if sigmas > SIGNIFICANCE && along > LEAST_PART * information {
                    shown.push((sigmas, (phasing, alternative)));
                }
            }
        }
        shown.sort_by(|a, b| b.0.total_cmp(&a.0));
        shown.into_iter().map(|(_, own)| own).collect()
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
