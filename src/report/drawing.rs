//! Where to draw each bus of a feeder.

use super::{Figure, Layout, Style};
use crate::grid::circuit::Topology;
use crate::grid::flow::State;

/// The width of a tree's drawing over its height, which is that of a figure.
const ASPECT: f64 = 1.6;

/// The share of the buses that need coordinates. It is low, since scripts often give them for the primary only.
const LEAST_PLACED_SHARE: f64 = 0.2;

/// The script's coordinates, if it has them for a fair part of the buses. A service takes those of its supply.
fn from_script(topology: &Topology, layout: &Layout, outward: &[usize]) -> Option<Vec<Option<[f64; 2]>>> {
    let mut places: Vec<_> = topology.buses.iter().map(|bus| bus.position).collect();
    let given = outward.iter().filter(|&&bus| places[bus].is_some()).count();
    for &bus in outward {
        places[bus] = places[bus].or_else(|| places[layout.parents[bus]?]);
    }
    (given > 1 && given as f64 > LEAST_PLACED_SHARE * outward.len() as f64).then_some(places)
}

/// The source at the left, and each end of a line on a row of its own.
fn as_tree(layout: &Layout, outward: &[usize]) -> Vec<Option<[f64; 2]>> {
    let mut rows = vec![0.0_f64; layout.parents.len()];
    for &bus in outward.iter().rev() {
        rows[bus] = rows[bus].max(1.0);
        layout.parents[bus].into_iter().for_each(|parent| rows[parent] += rows[bus]);
    }

    let (mut places, mut next_row) = (vec![None; rows.len()], vec![0.0; rows.len()]);
    let (deepest, all_rows) =
        (outward.last().map_or(1, |&bus| layout.depths[bus]), outward.first().map_or(1.0, |&bus| rows[bus]));
    for &bus in outward {
        if let Some(parent) = layout.parents[bus] {
            next_row[bus] = next_row[parent];
            next_row[parent] += rows[bus];
        }
        let (depth, middle) = (layout.depths[bus] as f64, next_row[bus] + rows[bus] / 2.0);
        places[bus] = Some([depth, middle / all_rows * deepest as f64 / ASPECT]);
    }
    places
}

pub(super) struct Drawing {
    /// For each bus that has one.
    pub places: Vec<Option<[f64; 2]>>,
    pub lines: Vec<[[f64; 2]; 2]>,
    pub source: Option<[f64; 2]>,
    pub is_tree: bool,
}

impl Drawing {
    pub fn new(state: &State, layout: &Layout) -> Self {
        let mut outward: Vec<usize> =
            (0..layout.depths.len()).filter(|&bus| layout.depths[bus] != usize::MAX).collect();
        outward.sort_by_key(|&bus| layout.depths[bus]);

        let given = from_script(state.topology(), layout, &outward);
        let (is_tree, places) = (given.is_none(), given.unwrap_or_else(|| as_tree(layout, &outward)));
        let lines = outward.iter().filter_map(|&bus| Some([places[bus]?, places[layout.parents[bus]?]?]));
        let lines = lines.filter(|[a, b]| a != b).collect();

        // The source's own bus often has no coordinates, and then the nearest that has stands for it.
        let source = outward.iter().find_map(|&bus| places[bus]);
        Self { places, lines, source, is_tree }
    }

    /// Its lines, with `more` to say in the caption.
    pub fn figure(&self, title: &str, more: &str) -> Figure {
        let axes = match self.is_tree {
            true => ["buses from the source", ""],
            false => ["east (script's unit)", "north (script's unit)"],
        };
        let strokes = self.lines.iter().flatten().map(|&[x, y]| [x, y, 0.0]);
        Figure::new(title, format!("{} {more}", self.caption()).trim_end(), axes).with(
            "lines",
            Style::Strokes,
            strokes,
        )
    }

    pub fn caption(&self) -> &'static str {
        match self.is_tree {
            true => "The feeder as a tree from its source at the left, since the script has no coordinates.",
            false => "The feeder at the script's coordinates.",
        }
    }
}
