//! Spans of secondary that some customers of one transformer share, where the records have no services.
//!
//! Each span takes `β (sum of its customers' powers)` off their voltages, besides the transformer's drop. One customer at a
//! time joins a span, leaves one, or opens one with a neighbour, while that lowers chi-square by more than chance.

use faer::linalg::solvers::Solve;
use faer::{Mat, Side};

use super::grouping::PRIOR;
use super::signals::Moments;
use crate::readings::faults::gate::PROOF;

/// A bound on the work, which grows with the fourth power of their number.
const MOST_CUSTOMERS: usize = 32;

pub(super) struct Span {
    /// By their place among the transformer's customers.
    pub customers: Vec<usize>,
    /// The share by which it lowers the voltage for each kW.
    pub drop: f64,
}

/// The fall of chi-square with these spans beside the transformer, and the `β` of each; none unless all are positive.
fn fit(moments: &[Moments], spans: &[Vec<usize>]) -> Option<(f64, Vec<f64>)> {
    let order = spans.len() + 1;
    let (mut normal, mut right) = (Mat::<f64>::zeros(order, order), Mat::<f64>::zeros(order, 1));

    // The transformer's drop is the signal after those of the customers.
    let transformer = vec![moments.len()];
    for (customer, Moments { products, with_volts }) in moments.iter().enumerate() {
        let own = spans.iter().enumerate().filter(|(_, span)| span.contains(&customer));
        let terms = Vec::from_iter(own.chain([(spans.len(), &transformer)]));
        for &(row, first) in &terms {
            right[(row, 0)] -= first.iter().map(|&k| with_volts[k]).sum::<f64>();
            for &(column, second) in &terms {
                normal[(row, column)] +=
                    first.iter().flat_map(|&i| second.iter().map(move |&k| products[(i, k)])).sum::<f64>();
            }
        }
    }

    let solved = normal.llt(Side::Lower).ok()?.solve(&right);
    let drops = solved.col_as_slice(0);
    let gain = drops.iter().zip(right.col_as_slice(0)).map(|(drop, right)| drop * right).sum();
    drops.iter().all(|&drop| drop > 0.0).then(|| (gain, drops.to_vec()))
}

/// The same spans with one customer on that of another, who gets one if it has none; or else on the transformer.
fn moved(spans: &[Vec<usize>], customer: usize, beside: usize) -> Vec<Vec<usize>> {
    let mut spans = spans.to_vec();
    spans.iter_mut().for_each(|span| span.retain(|&own| own != customer));
    match spans.iter_mut().find(|span| span.contains(&beside)) {
        Some(span) => span.push(customer),
        None if beside != customer => spans.push(vec![beside, customer]),
        None => {}
    }
    spans.retain(|span| span.len() > 1);
    spans
}

/// From the moments of each customer of one transformer.
pub(super) fn find(moments: &[Moments]) -> Vec<Span> {
    let (count, mut spans) = (moments.len(), Vec::new());
    let Some((mut gain, mut drops)) = fit(moments, &spans).filter(|_| count <= MOST_CUSTOMERS) else {
        return Vec::new();
    };

    for _ in 0..4 * count {
        let others = (0..count * count).map(|pair| moved(&spans, pair / count, pair % count));
        let fitted = others.filter_map(|other| Some((fit(moments, &other)?, other)));
        match fitted.max_by(|a, b| a.0.0.total_cmp(&b.0.0)) {
            Some((best, other)) if best.0 > gain + 2.0 * (PRIOR + PROOF) => {
                ((gain, drops), spans) = (best, other)
            }
            _ => break,
        }
    }
    spans.into_iter().zip(drops).map(|(customers, drop)| Span { customers, drop }).collect()
}
