//! From the site of one meter to the voltage and the power that it reads there.

use smallvec::{SmallVec, smallvec};

use super::directory::{Directory, Site};
use super::{BranchFlow, Placement, PlacementError};
use crate::base::linalg::{abs, median};
use crate::exports::{Audit, Meter, Phase};
use crate::grid::circuit::{GROUND, Port};

/// Voltages within this logarithm of the line-to-line one are taken as such. It is wider than any voltage drop,
/// and under half the way to line-to-neutral, which is ln √3 = 0.55 away.
const LINE_TO_LINE_REACH: f64 = 0.2;

impl Site {
    fn to_neutral(&self, phase: usize) -> Port {
        Port { plus: self.phases[phase], minus: self.neutral }
    }

    fn to_next_phase(&self, phase: usize) -> Port {
        Port { plus: self.phases[phase], minus: self.phases[(phase + 1) % self.phases.len()] }
    }
}

pub(super) fn place(
    directory: &Directory<'_>,
    meter: &Meter,
    audit: &mut Audit,
) -> Result<Placement, PlacementError> {
    if meter.series().next().is_none() {
        return Ok(Placement::default());
    }
    let place = meter.place();
    let Some(site) = directory.site(place) else {
        return Err(PlacementError::UnknownPlace { meter: meter.id.clone(), place: place.into() });
    };
    let Some(phases) = phases_read(directory, &site, meter) else {
        return Err(PlacementError::MissingPhase { meter: meter.name.clone(), place: place.into() });
    };

    let bus = directory.state.topology().nodes[site.phases[0]].bus;
    let between_neutrals = directory.is_neutral(site.phases[0]) && directory.is_neutral(site.neutral);
    let mut placement = Placement {
        ports: voltage_ports(directory, &site, &phases, meter, audit),
        voltage_unused: site.phases.len() == 1 && between_neutrals,
        on_source_bus: directory.head_buses.contains(&bus),
        ..Placement::default()
    };
    if meter.kw.is_empty() || placement.voltage_unused {
        return Ok(placement);
    }

    add_injections(directory, &site, &phases, meter, &mut placement);
    let supply = directory.supply.filter(|_| placement.on_source_bus && placement.devices.is_empty());
    if let Some((branch, terminal)) = site.terminal.or(supply.map(|source| (source, 0))) {
        if site.terminal.is_none() {
            audit.note("powers on the source bus, which has no load, are taken as the supply".into());
        }
        placement.injections.clear();
        placement.devices.clear();
        placement.flow = Some(branch_flow(directory, &site, &phases, branch, terminal));
    }
    Ok(placement)
}

/// The phases of a site that a meter reads, as indices into them. A phase goes by its node's number, or else
/// by its order there.
fn phases_read(directory: &Directory<'_>, site: &Site, meter: &Meter) -> Option<Vec<usize>> {
    let Some(phase) = meter.phase.index() else { return Some((0..site.phases.len()).collect()) };
    let nodes = &directory.state.topology().nodes;
    let by_number = site.phases.iter().position(|&node| nodes[node].number as usize == phase + 1);
    let has_order = phase < site.phases.len() && (site.phases.len() > 1 || meter.phase == Phase::One(0));
    by_number.or(has_order.then_some(phase)).map(|index| vec![index])
}

fn voltage_ports(
    directory: &Directory<'_>,
    site: &Site,
    phases: &[usize],
    meter: &Meter,
    audit: &mut Audit,
) -> SmallVec<[Port; 3]> {
    let titled = matches!(meter.phase, Phase::Between(_));
    let sized = || {
        let line_to_line = abs(site.to_next_phase(phases[0]).across(&directory.state.voltages));
        (median(meter.volts.iter().copied()) / line_to_line).ln().abs() < LINE_TO_LINE_REACH
    };
    if site.phases.len() == 1 || !(titled || sized()) {
        return phases.iter().map(|&phase| site.to_neutral(phase)).collect();
    }

    if !titled {
        audit.note("voltages of the size of line-to-line ones are taken as 1-2, 2-3 and 3-1".into());
    }
    // Two phases have only one voltage between them.
    let count = if site.phases.len() == 2 { 1 } else { phases.len() };
    phases.iter().take(count).map(|&phase| site.to_next_phase(phase)).collect()
}

fn add_injections(
    directory: &Directory<'_>,
    site: &Site,
    phases: &[usize],
    meter: &Meter,
    placement: &mut Placement,
) {
    for &phase in phases {
        let between = matches!(meter.phase, Phase::Between(_));
        let (injection, devices) =
            directory.on_port(if between { site.to_next_phase(phase) } else { site.to_neutral(phase) });
        placement.injections.push(injection);
        for device in devices {
            if !placement.devices.contains(&device) {
                placement.devices.push(device);
            }
        }
    }
    if let Some(device) = site.device {
        placement.devices = smallvec![device];
    }

    // The total of one device is drawn through its own ports, which may be a delta.
    let is_total = meter.phase == Phase::Whole && (site.device.is_some() || site.phases.len() > 1);
    if let [device] = placement.devices[..]
        && is_total
    {
        let ports = &directory.state.circuit().devices[device].ports;
        if ports.len() == phases.len() {
            placement.injections = ports.iter().map(|&port| port.into()).collect();
        }
    }
}

/// Power counts from a branch's first terminal to its second, and out of a source.
fn branch_flow(
    directory: &Directory<'_>,
    site: &Site,
    phases: &[usize],
    index: usize,
    terminal: usize,
) -> BranchFlow {
    let branch = &directory.state.circuit().branches[index];
    let is_read = |conductor: &usize| {
        let node = branch.connection.nodes[*conductor];
        let is_phase = phases.iter().any(|&phase| site.phases[phase] == node);
        node != GROUND && (is_phase || (phases.len() > 1 && directory.is_neutral(node)))
    };

    let count = branch.connection.conductors();
    BranchFlow {
        branch: index,
        conductors: (terminal * count..(terminal + 1) * count).filter(is_read).collect(),
        sign: if terminal > 0 || branch.is_source() { -1.0 } else { 1.0 },
    }
}
