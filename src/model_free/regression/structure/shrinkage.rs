//! Draws the values of patterns together where neighbours in the tree differ only by noise.
//!
//! Each fork of the tree has a step `d`: the mean of the patterns behind one branch, less that behind the other. In
//! units of its noise, its entry for pattern `j` is normal with a variance of `1 + λ w_j`. The strength `λ` is the
//! fork's own, and `w_j` is the root of the pattern's sharpness against the first's. So the step's expected value is
//!
//! ```text
//! d_j λ w_j / (1 + λ w_j),     averaged over the posterior of λ
//! ```
//!
//! How common each strength is, is learned from all forks. This is wavelet shrinkage, with Haar's wavelets on the tree.

use faer::{Mat, Row};

use super::tree::Tree;

struct Settings {
    /// The strengths that are tried besides zero: from a step that hides in the noise, to one a thousand times it.
    weakest: f64,
    strength_ratio: f64,
    strengths: i32,
    /// Rounds of estimating how common each is.
    rounds: usize,
}

const SETTINGS: Settings = Settings { weakest: 0.25, strength_ratio: 4.0, strengths: 14, rounds: 20 };

/// The weighted mean of the patterns behind a branch.
#[derive(Clone)]
struct Mean {
    values: Row<f64>,
    /// One over the variance of its noise.
    weight: f64,
}

/// Where two branches that both lead to members join.
struct Fork {
    branches: [usize; 2],
    /// The share of each in their mean.
    shares: [f64; 2],
    /// The first's mean less the second's, over `noise`.
    step: Row<f64>,
    /// The variance of the error in each entry of that.
    variances: Row<f64>,
    noise: f64,
}

/// Patterns as columns, and the variance of the error in each of their entries.
pub(super) struct Patterns {
    pub values: Mat<f64>,
    pub variances: Mat<f64>,
}

/// From the means of the leaves, which it fills in for all branches. Each passes its mean on to its parent, where it
/// may meet another.
fn forks(tree: &Tree, means: &mut [Option<Mean>]) -> Vec<Fork> {
    let (mut forks, mut first_child) = (Vec::new(), vec![0; tree.branches.len()]);
    for (index, branch) in tree.branches.iter().enumerate() {
        let Some((parent, own)) = branch.parent.zip(means[index].clone()) else { continue };
        means[parent] = Some(match means[parent].take() {
            None => {
                first_child[parent] = index;
                own
            }
            Some(other) => {
                let (weight, noise) =
                    (own.weight + other.weight, (own.weight.recip() + other.weight.recip()).sqrt());
                let shares = [own.weight / weight, other.weight / weight];
                let step = (&own.values - &other.values) / noise;
                let variances = Row::ones(step.ncols());
                forks.push(Fork { branches: [index, first_child[parent]], shares, step, variances, noise });
                Mean { values: own.values * shares[0] + other.values * shares[1], weight }
            }
        });
    }
    forks
}

/// Replaces each step by its expected value, given `w`, and sets its variance.
fn shrink(forks: &mut [Fork], sizes: &[f64]) {
    let positive = (0..SETTINGS.strengths).map(|k| SETTINGS.weakest * SETTINGS.strength_ratio.powi(k));
    let strengths: Vec<f64> = [0.0].into_iter().chain(positive).collect();

    let likelihoods = |fork: &Fork| -> Vec<f64> {
        let logarithm = |strength: &f64| {
            let variances = sizes.iter().map(|size| 1.0 + strength * size);
            -0.5 * fork
                .step
                .iter()
                .zip(variances)
                .map(|(step, own)| step * step / own + own.ln())
                .sum::<f64>()
        };
        let logarithms: Vec<f64> = strengths.iter().map(logarithm).collect();
        let highest = logarithms.iter().copied().fold(f64::MIN, f64::max);
        logarithms.iter().map(|own| (own - highest).exp()).collect()
    };
    let likelihoods: Vec<Vec<f64>> = forks.iter().map(likelihoods).collect();
    let posterior = |likelihoods: &[f64], counts: &[f64]| -> Vec<f64> {
        let odds = || likelihoods.iter().zip(counts).map(|(likelihood, count)| likelihood * count);
        let total: f64 = odds().sum();
        odds().map(|own| own / total).collect()
    };

    // Each strength starts with a share of one fork, so that none becomes impossible.
    let unseen = vec![1.0 / strengths.len() as f64; strengths.len()];
    let mut counts = unseen.clone();
    for _ in 0..SETTINGS.rounds {
        let mut seen = unseen.clone();
        likelihoods.iter().for_each(|own| super::add_scaled(&mut seen, 1.0, &posterior(own, &counts)));
        counts = seen;
    }

    for (fork, likelihoods) in forks.iter_mut().zip(&likelihoods) {
        let chances = posterior(likelihoods, &counts);
        for ((step, variance), size) in fork.step.iter_mut().zip(fork.variances.iter_mut()).zip(sizes) {
            let kept = |strength: f64| strength * size / (1.0 + strength * size);
            let expected = |power: i32| {
                chances
                    .iter()
                    .zip(&strengths)
                    .map(|(chance, &own)| chance * kept(own).powi(power))
                    .sum::<f64>()
            };
            let (share, square) = (expected(1), expected(2));
            *variance = share + (square - share * share) * *step * *step;
            *step *= share;
        }
    }
}

/// `patterns` has a row for each of some places, its `members`. The error of an entry has the variance of that place's
/// noise, over its column's `sharpness`. The columns that it gives are orthonormal.
pub(super) fn along_tree(
    patterns: &Mat<f64>,
    sharpness: &[f64],
    members: &[usize],
    tree: &Tree,
    noises: &[f64],
) -> Patterns {
    let leaf = |member: usize| tree.order[members[member]];
    let mut means: Vec<Option<Mean>> = vec![None; tree.branches.len()];
    for (member, &place) in members.iter().enumerate() {
        let values = Row::from_fn(sharpness.len(), |k| patterns[(member, k)] * sharpness[k].sqrt());
        means[leaf(member)] = Some(Mean { values, weight: noises[place].recip() });
    }

    let mut forks = forks(tree, &mut means);
    let sizes: Vec<f64> = sharpness.iter().map(|own| (own / sharpness[0]).sqrt()).collect();
    shrink(&mut forks, &sizes);

    // From the root, each branch takes its parent's value and its own part of the step.
    let mut values = vec![Row::zeros(sharpness.len()); tree.branches.len()];
    let mut variances = values.clone();
    for fork in &forks {
        for (branch, part) in fork.branches.into_iter().zip([fork.shares[1], -fork.shares[0]]) {
            values[branch] = &fork.step * (part * fork.noise);
            variances[branch] = &fork.variances * (part * fork.noise).powi(2);
        }
    }
    for (index, branch) in tree.branches.iter().enumerate().rev() {
        let above = match branch.parent {
            Some(parent) => Some(values[parent].clone()),
            None => means[index].take().map(|mean| mean.values),
        };
        values[index] += above.unwrap_or_else(|| Row::zeros(sharpness.len()));
        if let Some(above) = branch.parent.map(|parent| variances[parent].clone()) {
            variances[index] += above;
        }
    }

    let (rows, columns) = (members.len(), sharpness.len());
    Patterns {
        values: Mat::from_fn(rows, columns, |member, k| values[leaf(member)][k]).qr().compute_thin_Q(),
        variances: Mat::from_fn(rows, columns, |member, k| variances[leaf(member)][k] / sharpness[k]),
    }
}
