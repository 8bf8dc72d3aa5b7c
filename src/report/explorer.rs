//! What `explorer.js` shows: the feeder coloured by angle at any time, and any meter over time.

use rustc_hash::FxHashMap;
use serde::Serialize;

use super::{Drawing, Layout};
use crate::linalg::{C, finite};
use crate::meters::LeftOut;
use crate::{Angles, Estimate, Solution};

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
    seconds: Vec<f64>,
    times: Vec<String>,
    /// `steps`, `local` or `utc`.
    clock: String,
    lines: Vec<[[f64; 2]; 2]>,
    meters: Vec<Meter>,
}

fn meter(angles: &Angles, index: usize, steps: &[usize], left_out: &[&LeftOut]) -> Meter {
    let estimates = || steps.iter().map(|&t| angles.get(t, index));
    let sum: Option<C> = estimates().flatten().map(|own| Some(C::cis(own.angle_deg?.to_radians()))).sum();

    let shift = |own: Estimate<'_>| {
        (own.shift_deg.or(own.step_deg).unwrap_or(0.0) * PARTS_OF_A_DEGREE).round() as i32
    };
    let sigma = |own: Estimate<'_>| (own.sigma_deg * PARTS_OF_A_DEGREE).ceil() as i32;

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
        let steps: Vec<usize> = (0..angles.times().len()).step_by(stride).collect();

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
        let shown = timeline.select(&steps);
        Self {
            caption: "With no feeder, the meters stand in the order of their names.",
            quantity: if has_shifts { "shift from no load" } else { "change since the step before" },
            parts_of_a_degree: PARTS_OF_A_DEGREE,
            stride,
            seconds: shown.seconds,
            times: shown.texts,
            clock: format!("{:?}", timeline.epoch).to_lowercase(),
            lines: Vec::new(),
            meters: angles.meters().iter().enumerate().map(of_meter).collect(),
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
            (self.caption, self.lines) = (drawing.caption(), drawing.lines);
        } else {
            self.caption =
                "This method does not place the meters, so they stand in the order of their names.";
        }
    }
}
