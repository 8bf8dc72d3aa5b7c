//! What a place names, as the user wrote it: a port, a load or generator, a bus, or the end of a branch.

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::Injection;
use crate::base::linalg::abs;
use crate::grid::circuit::{Device, GROUND, Port};
use crate::grid::flow::State;

/// A node under this share of its bus's highest voltage is a neutral. Neutrals stay within a few per cent, and
/// the lowest phase in use, on a high-leg delta, is at 58 %.
pub(crate) const NEUTRAL_SHARE: f64 = 0.2;

/// The nodes at a place.
#[derive(Default)]
pub(crate) struct Site {
    pub phases: Vec<usize>,
    pub neutral: usize,
    /// The load or generator, if the place is its name.
    pub device: Option<usize>,
    /// The branch and its terminal, if the place is that.
    pub terminal: Option<(usize, usize)>,
}

/// A feeder's elements by name and by node.
pub(crate) struct Directory<'a> {
    pub(crate) state: &'a State,
    devices: FxHashMap<&'a str, usize>,
    branches: FxHashMap<&'a str, usize>,
    devices_on_node: Vec<SmallVec<[usize; 2]>>,
    /// The first voltage source, which is the supply.
    pub(crate) supply: Option<usize>,
    pub(crate) head_buses: Vec<usize>,
}

/// The one node that all of a device's ports return through, if there is one.
fn star_point(device: &Device) -> Option<usize> {
    let star = device.ports[0].minus;
    device.ports.iter().all(|port| port.minus == star).then_some(star)
}

impl<'a> Directory<'a> {
    pub fn new(state: &'a State) -> Self {
        let circuit = state.circuit();
        let mut devices_on_node = vec![SmallVec::<[usize; 2]>::new(); circuit.topology.nodes.len()];
        for (index, device) in circuit.devices.iter().enumerate() {
            for (node, _) in device.ports.iter().flat_map(|port| port.ends()) {
                if devices_on_node[node].last() != Some(&index) {
                    devices_on_node[node].push(index);
                }
            }
        }

        Self {
            state,
            devices: circuit.devices.iter().map(|device| device.name.as_str()).zip(0..).collect(),
            branches: circuit.branches.iter().map(|branch| branch.name.as_str()).zip(0..).collect(),
            devices_on_node,
            supply: circuit.branches.iter().position(|branch| branch.is_source()),
            head_buses: circuit.head().iter().map(|&node| circuit.topology.nodes[node].bus).collect(),
        }
    }

    pub fn knows(&self, place: &str) -> bool {
        self.site(place).is_some()
    }

    /// The device that a lower-case name such as `house7` or `generator.solar` means.
    pub fn device(&self, name: &str) -> Option<usize> {
        let classes = ["", "load.", "generator.", "pvsystem.", "storage."];
        classes.iter().find_map(|class| self.devices.get(format!("{class}{name}").as_str()).copied())
    }

    pub(crate) fn branch(&self, name: &str) -> Option<usize> {
        if name == "supply" { self.supply } else { self.branches.get(name).copied() }
    }

    pub(crate) fn is_live(&self, port: Port) -> bool {
        port.ends().all(|(node, _)| self.state.network.live[node])
    }

    pub(crate) fn is_neutral(&self, node: usize) -> bool {
        if node == GROUND {
            return true;
        }
        let volts = |node: &usize| abs(self.state.voltages[*node]);
        let highest = self.state.topology().bus_of(node).nodes.iter().map(volts).fold(0.0, f64::max);
        volts(&node) < NEUTRAL_SHARE * highest
    }

    /// The injection that a meter on a port reads, and the devices that make it.
    pub fn on_port(&self, port: Port) -> (Injection, SmallVec<[usize; 2]>) {
        let path =
            if port.minus == GROUND { Port { minus: self.return_of(port.plus), ..port } } else { port };
        let is_read = |index: &usize| {
            let device = &self.state.circuit().devices[*index];
            let on_this_port = device.ports.iter().any(|own| own.unsigned() == port.unsigned());
            let through_this_node = port.minus == GROUND && (device.ports.len() > 1 || path != port);
            on_this_port || through_this_node
        };
        let devices = self.devices_on_node[port.plus].iter().copied().filter(is_read).collect();
        (Injection { sense: port, path }, devices)
    }

    /// The neutral that every device on a node returns through; ground if they do not agree.
    fn return_of(&self, node: usize) -> usize {
        let mut neutrals = self.devices_on_node[node].iter().map(|&index| {
            let star = star_point(&self.state.circuit().devices[index]);
            star.filter(|&star| self.is_neutral(star)).unwrap_or(GROUND)
        });
        let first = neutrals.next().unwrap_or(GROUND);
        if first != node && neutrals.all(|other| other == first) { first } else { GROUND }
    }

    pub(crate) fn site(&self, place: &str) -> Option<Site> {
        let topology = self.state.topology();
        let place = place.trim().to_lowercase();

        // A spreadsheet with decimal commas turns `671.1` into `671,1`.
        if let Some(port) = topology.find_port(&place.replace(',', ".")) {
            let site = Site { phases: vec![port.plus], neutral: port.minus, ..Site::default() };
            return (port.plus != GROUND).then_some(site);
        }
        if let Some(index) = self.device(&place) {
            return Some(self.device_site(index));
        }
        if let Some(&bus) = topology.bus_index.get(place.strip_suffix(".1.2.3").unwrap_or(&place)) {
            let phases = self.phases_among(&topology.buses[bus].nodes)?;
            return Some(Site { neutral: self.return_of(phases[0]), phases, ..Site::default() });
        }
        self.terminal_site(&place)
    }

    fn device_site(&self, index: usize) -> Site {
        let device = &self.state.circuit().devices[index];
        let phase = |port: &Port| if port.plus == GROUND { port.minus } else { port.plus };
        Site {
            phases: device.ports.iter().map(phase).collect(),
            neutral: star_point(device).filter(|_| device.ports[0].plus != GROUND).unwrap_or(GROUND),
            device: Some(index),
            terminal: None,
        }
    }

    /// `line.name`, or `line.name:2` for its second terminal.
    fn terminal_site(&self, place: &str) -> Option<Site> {
        let (name, terminal) = match place.rsplit_once(':') {
            Some((name, number)) => (name, number.parse::<usize>().ok()?.checked_sub(1)?),
            None => (place, 0),
        };
        let branch = self.branch(name)?;
        let connection = &self.state.circuit().branches[branch].connection;
        if terminal >= connection.terminals {
            return None;
        }

        let phases = self.phases_among(connection.terminal(terminal))?;
        Some(Site { phases, neutral: GROUND, device: None, terminal: Some((branch, terminal)) })
    }

    /// The nodes that are no neutrals, unless there is none.
    fn phases_among(&self, nodes: &[usize]) -> Option<Vec<usize>> {
        let phases: Vec<usize> = nodes.iter().copied().filter(|&node| !self.is_neutral(node)).collect();
        (!phases.is_empty()).then_some(phases)
    }
}
