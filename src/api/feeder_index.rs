//! What the meter readers ask of a feeder: its names, its nominal voltages and its monitors.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use crate::api::Solution;
use crate::base::linalg::{SQRT3, abs};
use crate::exports::{FeederIndex, Meter, MonitorSite, Phase, ReadOptions};
use crate::grid::circuit::{GROUND, Monitor};
use crate::grid::flow::State;
use crate::with_feeder::placement::Directory;

/// The nominal voltage across two nodes, over that to neutral: a phase and a neutral, two of three phases, and the
/// two legs of a centre tap.
const PORT_RATIOS: [f64; 3] = [1.0, SQRT3, 2.0];

impl ReadOptions {
    /// Reads the files with this feeder at hand. It gives the nominal voltages for readings in per unit or on a
    /// 120 V base, and the places of OpenDSS monitors.
    pub fn use_feeder(&mut self, feeder: &Solution) {
        self.feeder = Some(Arc::new(Index(AssertUnwindSafe(feeder.state.clone()))));
    }
}

/// It is only read, so a panic cannot leave it half changed.
#[derive(Debug)]
struct Index(AssertUnwindSafe<State>);

impl Index {
    /// The one port of a device and the other devices there, if there are such and none has a monitor.
    fn shared_port(&self, directory: &Directory<'_>, device: usize) -> Option<(String, Vec<String>)> {
        let circuit = self.0.circuit();
        let [port] = circuit.devices[device].ports[..] else { return None };
        let others = directory.on_port(port).1.into_iter().filter(|&other| other != device);
        let names: Vec<String> = others.map(|other| circuit.devices[other].name.to_string()).collect();

        let has_monitor = circuit.monitors.iter().any(|monitor| names.contains(&monitor.element));
        (!names.is_empty() && !has_monitor).then(|| (circuit.topology.port_name(port), names))
    }

    fn nominal_across(&self, directory: &Directory<'_>, meter: &Meter) -> Option<f64> {
        let site = directory.site(meter.place())?;
        let first = site.phases[0];
        let is_between = matches!(meter.phase, Phase::Between(_));
        let second = site.phases.get(1).copied().filter(|_| is_between).unwrap_or(site.neutral);

        let volts = &self.0.voltages;
        let solved = abs(volts[first] - volts.get(second).copied().unwrap_or_default()) / abs(volts[first]);
        let ratio =
            PORT_RATIOS.into_iter().min_by(|a, b| (a - solved).abs().total_cmp(&(b - solved).abs()))?;
        Some(ratio * self.0.topology().bus_of(first).base_volts).filter(|nominal| nominal.is_normal())
    }
}

impl FeederIndex for Index {
    fn knows(&self, place: &str) -> bool {
        Directory::new(&self.0).knows(place)
    }

    fn nominal_volts(&self, meters: &[Meter]) -> Vec<Option<f64>> {
        let directory = Directory::new(&self.0);
        meters.iter().map(|meter| self.nominal_across(&directory, meter)).collect()
    }

    fn monitor(&self, name: &str) -> Option<MonitorSite> {
        let circuit = self.0.circuit();
        let monitor = circuit.monitors.iter().find(|monitor| monitor.name.eq_ignore_ascii_case(name))?;
        let element = match monitor.terminal {
            0 => monitor.element.clone(),
            terminal => format!("{}:{}", monitor.element, terminal + 1),
        };
        let directory = Directory::new(&self.0);
        let site = directory.site(&element)?;

        let conductors = match site.terminal {
            Some((branch, terminal)) => circuit.branches[branch].connection.terminal(terminal),
            None => &site.phases,
        };
        let number = |&node: &usize| if node == GROUND { 0 } else { circuit.topology.nodes[node].number };
        let is_source = site.terminal.is_some_and(|(branch, _)| circuit.branches[branch].is_source());
        let is_beside =
            |other: &&Monitor| other.element == monitor.element && other.terminal == monitor.terminal;
        let (place, unmonitored) =
            site.device.and_then(|device| self.shared_port(&directory, device)).unzip();

        Some(MonitorSite {
            place: place.unwrap_or_else(|| element.clone()),
            element,
            unmonitored: unmonitored.unwrap_or_default(),
            is_far_end: monitor.terminal > 0 || is_source,
            nodes: conductors.iter().map(number).collect(),
            monitors: circuit.monitors.iter().filter(is_beside).map(|other| other.name.clone()).collect(),
        })
    }
}
