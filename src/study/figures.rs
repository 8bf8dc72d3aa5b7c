//! The plots of a study: angles against the truth, and errors against what is swept.

use std::collections::{BTreeMap, BTreeSet};

use super::{Method, Parameter, Score, Simulation};
use crate::api::Angles;
use crate::report::figures::{BANDS, SHIFT, STEPS, band, mean_shift};
use crate::report::{Figure, Layout, Style};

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
    for (phase, (_, found, own)) in chosen.into_iter().take(BANDS) {
        let points = band(angles, found, 1, STEPS)
            .into_iter()
            .map(|[t, y, z]| [steps[t as usize] as f64 * hours, y, z]);
        figure = figure.with(format!("phase {phase}: {}", angles.meters()[found]), Style::Line, points);
        truth.extend(steps.iter().take(STEPS).map(|&t| [t as f64 * hours, simulation.truth[own][t][1], 0.0]));
    }
    truth.retain(|point| !point[1].is_nan());
    Some(figure.with_truth(truth)).filter(|figure| !figure.traces.is_empty())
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
