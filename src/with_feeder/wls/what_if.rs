//! What further currents would do to a solved time step, with the source, the taps and every load's power held.
//!
//! ```text
//! dU = -Z (I + conj(s / (U + dU)) - conj(s / U)),     Z = Y⁻¹ at the step's taps
//! ```

use std::borrow::Cow;

use super::{Problem, Solver, Workspace};
use crate::base::linalg::{C, Lu, ZERO};
use crate::grid::circuit::Port;
use crate::grid::network::NoLoad;

/// Ports and voltages are those of the reduced network.
pub(crate) struct WhatIf<'a> {
    problem: &'a Problem<'a>,
    factors: Cow<'a, Lu>,
    pub voltages: &'a [C],
    /// What each injection draws.
    currents: Vec<C>,
}

impl<'a> WhatIf<'a> {
    pub fn new(solver: &Solver<'a>, solved: &'a Workspace<'a>) -> Self {
        let problem = solver.problem();
        let mut changes = Vec::new();
        let tap_steps = solver.solved(solved).tap_steps(0);
        solver
            .taps
            .each_change(&solved.snapshot.positions, &tap_steps, &mut |i, k, y| changes.push((i, k, y)));

        let mut factors = Cow::Borrowed(&problem.no_load.factors);
        if !changes.is_empty() {
            let mut y = NoLoad::admittances(&problem.inputs.state.network, &problem.reduced);
            changes.into_iter().for_each(|(i, k, more)| y.add(i, k, more));

            // The step has been solved with these taps and switches, so the matrix is regular.
            factors.to_mut().factor(&y).ok();
        }
        Self {
            problem,
            factors,
            voltages: &solved.iterate.x[..problem.source],
            currents: solver.solved(solved).drawn(),
        }
    }

    /// `dU` for some currents that are drawn, and for what the loads draw more once the voltages have `moved`.
    pub fn change(&self, drawn: impl IntoIterator<Item = (Port, C)>, moved: Option<&[C]>) -> Vec<C> {
        let mut change = vec![ZERO; self.voltages.len()];
        let mut draw =
            |path: Port, current: C| path.ends().for_each(|(node, sign)| change[node] -= sign * current);
        drawn.into_iter().for_each(|(path, current)| draw(path, current));

        if let Some(moved) = moved {
            for (injection, current) in self.problem.injections.iter().zip(&self.currents) {
                let (before, rise) = (injection.sense.across(self.voltages), injection.sense.across(moved));
                draw(injection.path, -current * (rise / (before + rise)).conj());
            }
        }
        self.factors.solve(&mut change);
        change
    }
}
