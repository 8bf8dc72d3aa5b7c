//! Plots of a feeder's Jacobian blocks.

use std::collections::BTreeMap;

use super::page::Placing;
use super::{Figure, Style};
use crate::api::Solution;
use crate::base::linalg::{Sparse, abs, median};
use crate::grid::jacobian::{ds_dtheta, ds_dv};

/// Squares along a side of a heat map, and the discs that are drawn. More could not be told apart.
const CELLS: usize = 40;
const DISCS: usize = 40;

/// The decimal logarithm of the largest entry in each block of a matrix.
pub(crate) fn heat_map(
    title: &str,
    unit: &str,
    order: usize,
    entries: impl Iterator<Item = (usize, usize, f64)>,
) -> Figure {
    let (block, mut cells) = (order.div_ceil(CELLS).max(1), BTreeMap::new());
    for (i, k, x) in entries.filter(|&(.., x)| x != 0.0) {
        let cell = cells.entry((i / block, k / block)).or_insert(0.0);
        *cell = x.abs().max(*cell);
    }
    let (caption, axis) = match block {
        1 => ("Rows and columns are the PQ nodes in the feeder's order.".into(), "node".into()),
        _ => (
            format!("Each square is the largest entry among {block} by {block} PQ nodes."),
            format!("nodes / {block}"),
        ),
    };
    let floor = 1e-9 * median(cells.values().copied());
    let points = cells
        .into_iter()
        .filter(|&(_, x)| x > floor)
        .map(|((i, k), x)| [k as f64 + 1.0, i as f64 + 1.0, x.log10()]);
    Figure::new(title, caption, [&format!("column ({axis})"), &format!("row ({axis})")]).with(
        format!("log10 of {unit}"),
        Style::Cells,
        points,
    )
}

fn discs(block: &Sparse<f64>) -> Figure {
    let disc = |i: usize| {
        [block.get(i, i).abs(), 0.0, block.row(i).filter(|&(k, _)| k != i).map(|(_, x)| x.abs()).sum()]
    };
    let reach = 3.0 * median((0..block.order()).map(|i| disc(i)[0]));
    let shown: Vec<[f64; 3]> =
        (0..block.order()).map(disc).filter(|disc| disc[0] <= reach && disc[2] <= 3.0 * reach).collect();
    let (clear, over): (Vec<_>, Vec<_>) =
        shown.iter().step_by(1 + shown.len() / DISCS).partition(|disc| disc[2] <= disc[0] * (1.0 + 1e-12));
    let caption = format!(
        "{} of {} rows, without the stiffest. Theorem 1 needs every disc to stay off zero; failing that proves nothing.",
        clear.len() + over.len(),
        block.order()
    );
    let figure = Figure::new(
        "Gershgorin discs of dp/dθ",
        caption,
        ["real part (MW per radian)", "imaginary part (MW per radian)"],
    );
    figure.with("dominant", Style::Discs, clear).with("covers zero", Style::Discs, over)
}

pub(crate) fn jacobian_figures(solution: &Solution) -> Vec<Figure> {
    let (state, nodes) = (&solution.state, solution.pq_nodes());
    if nodes.is_empty() {
        return Vec::new();
    }
    let by_angle = ds_dtheta(&state.network.y, &state.voltages).submatrix(&nodes).map(|_, _, z| z.re / 1e6);
    let by_volts = ds_dv(&state.network.y, &state.voltages)
        .map(|_, k, z| z.re * abs(state.voltages[k]) / 1e6)
        .submatrix(&nodes);
    let figures = [
        heat_map("dp/dθ", "MW per radian", nodes.len(), by_angle.entries()),
        heat_map("dp/dv", "MW per unit", nodes.len(), by_volts.entries()),
        discs(&by_angle),
    ];
    figures.map(|figure| figure.standing(Placing::Theory)).into()
}
