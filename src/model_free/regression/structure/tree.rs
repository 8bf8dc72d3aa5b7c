//! Which meters are behind one branch, found by joining them two at a time.
//!
//! Two clusters `a` and `b` that hang on one node give the same voltage there, once their own drops are added:
//!
//! ```text
//! v_a + Re(z_a I_a) = v_b + Re(z_b I_b),     with R and X not negative
//! ```
//!
//! The pair that fits this best is joined. It becomes a cluster with that node's voltage, and the sum of the currents.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::ops::Range;

use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, Par};
use rayon::prelude::*;

use super::add_scaled;
use super::excerpt::Excerpt;
use crate::base::linalg::{C, ZERO, median, vectorized};

struct Settings {
    /// A cluster is tried with this many of the nearest in voltage, and as many of the most correlated.
    candidates: usize,
    /// Clusters whose distances to all others are held at one time.
    batch: usize,
    /// Standard deviations by which a meter's noise may, by chance, be over or under what is expected of it.
    chance: f64,
    /// The share of its own square that is added to a current's, since the parts of one may be in proportion.
    ridge: f64,
}

const SETTINGS: Settings = Settings { candidates: 8, batch: 256, chance: 4.0, ridge: 1e-6 };

/// Sums that are kept side by side, as one vector register holds them.
const LANES: usize = 4;

/// The meters behind one branch.
#[derive(Clone, Debug)]
pub(super) struct Branch {
    /// A range of [`Tree::order`].
    pub places: Range<usize>,
    /// None at the root.
    pub parent: Option<usize>,
    /// From its own node to its parent's.
    pub impedance: C,
    /// The mean square of the drop across that.
    pub drop: f64,
}

/// Each voltmeter's own branch has its index, and a parent comes after its children.
pub(super) struct Tree {
    pub order: Vec<usize>,
    pub branches: Vec<Branch>,
}

/// The mean products of two clusters' series.
type Products = [[f64; 3]; 3];

/// A node's voltage, and the real and the imaginary part of its current. Fetching them takes longer than multiplying
/// them, so they are stored in single precision. That is far finer than any meter, and their products are in double.
type Series = [Vec<f32>; 3];

fn stored(values: &[f64]) -> Vec<f32> {
    values.iter().map(|&value| value as f32).collect()
}

struct Cluster {
    series: Series,
    own: Products,
    meters: usize,
    /// The variance of the noise in its voltage.
    noise: f64,
}

#[inline(always)]
fn widened(values: [f32; LANES]) -> [f64; LANES] {
    [values[0].into(), values[1].into(), values[2].into(), values[3].into()]
}

#[inline(always)]
fn add_products(sums: &mut [[f64; LANES]; 3], a: [f64; LANES], b: &[[f64; LANES]; 3]) {
    for lane in 0..LANES {
        sums[0][lane] += a[lane] * b[0][lane];
        sums[1][lane] += a[lane] * b[1][lane];
        sums[2][lane] += a[lane] * b[2][lane];
    }
}

/// All nine in one pass.
fn products(a: &Series, b: &Series) -> Products {
    let [a, b] = [a, b].map(|all| all.each_ref().map(|series| series.as_chunks::<LANES>()));
    let (chunks, rest) = (a[0].0.len(), a[0].1.len());
    let sums = vectorized(
        #[inline(always)]
        || {
            let mut sums = [[[0.0; LANES]; 3]; 3];
            let ([a0, a1, a2], [b0, b1, b2]) = (a.map(|own| &own.0[..chunks]), b.map(|own| &own.0[..chunks]));
            for chunk in 0..chunks {
                let b = [widened(b0[chunk]), widened(b1[chunk]), widened(b2[chunk])];
                add_products(&mut sums[0], widened(a0[chunk]), &b);
                add_products(&mut sums[1], widened(a1[chunk]), &b);
                add_products(&mut sums[2], widened(a2[chunk]), &b);
            }
            sums
        },
    );

    let product = |i: usize, k: usize| {
        let of_rest = a[i].1.iter().zip(b[k].1).map(|(&a, &b)| f64::from(a) * f64::from(b));
        sums[i][k].into_iter().chain(of_rest).sum::<f64>() / (chunks * LANES + rest) as f64
    };
    [0, 1, 2].map(|i| [0, 1, 2].map(|k| product(i, k)))
}

impl Cluster {
    fn new(series: Series, meters: usize, noise: f64) -> Self {
        Self { own: products(&series, &series), series, meters, noise }
    }

    fn mean_square_drop(&self, z: C) -> f64 {
        z.re * z.re * self.own[1][1] - 2.0 * z.re * z.im * self.own[1][2] + z.im * z.im * self.own[2][2]
    }

    fn joined(pair: [Self; 2], impedances: [C; 2]) -> Self {
        let meters = pair[0].meters + pair[1].meters;
        let mut series = [(); 3].map(|()| vec![0.0; pair[0].series[0].len()]);
        let mut add = |part: usize, factor: f64, values: &[f32]| {
            series[part].iter_mut().zip(values).for_each(|(sum, value)| *sum += factor as f32 * value);
        };

        let mut noise = 0.0;
        for (cluster, z) in pair.iter().zip(impedances) {
            let share = cluster.meters as f64 / meters as f64;
            for (factor, own) in [1.0, z.re, -z.im].into_iter().zip(&cluster.series) {
                add(0, share * factor, own);
            }
            (1..3).for_each(|part| add(part, 1.0, &cluster.series[part]));
            noise += share * share * cluster.noise;
        }
        Self::new(series, meters, noise)
    }
}

/// Solves four normal equations, with the unknowns that are not `free` at zero.
fn solve_free(mut gram: [[f64; 4]; 4], mut right: [f64; 4], free: [bool; 4]) -> [f64; 4] {
    for pivot in (0..4).filter(|&k| free[k]) {
        for row in (0..4).filter(|&row| row != pivot) {
            let (factor, pivot_row) = (gram[row][pivot] / gram[pivot][pivot], gram[pivot]);
            add_scaled(&mut gram[row], -factor, &pivot_row);
            right[row] -= factor * right[pivot];
        }
    }
    [0, 1, 2, 3].map(|k| if free[k] { right[k] / gram[k][k] } else { 0.0 })
}

/// The same with none negative: the most negative is held at zero, until there is none.
fn solve_not_negative(gram: [[f64; 4]; 4], right: [f64; 4]) -> [f64; 4] {
    let mut free = [0, 1, 2, 3].map(|k| gram[k][k] > 0.0);
    loop {
        let unknowns = solve_free(gram, right, free);
        let size = |k: &usize| unknowns[*k] * gram[*k][*k].sqrt();
        match (0..4).filter(|&k| unknowns[k] < 0.0).min_by(|a, b| size(a).total_cmp(&size(b))) {
            Some(worst) => free[worst] = false,
            None => return unknowns,
        }
    }
}

/// Two clusters, tried on one node.
#[derive(Clone, Copy)]
struct Link {
    pair: [usize; 2],
    impedances: [C; 2],
    /// The mean square by which their voltages then differ, less their noise.
    misfit: f64,
}

impl Link {
    fn new(pair: [usize; 2], a: &Cluster, b: &Cluster) -> Self {
        let across = products(&a.series, &b.series);
        let product = |i: usize, k: usize| match (i < 3, k < 3) {
            (true, true) => a.own[i][k],
            (true, false) => across[i][k - 3],
            (false, true) => across[k][i - 3],
            (false, false) => b.own[i - 3][k - 3],
        };

        // The series that R and X of each multiply in the difference, with their signs.
        let columns = [(1, 1.0), (2, -1.0), (4, -1.0), (5, 1.0)];
        let ridged = |i: usize, k: usize| product(i, k) * if i == k { 1.0 + SETTINGS.ridge } else { 1.0 };
        let gram = columns.map(|(i, sign)| columns.map(|(k, other)| sign * other * ridged(i, k)));
        let right = columns.map(|(i, sign)| sign * (product(i, 3) - product(i, 0)));
        let z = solve_not_negative(gram, right);

        let explained: f64 = z.iter().zip(right).map(|(z, right)| z * right).sum();
        let difference = product(0, 0) - 2.0 * product(0, 3) + product(3, 3);
        let impedances = [C::new(z[0], z[1]), C::new(z[2], z[3])];
        Self { pair, impedances, misfit: difference - explained - a.noise - b.noise }
    }
}

/// The best fit is the greatest, and so comes first off a heap.
impl Ord for Link {
    fn cmp(&self, other: &Self) -> Ordering {
        other.misfit.total_cmp(&self.misfit).then(other.pair.cmp(&self.pair))
    }
}

impl PartialOrd for Link {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Link {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Link {}

/// The places of so many of the least values. Few of thousands are less than all that are kept, so whole runs are passed over.
fn least(values: &[f32], count: usize) -> impl Iterator<Item = usize> + use<> {
    const RUN: usize = 64;
    let (mut kept, mut bound) = (Vec::<(f32, usize)>::with_capacity(count + 1), f32::INFINITY);
    for (first, run) in (0..).step_by(RUN).zip(values.chunks(RUN)) {
        if !run.iter().fold(kept.len() < count, |so_far, &value| so_far | (value < bound)) {
            continue;
        }
        for (place, &value) in (first..).zip(run) {
            if kept.len() < count || value < bound {
                kept.insert(kept.partition_point(|own| own.0 <= value), (value, place));
                kept.truncate(count);
                bound = kept[kept.len() - 1].0;
            }
        }
    }
    kept.into_iter().map(|(_, place)| place)
}

/// The clusters that are not yet joined, each at the index of its branch.
struct Forest {
    clusters: Vec<Option<Cluster>>,
    /// For each, the links that were tried with it.
    tried: Vec<Vec<Link>>,
    branches: Vec<Branch>,
}

impl Forest {
    fn links(&self, mut pairs: Vec<[usize; 2]>) -> Vec<Link> {
        pairs.iter_mut().for_each(|pair| pair.sort_unstable());
        pairs.sort_unstable();
        pairs.dedup();
        let link = |&[a, b]: &[usize; 2]| {
            Some(Link::new([a, b], self.clusters[a].as_ref()?, self.clusters[b].as_ref()?))
        };
        pairs.par_iter().with_min_len(SETTINGS.batch).filter(|[a, b]| a != b).filter_map(link).collect()
    }

    /// Tries each cluster with those whose voltages are most like its own.
    fn likely_links(&self) -> Vec<Link> {
        let open: Vec<(usize, &Cluster)> =
            self.clusters.iter().enumerate().filter_map(|(k, own)| Some((k, own.as_ref()?))).collect();
        let rows = open[0].1.series[0].len();
        let mut voltages = Mat::<f32>::zeros(rows, open.len());
        for (k, (_, own)) in open.iter().enumerate() {
            voltages.col_as_slice_mut(k).copy_from_slice(&own.series[0]);
        }
        let without_noise =
            Vec::from_iter(open.iter().map(|(_, own)| ((own.own[0][0] - own.noise) * rows as f64) as f32));
        let per_length = Vec::from_iter(
            open.iter().map(|(_, own)| (own.own[0][0] as f32).max(f32::MIN_POSITIVE).sqrt().recip()),
        );

        let pairs_from = |first: usize| {
            let count = SETTINGS.batch.min(open.len() - first);
            let mut overlaps = Mat::<f32>::zeros(open.len(), count);
            matmul(
                &mut overlaps,
                Accum::Add,
                voltages.transpose(),
                voltages.subcols(first, count),
                1.0,
                Par::Seq,
            );

            let mut pairs = Vec::new();
            for own in 0..count {
                let overlaps = || overlaps.col_as_slice(own).iter();
                let distances =
                    overlaps().zip(&without_noise).map(|(overlap, square)| square - 2.0 * overlap);
                let unlikenesses = overlaps().zip(&per_length).map(|(overlap, scale)| -overlap * scale);

                // The cluster itself is among the nearest.
                for values in [Vec::from_iter(distances), Vec::from_iter(unlikenesses)] {
                    let nearest = least(&values, SETTINGS.candidates + 1);
                    pairs.extend(nearest.map(|k| [open[first + own].0, open[k].0]));
                }
            }
            pairs
        };
        self.links(
            (0..open.len()).into_par_iter().step_by(SETTINGS.batch).flat_map_iter(pairs_from).collect(),
        )
    }

    /// Sets each meter's noise from its best link, within what is expected of it. A meter whose noise is a little
    /// high by chance would otherwise be left over until its neighbours have gone.
    fn measure_noise(&mut self, links: &mut [Link], expected: &[f64], rows: usize) {
        let mut best = vec![f64::INFINITY; expected.len()];
        for link in links.iter() {
            link.pair.iter().for_each(|&k| best[k] = best[k].min(link.misfit));
        }

        let scatter = (2.0 / rows as f64).sqrt();
        let usual_expected = median(expected.iter().copied());
        let usual = usual_expected.min(median(best.iter().copied()).max(0.0) / 2.0) * (1.0 + scatter);
        let noise = |k: usize| {
            let (centre, reach) = (usual * expected[k] / usual_expected, SETTINGS.chance * scatter);
            (best[k] - usual).min(centre * (1.0 + reach)).max(centre * (1.0 - reach).max(0.0))
        };

        links.iter_mut().for_each(|link| link.misfit -= noise(link.pair[0]) + noise(link.pair[1]));
        self.clusters.iter_mut().flatten().enumerate().for_each(|(k, own)| own.noise = noise(k));
    }

    fn root_of(&self, mut branch: usize) -> usize {
        while let Some(parent) = self.branches[branch].parent {
            branch = parent;
        }
        branch
    }

    /// Joins a pair unless one of them has gone. Gives the links of the new cluster with their best partners.
    fn join(&mut self, link: Link) -> Option<Vec<Link>> {
        let ([a, b], joined) = (link.pair, self.branches.len());
        self.clusters[a].as_ref().and(self.clusters[b].as_ref())?;
        let pair = [self.clusters[a].take()?, self.clusters[b].take()?];

        for ((child, cluster), impedance) in link.pair.into_iter().zip(&pair).zip(link.impedances) {
            let (places, drop) = (0..cluster.meters, cluster.mean_square_drop(impedance));
            self.branches[child] = Branch { places, parent: Some(joined), impedance, drop };
        }
        let cluster = Cluster::joined(pair, link.impedances);
        self.branches.push(Branch { places: 0..cluster.meters, parent: None, impedance: ZERO, drop: 0.0 });
        self.clusters.push(Some(cluster));
        self.tried.push(Vec::new());

        let mut tried = [a, b].map(|child| std::mem::take(&mut self.tried[child])).concat();
        tried.sort_unstable_by(|a, b| b.cmp(a));
        let mut partners = Vec::new();
        for partner in tried.iter().flat_map(|link| link.pair).map(|end| self.root_of(end)) {
            if partner != joined && partners.len() < 2 * SETTINGS.candidates && !partners.contains(&partner) {
                partners.push(partner);
            }
        }
        Some(self.links(partners.into_iter().map(|partner| [partner, joined]).collect()))
    }

    fn offer(&mut self, links: Vec<Link>, heap: &mut BinaryHeap<Link>) {
        links.iter().for_each(|link| link.pair.iter().for_each(|&end| self.tried[end].push(*link)));
        heap.extend(links);
    }

    /// Gives every branch its places, from the root down.
    fn into_tree(self, voltmeters: usize) -> Tree {
        let mut branches = self.branches;
        let mut next_free = vec![0; branches.len()];
        for index in (0..branches.len()).rev() {
            let Some(parent) = branches[index].parent else { continue };
            let (start, size) = (next_free[parent], branches[index].places.len());
            branches[index].places = start..start + size;
            next_free[index] = start;
            next_free[parent] += size;
        }

        let mut order = vec![0; voltmeters];
        (0..voltmeters).for_each(|voltmeter| order[branches[voltmeter].places.start] = voltmeter);
        Tree { order, branches }
    }
}

impl Tree {
    /// From some rows of an excerpt, with the variance that each of its voltages' noise is expected to have.
    pub fn new(excerpt: &Excerpt, rows: Range<usize>, noises: &[f64]) -> Self {
        let voltmeters = noises.len();

        // What all voltages share cancels in every difference, and would hide which are alike.
        let mut shared = vec![0.0; rows.len()];
        let voltage = |k: usize| &excerpt.voltages.col_as_slice(k)[rows.clone()];
        (0..voltmeters).for_each(|k| add_scaled(&mut shared, 1.0 / voltmeters as f64, voltage(k)));
        let cluster = |k: usize| {
            let own = voltage(k).iter().zip(&shared).map(|(own, shared)| (own - shared) as f32).collect();
            let (real, imaginary) = excerpt.current(k);
            Some(Cluster::new([own, stored(&real[rows.clone()]), stored(&imaginary[rows.clone()])], 1, 0.0))
        };
        let mut forest = Forest {
            clusters: (0..voltmeters).into_par_iter().map(cluster).collect(),
            tried: vec![Vec::new(); voltmeters],
            branches: vec![Branch { places: 0..1, parent: None, impedance: ZERO, drop: 0.0 }; voltmeters],
        };

        // Candidates are sought anew whenever half of the clusters have gone.
        let mut open = voltmeters;
        while open > 1 {
            let (mut links, mut heap) = (forest.likely_links(), BinaryHeap::new());
            if open == voltmeters {
                forest.measure_noise(&mut links, noises, rows.len());
            }
            forest.tried.iter_mut().for_each(Vec::clear);
            forest.offer(links, &mut heap);

            let half = open.div_ceil(2);
            while open > half
                && let Some(link) = heap.pop()
            {
                if let Some(links) = forest.join(link) {
                    forest.offer(links, &mut heap);
                    open -= 1;
                }
            }
        }
        forest.into_tree(voltmeters)
    }
}
