//! What `explorer.js` shows: the feeder coloured by angle at any time, and any meter over time.

use std::ops::Range;

use rustc_hash::FxHashMap;
use serde::Serialize;

use super::{Drawing, Layout};
use crate::api::{Angles, Estimate, Solution};
use crate::base::linalg::{C, finite};
use crate::exports::LeftOut;

struct Settings {
    /// Meters times steps. This many make a page of under 10 MB, which mail still carries.
    most_values: usize,
    /// As many as a wide screen has pixels.
    most_steps: usize,
    /// The runs of readings that were left out, over all meters. Each meter gets an even share, and at least a few.
    most_runs: usize,
    least_runs: usize,
}

const SETTINGS: Settings =
    Settings { most_values: 1_000_000, most_steps: 2100, most_runs: 20_000, least_runs: 5 };

/// Angles are whole multiples of a degree's ten thousandth, which is under any sigma on real meters.
const PARTS_OF_A_DEGREE: f64 = 1e4;

/// Readings that were left out: their seconds, the same as written, and the reason.
#[derive(Clone, Debug, Serialize)]
struct Run {
    seconds: [f64; 2],
    times: [String; 2],
    reason: &'static str,
}

/// A meter's largest shift at any time step, whether or not the page holds that step.
#[derive(Clone, Debug, Serialize)]
struct Peak {
    time: String,
    seconds: f64,
    shift: i32,
    sigma: i32,
}

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
struct Meter {
    name: String,
    place: Option<[f64; 2]>,
    phase: Option<u32>,
    mean_angle: Option<f64>,
    /// None where it has no angle.
    shifts: Vec<Option<i32>>,
    sigmas: Vec<Option<i32>>,
    peak: Option<Peak>,
    left_out: Vec<Run>,
    /// The runs beyond those.
    more_left_out: usize,
    warnings: Vec<usize>,
}

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Explorer {
    caption: &'static str,
    quantity: &'static str,
    parts_of_a_degree: f64,
    /// One time step in so many is shown.
    stride: usize,
    /// Steps that are more seconds apart than this have a gap between them.
    longest_link: f64,
    seconds: Vec<f64>,
    times: Vec<String>,
    /// `steps`, `local` or `utc`.
    clock: String,
    lines: Vec<[[f64; 2]; 2]>,
    source: Option<[f64; 2]>,
    meters: Vec<Meter>,
    /// The one with the largest angle, at which the page opens.
    largest_meter: usize,
}

/// The angle that the page shows.
fn shown(estimate: &Estimate<'_>) -> Option<f64> {
    estimate.shift_deg.or(estimate.step_deg)
}

/// The first of the estimates whose shown angle is furthest from zero, with that angle.
pub(super) fn largest<'a>(estimates: impl Iterator<Item = Estimate<'a>>) -> Option<(Estimate<'a>, f64)> {
    let angles = estimates.filter_map(|own| Some((own, shown(&own)?)));
    angles.min_by(|a, b| b.1.abs().total_cmp(&a.1.abs()))
}

/// The first of these steps at which one of these meters has its largest angle.
fn step_of_largest(angles: &Angles, steps: Range<usize>, meters: Range<usize>) -> Option<usize> {
    let size = |t: usize| Some(largest(meters.clone().filter_map(|meter| angles.get(t, meter)))?.1.abs());
    let sizes = steps.filter_map(|t| Some((t, size(t)?)));
    sizes.min_by(|a, b| b.1.total_cmp(&a.1)).map(|(t, _)| t)
}

/// Of each `stride` steps the one with the largest angle, so that thinning keeps the peaks.
fn held_steps(angles: &Angles, stride: usize) -> Vec<usize> {
    let (steps, meters) = (angles.times().len(), angles.meters().len());
    let of_stretch = |first: usize| step_of_largest(angles, first..steps.min(first + stride), 0..meters);
    (0..steps).step_by(stride).map(|first| of_stretch(first).unwrap_or(first)).collect()
}

fn meter(angles: &Angles, index: usize, steps: &[usize], left_out: &[&LeftOut]) -> Meter {
    let estimates = || steps.iter().map(|&t| angles.get(t, index));
    let sum: Option<C> = estimates().flatten().map(|own| Some(C::cis(own.angle_deg?.to_radians()))).sum();

    let shift = |own: Estimate<'_>| (shown(&own).unwrap_or(0.0) * PARTS_OF_A_DEGREE).round() as i32;
    let sigma = |own: Estimate<'_>| (own.sigma_deg * PARTS_OF_A_DEGREE).ceil() as i32;
    let peak = step_of_largest(angles, 0..angles.times().len(), index..index + 1).and_then(|t| {
        let (own, seconds) = (angles.get(t, index)?, angles.timeline.seconds[t]);
        Some(Peak { time: own.time.into(), seconds, shift: shift(own), sigma: sigma(own) })
    });

    let timeline = &angles.of_readings;
    let run = |own: &&LeftOut| {
        let ends = [*own.steps.start(), *own.steps.end()];
        let (seconds, times) = (ends.map(|t| timeline.seconds[t]), ends.map(|t| timeline.texts[t].clone()));
        Run { seconds, times, reason: own.reason.words() }
    };
    let listed = (SETTINGS.most_runs / angles.meters().len()).max(SETTINGS.least_runs);

    Meter {
        name: angles.meters()[index].clone(),
        place: None,
        phase: None,
        mean_angle: sum.and_then(|sum| finite(sum.arg().to_degrees())),
        shifts: estimates().map(|own| own.map(shift)).collect(),
        sigmas: estimates().map(|own| own.map(sigma)).collect(),
        peak,
        left_out: left_out.iter().take(listed).map(run).collect(),
        more_left_out: left_out.len().saturating_sub(listed),
        warnings: Vec::new(),
    }
}

impl Explorer {
    pub(super) fn new(angles: &Angles) -> Self {
        let (count, timeline) = (angles.meters().len().max(1), &angles.timeline);
        let most_steps = (SETTINGS.most_values / count).clamp(1, SETTINGS.most_steps);
        let stride = angles.times().len().div_ceil(most_steps).max(1);
        let steps = held_steps(angles, stride);

        let mut left_out = FxHashMap::<&str, Vec<&LeftOut>>::default();
        angles.audit().left_out.iter().for_each(|run| left_out.entry(&run.meter).or_default().push(run));
        left_out.values_mut().for_each(|runs| runs.sort_by_key(|run| run.steps.start()));

        let mut named = FxHashMap::<&str, Vec<usize>>::default();
        for (index, finding) in angles.audit().findings.iter().enumerate() {
            finding.meters.iter().for_each(|name| named.entry(name).or_default().push(index));
        }
        let of_meter = |(index, name): (usize, &String)| Meter {
            warnings: named.get(name.as_str()).cloned().unwrap_or_default(),
            ..meter(angles, index, &steps, left_out.get(name.as_str()).map_or(&[], Vec::as_slice))
        };

        let has_shifts = angles.iter().next().is_some_and(|first| first.shift_deg.is_some());
        let of_largest = largest(angles.iter())
            .and_then(|(own, _)| angles.meters().iter().position(|name| name == own.meter));
        let held = timeline.select(&steps);
        Self {
            caption: "With no feeder, the meters stand in the order of their names.",
            quantity: if has_shifts { "shift from no load" } else { "change since the step before" },
            parts_of_a_degree: PARTS_OF_A_DEGREE,
            stride,
            // Two steps that are held may lie at the far ends of their stretches.
            longest_link: finite(timeline.step() * (2.0 * stride as f64 - 0.5)).unwrap_or(0.0),
            seconds: held.seconds,
            times: held.texts,
            clock: format!("{:?}", timeline.epoch).to_lowercase(),
            lines: Vec::new(),
            source: None,
            meters: angles.meters().iter().enumerate().map(of_meter).collect(),
            largest_meter: of_largest.unwrap_or(0),
        }
    }

    /// Puts the meters on the feeder, if the angles say where they are.
    pub(super) fn place(&mut self, angles: &Angles, solution: &Solution, layout: &Layout) {
        let (drawing, nodes) = (Drawing::new(&solution.state, layout), &solution.state.topology().nodes);
        for (meter, node) in self.meters.iter_mut().zip(&angles.nodes) {
            let node = node.filter(|&node| node < nodes.len());
            meter.place = node.and_then(|node| drawing.places[nodes[node].bus]);
            meter.phase = node.map(|node| layout.phases[node]).filter(|phase| (1..=3).contains(phase));
        }

        if self.meters.iter().any(|meter| meter.place.is_some()) {
            (self.caption, self.source, self.lines) = (drawing.caption(), drawing.source, drawing.lines);
        } else {
            self.caption =
                "This method does not place the meters, so they stand in the order of their names.";
        }
    }
}
