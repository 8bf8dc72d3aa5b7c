//! The terms of one block: which there are, their values, and how sure those are.
//!
//! With `N` the normal matrix, `g` the gradient at the present values `x` and `P` the prior's precision:
//!
//! ```text
//! Σ = (N + P)⁻¹,     x ← Σ (g + N x)
//! variance ← variance x'P x / γ,     γ = 2 - trace(P Σ)         MacKay's rule; γ counts a term's fitted parts
//! ```

use std::ops::Range;

use faer::{Col, Mat, unzip, zip};
use rayon::prelude::*;
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::{SmallVec, smallvec};

use super::block::{Block, Coupling};
use super::layout::Layout;
use super::moments::Moments;
use super::posterior::Posterior;
use super::prior::{Kind, Scatter, Shapes, Symmetric};
use crate::base::linalg::{C, J, ONE, ZERO, mean};
use crate::estimation::EstimationError;

/// Variances are in units of one over a term's information, and a score is 1 on average for a term that is zero.
struct Settings {
    /// Every two of this many smooth patterns have a term from the start. The others must earn theirs.
    coupled_patterns: usize,
    /// A term starts so wide that it is hardly drawn to zero.
    first_variance: f64,
    /// None is narrower than this, since the readings cannot tell a smaller term from zero.
    least_variance: f64,
    /// But reciprocity is a law, so what departs from it may vanish.
    least_skew_variance: f64,
    /// A term is added from this score. Of the 100,000 that are tried, chance gives few so much, and their prior
    /// then holds those near zero.
    least_score: f64,
    /// With under this share of what its couplings have apart, a term's information is only their rounding.
    cancelled_share: f64,
    /// In one round this many are added, and two at most for each pattern, since many stand for the same.
    most_added_at_once: usize,
    /// In all rounds. The work grows with the cube of the terms.
    most_added: usize,
    /// The no-load angles do not hold if the skew terms between smooth patterns score this much on average.
    skew_score: f64,
    /// One term counts for no more than this in that.
    highest_skew_score: f64,
}

const SETTINGS: Settings = Settings {
    coupled_patterns: 20,
    first_variance: 100.0,
    least_variance: 4.0,
    least_skew_variance: 1e-3,
    least_score: 15.0,
    cancelled_share: 1e-6,
    most_added_at_once: 40,
    most_added: 160,
    skew_score: 2.0,
    highest_skew_score: 10.0,
};

#[derive(Clone, Debug)]
struct Term {
    kind: Kind,
    /// What it is made of, for a value of one.
    couplings: SmallVec<[Coupling; 2]>,
    /// Terms of one pool share their prior variance, since each alone is too small to show its own.
    pool: Option<(Kind, u32, u32)>,
    /// None until it has been solved for.
    variance: Option<f64>,
    value: C,
}

impl Term {
    fn new(kind: Kind, couplings: SmallVec<[Coupling; 2]>) -> Self {
        Self { kind, couplings, pool: None, variance: None, value: ZERO }
    }

    fn one_way(kind: Kind, to: usize, from: usize) -> Self {
        Self::new(kind, smallvec![Coupling { to, from, gain: ONE }])
    }

    /// Both ways between two patterns, given all patterns' no-load angles.
    fn between(kind: Kind, to: usize, from: usize, angles: &[f64]) -> Self {
        let gain = C::cis(angles[from] - angles[to]) * if kind == Kind::Skew { J } else { ONE };
        Self::new(
            kind,
            smallvec![Coupling { to, from, gain }, Coupling { to: from, from: to, gain: gain.conj() }],
        )
    }

    /// With the others whose patterns rank in the same octaves.
    fn pooled(self) -> Self {
        let Coupling { to, from, .. } = self.couplings[0];
        let from = if self.kind == Kind::Unplaced { 0 } else { from };
        Self { pool: Some((self.kind, (1 + to).ilog2(), (1 + from).ilog2())), ..self }
    }

    fn key(&self) -> (Kind, usize, usize) {
        (self.kind, self.couplings[0].to, self.couplings[0].from)
    }

    fn score(&self, moments: &Moments) -> f64 {
        let information = moments.information(&self.couplings);
        if information > 0.0 { moments.gradient(&self.couplings).norm_sqr() / information } else { 0.0 }
    }

    /// A skew term does between two patterns that are the same, as a group and a smooth pattern on one meter are.
    fn cancels(&self, moments: &Moments) -> bool {
        let apart: f64 = self.couplings.chunks(1).map(|own| moments.information(own)).sum();
        moments.information(&self.couplings) < SETTINGS.cancelled_share * apart
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Terms {
    all: Vec<Term>,
    added: usize,
    /// How many unknowns they count as, given their prior.
    pub fitted: f64,
    /// The highest score that any of them has for the voltages themselves.
    pub best_score: f64,
}

/// The terms of one kind between every two of the leading smooth patterns.
fn smooth_pairs(kind: Kind, block: &Block, angles: &[f64]) -> Vec<Term> {
    let pairs = (0..block.smooth.ncols().min(SETTINGS.coupled_patterns))
        .flat_map(|to| (0..to).map(move |from| (to, from)));
    pairs.map(|(to, from)| Term::between(kind, to, from, angles).pooled()).collect()
}

/// `trace(a b)`
fn inner(a: Symmetric, b: Symmetric) -> f64 {
    a[0] * b[0] + 2.0 * a[1] * b[1] + a[2] * b[2]
}

impl Terms {
    /// One for each group, which starts at the block's coupling for it.
    pub fn of_groups(block: &Block, kind: Kind) -> Self {
        let of_group = |(group, pattern): (&Range<usize>, usize)| {
            let kind = if group.len() == 1 { Kind::Service } else { kind };
            let value = block.couplings.iter().find(|own| own.to == pattern).map_or(ZERO, |own| own.gain);
            Term { value, ..Term::one_way(kind, pattern, pattern) }
        };
        Self {
            all: block.groups.iter().zip(block.smooth.ncols()..).map(of_group).collect(),
            ..Self::default()
        }
    }

    /// Those of the first block. Its last inputs are so many `unmetered` currents.
    pub fn of_feeder(block: &Block, layout: &Layout, unmetered: usize, trusts_angles: bool) -> Self {
        let (mut terms, angles) = (Self::of_groups(block, Kind::Trunk), &layout.angles);
        let coupled = block.smooth.ncols().min(SETTINGS.coupled_patterns);
        terms.all.extend((0..block.smooth.ncols()).map(|own| Term::one_way(Kind::Reciprocal, own, own)));
        terms.all.extend(smooth_pairs(Kind::Reciprocal, block, angles));
        if !trusts_angles {
            terms.all.extend(smooth_pairs(Kind::Skew, block, angles));
        }

        let is_dominant = |group: &Range<usize>| group.len() == 1 && layout.dominant.contains(&group.start);
        let groups = block.groups.iter().zip(block.smooth.ncols()..);
        let dominant = groups.filter(|(group, _)| is_dominant(group)).map(|(_, pattern)| pattern);

        // Of many loads with no voltmeter, the later ones must earn their terms.
        let without_voltmeter =
            (block.patterns()..block.inputs() - unmetered).take(SETTINGS.coupled_patterns / 2);
        for from in dominant.chain(without_voltmeter).chain(block.inputs() - unmetered..block.inputs()) {
            terms.all.extend((0..coupled).map(|to| Term::one_way(Kind::Unplaced, to, from).pooled()));
        }
        terms
    }

    /// Adds the terms that the residuals ask for. Gives whether there were any.
    pub fn extend(&mut self, block: &Block, angles: &[f64], moments: &Moments) -> bool {
        let (before, present) = (self.all.len(), self.all.iter().map(Term::key).collect::<FxHashSet<_>>());
        let is_new = |term: &Term| !present.contains(&term.key());

        let skew: Vec<Term> = smooth_pairs(Kind::Skew, block, angles).into_iter().filter(is_new).collect();
        if mean(skew.iter().map(|term| term.score(moments).min(SETTINGS.highest_skew_score)))
            > SETTINGS.skew_score
        {
            self.all.extend(skew);
            return true;
        }

        let candidates = (0..block.patterns()).into_par_iter().flat_map_iter(|to| {
            let pair =
                move |from| [Kind::Reciprocal, Kind::Skew].map(|kind| Term::between(kind, to, from, angles));
            let unplaced =
                (block.patterns()..block.inputs()).map(move |from| Term::one_way(Kind::Unplaced, to, from));
            (0..to).flat_map(pair).chain(unplaced)
        });
        let scored = candidates.map(|term| (term.score(moments), term));
        let mut wanted: Vec<_> = scored
            .filter(|(score, term)| *score > SETTINGS.least_score && is_new(term) && !term.cancels(moments))
            .collect();
        wanted.sort_by(|a, b| b.0.total_cmp(&a.0));

        let mut uses = vec![0; block.inputs()];
        let has_room = |term: &Term| {
            let (_, to, from) = term.key();
            let is_free = uses[to] < 2 && uses[from] < 2;
            [to, from].iter().for_each(|&end| uses[end] += usize::from(is_free));
            is_free
        };
        let room = SETTINGS.most_added_at_once.min(SETTINGS.most_added - self.added);
        self.all.extend(wanted.into_iter().map(|(_, term)| term).filter(has_room).take(room));
        self.added += self.all.len() - before;
        self.all.len() > before
    }

    /// The lower half of `N`, and `g + N x`.
    fn equations(&self, moments: &Moments) -> (Mat<f64>, Col<f64>) {
        let count = self.all.len();
        let mut normal = Mat::zeros(2 * count, 2 * count);
        normal.par_col_chunks_mut(2).zip(&self.all).enumerate().for_each(|(k, (mut columns, term))| {
            for (i, other) in self.all.iter().enumerate().skip(k) {
                let entries = moments.normal(&other.couplings, &term.couplings);
                for (row, column) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
                    columns[(2 * i + row, column)] = entries[row][column];
                }
            }
        });

        let parts = |of: &dyn Fn(&Term) -> C| {
            Col::from_fn(2 * count, |k| {
                if k % 2 == 0 { of(&self.all[k / 2]).re } else { of(&self.all[k / 2]).im }
            })
        };
        let values = parts(&|term| term.value);
        let mut right = parts(&|term| moments.gradient(&term.couplings));
        for k in 0..2 * count {
            let below = normal.get(k + 1.., k);
            right[k] += normal[(k, k)] * values[k] + below.transpose() * values.get(k + 1..);
            zip!(right.get_mut(k + 1..), below).for_each(|unzip!(sum, entry)| *sum += entry * values[k]);
        }
        (normal, right)
    }

    /// Sets each variance by MacKay's rule. Gives what the terms say about the shapes.
    fn learn_variances(&mut self, posterior: &Posterior, precisions: &[Symmetric]) -> Scatter {
        let mut scatter = Scatter::default();
        let mut pools: FxHashMap<_, (f64, f64)> = FxHashMap::default();
        for (k, term) in self.all.iter_mut().enumerate() {
            let (covariance, z) = (posterior.covariance(k), term.value);
            let (variance, squares) =
                (term.variance.unwrap_or_default(), [z.re * z.re, z.re * z.im, z.im * z.im]);
            let fitted = (2.0 - inner(precisions[k], covariance)).max(f64::EPSILON);
            let size = variance * inner(precisions[k], squares);

            let learned = size / fitted;
            scatter.add(
                term.kind,
                fitted / learned.max(variance),
                [0, 1, 2].map(|k| squares[k] + covariance[k]),
            );
            term.variance = Some(learned);
            if let Some(pool) = term.pool {
                let sums = pools.entry(pool).or_default();
                *sums = (sums.0 + size, sums.1 + fitted);
            }
        }

        for term in &mut self.all {
            if let Some((size, fitted)) = term.pool.and_then(|pool| pools.get(&pool)) {
                term.variance = Some(size / fitted);
            }
        }
        scatter
    }

    /// Solves for the terms, and writes them into their block.
    pub fn solve(
        &mut self,
        block: &mut Block,
        moments: &Moments,
        shapes: &Shapes,
        plan: Plan,
    ) -> Result<Scatter, EstimationError> {
        let (normal, right) = self.equations(moments);
        let informations: Vec<f64> =
            (0..self.all.len()).map(|k| normal[(2 * k, 2 * k)] + normal[(2 * k + 1, 2 * k + 1)]).collect();
        let is_seen = |k: usize| informations[k] > 0.0;
        let score = |k: usize| right.subrows(2 * k, 2).squared_norm_l2() / informations[k];
        self.best_score = (0..self.all.len()).filter(|&k| is_seen(k)).map(score).fold(0.0, f64::max);

        block.possible_errors.clear();
        let mut scatter = Scatter::default();
        for update in 0..plan.updates.max(1) {
            let mut precisions = Vec::new();
            for (k, term) in self.all.iter_mut().enumerate() {
                // A term with no current, as that of a meter that reads only a voltage, stays at zero.
                let least = if term.kind == Kind::Skew {
                    SETTINGS.least_skew_variance
                } else {
                    SETTINGS.least_variance
                };
                let wanted = term.variance.unwrap_or(SETTINGS.first_variance / informations[k]);
                let variance =
                    if is_seen(k) { wanted.max(least / informations[k]) } else { f64::EPSILON.powi(2) };
                term.variance = Some(variance);
                precisions.push(shapes.precision(term.kind, variance));
            }

            let posterior = Posterior::new(&normal, &right, &precisions)?;
            for (k, term) in self.all.iter_mut().enumerate() {
                term.value = C::new(posterior.mean[2 * k], posterior.mean[2 * k + 1]);
            }
            self.fitted =
                (0..self.all.len()).map(|k| 2.0 - inner(precisions[k], posterior.covariance(k))).sum();

            if plan.updates > 0 {
                scatter = self.learn_variances(&posterior, &precisions);
            }
            if let Some(rows) = plan.sized_over.filter(|_| update + 1 >= plan.updates) {
                let terms: Vec<&[Coupling]> = self.all.iter().map(|term| &term.couplings[..]).collect();
                posterior.size_errors(&terms, block, moments, rows);
            }
        }

        let scaled = |term: &Term| {
            let value = term.value;
            term.couplings.clone().into_iter().map(move |own| Coupling { gain: own.gain * value, ..own })
        };
        block.couplings = self.all.iter().flat_map(scaled).collect();
        Ok(scatter)
    }
}

/// What is done besides solving.
#[derive(Clone, Copy)]
pub(super) struct Plan {
    /// How often the prior variances are learned anew.
    pub updates: usize,
    /// The number of rows that were fitted, if the errors are to be sized.
    pub sized_over: Option<usize>,
}
