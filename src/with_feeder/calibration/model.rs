//! The feeder and its meters with the estimates put in.

use std::sync::Arc;

use super::layout::Layout;
use super::parts::tapped_winding;
use super::phases::Phasing;
use super::sections::MUTUALS;
use super::unknowns::Unknowns;
use crate::base::error::Result;
use crate::base::linalg::{C, Square};
use crate::grid::circuit::{BranchModel, Circuit, Transformer};
use crate::grid::flow::State;
use crate::with_feeder::wls::{Assumptions, Inputs, Trim};

/// The share of the script's load at which a model is solved that cannot carry all of it. The solution is only a
/// first guess for each time step.
const LIGHT_LOAD: f64 = 0.2;

pub(super) struct Model {
    pub state: State,
    pub assumptions: Assumptions,
}

/// Multiplies a branch's resistances and reactances by these factors.
pub(crate) fn scale_impedance(model: &mut BranchModel, resistance: f64, reactance: f64) {
    let scaled = |admittance: &Square| {
        Some(admittance.inverse()?.map(|z| C::new(z.re * resistance, z.im * reactance)))
    };
    match model {
        BranchModel::Line { series, .. } => {
            scaled(series).and_then(|z| z.inverse()).into_iter().for_each(|y| *series = y)
        }
        BranchModel::Transformer(transformer) => {
            if let Some(leakage) =
                scaled(&transformer.series_admittance()).and_then(|z| Transformer::leakage_from(&z))
            {
                transformer.leakage = leakage;
                transformer.nameplate.resistances.iter_mut().for_each(|own| *own *= resistance);
                transformer.nameplate.reactances.iter_mut().for_each(|own| *own *= reactance);
            }
        }
        _ => {}
    }
}

/// Multiplies each of a line's [`MUTUALS`] by the exponential of its change.
pub(super) fn scale_mutuals(model: &mut BranchModel, changes: &[f64]) {
    let BranchModel::Line { series, .. } = model else { return };
    let Some(z) = changes.iter().any(|&change| change != 0.0).then(|| series.inverse()).flatten() else {
        return;
    };
    let gained =
        MUTUALS.iter().zip(changes).map(|(mutual, change)| mutual.of(&z).map(|own| own * change.exp_m1()));
    gained.fold(z.clone(), |sum, more| sum.plus(&more)).inverse().into_iter().for_each(|y| *series = y);
}

pub(super) fn solve_lightly_loaded(mut circuit: Circuit) -> Result<State> {
    circuit.devices.iter_mut().for_each(|device| device.power *= LIGHT_LOAD);
    State::solve(Arc::new(circuit), None)
}

/// Solves a circuit that was made from `recorded`.
pub(super) fn solve(recorded: &State, circuit: Circuit) -> Result<State> {
    let circuit = Arc::new(circuit);
    let mut state = State::solve(circuit.clone(), None)
        .or_else(|_| solve_lightly_loaded(Arc::unwrap_or_clone(circuit)))?;
    state.powers.clone_from(&recorded.powers);
    Ok(state)
}

impl Model {
    /// `base` has the meters as recorded. A regulator's estimate is an offset on all its steps there.
    pub fn new(
        recorded: &State,
        base: &Assumptions,
        layout: &Layout,
        unknowns: &Unknowns,
        phasings: &[Phasing],
        trims: &[Trim],
    ) -> Result<Self> {
        let (mut circuit, mut assumptions, changes) = (recorded.frozen(), base.clone(), unknowns.changes());
        for (section, &first) in layout.sections.iter().zip(&unknowns.first_changes) {
            let factor = |part: usize| changes[first + part].exp();
            if changes[first] != 0.0 || changes[first + 1] != 0.0 {
                section
                    .branches
                    .iter()
                    .for_each(|&own| scale_impedance(&mut circuit.branches[own].model, factor(0), factor(1)));
            }

            for &own in &section.branches {
                scale_mutuals(&mut circuit.branches[own].model, &changes[first + 2..][..section.mutuals]);
            }

            let branch = section.branches[0];
            let Some(winding) = tapped_winding(recorded, base, branch).filter(|_| factor(2) != 1.0) else {
                continue;
            };
            match assumptions.taps.iter_mut().find(|tap| tap.branch == branch) {
                Some(tap) => {
                    let offset = tap
                        .rating(recorded)
                        .map_or(0.0, |own| own.tap_at(tap.steps) * (factor(2) - 1.0) / own.tap_step);
                    tap.log.iter_mut().chain([&mut tap.steps]).for_each(|steps| *steps += offset);
                }
                None => circuit.initial_state.positions[branch].taps[winding] *= factor(2),
            }
        }

        assumptions.trims = trims.to_vec();
        for (&(meter, _), &change) in
            layout.power_meters.iter().zip(&unknowns.first_changes[layout.sections.len()..])
        {
            assumptions.trims[meter].power = changes[change].exp();
        }
        for (shunt, change) in unknowns.changed_shunts() {
            layout.shunts[shunt].apply(change, &mut circuit);
        }
        for phasing in phasings.iter().filter(|phasing| phasing.turn != 0) {
            phasing.apply(recorded, &mut circuit, &mut assumptions);
        }
        Ok(Self { state: solve(recorded, circuit)?, assumptions })
    }

    pub fn inputs<'a>(&'a self, others: Inputs<'a>) -> Inputs<'a> {
        Inputs { state: &self.state, ..others }
    }
}
