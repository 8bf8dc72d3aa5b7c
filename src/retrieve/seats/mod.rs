//! Where each meter sits in a feeder, and which loads and generators that leaves without one.

mod directory;

pub(super) use directory::Directory;
use rustc_hash::FxHashSet;
use smallvec::SmallVec;

use crate::circuit::{Device, Port};
use crate::error::{Diagnostic, Error, Result, some_of};
use crate::flow::State;
use crate::linalg::{C, abs, mean};
use crate::meters::{Audit, Cause, Meter, Phase};

/// A current `conj(s / U)` that flows through `path`, with `U` across `sense`. They differ where a meter to
/// ground reads a load that returns through a neutral.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Outlet {
    pub sense: Port,
    pub path: Port,
}

impl From<Port> for Outlet {
    fn from(port: Port) -> Self {
        Self { sense: port, path: port }
    }
}

/// The power into these conductors of a branch, times `sign`.
#[derive(Clone, Debug)]
pub(crate) struct Flow {
    pub branch: usize,
    pub conductors: Vec<usize>,
    pub sign: f64,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Seat {
    /// It reads the mean magnitude of these. Empty for a meter that is left out.
    pub ports: SmallVec<[Port; 3]>,
    /// It reads the total power of these, or else that of a flow.
    pub outlets: SmallVec<[Outlet; 3]>,
    pub flow: Option<Flow>,
    /// The loads and generators that it reads.
    pub devices: SmallVec<[usize; 2]>,
    /// On a neutral, whose magnitude says too little: it gets a result but is not used.
    pub passive: bool,
    pub on_source_bus: bool,
}

#[derive(Clone)]
pub(crate) struct Seats {
    pub seats: Vec<Seat>,
    /// The ports of each device that no meter reads.
    pub unmetered: Vec<(usize, SmallVec<[Port; 3]>)>,
}

impl Seats {
    /// A seat for each meter; an empty one if it has no series.
    pub(super) fn of(directory: &Directory<'_>, meters: &[Meter], audit: &mut Audit) -> Result<Vec<Seat>> {
        let state = directory.state;
        let (mut seats, mut errors, mut cut_off, mut stray) =
            (Vec::new(), Vec::<Diagnostic>::new(), Vec::new(), Vec::new());
        for parts in meters.chunk_by(|a, b| a.id == b.id) {
            let by_phase = parts.iter().any(|part| part.phase != Phase::Whole && !part.kw.is_empty());
            for meter in parts {
                let found = if meter.series().next().is_none() {
                    Ok(Seat::default())
                } else {
                    directory.seat(meter, audit)
                };
                let mut seat = found.unwrap_or_else(|error| {
                    errors.extend(Some(*error).filter(|error| errors.last() != Some(error)));
                    Seat::default()
                });
                if seat.ports.iter().flat_map(|port| port.ends()).any(|(node, _)| !state.network.live[node]) {
                    cut_off.push(meter.name.clone());
                    seat = Seat::default();
                }
                if by_phase && meter.phase == Phase::Whole && !meter.kw.is_empty() {
                    audit.note("a total power is not used where the phases have their own".into());
                    (seat.outlets, seat.flow, seat.devices) = Default::default();
                }
                stray.extend((!seat.outlets.is_empty() && seat.devices.is_empty()).then_some(&meter.name));
                seats.push(seat);
            }
        }
        if let Some(last) = errors.len().checked_sub(1).map(|last| last.min(4)) {
            errors[last].repeats = errors.len() - last - 1;
            return Err(Error::Input(errors.drain(..=last).collect()));
        }
        if !cut_off.is_empty() {
            let message = format!(
                "{} are on nodes that no source reaches in the model; they are left out",
                some_of(&cut_off)
            );
            audit.find(Cause::Dead, cut_off, message, "look for an open switch in the script");
        }
        if !stray.is_empty() {
            audit.note(format!(
                "the script has no load where these read power, so they count as more load: {}",
                some_of(stray)
            ));
        }
        Ok(seats)
    }

    pub fn new(state: &State, meters: &[Meter], audit: &mut Audit) -> Result<Self> {
        let (circuit, directory) = (state.circuit(), Directory::new(state));
        let seats = Self::of(&directory, meters, audit)?;
        let (mut ports, mut named) = (FxHashSet::default(), FxHashSet::default());
        for (seat, meter) in seats.iter().zip(meters).filter(|(seat, _)| !seat.outlets.is_empty()) {
            let own = directory.device_at(meter.place());
            for outlet in &seat.outlets {
                named.extend(own.map(|index| (index, outlet.sense.unsigned())));
                ports.extend(own.is_none().then_some(outlet.sense.unsigned()));
            }
        }
        let unread = |(index, device): (usize, &Device)| {
            let metered =
                |port: Port| ports.contains(&port.unsigned()) || named.contains(&(index, port.unsigned()));
            let by_nodes = |port: Port| {
                port.ends().all(|(node, _)| directory.is_neutral(node) || metered(Port::to_ground(node)))
            };
            let live = |port: Port| port.ends().all(|(node, _)| state.network.live[node]);
            let left: SmallVec<[Port; 3]> = device
                .ports
                .iter()
                .copied()
                .filter(|&port| live(port) && !metered(port) && !by_nodes(port))
                .collect();
            Some((index, left)).filter(|(_, left)| !left.is_empty())
        };
        Ok(Self { unmetered: circuit.devices.iter().enumerate().filter_map(unread).collect(), seats })
    }
}

impl Seat {
    /// The VA that the script gives what it reads, and the same with every sign positive.
    pub fn rated(&self, state: &State) -> (C, f64) {
        let share = |&index: &usize| {
            state.powers[index] * state.circuit().devices[index].ports.len().min(self.outlets.len()) as f64
        };
        (self.devices.iter().map(share).sum(), self.devices.iter().map(share).map(abs).sum())
    }

    /// Whether a meter's energy flows the wrong way for devices that all consume, or all generate.
    pub fn looks_reversed(&self, state: &State, meter: &Meter) -> bool {
        let devices = || self.devices.iter().map(|&index| &state.circuit().devices[index]);
        let consume = devices().all(|device| !device.generates && device.power.re > 0.0);
        let generate = devices()
            .all(|device| device.generates && device.power.re < 0.0 && !device.name.starts_with("storage."));
        let active = mean(meter.kw.iter().map(|kw| kw.abs())) * 1e3 > 5e-3 * self.rated(state).1;
        active
            && !self.devices.is_empty()
            && ((consume && meter.export_share() > 0.9) || (generate && meter.export_share() < 0.1))
    }
}
