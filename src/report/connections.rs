//! What learning found of the feeder's shape, as a page.

use std::collections::BTreeMap;

use super::page::{row, warning};
use super::{Figure, Page, Style};
use crate::api::Learned;
use crate::base::text::{counted, short};
use crate::model_free::regression::Connection;

/// A phase or a group counts as sure from this confidence.
const SURE: f64 = 0.9;

/// The phases from the top of a picture down.
const PHASES: [&str; 6] = ["A", "B", "C", "AB", "BC", "CA"];

fn on_phase<'a>(connections: &'a [Connection], phase: &'a str) -> impl Iterator<Item = &'a Connection> {
    connections.iter().filter(move |own| own.phase == phase)
}

/// Each group's members, by its number.
fn groups(connections: &[Connection]) -> BTreeMap<usize, Vec<&Connection>> {
    let mut groups: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for (group, own) in connections.iter().filter_map(|own| Some((own.group?, own))) {
        groups.entry(group).or_default().push(own);
    }
    groups
}

fn verdict(connections: &[Connection]) -> Vec<String> {
    if connections.is_empty() {
        return vec!["This network holds no phases or groups. Learn it again to find them.".into()];
    }
    let counts = PHASES.map(|phase| (on_phase(connections, phase).count(), phase));
    let counts: Vec<String> =
        counts.iter().filter(|own| own.0 > 0).map(|(count, phase)| format!("{count} on {phase}")).collect();
    let sure_phases = connections.iter().filter(|own| own.phase_confidence >= SURE).count();
    let grouped = connections.iter().filter(|own| own.group.is_some()).count();
    let sure_groups = connections.iter().filter(|own| own.group_confidence >= Some(SURE)).count();

    let (meters, doubtful) = (counted(connections.len(), "meter"), connections.len() - sure_phases);
    let remedy = "Learn from a longer span, with a meter on each phase at the head, or check them on site.";
    vec![
        match (sure_phases, doubtful) {
            (_, 0) => format!("The phase is sure for each of {meters}: a confidence of {SURE} or more."),
            (0, _) => {
                format!("No phase can be trusted: each of {meters} has a confidence under {SURE}. {remedy}")
            }
            _ => format!(
                "The phase is in doubt for {doubtful} of {meters}, whose confidence is under {SURE}. {remedy}"
            ),
        },
        format!(
            "Meters by phase: {}. The letters tell which meters are alike, and need not be the utility's.",
            counts.join(", ")
        ),
        format!(
            "Groups behind one transformer or lateral: {}, with {grouped} meters. The group is sure for {sure_groups} of those.",
            groups(connections).len()
        ),
    ]
}

/// With a trace for each phase.
fn with_phases(
    figure: Figure,
    connections: &[Connection],
    point: impl Fn(&Connection) -> Option<[f64; 2]>,
) -> Figure {
    let dots = |phase| on_phase(connections, phase).filter_map(&point).map(|[x, y]| [x, y, 0.0]);
    let figure =
        PHASES[..3].iter().fold(figure, |figure, phase| figure.with(*phase, Style::Dots, dots(phase)));
    figure.with("AB, BC or CA", Style::Dots, PHASES[3..].iter().flat_map(|phase| dots(phase)))
}

fn figures(connections: &[Connection]) -> Vec<Figure> {
    let place = "place: meters behind one branch stand together";
    let phases = Figure::new(
        "Phases",
        "Each dot is a meter. A low one may be on another phase.",
        [place, "confidence in its phase"],
    );
    let phases = with_phases(phases, connections, |own| Some([own.place as f64, own.phase_confidence]));

    // Each group is a row of dots, with its members side by side.
    let mut groups = groups(connections);
    groups.values_mut().for_each(|members| members.sort_by_key(|own| own.place));
    let spot = |own: &Connection| {
        let (group, members) = groups.get_key_value(&own.group?)?;
        Some([*group as f64, 1.0 + members.partition_point(|other| other.place < own.place) as f64])
    };
    let axes = ["group", "meters in it"];
    let caption = "Each column is one transformer or lateral, and each dot is a meter behind it.";
    let members = with_phases(Figure::new("Groups", caption, axes), connections, spot);
    let confidences = Figure::new(
        "How sure the groups are",
        "The same dots. A dark one may belong to a neighbouring group, or to none.",
        axes,
    )
    .with(
        "confidence",
        Style::Shades,
        connections.iter().filter_map(|own| Some([spot(own)?[0], spot(own)?[1], own.group_confidence?])),
    );

    [phases, members, confidences].into_iter().filter(|figure| !figure.traces.is_empty()).collect()
}

impl Learned {
    /// A page of its [`connections`](Self::connections), with what was wrong with the readings.
    pub fn page(&self) -> Page {
        let mut by_place: Vec<&Connection> = self.connections().iter().collect();
        by_place.sort_by_key(|own| own.place);
        let cells = |own: &Connection| {
            let group = own.group.map_or("-".into(), |group| group.to_string());
            row([
                &own.meter,
                &own.place.to_string(),
                &own.phase,
                &short(own.phase_confidence),
                &group,
                &short(own.group_confidence),
            ])
        };
        let header = row(["meter", "place", "phase", "confidence in phase", "group", "confidence in group"]);

        Page {
            title: "The feeder as its meters show it".into(),
            verdict: verdict(self.connections()),
            warnings: self.audit().findings.iter().map(warning).collect(),
            table: [header].into_iter().chain(by_place.into_iter().map(cells)).collect(),
            figures: figures(self.connections()),
            ..Page::default()
        }
    }
}
