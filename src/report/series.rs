//! The page of a time series: the envelope of its voltages, its violations, taps and stored energy.

use super::page::row;
use super::{Figure, Page, Style};
use crate::api::{SeriesStep, TimeSeries};
use crate::base::error::Diagnostic;
use crate::base::linalg::abs;
use crate::base::text::{agreeing, counted};

/// The points of a plot. A longer series keeps the extremes of each stretch of steps.
const MOST_POINTS: usize = 800;

/// The nodes in the table, and the regulators or batteries in one plot.
const MOST_ROWS: usize = 20;
const MOST_TRACES: usize = 5;

/// One or more steps in a row.
#[derive(Clone, Debug)]
struct Stretch {
    hour: f64,
    /// The lowest and the highest voltage, per unit.
    extremes: [f64; 2],
    /// The most nodes that are at once under the limits, and over them.
    violations: [usize; 2],
    taps: Vec<f64>,
    stored_kwh: Vec<f64>,
}

#[derive(Clone, Debug)]
struct Node {
    name: String,
    /// None for a node that has no limits: a neutral, a dead node, or one with no base.
    base_volts: Option<f64>,
    extremes: [f64; 2],
    /// The hour at which each is first reached.
    hours: [f64; 2],
    steps_outside: usize,
}

/// Gathers the steps of a [`TimeSeries`] for its page, in bounded memory.
#[derive(Clone, Debug)]
pub struct SeriesSummary {
    name: String,
    limits: [f64; 2],
    nodes: Vec<Node>,
    regulators: Vec<String>,
    batteries: Vec<String>,
    tap_moves: Vec<f64>,
    steps: usize,
    steps_per_stretch: usize,
    stretches: Vec<Stretch>,
    warnings: Vec<String>,
}

const NO_EXTREMES: [f64; 2] = [f64::INFINITY, f64::NEG_INFINITY];

fn widen(extremes: &mut [f64; 2], [low, high]: [f64; 2]) {
    *extremes = [extremes[0].min(low), extremes[1].max(high)];
}

/// Hours since midnight of the first day, as `day 2, 13:15`. Seconds are given where there are some.
fn day_and_time(hour: f64) -> String {
    let seconds = (3600.0 * hour).round() as i64;
    let (day, of_day) = (seconds.div_euclid(86_400) + 1, seconds.rem_euclid(86_400));
    let rest = if of_day % 60 == 0 { String::new() } else { format!(":{:02}", of_day % 60) };
    format!("day {day}, {:02}:{:02}{rest}", of_day / 3600, of_day / 60 % 60)
}

impl SeriesSummary {
    /// For the steps that a series still has to give.
    pub fn new(series: &TimeSeries) -> Self {
        let node = |((name, base), is_phase): ((String, Option<f64>), bool)| Node {
            name,
            base_volts: base.filter(|_| is_phase),
            extremes: NO_EXTREMES,
            hours: [0.0; 2],
            steps_outside: 0,
        };
        Self {
            name: series.circuit().name.clone(),
            limits: series.circuit().schedule.normal_volts,
            nodes: series
                .nodes()
                .into_iter()
                .zip(series.base_volts())
                .zip(series.live_phases())
                .map(node)
                .collect(),
            tap_moves: vec![0.0; series.regulators().len()],
            regulators: series.regulators(),
            batteries: series.batteries(),
            steps: 0,
            steps_per_stretch: series.size_hint().1.unwrap_or(0).div_ceil(MOST_POINTS).max(1),
            stretches: Vec::new(),
            warnings: Vec::new(),
        }
    }

    /// Adds the next step.
    pub fn add(&mut self, step: &SeriesStep) {
        let (taps, stored_kwh) = (step.taps.clone(), step.stored_kwh.clone());
        let mut now =
            Stretch { hour: step.hour, extremes: NO_EXTREMES, violations: [0; 2], taps, stored_kwh };
        for (node, &voltage) in self.nodes.iter_mut().zip(&step.voltages) {
            let Some(per_unit) = node.base_volts.map(|base| abs(voltage) / base) else { continue };
            if per_unit < node.extremes[0] {
                (node.extremes[0], node.hours[0]) = (per_unit, step.hour);
            }
            if per_unit > node.extremes[1] {
                (node.extremes[1], node.hours[1]) = (per_unit, step.hour);
            }
            widen(&mut now.extremes, [per_unit; 2]);
            if per_unit < self.limits[0] || per_unit > self.limits[1] {
                node.steps_outside += 1;
                now.violations[usize::from(per_unit > self.limits[1])] += 1;
            }
        }

        if let Some(last) = self.stretches.last() {
            let moves = last.taps.iter().zip(&now.taps).map(|(before, after)| (after - before).abs());
            self.tap_moves.iter_mut().zip(moves).for_each(|(total, more)| *total += more);
        }
        if let Some(last) = self.stretches.pop_if(|_| !self.steps.is_multiple_of(self.steps_per_stretch)) {
            widen(&mut now.extremes, last.extremes);
            now.violations = [0, 1].map(|side| now.violations[side].max(last.violations[side]));
        }
        self.stretches.push(now);
        self.steps += 1;
    }

    /// Puts [`TimeSeries::warnings`] on the page. Any step may add to them, so this comes after the last.
    pub fn set_warnings(&mut self, warnings: &[Diagnostic]) {
        self.warnings = warnings.iter().map(|warning| format!("Warning: {}.", warning.message)).collect();
    }

    /// The result in a few sentences.
    pub fn verdict(&self) -> Vec<String> {
        let with_limits = || self.nodes.iter().filter(|node| node.extremes[0].is_finite());
        let lowest = with_limits().min_by(|a, b| a.extremes[0].total_cmp(&b.extremes[0]));
        let highest = with_limits().max_by(|a, b| a.extremes[1].total_cmp(&b.extremes[1]));
        let (outside, [low, high]) =
            (with_limits().filter(|node| node.steps_outside > 0).count(), self.limits);

        let mut lines = match lowest.zip(highest) {
            None => vec![format!(
                "The script gives no voltage bases, so no limit is checked in its {}.",
                counted(self.steps, "step")
            )],
            Some((lowest, highest)) => vec![
                format!(
                    "In {}, {outside} of {} {} the range of {low} to {high} pu.",
                    counted(self.steps, "step"),
                    counted(with_limits().count(), "node"),
                    agreeing(outside, "leaves", "leave")
                ),
                format!(
                    "The lowest voltage is {:.4} pu at {} on {}, and the highest {:.4} pu at {} on {}.",
                    lowest.extremes[0],
                    lowest.name,
                    day_and_time(lowest.hours[0]),
                    highest.extremes[1],
                    highest.name,
                    day_and_time(highest.hours[1])
                ),
            ],
        };
        if !self.regulators.is_empty() {
            lines.push(format!(
                "After the first step, the regulators move by {} in all.",
                counted(self.tap_moves.iter().sum::<f64>().round() as usize, "tap")
            ));
        }
        lines
    }

    fn line(&self, value: impl Fn(&Stretch) -> f64) -> impl Iterator<Item = [f64; 3]> {
        self.stretches.iter().map(move |stretch| [stretch.hour, value(stretch), 0.0])
    }

    /// A value that holds until it changes.
    fn stairs(&self, value: impl Fn(&Stretch) -> f64) -> Vec<[f64; 3]> {
        let points: Vec<_> = self.line(value).collect();
        let corners = points.windows(2).flat_map(|pair| [[pair[1][0], pair[0][1], 0.0], pair[1]]);
        points.first().copied().into_iter().chain(corners).collect()
    }

    fn figures(&self) -> Vec<Figure> {
        let limit = |side: usize| self.stairs(move |_| self.limits[side]);
        let voltages = Figure::new(
            "Voltage envelope",
            "The lowest and the highest phase voltage at each time, with the script's normal limits.",
            ["hour", "voltage (pu)"],
        )
        .with("lowest", Style::Line, self.line(|own| own.extremes[0]))
        .with("highest", Style::Line, self.line(|own| own.extremes[1]))
        .with("low limit", Style::Line, limit(0))
        .with("high limit", Style::Line, limit(1));
        let violations =
            Figure::new("Violations", "How many nodes are outside those limits.", ["hour", "nodes"])
                .with("too low", Style::Line, self.stairs(|own| own.violations[0] as f64))
                .with("too high", Style::Line, self.stairs(|own| own.violations[1] as f64));

        let mut busiest = Vec::from_iter(0..self.regulators.len());
        busiest.sort_by(|&a, &b| self.tap_moves[b].total_cmp(&self.tap_moves[a]));
        let taps = Figure::new(
            "Tap moves",
            format!("The taps of up to {MOST_TRACES} regulators, the busiest first."),
            ["hour", "steps from neutral"],
        );
        let with_taps = |figure: Figure, k: usize| {
            figure.with(&self.regulators[k], Style::Line, self.stairs(|own| own.taps[k]))
        };

        let energy = Figure::new(
            "Stored energy",
            format!("What up to {MOST_TRACES} batteries hold at the end of each step."),
            ["hour", "kWh"],
        );
        let with_energy = |figure: Figure, k: usize| {
            figure.with(&self.batteries[k], Style::Line, self.line(|own| own.stored_kwh[k]))
        };

        let taps = busiest.into_iter().take(MOST_TRACES).fold(taps, with_taps);
        let energy = (0..self.batteries.len().min(MOST_TRACES)).fold(energy, with_energy);
        let has_limits = self.nodes.iter().any(|node| node.base_volts.is_some());
        let all = [voltages, violations].into_iter().filter(|_| has_limits).chain([taps, energy]);
        all.filter(|figure| !figure.traces.is_empty()).collect()
    }

    /// The verdict, the plots, and the nodes that are outside the limits for longest.
    pub fn page(&self) -> Page {
        let mut worst: Vec<&Node> = self.nodes.iter().filter(|node| node.steps_outside > 0).collect();
        worst.sort_by_key(|node| std::cmp::Reverse(node.steps_outside));
        let cells = |node: &&Node| {
            let [lowest, highest] = node.extremes.map(|per_unit| format!("{per_unit:.4}"));
            let [lowest_on, highest_on] = node.hours.map(day_and_time);
            vec![node.name.clone(), node.steps_outside.to_string(), lowest, lowest_on, highest, highest_on]
        };

        let header = row([
            "node",
            "steps outside the limits",
            "lowest (pu)",
            "lowest on",
            "highest (pu)",
            "highest on",
        ]);
        let trust = match self.warnings.len() {
            0 => "These are the script's own loads and settings, and no measurement.".into(),
            count => format!("Read the {} below before you trust these voltages.", counted(count, "warning")),
        };
        Page {
            title: format!("Time series of {}", self.name),
            verdict: [self.verdict(), vec![trust]].concat(),
            warnings: self.warnings.clone(),
            table: [header].into_iter().chain(worst.iter().take(MOST_ROWS).map(cells)).collect(),
            figures: self.figures(),
            ..Page::default()
        }
    }
}
