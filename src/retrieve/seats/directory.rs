//! From a meter's place, as the user wrote it, to its ports and outlets in the feeder.

use rustc_hash::FxHashMap;
use smallvec::{SmallVec, smallvec};

use super::{Flow, Outlet, Seat};
use crate::circuit::{Circuit, Device, GROUND, Port};
use crate::error::{Diagnostic, Result, did_you_mean, some_of};
use crate::flow::State;
use crate::linalg::{abs, median};
use crate::meters::{Audit, Meter, Phase};

/// What a place names.
#[derive(Default)]
struct Site {
    phases: Vec<usize>,
    neutral: usize,
    device: Option<usize>,
    /// A branch and one of its terminals.
    terminal: Option<(usize, usize)>,
}

/// A feeder's elements by name and by node.
pub(crate) struct Directory<'a> {
    pub(super) state: &'a State,
    devices: FxHashMap<&'a str, usize>,
    on_node: Vec<SmallVec<[usize; 2]>>,
}

/// Whether a device's ports all return through one node that is not a phase of its own.
fn star_point(device: &Device) -> Option<usize> {
    Some(device.ports[0].minus).filter(|&star| device.ports.iter().all(|port| port.minus == star))
}

impl<'a> Directory<'a> {
    pub fn new(state: &'a State) -> Self {
        let (circuit, mut devices) = (state.circuit(), FxHashMap::default());
        let mut on_node = vec![SmallVec::<[usize; 2]>::new(); circuit.topology.nodes.len()];
        for (index, device) in circuit.devices.iter().enumerate() {
            devices.insert(device.name.as_str(), index);
            for (node, _) in device.ports.iter().flat_map(|port| port.ends()) {
                if on_node[node].last() != Some(&index) {
                    on_node[node].push(index);
                }
            }
        }
        Self { state, devices, on_node }
    }

    fn circuit(&self) -> &'a Circuit {
        self.state.circuit()
    }

    pub(super) fn is_neutral(&self, node: usize) -> bool {
        let volts = |node: usize| abs(self.state.voltages[node]);
        node == GROUND
            || volts(node)
                < 0.2
                    * self
                        .circuit()
                        .topology
                        .bus_of(node)
                        .nodes
                        .iter()
                        .map(|&other| volts(other))
                        .fold(0.0, f64::max)
    }

    /// The device that a name such as `house7` or `generator.solar` means.
    pub fn device(&self, name: &str) -> Option<usize> {
        ["", "load.", "generator.", "pvsystem.", "storage."]
            .iter()
            .find_map(|class| self.devices.get(format!("{class}{name}").as_str()).copied())
    }

    /// The neutral that every device on a node returns through; ground if they do not agree.
    fn return_of(&self, node: usize) -> usize {
        let devices = self.on_node[node].iter().map(|&index| &self.circuit().devices[index]);
        let stars: Vec<usize> = devices
            .map(|device| star_point(device).filter(|&star| self.is_neutral(star)).unwrap_or(GROUND))
            .collect();
        stars
            .first()
            .copied()
            .filter(|&star| star != node && stars.iter().all(|&other| other == star))
            .unwrap_or(GROUND)
    }

    fn site(&self, place: &str) -> Option<Site> {
        let (circuit, place) = (self.circuit(), place.trim().to_lowercase());
        // A spreadsheet with decimal commas turns `671.1` into `671,1`.
        if let Some(port) = circuit.topology.find_port(&place.replace(',', ".")) {
            return Some(Site { phases: vec![port.plus], neutral: port.minus, ..Site::default() })
                .filter(|_| port.plus != GROUND);
        }
        let phases = |nodes: &[usize]| {
            nodes.iter().copied().filter(|&node| !self.is_neutral(node)).collect::<Vec<_>>()
        };
        if let Some(index) = self.device(&place) {
            let (ports, star) = (&circuit.devices[index].ports, star_point(&circuit.devices[index]));
            let phases =
                ports.iter().map(|port| if port.plus == GROUND { port.minus } else { port.plus }).collect();
            return Some(Site {
                phases,
                neutral: star.filter(|_| ports[0].plus != GROUND).unwrap_or(GROUND),
                device: Some(index),
                terminal: None,
            });
        }
        if let Some(&bus) = circuit.topology.bus_index.get(place.strip_suffix(".1.2.3").unwrap_or(&place)) {
            let phases = phases(&circuit.topology.buses[bus].nodes);
            return Some(Site { neutral: self.return_of(*phases.first()?), phases, ..Site::default() });
        }
        let (name, terminal) = place
            .rsplit_once(':')
            .map_or(Some((&place[..], 1)), |(name, number)| Some((name, number.parse::<usize>().ok()?)))?;
        let branch = circuit
            .branches
            .iter()
            .position(|branch| branch.name == name || (name == "supply" && branch.is_source()))?;
        let terminal = terminal
            .checked_sub(1)
            .filter(|&terminal| terminal < circuit.branches[branch].connection.terminals)?;
        let phases = Some(phases(circuit.branches[branch].connection.terminal(terminal)))
            .filter(|phases| !phases.is_empty())?;
        Some(Site { phases, neutral: GROUND, device: None, terminal: Some((branch, terminal)) })
    }

    /// The load or generator that a place names.
    pub(super) fn device_at(&self, place: &str) -> Option<usize> {
        self.site(place)?.device
    }

    pub fn knows(&self, place: &str) -> bool {
        self.site(place).is_some()
    }

    fn unknown(&self, meter: &Meter) -> Diagnostic {
        let (circuit, place) = (self.circuit(), meter.place());
        let bus = place.split('.').next().unwrap_or(place).to_lowercase();
        let names = circuit
            .topology
            .buses
            .iter()
            .map(|bus| bus.name.as_str())
            .chain(circuit.devices.iter().filter_map(|d| Some(d.name.split_once('.')?.1)));
        let help = match circuit.topology.bus_index.get(bus.as_str()) {
            Some(&bus) => format!(
                "that bus has {}",
                some_of(
                    circuit.topology.buses[bus].nodes.iter().map(|&node| circuit.topology.node_name(node))
                )
            ),
            None => did_you_mean(&bus, names)
                .unwrap_or("give its place in a map (`--map`); `inspect --draft-map` writes one".into()),
        };
        Diagnostic::error(format!(
            "meter `{}`: the feeder has no port, load, bus or line `{place}`",
            meter.id
        ))
        .help(help)
    }

    /// The outlet of a meter on a port, and the devices that it reads.
    pub fn on_port(&self, port: Port) -> (Outlet, SmallVec<[usize; 2]>) {
        let path =
            if port.minus == GROUND { Port { minus: self.return_of(port.plus), ..port } } else { port };
        let reads = |index: &usize| {
            let device = &self.circuit().devices[*index];
            device.ports.iter().any(|own| own.unsigned() == port.unsigned())
                || (port.minus == GROUND && (device.ports.len() > 1 || path != port))
        };
        (Outlet { sense: port, path }, self.on_node[port.plus].iter().copied().filter(reads).collect())
    }

    pub(super) fn seat(&self, meter: &Meter, audit: &mut Audit) -> Result<Seat, Box<Diagnostic>> {
        let circuit = self.circuit();
        let site = self.site(meter.place()).ok_or_else(|| self.unknown(meter))?;
        let numbered = |k: usize| {
            site.phases.iter().position(|&node| circuit.topology.nodes[node].number as usize == k + 1)
        };
        let chosen: Vec<usize> = match meter.phase.index() {
            None => (0..site.phases.len()).collect(),
            Some(k) => numbered(k)
                .or(Some(k).filter(|&k| {
                    k < site.phases.len() && (site.phases.len() > 1 || meter.phase == Phase::One(0))
                }))
                .into_iter()
                .collect(),
        };
        if chosen.is_empty() {
            return Err(Diagnostic::error(format!(
                "meter `{}` reads a phase that `{}` does not have",
                meter.name,
                meter.place()
            ))
            .into());
        }
        let to_neutral = |k: usize| Port { plus: site.phases[k], minus: site.neutral };
        let to_next =
            |k: usize| Port { plus: site.phases[k], minus: site.phases[(k + 1) % site.phases.len()] };
        let distance = |port: Port| {
            (median(meter.volts.iter().copied()) / abs(port.across(&self.state.voltages))).ln().abs()
        };
        let between = site.phases.len() > 1
            && (matches!(meter.phase, Phase::Between(_)) || distance(to_next(chosen[0])) < 0.2);
        if between && !matches!(meter.phase, Phase::Between(_)) {
            audit.note("voltages of the size of line-to-line ones are taken as 1-2, 2-3 and 3-1".into());
        }
        let mut seat = Seat {
            ports: chosen.iter().map(|&k| if between { to_next(k) } else { to_neutral(k) }).collect(),
            ..Seat::default()
        };
        seat.ports.truncate(if between && site.phases.len() == 2 { 1 } else { usize::MAX });
        seat.passive =
            site.phases.len() == 1 && self.is_neutral(site.phases[0]) && self.is_neutral(site.neutral);
        seat.on_source_bus = circuit
            .head()
            .iter()
            .any(|&head| circuit.topology.nodes[head].bus == circuit.topology.nodes[site.phases[0]].bus);
        if meter.kw.is_empty() || seat.passive {
            return Ok(seat);
        }
        for &k in &chosen {
            let (outlet, devices) = self.on_port(if matches!(meter.phase, Phase::Between(_)) {
                to_next(k)
            } else {
                to_neutral(k)
            });
            seat.outlets.push(outlet);
            seat.devices.extend(
                devices.into_iter().filter(|index| !seat.devices.contains(index)).collect::<Vec<_>>(),
            );
        }
        if let Some(index) = site.device {
            seat.devices = smallvec![index];
        }
        if let ([index], Phase::Whole, true) =
            (&seat.devices[..], meter.phase, site.device.is_some() || site.phases.len() > 1)
        {
            let own = &circuit.devices[*index].ports;
            seat.outlets = if own.len() == chosen.len() {
                own.iter().map(|&port| port.into()).collect()
            } else {
                seat.outlets
            };
        }
        let supply = circuit
            .branches
            .iter()
            .position(|branch| branch.is_source())
            .filter(|_| seat.on_source_bus && seat.devices.is_empty());
        if let Some((branch, terminal)) = site.terminal.or(supply.map(|source| (source, 0))) {
            let own = &circuit.branches[branch];
            let counts = |node: usize| {
                node != GROUND
                    && (chosen.iter().any(|&k| site.phases[k] == node)
                        || (chosen.len() > 1 && self.is_neutral(node)))
            };
            let conductors = (terminal * own.connection.conductors()
                ..(terminal + 1) * own.connection.conductors())
                .filter(|&c| counts(own.connection.nodes[c]))
                .collect();
            let sign = if terminal > 0 || own.is_source() { -1.0 } else { 1.0 };
            (seat.outlets, seat.devices, seat.flow) =
                (SmallVec::new(), SmallVec::new(), Some(Flow { branch, conductors, sign }));
            if site.terminal.is_none() {
                audit.note("powers on the source bus, which has no load, are taken as the supply".into());
            }
        }
        Ok(seat)
    }
}
