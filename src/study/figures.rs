//! The plots of a report, thinned so that they stay small on any feeder.

use std::collections::{BTreeMap, BTreeSet};

use super::layout::Layout;
use super::{Figure, Method, Parameter, Score, Simulation, Style};
use crate::jacobian::{ds_dtheta, ds_dv};
use crate::linalg::{Sparse, abs, mean, median};
use crate::{Angles, Solution};

const STEPS: usize = 48;
const DOTS: usize = 600;
const DISCS: usize = 40;

/// Squares along a side of a heat map, and of the grid that a map is snapped to.
const CELLS: usize = 40;
const MAP_GRID: f64 = 120.0;

pub(super) const SHIFT: &str = "angle shift (°)";

/// A meter's shift, or else its step, with two sigma, at every `stride`-th time.
fn band(angles: &Angles, meter: usize, stride: usize, count: usize) -> Vec<[f64; 3]> {
    let estimates = (0..angles.times().len())
        .step_by(stride)
        .take(count)
        .filter_map(|t| Some((t, angles.get(t, meter)?)));
    estimates.filter_map(|(t, e)| Some([t as f64, e.shift_deg.or(e.step_deg)?, 2.0 * e.sigma_deg])).collect()
}

fn mean_shift(angles: &Angles, meter: usize) -> f64 {
    mean(band(angles, meter, 1 + angles.times().len() / 200, usize::MAX).iter().map(|point| point[1]))
}

/// For each phase, the meter that moves most.
pub(super) fn against_truth(
    simulation: &Simulation,
    angles: &Angles,
    layout: &Layout,
    method: Method,
) -> Option<Figure> {
    let ((meters, steps), mut chosen) = (simulation.matched(angles), BTreeMap::new());
    for (found, own) in meters {
        let size = mean_shift(angles, found).abs();
        let best = chosen.entry(layout.phases[simulation.ports[own].plus]).or_insert((size, found, own));
        *best = if size > best.0 { (size, found, own) } else { *best };
    }
    let title = if method == Method::WithFeeder {
        "With the feeder: angles against the truth"
    } else {
        "With no model: angles against the truth"
    };
    let caption = "On each phase, the meter whose angle moves most. Lines are retrieved, bands are two sigma, and dots are true.";
    let (mut figure, hours, mut truth) = (
        Figure::new(title, caption, ["time (hours)", SHIFT]),
        f64::from(simulation.options.step_minutes) / 60.0,
        Vec::new(),
    );
    for (phase, (_, found, own)) in chosen.into_iter().take(3) {
        let points = band(angles, found, 1, STEPS)
            .into_iter()
            .map(|[t, y, z]| [steps[t as usize] as f64 * hours, y, z]);
        figure = figure.with(format!("phase {phase}: {}", angles.meters()[found]), Style::Line, points);
        truth.extend(steps.iter().take(STEPS).map(|&t| [t as f64 * hours, simulation.truth[own][t][1], 0.0]));
    }
    Some(figure.with("truth", Style::Dots, truth)).filter(|figure| !figure.traces.is_empty())
}

/// The meters that move most, and every meter's mean.
pub(super) fn over_time(angles: &Angles) -> Vec<Figure> {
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
        ranked.iter().take(3).fold(Figure::new("Angles over time", caption, ["time step", axis]), add),
        by_meter,
    ]
}

/// The profile along the feeder, and the map if there are coordinates.
pub(super) fn along_feeder(solution: &Solution, layout: &Layout, angles: &Angles) -> Vec<Figure> {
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
            .take(8)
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
        figures.push(map.with(SHIFT, Style::Shades, spots.into_iter().map(|(at, shift)| point(at, shift))));
    }
    figures
}

pub(super) fn sweep(parameter: Parameter, scores: &[Score]) -> Figure {
    let own: Vec<&Score> =
        scores.iter().filter(|score| score.parameter == Some(parameter) && score.phase.is_none()).collect();
    let caption = "Bands are one standard deviation over the repeats. A method that refuses has no point.";
    let mut figure = Figure::new(
        format!("Error against {}", parameter.axis().trim_end_matches(" (share)")),
        caption,
        [parameter.axis(), "error of the shift (° rms)"],
    );
    let (least, most) = own
        .iter()
        .filter_map(|score| score.value)
        .fold((f64::MAX, 0.0), |(least, most), x| (x.min(least), x.max(most)));
    figure.logarithmic = [least > 0.0 && most > 8.0 * least, true];
    for method in own.iter().map(|score| score.method).collect::<BTreeSet<_>>() {
        let point = |score: &&Score| {
            Some([score.value?, score.shift_rms_deg?, score.shift_spread_deg.unwrap_or(0.0)])
        };
        let mut points: Vec<[f64; 3]> =
            own.iter().filter(|score| score.method == method).filter_map(point).collect();
        points.sort_by(|a, b| a[0].total_cmp(&b[0]));
        figure = figure.with(method.to_string(), Style::Line, points);
    }
    figure
}

/// The decimal logarithm of the largest entry in each block of a matrix.
pub(super) fn heat_map(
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

pub(super) fn jacobian(solution: &Solution) -> Vec<Figure> {
    let (state, nodes) = (&solution.state, solution.pq_nodes());
    if nodes.is_empty() {
        return Vec::new();
    }
    let by_angle = ds_dtheta(&state.network.y, &state.voltages).submatrix(&nodes).map(|_, _, z| z.re / 1e6);
    let by_volts = ds_dv(&state.network.y, &state.voltages)
        .map(|_, k, z| z.re * abs(state.voltages[k]) / 1e6)
        .submatrix(&nodes);
    vec![
        heat_map("dp/dθ", "MW per radian", nodes.len(), by_angle.entries()),
        heat_map("dp/dv", "MW per unit", nodes.len(), by_volts.entries()),
        discs(&by_angle),
    ]
}
