//! An order to open or close a terminal after a delay.

use crate::grid::circuit::{Action, Control, Plant};

const THROW: Action = Action(0);

#[derive(Clone, Debug)]
pub(crate) struct SwitchOrder {
    pub name: String,
    pub branch: usize,
    pub terminal: usize,
    pub open: bool,
    /// In seconds; none once it is proposed.
    pub delay: Option<f64>,
}

impl Control for SwitchOrder {
    fn name(&self) -> String {
        self.name.clone()
    }

    fn sample(&mut self, plant: &mut Plant<'_>) {
        self.delay.take().into_iter().for_each(|delay| plant.propose(THROW, delay));
    }

    fn act(&mut self, _: Action, plant: &mut Plant<'_>) {
        let connection = &plant.circuit.branches[self.branch].connection;
        plant.positions[self.branch].switch(connection, self.terminal, self.open);
        plant.changes.switches = true;
    }

    fn branch(&self) -> Option<usize> {
        Some(self.branch)
    }
}
