//! The OpenDSS commands that turn the recorded feeder into the calibrated one.

use std::collections::BTreeSet;
use std::f64::consts::TAU;

use super::model::Model;
use super::phases::{Phasing, turned};
use super::search::Search;
use super::sections::line_impedance;
use super::shunts::Owner;
use crate::base::linalg::{C, Square};
use crate::exports::Phase;
use crate::grid::circuit::{BranchModel, Circuit, GROUND, Topology};
use crate::grid::flow::State;

/// The comment that stands above the edits.
const TITLE: &str = "what calibration has changed";

/// Whether a circuit's script holds such edits, and so values that are only estimates.
pub(super) fn is_fitted(circuit: &Circuit) -> bool {
    let has_title = |text: &str| memchr::memmem::find(text.as_bytes(), TITLE.as_bytes()).is_some();
    circuit.sources.iter().any(|source| has_title(&source.text))
        || circuit.branches.iter().any(|branch| super::services::is_added(&branch.name))
}

/// Ten digits keep every voltage to the tolerance of a power flow.
pub(super) fn number(x: f64) -> String {
    format!("{x:.9e}").parse::<f64>().unwrap_or(x).to_string()
}

fn list(values: impl Iterator<Item = f64>) -> String {
    values.map(number).collect::<Vec<_>>().join(" ")
}

fn lower_triangle(matrix: &Square, part: impl Fn(C) -> f64) -> String {
    let row = |i: usize| list((0..=i).map(|k| part(matrix[(i, k)])));
    format!("[{}]", (0..matrix.order()).map(row).collect::<Vec<_>>().join(" | "))
}

/// A name as one word of a script.
pub(super) fn quoted(name: &str) -> String {
    let is_plain = name.chars().all(|c| c.is_alphanumeric() || "._-".contains(c));
    match (is_plain, name.contains('"')) {
        (true, _) => name.into(),
        (_, true) => format!("'{name}'"),
        _ => format!("\"{name}\""),
    }
}

/// `bus.1.0`, for nodes of one bus.
pub(super) fn terminal(topology: &Topology, nodes: impl Iterator<Item = usize> + Clone) -> String {
    let bus = nodes.clone().find(|&node| node != GROUND).map_or("", |node| &topology.bus_of(node).name);
    let numbers = nodes.map(|node| format!(".{}", topology.nodes.get(node).map_or(0, |node| node.number)));
    quoted(&(bus.to_owned() + &numbers.collect::<String>()))
}

fn move_commands(search: &Search<'_>, model: &Model, phasing: &Phasing) -> Vec<String> {
    let (state, circuit) = (search.inputs.state, model.state.circuit());
    if let Some(section) = phasing.lateral() {
        let (branch, side) = (&circuit.branches[section.branches[0]], section.terminals[0]);
        let property = if section.is_transformer() {
            format!("wdg={} bus", side + 1)
        } else {
            format!("bus{}", side + 1)
        };
        let nodes = branch.connection.terminal(side).iter().copied();
        return vec![format!(
            "edit {} {property}={}",
            quoted(&branch.name),
            terminal(state.topology(), nodes)
        )];
    }

    // A customer's load goes with its meter. The phases of a polyphase meter are only labelled wrongly.
    let meter = phasing.customer().filter(|&meter| search.inputs.meters()[meter].phase == Phase::Whole);
    let devices = meter.iter().flat_map(|&meter| &search.base.placements.meters[meter].devices);
    let command = |&device: &usize| {
        let device = &circuit.devices[device];
        let [port] = device.ports[..] else { return None };
        let nodes = [port.plus, port.minus].map(|node| turned(state, node, phasing.turn));
        Some(format!("edit {} bus1={}", quoted(&device.name), terminal(state.topology(), nodes.into_iter())))
    };
    devices.filter_map(command).collect()
}

/// Its values are per unit of its length, so that this stays as it is. Matrices written on a line would discard
/// the unit of its code, so such a line gets a code of its own.
fn line_commands(state: &State, index: usize) -> Option<Vec<String>> {
    let (circuit, branch) = (state.circuit(), &state.circuit().branches[index]);
    let (record, z) = (circuit.line_record(index)?, line_impedance(state, index)?);
    let BranchModel::Line { shunt, .. } = &branch.model else { return None };
    let values = format!(
        "basefreq={} rmatrix={} xmatrix={} cmatrix={}",
        circuit.hertz,
        lower_triangle(&z, |z| z.re / record.length),
        lower_triangle(&z, |z| z.im / record.length),
        lower_triangle(shunt, |y| 2e9 * y.im / (TAU * circuit.hertz * record.length)),
    );

    let (name, code) = (quoted(&branch.name), branch.name.replacen("line.", "calibrated_", 1));
    Some(if record.code.is_empty() {
        vec![format!("edit {name} {values}")]
    } else {
        let rating = record.normal_amps.map(|amps| format!(" normamps={amps}")).unwrap_or_default();
        let new =
            format!("new {} nphases={} {values}{rating}", quoted(&format!("linecode.{code}")), z.order());
        vec![new, format!("edit {name} linecode={}", quoted(&code))]
    })
}

pub(super) fn edits(search: &Search<'_>, model: &Model) -> String {
    let (recorded, state) = (search.inputs.state, &model.state);
    let moved = search.phasings.iter().filter(|phasing| phasing.turn != 0);
    let phases: Vec<String> = moved.flat_map(|phasing| move_commands(search, model, phasing)).collect();

    let (mut banks, mut lines) = (Vec::new(), BTreeSet::<usize>::new());
    for (index, _) in search.unknowns.changed_shunts() {
        let shunt = &search.layout.shunts[index];
        let Owner::Bank(branch) = shunt.owner else {
            lines.extend(&shunt.branches);
            continue;
        };
        let states = list(state.network.branch(branch).position.steps_in_service.iter().map(|_| 0.0));
        banks.push(format!("edit {} states=[{states}]", quoted(&state.circuit().branches[branch].name)));
    }

    let (mut taps, mut impedances, changes) = (Vec::new(), Vec::new(), search.unknowns.changes());
    for (section, &first) in search.layout.sections.iter().zip(&search.unknowns.first_changes) {
        let (index, is_changed) = (section.branches[0], changes[first] != 0.0 || changes[first + 1] != 0.0);
        let branch = &state.circuit().branches[index];
        let Some(transformer) = branch.transformer() else {
            lines.extend(section.branches.iter().filter(|_| is_changed));
            continue;
        };

        let name = quoted(&branch.name);
        let [old, new] = [recorded, state].map(|state| &state.network.branch(index).position.taps);
        for winding in (0..old.len()).filter(|&winding| old[winding] != new[winding]) {
            taps.push(format!("edit {name} wdg={} tap={}", winding + 1, number(new[winding])));
        }

        let percent = |values: &[f64]| list(values.iter().map(|value| 100.0 * value));
        let (resistances, reactances) =
            (percent(&transformer.nameplate.resistances), &transformer.nameplate.reactances);
        let reactances = match reactances.len() {
            ..=3 => if transformer.is_auto { ["xhx", "xht", "xxt"] } else { ["xhl", "xht", "xlt"] }
                .iter()
                .zip(reactances)
                .map(|(own, &x)| format!(" {own}={}", percent(&[x])))
                .collect(),
            _ => format!(" xscarray=[{}]", percent(reactances)),
        };
        impedances.extend(is_changed.then(|| format!("edit {name} %rs=[{resistances}]{reactances}")));
    }

    let lines = lines.into_iter().filter_map(|line| line_commands(state, line)).flatten().collect();
    let groups = [
        ("Phases", phases),
        ("Fixed taps", taps),
        ("Capacitors", banks),
        ("Transformers", impedances),
        ("Lines", lines),
    ];
    let written = groups.into_iter().filter(|(_, commands)| !commands.is_empty());
    let edits: String =
        written.map(|(title, commands)| format!("\n! {title}\n{}\n", commands.join("\n"))).collect();
    if edits.is_empty() {
        edits
    } else {
        format!("\n! Below is {TITLE}. Keep this line: it says that the values are estimates.\n{edits}")
    }
}
