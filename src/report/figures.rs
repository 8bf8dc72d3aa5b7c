//! Plots of retrieved angles, thinned so that they stay small on any feeder.

use std::collections::{BTreeMap, BTreeSet};

use super::layout::Layout;
use super::page::Placing;
use super::{Figure, Style};
use crate::api::{Angles, Solution};
use crate::base::linalg::mean;

/// Time steps in a plot against time.
pub(crate) const STEPS: usize = 48;

/// More dots than this would cover each other.
const DOTS: usize = 600;

/// The time steps that a meter's mean is taken from. More would not move its dot.
const STEPS_IN_A_MEAN: usize = 200;

/// The meters in a plot against time. More bands would hide each other.
pub(crate) const BANDS: usize = 3;

/// A bus with no coordinates takes those of a bus up to so many before it, which reaches across any service.
const BUSES_TO_A_POSITION: usize = 8;

/// Squares along a side of the grid that a map is snapped to.
const MAP_GRID: f64 = 120.0;

pub(crate) const SHIFT: &str = "angle shift (°)";

/// A meter's shift, or else its step, with two sigma, at every `stride`-th time.
pub(crate) fn band(angles: &Angles, meter: usize, stride: usize, count: usize) -> Vec<[f64; 3]> {
    let estimates = (0..angles.times().len())
        .step_by(stride)
        .take(count)
        .filter_map(|t| Some((t, angles.get(t, meter)?)));
    estimates.filter_map(|(t, e)| Some([t as f64, e.shift_deg.or(e.step_deg)?, 2.0 * e.sigma_deg])).collect()
}

pub(crate) fn mean_shift(angles: &Angles, meter: usize) -> f64 {
    mean(
        band(angles, meter, 1 + angles.times().len() / STEPS_IN_A_MEAN, usize::MAX)
            .iter()
            .map(|point| point[1]),
    )
}

/// The meters that move most, and every meter's mean.
pub(crate) fn over_time(angles: &Angles) -> Vec<Figure> {
    let mut ranked: Vec<(usize, f64)> =
        (0..angles.meters().len()).map(|meter| (meter, mean_shift(angles, meter))).collect();
    let means = ranked
        .iter()
        .step_by(1 + ranked.len() / DOTS)
        .map(|&(meter, shift)| [meter as f64 + 1.0, shift, 0.0]);
    let axis =
        if angles.iter().any(|estimate| estimate.shift_deg.is_some()) { SHIFT } else { "angle step (°)" };
    let by_meter =
        Figure::new("Mean of each meter", "Meters are numbered in the order of the result.", ["meter", axis])
            .with("mean", Style::Dots, means);
    ranked.sort_by(|a, b| b.1.abs().total_cmp(&a.1.abs()));
    let caption = format!(
        "The meters whose angles move most, from {}. Bands are two sigma.",
        angles.times().first().map_or("", String::as_str)
    );
    let add = |figure: Figure, &(meter, _): &(usize, f64)| {
        figure.with(&angles.meters()[meter], Style::Line, band(angles, meter, 1, 2 * STEPS))
    };
    vec![
        ranked.iter().take(BANDS).fold(Figure::new("Angles over time", caption, ["time step", axis]), add),
        by_meter,
    ]
}

/// The profile along the feeder, and the map if there are coordinates.
pub(crate) fn along_feeder(solution: &Solution, layout: &Layout, angles: &Angles) -> Vec<Figure> {
    let circuit = solution.state.circuit();
    let placed = |(meter, node): (usize, &Option<usize>)| Some(((*node)?, mean_shift(angles, meter)));
    let meters: Vec<(usize, f64)> = angles
        .nodes
        .iter()
        .enumerate()
        .filter_map(placed)
        .filter(|&(node, _)| node < circuit.topology.nodes.len())
        .collect();

    let mut profile = Figure::new(
        "Angle profile along the feeder",
        "Each meter's mean shift against its distance from the head.",
        ["buses from the head", SHIFT],
    );
    for phase in 1..=3 {
        let own = meters.iter().step_by(1 + meters.len() / DOTS).filter(|&&(node, _)| {
            layout.phases[node] == phase && layout.depths[circuit.topology.nodes[node].bus] < usize::MAX
        });
        profile = profile.with(
            format!("phase {phase}"),
            Style::Dots,
            own.map(|&(node, shift)| [layout.depths[circuit.topology.nodes[node].bus] as f64, shift, 0.0]),
        );
    }

    // Services often have no coordinates of their own.
    let position = |bus: usize| {
        std::iter::successors(Some(bus), |&bus| layout.parents[bus])
            .take(BUSES_TO_A_POSITION)
            .find_map(|bus| circuit.topology.buses[bus].position)
    };
    let range = |axis: usize| {
        circuit
            .topology
            .buses
            .iter()
            .filter_map(|bus| bus.position)
            .fold([f64::MAX, f64::MIN], |[low, high], at| [low.min(at[axis]), high.max(at[axis])])
    };

    let (ranges, mut figures) =
        ([range(0), range(1)], Vec::from_iter(Some(profile).filter(|profile| !profile.traces.is_empty())));
    let cell = ranges.map(|[low, high]| high - low).into_iter().fold(0.0, f64::max) / MAP_GRID;
    if cell.is_normal() {
        let snapped = |bus: usize| {
            position(bus).map(|at| [0, 1].map(|axis| ((at[axis] - ranges[axis][0]) / cell).round() as i64))
        };
        let strokes: BTreeSet<_> = (0..circuit.topology.buses.len())
            .filter_map(|bus| Some([snapped(bus)?, snapped(layout.parents[bus]?)?]))
            .filter(|[a, b]| a != b)
            .collect();
        let spots: BTreeMap<_, _> = meters
            .iter()
            .filter_map(|&(node, shift)| Some((snapped(circuit.topology.nodes[node].bus)?, shift)))
            .collect();
        let point = |[x, y]: [i64; 2], z: f64| [x as f64 * cell, y as f64 * cell, z];
        let map = Figure::new(
            "Map",
            "Each meter's mean shift, at the script's coordinates from their south-west corner.",
            ["east (script's unit)", "north (script's unit)"],
        );
        let map = map.with("lines", Style::Strokes, strokes.into_iter().flatten().map(|at| point(at, 0.0)));
        let map = map.with(SHIFT, Style::Shades, spots.into_iter().map(|(at, shift)| point(at, shift)));
        let placed =
            (0..circuit.topology.buses.len()).filter_map(|bus| Some((layout.depths[bus], snapped(bus)?)));
        let source = placed.min().map(|(_, at)| at.map(|cells| cells as f64 * cell));
        figures.push(map.with_source(source).standing(Placing::WithoutScript));
    }
    figures
}
