//! Checks a solution against the branches themselves, and corrects what rounding in the matrix has cost it.
//!
//! A section with no earth is held by stray admittances of about 1e-9 S. Beside a switch of 1e7 S these are lost in
//! the sums of `Y` and of its factors `M`, and the section's voltage to ground comes out wrong. The current balance `r`,
//! taken branch by branch, keeps them. The error `e` solves `M^-1 Y e = M^-1 r`, with `Y e` taken the same way.
//! `M^-1 Y` is the identity but for one mode in each such section, so conjugate residuals need about as many rounds.

use super::Solver;
use crate::base::error::Undetermined;
use crate::base::error::{Diagnostic, Error, Result};
use crate::base::linalg::{C, ZERO, abs};

/// Per unit. An error below this is left: it is a tenth of the agreement with OpenDSS that is promised.
pub(super) const NEGLIGIBLE: f64 = 1e-7;

/// Per unit: OpenDSS's usual tolerance. A correction beyond it is reported, and an error that remains is refused.
const NOTABLE: f64 = 1e-4;

/// Rounds of correction, for the loads' answer to the last one.
const ROUNDS: usize = 20;

/// Each round searches along so many directions at the most, until this share of its residual is left.
const DIRECTIONS: usize = 60;
const REDUCTION: f64 = 1e-6;

/// The largest part of a change, per unit, and its node.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Largest {
    pub node: usize,
    pub per_unit: f64,
}

impl Solver {
    fn largest(&self, change: &[C]) -> Largest {
        let sizes = change.iter().zip(&self.scales).map(|(&part, scale)| abs(part) / scale).enumerate();
        let (node, per_unit) = sizes.max_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or_default();
        Largest { node, per_unit }
    }

    /// The voltages that these currents drive in the factored matrix. Dead nodes stay at zero.
    fn driven_by(&self, mut currents: Vec<C>) -> Vec<C> {
        let dead = currents.iter_mut().zip(&self.state.network.live).filter(|(_, live)| !**live);
        dead.for_each(|(current, _)| *current = ZERO);
        self.lu.solve(&mut currents);
        currents
    }

    /// How far the last digit of each node's own admittance could move a voltage, per unit.
    pub(super) fn sensitivity_to_rounding(&self) -> f64 {
        let y = &self.state.network.y;
        let leak = |(node, scale): (usize, &f64)| C::from(f64::EPSILON * y.get(node, node).l1_norm() * scale);
        self.largest(&self.driven_by(self.scales.iter().enumerate().map(leak).collect())).per_unit
    }

    /// `M^-1 r`.
    fn residual(&self) -> Vec<C> {
        let (mut balance, drawn) = (self.fixed_currents(), self.state.drawn());
        let flows = self.state.network.branch_currents(&self.state.voltages);
        balance.iter_mut().zip(flows).zip(drawn).for_each(|((sum, flow), drawn)| *sum -= flow + drawn);
        self.driven_by(balance)
    }

    /// `M^-1 Y e`, with the loads in `Y` as they are in `M`.
    fn response_to(&self, error: &[C]) -> Vec<C> {
        let mut currents = self.state.network.branch_currents(error);
        for device in &self.state.circuit().devices {
            for port in &device.ports {
                let current = device.rated_admittance(device.power) * port.across(error);
                port.ends().for_each(|(node, sign)| currents[node] += sign * current);
            }
        }
        self.driven_by(currents)
    }

    /// The error that a residual stands for, by generalized conjugate residuals.
    fn error_behind(&self, mut residual: Vec<C>) -> Vec<C> {
        let dot = |a: &[C], b: &[C]| -> C {
            a.iter().zip(b).zip(&self.scales).map(|((a, b), scale)| a.conj() * b / (scale * scale)).sum()
        };
        let add = |sum: &mut [C], share: C, part: &[C]| {
            sum.iter_mut().zip(part).for_each(|(sum, part)| *sum += share * part)
        };

        let enough = REDUCTION * self.largest(&residual).per_unit;
        let (mut error, mut searched) = (vec![ZERO; residual.len()], Vec::<(Vec<C>, Vec<C>, f64)>::new());
        while searched.len() < DIRECTIONS && self.largest(&residual).per_unit > enough {
            let (mut direction, mut response) = (residual.clone(), self.response_to(&residual));
            for (earlier, its_response, square) in &searched {
                let share = -dot(its_response, &response) / square;
                add(&mut direction, share, earlier);
                add(&mut response, share, its_response);
            }

            let square = dot(&response, &response).re;
            let length = dot(&response, &residual) / square;
            if !length.is_finite() {
                break;
            }
            add(&mut error, length, &direction);
            add(&mut residual, -length, &response);
            searched.push((direction, response, square));
        }
        error
    }

    /// A warning if refining has mattered, since whatever else is worked out from the matrix is not refined.
    pub fn rounding_warning(&self) -> Option<Diagnostic> {
        let (Largest { node, per_unit }, circuit) = (self.corrected, self.state.circuit());
        let origin = *circuit.origins.get(node).filter(|_| per_unit > NOTABLE)?;
        let warning = Diagnostic::warning(format!(
            "rounding in the admittance matrix moves {} by {per_unit:.1e} pu. This solution is corrected, but \
             OpenDSS's and a retrieval's voltages to ground there are not",
            circuit.topology.node_name(node)
        ));
        Some(
            warning
                .within(&circuit.sources, origin)
                .advise("give the switch or busbar there more impedance, or earth its section"),
        )
    }

    /// Corrects the voltages if their residual asks for it.
    pub(super) fn check_residual(&mut self) -> Result<()> {
        let is_sound =
            !self.state.circuit().held.is_empty() || self.largest(&self.residual()).per_unit <= NEGLIGIBLE;
        if is_sound { Ok(()) } else { self.refine() }
    }

    /// Corrects the voltages until the corrections are negligible, or no longer shrink.
    pub(super) fn refine(&mut self) -> Result<()> {
        let mut last = Largest { node: 0, per_unit: f64::INFINITY };
        for _ in 0..ROUNDS {
            let error = self.error_behind(self.residual());
            let (before, size) = (last, self.largest(&error));
            last = size;
            if size.per_unit <= NEGLIGIBLE || size.per_unit >= before.per_unit {
                break;
            }

            self.state.voltages.iter_mut().zip(error).for_each(|(voltage, error)| *voltage += error);
            if size.per_unit > self.corrected.per_unit {
                self.corrected = size;
            }
        }

        if last.per_unit <= NOTABLE {
            return Ok(());
        }
        Err(Error::from(Undetermined::LostInRounding { node: self.state.topology().node_name(last.node) }))
    }
}
