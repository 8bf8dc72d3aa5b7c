//! Blown fuses and open lines, from the meters that have no supply.
//!
//! Where all meters behind a conductor are out together, while one before it is not, that conductor is open.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::candidates::{Movable, is_switch};
use super::supply::Supply;
use super::{SwitchLog, Switching, or_else};
use crate::exports::Cause;
use crate::grid::circuit::Position;
use crate::grid::flow::State;
use crate::readings::faults::channels::is_outage;
use crate::readings::faults::spans::runs_where;
use crate::readings::faults::{ModelFault, ModelFinding, Wording};
use crate::with_feeder::calibration::carried::{Carried, Records};
use crate::with_feeder::calibration::tree::{Tree, bus_at};
use crate::with_feeder::placement::{Directory, Placements};
use crate::with_feeder::wls::{CutOff, Inputs};

const OPEN: Wording = Wording {
    kind: ModelFault::Switch,
    cause: Cause::Dead,
    warning: "lines or transformers behind which no meter had a supply; nothing there gets an angle then",
    help: "look for a blown fuse or an open switch",
    remedy: None,
};

/// The conductors that were open, by their branch, each with whether that holds at each time step.
type Opened = BTreeMap<(usize, Vec<usize>), Vec<bool>>;

pub(in crate::with_feeder::calibration) struct Outages {
    logs: Vec<SwitchLog>,
    findings: Vec<ModelFinding>,
    /// The meters whose every outage these explain.
    explained: FxHashSet<String>,
}

/// The stretches of time in which the same meters are out of service, and two or more are.
fn stretches(inputs: Inputs<'_>) -> Vec<Range<usize>> {
    let spans = || inputs.meters().iter().flat_map(|meter| &meter.out_of_service);
    let mut edges = Vec::from_iter(spans().flat_map(|span| [span.start, span.end]));
    edges.sort_unstable();
    edges.dedup();

    let is_shared =
        |steps: &Range<usize>| spans().filter(|span| span.contains(&steps.start)).nth(1).is_some();
    edges.windows(2).map(|pair| pair[0]..pair[1]).filter(is_shared).collect()
}

/// A phase that has no other meter is first taken as open further up than the rest. One open line is likelier than two,
/// so its cut moves down to theirs, if the same nodes are then `out`.
fn join_cuts(cuts: &mut BTreeMap<usize, Vec<usize>>, supply: &Supply, out: &[usize]) {
    let out_beyond = |branch: usize, conductors: &[usize]| {
        let beyond = supply.beyond(branch, conductors);
        Vec::from_iter(out.iter().filter(|node| beyond.binary_search(node).is_ok()))
    };
    for (upper, conductors) in cuts.clone() {
        let beyond = supply.beyond(upper, &conductors);
        let further_down = |&lower: &usize| {
            let links = supply.links.iter().filter(|own| own.branch == lower);
            let fed = links.filter(|own| beyond.binary_search(&own.near).is_ok());
            let fed = Vec::from_iter(fed.map(|own| own.conductor));
            (!fed.is_empty() && out_beyond(lower, &fed) == out_beyond(upper, &conductors))
                .then_some((lower, fed))
        };
        if let Some((lower, fed)) = cuts.keys().find_map(further_down) {
            cuts.remove(&upper);
            cuts.entry(lower).or_default().extend(fed);
        }
    }
}

fn opened(inputs: Inputs<'_>, placements: &Placements, supply: &Supply) -> Opened {
    let (directory, mut opened) = (Directory::new(inputs.state), Opened::new());
    let meters = || inputs.meters().iter().zip(&placements.meters);

    for steps in stretches(inputs) {
        let nodes_of = |is_out: bool| {
            let chosen = meters().filter(|(meter, _)| match meter.is_in_service(steps.start) {
                true => !is_out && steps.clone().any(|t| meter.volts(t) > 0.0),
                false => is_out,
            });
            let ends = chosen.flat_map(|(_, own)| &own.ports).flat_map(|port| port.ends());
            Vec::from_iter(ends.map(|(node, _)| node).filter(|&node| !directory.is_neutral(node)))
        };
        let (out, supplied) = (nodes_of(true), supply.toward(nodes_of(false).into_iter()));
        let feeds_one_out = supply.toward(out.iter().copied());

        let mut cuts = BTreeMap::<usize, Vec<usize>>::new();
        for link in supply.links.iter().filter(|link| !directory.is_neutral(link.near)) {
            if supplied[link.near] && !supplied[link.far] && feeds_one_out[link.far] {
                cuts.entry(link.branch).or_default().push(link.conductor);
            }
        }

        join_cuts(&mut cuts, supply, &out);

        for (branch, mut conductors) in cuts {
            conductors.sort_unstable();
            conductors.dedup();

            // One customer may have been disconnected.
            let beyond = supply.beyond(branch, &conductors);
            let out_there = out.iter().filter(|node| beyond.binary_search(node).is_ok());
            let buses = FxHashSet::from_iter(out_there.map(|&node| inputs.state.topology().nodes[node].bus));
            if buses.len() > 1 {
                let never = || vec![false; inputs.readings.steps()];
                opened.entry((branch, conductors)).or_insert_with(never)[steps.clone()].fill(true);
            }
        }
    }
    opened
}

/// The branches from one outward that would each cut off the same meters, with any switch among them first.
fn suspects(state: &State, tree: &Tree, supply: &Supply, first: usize, buses: &[usize]) -> Vec<usize> {
    let far_bus = |branch: usize| bus_at(state, branch, tree.direction(state, branch)?[1]);
    let is_alike = |&branch: &usize| {
        far_bus(branch).zip(far_bus(first)).is_some_and(|(own, of_first)| {
            own != of_first
                && tree.is_behind(own, of_first)
                && buses.iter().all(|&bus| tree.is_behind(bus, own))
        })
    };
    let mut branches = Vec::from_iter(supply.links.iter().map(|link| link.branch));
    branches.dedup();
    branches.retain(is_alike);

    branches.insert(0, first);
    branches.sort_by_key(|&branch| !is_switch(state, branch));
    branches
}

/// Such as `open on phase 2, or else line.l8`.
fn in_words(state: &State, branch: usize, conductors: &[usize], rivals: &[usize]) -> String {
    let (branches, mut words) = (&state.circuit().branches, String::from("open"));
    if conductors.len() < branches[branch].connection.phases {
        let number = |&own: &usize| state.topology().nodes[branches[branch].connection.nodes[own]].number;
        words += &format!(
            " on phase {}",
            Vec::from_iter(conductors.iter().map(|own| number(own).to_string())).join(".")
        );
    }
    words + &or_else(state, rivals)
}

impl Outages {
    /// None if the meters show none that two customers share.
    pub fn find(inputs: Inputs<'_>, placements: &Placements) -> Option<Self> {
        stretches(inputs).first()?;
        let (state, tree, times) =
            (inputs.state, Tree::new(inputs.state, placements), inputs.readings.times());
        let (supply, mut all, mut findings) = (Supply::new(state, &tree), Switching::default(), Vec::new());

        for ((branch, conductors), is_open) in opened(inputs, placements, &supply) {
            let part = CutOff { nodes: supply.beyond(branch, &conductors), is_outage: true };
            let (meters, buses): (Vec<usize>, Vec<usize>) =
                tree.meters().iter().copied().filter(|own| part.has_meter(&placements.meters[own.0])).unzip();
            let names = Vec::from_iter(meters.iter().map(|&meter| inputs.meters()[meter].name.clone()));

            let suspects = suspects(state, &tree, &supply, branch, &buses);
            let values = ["closed".into(), in_words(state, branch, &conductors, &suspects[1..])];
            let finding = ModelFinding::new(&OPEN, &state.circuit().branches[suspects[0]].name, values, 1.0);
            let finding = finding.of_meters(names).at(buses[0], meters.len() as f64);
            let runs = runs_where(times.len(), |t| is_open[t]);
            findings.extend(runs.iter().map(|run| finding.clone().during(run, times)));

            let recorded = state.network.branch(branch).position.clone();
            let other = Position { open: conductors.into_iter().collect(), ..recorded.clone() };
            all.moved.push((
                Movable { branch, recorded, other, cut_off: Some(Arc::new(part)), alike: Vec::new() },
                is_open,
            ));
        }

        let is_cut_off = |meter: usize, t: usize| {
            let mut parts = all.moved.iter().filter(|own| own.1[t]).flat_map(|own| &own.0.cut_off);
            parts.any(|part| part.has_meter(&placements.meters[meter]))
        };
        let explained = inputs.meters().iter().enumerate().filter(|&(index, meter)| {
            meter.out_of_service.iter().cloned().flatten().all(|t| is_cut_off(index, t))
        });
        let explained = explained.map(|(_, meter)| meter.name.clone()).collect();

        let log = |(movable, is_open): &(Movable, Vec<bool>)| {
            SwitchLog::new(movable, &movable.other, |t| is_open[t], inputs.readings.timeline())
        };
        let logs = Vec::from_iter(all.moved.iter().map(log));
        (!logs.is_empty()).then_some(Self { logs, findings, explained })
    }

    /// Puts its findings in the place of those on single meters. Gives what the records then have to carry.
    pub fn take_over(self, records: Records<'_>, findings: &mut Vec<ModelFinding>) -> Carried {
        findings
            .retain(|own| !(is_outage(own) && own.meters.iter().all(|meter| self.explained.contains(meter))));
        findings.extend(self.findings);

        let mut carried = records.carried.cloned().unwrap_or_default();
        carried.switches.extend(self.logs);
        carried
    }
}
