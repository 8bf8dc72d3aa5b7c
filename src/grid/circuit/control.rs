//! What every control is: it samples a solution, proposes actions for some time, and carries them out then.

use std::any::Any;
use std::fmt::Debug;

use compact_str::CompactString;

use super::{BranchAt, Circuit, Moment, Position, Resource};
use crate::base::linalg::C;

/// Its settings and its memory. The controls themselves are in [`flow::controls`](crate::grid::flow::controls).
pub(crate) trait Control: Any + Debug + Send + Sync + Boxed {
    /// `class.name`, for messages.
    fn name(&self) -> String;

    /// Looks at a solution, and proposes or cancels actions.
    fn sample(&mut self, plant: &mut Plant<'_>);

    /// Carries out an action whose time has come.
    fn act(&mut self, action: Action, plant: &mut Plant<'_>);

    /// Runs after the last solution of a time step.
    fn end_step(&mut self, _plant: &mut Plant<'_>) {}

    /// Takes over the memory of what it was in an earlier solution of the script.
    fn resume(&mut self, _earlier: &dyn Any) {}

    /// Runs when the script resets the controls. Says whether it still remembers anything.
    fn reset(&mut self) -> bool {
        false
    }

    /// The branch whose taps, steps or switches it moves. A control without one sets powers.
    fn branch(&self) -> Option<usize> {
        None
    }

    fn regulated_tap(&self) -> Option<&RegulatedTap> {
        None
    }
}

pub(crate) trait Boxed {
    fn boxed(&self) -> Box<dyn Control>;
}

impl<T: Control + Clone> Boxed for T {
    fn boxed(&self) -> Box<dyn Control> {
        Box::new(self.clone())
    }
}

impl Clone for Box<dyn Control> {
    fn clone(&self) -> Self {
        (**self).boxed()
    }
}

/// The tap that a regulator moves.
#[derive(Clone, Debug, Default)]
pub(crate) struct RegulatedTap {
    /// The control's.
    pub name: CompactString,
    pub branch: usize,
    pub tap_winding: usize,
}

/// Each control names and numbers its own.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Action(pub u8);

/// An action that waits for its time.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pending {
    pub seconds: f64,
    pub control: usize,
    pub action: Action,
}

/// What the controls have changed since the last solution.
#[derive(Clone, Copy, Default)]
pub(crate) struct Changes {
    pub taps: bool,
    pub switches: bool,
    /// Every resource must work out its output anew.
    pub orders: bool,
}

/// The solved circuit, as one control sees it and may change it.
pub(crate) struct Plant<'a> {
    pub circuit: &'a Circuit,
    pub voltages: &'a [C],
    pub moment: Moment,
    /// The solutions of this time step so far.
    pub round: usize,
    pub positions: &'a mut [Position],
    pub resources: &'a mut [Resource],
    pub queue: &'a mut Vec<Pending>,
    /// The control whose turn it is.
    pub control: usize,
    pub changes: Changes,
}

impl Plant<'_> {
    pub fn branch(&self, index: usize) -> BranchAt<'_> {
        self.circuit.branches[index].at(&self.positions[index])
    }

    /// Proposes an action for so many seconds from now.
    pub fn propose(&mut self, action: Action, delay: f64) {
        self.queue.push(Pending { seconds: self.moment.seconds + delay, control: self.control, action });
    }

    fn latest(&self, action: Action) -> Option<usize> {
        self.queue.iter().rposition(|pending| (pending.control, pending.action) == (self.control, action))
    }

    pub fn is_waiting(&self, action: Action) -> bool {
        self.latest(action).is_some()
    }

    /// Takes back its latest proposal of an action.
    pub fn cancel(&mut self, action: Action) {
        if let Some(index) = self.latest(action) {
            self.queue.remove(index);
        }
    }

    /// The voltage and the current of each conductor of a terminal.
    pub fn at_terminal(&self, branch: usize, terminal: usize) -> Vec<(C, C)> {
        let branch = self.branch(branch);
        let currents =
            branch.currents(self.voltages).into_iter().skip(terminal * branch.connection.conductors());
        let voltage = |&node: &usize| self.voltages.get(node).copied().unwrap_or_default();
        branch.connection.terminal(terminal).iter().map(voltage).zip(currents).collect()
    }

    /// The complex power into a terminal of a branch.
    pub fn power_into(&self, branch: usize, terminal: usize) -> C {
        self.at_terminal(branch, terminal)
            .into_iter()
            .map(|(voltage, current)| voltage * current.conj())
            .sum()
    }
}
