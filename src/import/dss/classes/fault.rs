//! `fault`: a resistance in each phase.

use super::terminals::Shunt;
use crate::base::linalg::Square;
use crate::grid::circuit::{BranchModel, Position};
use crate::import::dss::build::Builder;
use crate::import::dss::report::Outcome;
use crate::import::dss::store::{BusSpec, Object};
use crate::import::dss::value::Value;

const BOLTED_OHMS: f64 = 1e-4;

#[derive(Clone)]
pub(super) struct Fault {
    terminals: Shunt,
    ohms: f64,
    conductances: Option<Square>,
    /// It starts at a later time, which comes only where controls wait for their delays.
    later: bool,
}

impl Default for Fault {
    fn default() -> Self {
        Self { terminals: Shunt::new(1), ohms: BOLTED_OHMS, conductances: None, later: false }
    }
}

impl Object for Fault {
    fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        match v.property {
            "r" => {
                (self.ohms, self.conductances) =
                    (Some(v.number()?).filter(|&ohms| ohms != 0.0).unwrap_or(BOLTED_OHMS), None)
            }
            "gmatrix" => self.conductances = Some(v.matrix(self.terminals.phases)?),
            "ontime" => self.later |= v.number()? > 0.0,
            _ => self.terminals.set(v)?,
        }
        // Three conductors are grounded however many phases it has so far.
        if v.property == "bus1" && !self.terminals.in_series {
            let grounded = BusSpec { nodes: smallvec::smallvec![0; 3], ..v.bus()? };
            v.own().connect(1, grounded);
        }
        Ok(())
    }

    fn heap_size(&self) -> usize {
        16 * self.conductances.as_ref().map_or(0, Square::order).pow(2)
    }

    fn build(&mut self, b: &mut Builder<'_>) -> Outcome {
        if self.later && b.series.is_some() && b.circuit.controls_wait {
            return b.unsupported("an `ontime`");
        }
        let n = self.terminals.phases;
        let admittance = match &self.conductances {
            _ if self.later => Square::zeros(2 * n),
            Some(matrix) => self.terminals.coupled(Some(matrix.clone()))?,
            None => self.terminals.primitive(self.ohms.recip().into()),
        };
        b.branch(
            2,
            n,
            n,
            BranchModel::Fixed { admittance, shunt: !self.terminals.in_series },
            Position::default(),
        )
    }
}
