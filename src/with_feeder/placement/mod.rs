//! Which port of a feeder each meter sits on, which loads that leaves without a meter, and which transformer
//! each logged tap belongs to.

mod directory;
mod error;
mod meter;
mod taps;

pub(crate) use directory::{Directory, NEUTRAL_SHARE};
pub(crate) use error::PlacementError;
use rustc_hash::FxHashSet;
use smallvec::SmallVec;
pub(crate) use taps::{TapChanger, tap_changers};

use crate::base::error::{Remedy, Result, some_of};
use crate::base::linalg::{C, abs};
use crate::base::text::agreeing;
use crate::exports::{Audit, Cause, Meter, whole_meters};
use crate::grid::circuit::Port;
use crate::grid::flow::State;

/// A current `conj(s / U)` that is drawn through `path`, with `U` across `sense`. They differ where a meter to
/// ground reads a load that returns through a neutral.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Injection {
    pub sense: Port,
    pub path: Port,
}

impl From<Port> for Injection {
    fn from(port: Port) -> Self {
        Self { sense: port, path: port }
    }
}

/// The power into these conductors of a branch, times `sign`.
#[derive(Clone, Debug)]
pub(crate) struct BranchFlow {
    pub branch: usize,
    pub conductors: Vec<usize>,
    pub sign: f64,
}

/// What one meter reads, in the feeder's terms.
#[derive(Clone, Debug, Default)]
pub(crate) struct Placement {
    /// It reads the mean magnitude across these. Empty for a meter that is left out.
    pub ports: SmallVec<[Port; 3]>,
    /// It reads the total power of these, or else that of `flow`.
    pub injections: SmallVec<[Injection; 3]>,
    pub flow: Option<BranchFlow>,
    /// The loads and generators that it reads.
    pub devices: SmallVec<[usize; 2]>,
    /// Whether it gets a result though its voltage is not used, as on a neutral, whose magnitude says too little.
    pub voltage_unused: bool,
    pub on_source_bus: bool,
}

impl Placement {
    /// Its port, if it has just one and its voltage is used.
    pub fn single_port(&self) -> Option<Port> {
        match self.ports[..] {
            [port] if !self.voltage_unused => Some(port),
            _ => None,
        }
    }

    /// The VA that the script gives each device that it reads.
    fn rated_powers(&self, state: &State) -> impl Iterator<Item = C> {
        self.devices.iter().map(|&index| {
            let ports_read = state.circuit().devices[index].ports.len().min(self.injections.len());
            state.powers[index] * ports_read as f64
        })
    }

    /// The VA that the script gives what it reads.
    pub fn rated_power(&self, state: &State) -> C {
        self.rated_powers(state).sum()
    }

    /// The same without letting generation cancel load.
    pub fn rated_size(&self, state: &State) -> f64 {
        self.rated_powers(state).map(abs).sum()
    }
}

/// The ports of a load or generator that no meter reads.
#[derive(Clone)]
pub(crate) struct Unmetered {
    pub device: usize,
    pub ports: SmallVec<[Port; 3]>,
}

#[derive(Clone)]
pub(crate) struct Placements {
    /// One for each meter; empty for one that has no series or no live node.
    pub meters: Vec<Placement>,
    pub unmetered: Vec<Unmetered>,
}

impl Placements {
    /// Places every meter, or names those that cannot be placed.
    pub fn new(state: &State, meters: &[Meter], audit: &mut Audit) -> Result<Self> {
        let directory = Directory::new(state);
        let (placements, mut errors) = place_meters(&directory, meters, audit);
        skip_unmapped(&mut errors, meters, audit);
        if !errors.is_empty() {
            return Err(error::explain(&errors, state));
        }

        let unmetered = unmetered_devices(&directory, meters, &placements);
        Ok(Self { meters: placements, unmetered })
    }
}

/// Where a map places the meters, one that it lacks is a new serial number, and no cause to stop.
fn skip_unmapped(errors: &mut Vec<PlacementError>, meters: &[Meter], audit: &mut Audit) {
    let unmapped = FxHashSet::from_iter(
        meters
            .iter()
            .filter(|meter| !meter.entry.is_listed && meter.entry.at.is_empty())
            .map(|meter| &meter.id),
    );
    let has_map = meters.iter().any(|meter| meter.entry.is_listed);
    let mut skipped = Vec::new();
    errors.retain(|error| match error {
        PlacementError::UnknownPlace { meter, .. } if has_map && unmapped.contains(meter) => {
            skipped.push(meter.clone());
            false
        }
        _ => true,
    });

    if !skipped.is_empty() {
        let message =
            format!("meters that neither the map nor the feeder has are skipped: {}", some_of(&skipped));
        audit
            .find(Cause::NewMeter, skipped, message, "add each to the map, with its place")
            .remedied_by(Remedy::Map);
    }
}

/// A placement for each meter, which is empty where an error says why.
pub(crate) fn place_meters(
    directory: &Directory<'_>,
    meters: &[Meter],
    audit: &mut Audit,
) -> (Vec<Placement>, Vec<PlacementError>) {
    let mut placements = Vec::with_capacity(meters.len());
    let mut errors = Vec::new();
    let mut cut_off = Vec::new();
    let mut without_load = Vec::new();

    for whole in whole_meters(meters) {
        for meter in whole.parts {
            let mut placement = meter::place(directory, meter, audit).unwrap_or_else(|error| {
                errors.push(error);
                Placement::default()
            });

            if !placement.ports.iter().all(|&port| directory.is_live(port)) {
                cut_off.push(meter.name.clone());
                placement = Placement::default();
            }
            if whole.is_redundant_total(meter) {
                audit.note("a total power is not used where the phases have their own".into());
                (placement.injections, placement.flow, placement.devices) = Default::default();
            }
            if !placement.injections.is_empty() && placement.devices.is_empty() {
                without_load.push(&meter.name);
            }
            placements.push(placement);
        }
    }
    // The phases of one meter fail alike.
    errors.dedup();

    if !cut_off.is_empty() {
        let names = some_of(&cut_off);
        let what = agreeing(
            cut_off.len(),
            "is on a node that no source reaches in the model; it is left out",
            "are on nodes that no source reaches in the model; they are left out",
        );
        let message = format!("{names} {what}");
        audit.find(Cause::Dead, cut_off, message, "look for an open switch in the script");
    }
    if !without_load.is_empty() {
        let names = some_of(without_load);
        audit.note(format!(
            "the script has no load where these read power, so they count as more load: {names}"
        ));
    }
    (placements, errors)
}

/// A port of a device is metered if a meter names the device, or sits on that port, or on each of its phase nodes.
fn unmetered_devices(
    directory: &Directory<'_>,
    meters: &[Meter],
    placements: &[Placement],
) -> Vec<Unmetered> {
    let mut metered_ports = FxHashSet::default();
    let mut named_ports = FxHashSet::default();
    for (meter, placement) in meters.iter().zip(placements) {
        let ports = placement.injections.iter().map(|injection| injection.sense.unsigned());
        match directory.site(meter.place()).and_then(|site| site.device) {
            Some(device) => named_ports.extend(ports.map(|port| (device, port))),
            None => metered_ports.extend(ports),
        }
    }

    let has_meter = |device: usize, port: Port| {
        metered_ports.contains(&port.unsigned()) || named_ports.contains(&(device, port.unsigned()))
    };
    let is_unmetered = |device: usize, port: Port| {
        let by_nodes = port
            .ends()
            .all(|(node, _)| directory.is_neutral(node) || has_meter(device, Port::to_ground(node)));
        directory.is_live(port) && !has_meter(device, port) && !by_nodes
    };

    let devices = directory.state.circuit().devices.iter().enumerate();
    let all = devices.map(|(device, own)| Unmetered {
        device,
        ports: own.ports.iter().copied().filter(|&port| is_unmetered(device, port)).collect(),
    });
    all.filter(|unmetered| !unmetered.ports.is_empty()).collect()
}
