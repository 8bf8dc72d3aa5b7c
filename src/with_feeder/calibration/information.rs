//! The information among some changes. One response serves all rows of a band, so it is a sum of products of two factors, one
//! over the network and one over time:
//!
//! ```text
//! N[i, k] = sum over sites a, b of  (pull at a for a perturbation at b) (sum over rows of perturbation[i, a] perturbation[k, b])
//! ```

use std::ops::Range;

use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, Par};

use super::parts::Parts;
use super::rows::Rows;
use crate::base::linalg::{C, LANES, Lanes, vectorized};
use crate::base::random::Random;
use crate::with_feeder::wls::{Effect, Response, Site};

/// The changes whose products over time are held at once, so that those stay in the cache.
const PANEL: usize = 24;

/// A bound on the work: the rows times the square of the perturbations. Further rows are added to those, each with a sign
/// by lot, which keeps the mean of every product and every single peak of load.
const MOST_PRODUCTS: usize = 100_000_000;

/// So many packs of rows are kept at the least, which give each product to about a tenth.
const LEAST_PACKS: usize = 12;

/// The perturbations of the free changes of some parts.
pub(super) struct Columns<'a> {
    sites: Vec<&'a Site>,
    /// Of each: its index in a row, and the place of its site among those.
    perturbations: Vec<usize>,
    places: Vec<usize>,
    /// The perturbations of each change.
    changes: Vec<Range<usize>>,
}

impl<'a> Columns<'a> {
    pub fn new(parts: &'a Parts<'a>, members: &[usize], is_free: &[bool]) -> Self {
        let mut all =
            Self { sites: Vec::new(), perturbations: Vec::new(), places: Vec::new(), changes: Vec::new() };
        for part in members.iter().map(|&member| &parts.parts[member]) {
            for change in (0..part.changes.len()).filter(|own| is_free[part.changes.start + own]) {
                all.changes.push(all.places.len()..all.places.len() + part.sites.len());
                all.perturbations.extend((0..part.sites.len()).map(|site| part.index(change, site)));
                all.places.extend(all.sites.len()..all.sites.len() + part.sites.len());
            }
            all.sites.extend(&parts.sites[part.sites.clone()]);
        }
        all
    }

    /// A column for the real and one for the imaginary part of each, over some rows.
    fn values(&self, rows: &Rows) -> Mat<f64> {
        let most = MOST_PRODUCTS / (LANES * self.perturbations.len().pow(2)).max(1);
        let kept = rows.packs.len().min(most.max(LEAST_PACKS));
        let mut signs = vec![[1.0; LANES]; rows.packs.len()];
        if kept < signs.len() {
            let mut random = Random::new(0, "information", 0);
            signs.as_flattened_mut().fill_with(|| if random.chance(0.5) { 1.0 } else { -1.0 });
        }

        let mut values = Mat::zeros(LANES * kept, 2 * self.perturbations.len());
        vectorized(
            #[inline(always)]
            || {
                for (column, &index) in self.perturbations.iter().enumerate() {
                    for place in 0..kept {
                        let mut sum = Lanes::default();
                        for own in (place..rows.packs.len()).step_by(kept) {
                            sum += rows.packs[own].row.perturbations[index].wide().scaled(&signs[own]);
                        }
                        values.col_as_slice_mut(2 * column)[LANES * place..][..LANES]
                            .copy_from_slice(&sum.re);
                        values.col_as_slice_mut(2 * column + 1)[LANES * place..][..LANES]
                            .copy_from_slice(&sum.im);
                    }
                }
            },
        );
        values
    }

    /// Adds that of some rows to the lower triangle of `information`.
    pub fn add_information(&self, response: &Response<'_>, rows: &Rows, information: &mut Mat<f64>) {
        let (pulls, values) = (response.among(&self.sites, Effect::Pull), self.values(rows));
        let span = |panel: &[Range<usize>]| panel[0].start..panel[panel.len() - 1].end;
        let widest = self.changes.chunks(PANEL).map(|panel| span(panel).len()).max().unwrap_or(0);
        let (mut products, mut terms) =
            (Mat::zeros(values.ncols(), 2 * widest), vec![0.0; self.places.len()]);

        for (first_change, panel) in (0..).step_by(PANEL).zip(self.changes.chunks(PANEL)) {
            let Range { start: first, end } = span(panel);
            let (later, own) = (values.get(.., 2 * first..), values.get(.., 2 * first..2 * end));
            let products_there = products.get_mut(2 * first.., ..own.ncols());
            matmul(products_there, Accum::Replace, later.transpose(), own, 1.0, Par::rayon(0));

            for (change, own) in (first_change..).zip(panel) {
                terms[own.start..].fill(0.0);
                for driven in own.clone() {
                    let pulls = [0, 1].map(|part| pulls.col_as_slice(2 * self.places[driven] + part));
                    let products = [0, 1]
                        .map(|part| &products.col_as_slice(2 * (driven - first) + part)[2 * own.start..]);
                    add_terms(&self.places[own.start..], pulls, products, &mut terms[own.start..]);
                }
                let sums = information.col_as_slice_mut(change).iter_mut().zip(&self.changes).skip(change);
                sums.for_each(|(sum, other)| *sum += terms[other.clone()].iter().sum::<f64>());
            }
        }
    }
}

/// Adds the term between one perturbation and each of some others, whose sites have these `places`. The `pulls` and the
/// `products` are for its real part, and for its imaginary one.
fn add_terms(places: &[usize], pulls: [&[C]; 2], products: [&[f64]; 2], terms: &mut [f64]) {
    let products = products[0].chunks_exact(2).zip(products[1].chunks_exact(2));
    for ((term, &place), (of_real, of_imaginary)) in terms.iter_mut().zip(places).zip(products) {
        let [by_real, by_imaginary] = [pulls[0][place], pulls[1][place]];
        *term += (by_real.re * of_real[0] + by_imaginary.re * of_imaginary[0])
            + (by_real.im * of_real[1] + by_imaginary.im * of_imaginary[1]);
    }
}
