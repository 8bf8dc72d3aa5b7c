//! All that changes in a circuit as its controls act and time passes.

use smallvec::SmallVec;

use super::{Connection, Control, Moment, Pending, Resource};

/// The part of a branch that controls move.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Position {
    /// The conductors that are open, as indices into [`Connection::nodes`].
    pub open: Vec<usize>,
    /// For a transformer: each winding's tap, per unit.
    pub taps: SmallVec<[f64; 3]>,
    /// For a capacitor: whether each step is in service.
    pub steps_in_service: Vec<bool>,
}

impl Position {
    /// How many steps of a capacitor bank supply vars.
    pub fn bank_steps(&self) -> f64 {
        self.steps_in_service.iter().filter(|&&on| on && self.open.is_empty()).count() as f64
    }

    /// Opens or closes the phase conductors of a terminal.
    pub fn switch(&mut self, connection: &Connection, terminal: usize, open: bool) {
        let first = terminal * connection.conductors();
        let phases = first..first + connection.phases;
        self.open.retain(|conductor| !phases.contains(conductor));
        self.open.extend(phases.filter(|_| open));
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct ControlState {
    /// One for each branch.
    pub positions: Vec<Position>,
    /// Ascending by device.
    pub resources: Vec<Resource>,
    pub controls: Vec<Box<dyn Control>>,
    /// In the order in which they were proposed.
    pub queue: Vec<Pending>,
    pub moment: Moment,
}

impl ControlState {
    /// The resource that sets a device's power.
    pub fn resource_of(&self, device: usize) -> Option<&Resource> {
        self.resources
            .binary_search_by_key(&device, |own| own.device)
            .ok()
            .map(|index| &self.resources[index])
    }
}
