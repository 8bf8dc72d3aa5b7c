//! A solved feeder, and what follows from it.

use std::sync::Arc;

use num_complex::Complex64;
use serde::Serialize;
use serde::ser::SerializeStruct;

use crate::base::error::Undetermined;
use crate::base::error::{Diagnostic, Error, Result};
use crate::base::linalg::{C, ZERO, abs};
use crate::base::matrix::{Matrix, MatrixKind};
use crate::estimation::Coverage;
use crate::grid::flow::{self, Demand, NewtonStep, SeriesSolver, State};
use crate::grid::jacobian::{self, LemmaReport};
use crate::paper::{Certificate, certify};
use crate::with_feeder::calibration::Carried;

/// The voltage of one node to ground.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct NodeVoltage {
    /// `bus.k`, in lower case.
    pub node: String,
    /// The magnitude; zero on a dead node.
    pub volts: f64,
    /// The angle in degrees.
    pub angle_deg: f64,
    /// The bus's base, line to neutral, if the feeder gives one.
    pub base_volts: Option<f64>,
    /// `volts / base_volts`.
    pub pu: Option<f64>,
}

/// Where a regulator has come to rest.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct TapPosition {
    /// The control's name.
    pub regulator: String,
    /// Steps from neutral.
    pub steps: f64,
}

/// Node voltages over a series of power flows.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct VoltageSeries {
    /// The nodes, as `bus.k`.
    pub nodes: Vec<String>,
    /// For each step, the phasor of each node in volts.
    pub voltages: Vec<Vec<Complex64>>,
}

/// A feeder's power flow, with its controls at rest.
#[derive(Clone, Debug)]
pub struct Solution {
    pub(crate) state: State,
    /// What it knows of its meters and of its own errors, if it is calibrated.
    pub(crate) carried: Option<Arc<Carried>>,
    pub(crate) warnings: Vec<Diagnostic>,
}

impl Solution {
    pub(crate) fn new(state: State) -> Self {
        Self { warnings: state.dead_nodes().into_iter().collect(), state, carried: None }
    }

    /// What the solver noticed: nodes that no source reaches, voltages of no use, and protection that would open.
    pub fn warnings(&self) -> &[Diagnostic] {
        &self.warnings
    }

    /// Every node, in OpenDSS's order.
    pub fn nodes(&self) -> Vec<NodeVoltage> {
        let circuit = self.state.circuit();
        let row = |(node, &u): (usize, &C)| {
            let (volts, base_volts) = (abs(u), circuit.topology.bus_of(node).base());
            let angle_deg = if u == ZERO { 0.0 } else { u.arg().to_degrees() };
            NodeVoltage {
                node: circuit.topology.node_name(node),
                volts,
                angle_deg,
                base_volts,
                pu: base_volts.map(|base| volts / base),
            }
        };
        self.state.voltages.iter().enumerate().map(row).collect()
    }

    /// The phasor in volts across a port such as `bus.1` or `bus.1.2`, if the feeder has it.
    pub fn voltage(&self, port: &str) -> Option<Complex64> {
        Some(self.state.circuit().topology.find_port(port)?.across(&self.state.voltages))
    }

    /// The tap of each regulator.
    pub fn taps(&self) -> Vec<TapPosition> {
        self.state.taps().into_iter().map(|(regulator, steps)| TapPosition { regulator, steps }).collect()
    }

    /// The admittance matrix or a derivative of the injections `U conj(Y U)`, over all nodes.
    ///
    /// # Errors
    /// [`Error::Undetermined`] for the inverse sensitivities, which are dense; take those from
    /// [`Solution::port_model`].
    pub fn matrix(&self, kind: MatrixKind) -> Result<Matrix> {
        let (y, u) = (&self.state.network.y, &self.state.voltages);
        let sparse = match kind.whole() {
            MatrixKind::Ybus => y.clone(),
            MatrixKind::DsDv => jacobian::ds_dv(y, u),
            MatrixKind::DsDtheta => jacobian::ds_dtheta(y, u),
            _ => {
                return Err(Error::from(Undetermined::DenseSensitivities));
            }
        };
        let labels = (0..u.len()).map(|node| self.state.circuit().topology.node_name(node)).collect();
        Ok(Matrix::new(kind, labels, sparse.entries()))
    }

    /// Checks the lemma on each phase: that ds/dθ follows from ds/dv, magnitudes and powers.
    pub fn lemma(&self) -> LemmaReport {
        let u = &self.state.voltages;
        let own: Vec<C> =
            self.state.injected().iter().zip(u).map(|(current, u)| u * current.conj()).collect();
        jacobian::check_lemma(self.state.circuit(), &self.state.network.y, u, &own)
    }

    /// Runs Newton's method with the lemma's angle blocks beside the classical one, iterate by iterate.
    ///
    /// # Errors
    /// [`Error::Undetermined`] if the polar form does not settle, as on a neutral at 0 V.
    pub fn compare_newton(&self) -> Result<Vec<NewtonStep>> {
        flow::compare_newton(&self.state)
    }

    /// The live nodes that are neither on the source bus nor held at a voltage.
    pub(crate) fn pq_nodes(&self) -> Vec<usize> {
        let circuit = self.state.circuit();
        let mut pq: Vec<bool> = self.state.voltages.iter().map(|&u| u != ZERO).collect();
        let head = circuit.head().into_iter().flat_map(|node| circuit.topology.bus_of(node).nodes.clone());
        head.chain(circuit.held.iter().map(|held| held.node)).for_each(|node| pq[node] = false);
        (0..pq.len()).filter(|&node| pq[node]).collect()
    }

    /// The paper's two theorems on all PQ nodes.
    ///
    /// # Errors
    /// [`Error::Undetermined`] if there is no PQ node.
    pub fn certify(&self) -> Result<Certificate> {
        self.certify_among(self.pq_nodes())
    }

    /// The same on the named nodes or buses.
    ///
    /// # Errors
    /// [`Error::Input`] for a name that the feeder lacks, and [`Error::Undetermined`] if no PQ node remains.
    pub fn certify_nodes(&self, names: &[impl AsRef<str>]) -> Result<Certificate> {
        let chosen = self.state.topology().nodes_named(names)?;
        self.certify_among(
            self.pq_nodes().into_iter().filter(|node| chosen.binary_search(node).is_ok()).collect(),
        )
    }

    fn certify_among(&self, nodes: Vec<usize>) -> Result<Certificate> {
        let (circuit, y, u) = (self.state.circuit(), &self.state.network.y, &self.state.voltages);
        if nodes.is_empty() {
            return Err(Error::from(Undetermined::NoPqNode));
        }
        let (scales, s) = (self.state.scales(), jacobian::injections(y, u));
        let ds_dv = jacobian::ds_dv(y, u).map(|_, k, entry| entry * scales[k]).submatrix(&nodes);
        let (v, s): (Vec<f64>, Vec<C>) = nodes.iter().map(|&i| (abs(u[i]) / scales[i], s[i])).unzip();
        Ok(certify(
            &ds_dv,
            &v,
            &s,
            &nodes.iter().map(|&node| circuit.topology.node_name(node)).collect::<Vec<_>>(),
        ))
    }

    /// One power flow for each factor on all loads, in parallel, with the controls frozen.
    /// `tolerance` is the largest change in a last iteration, per unit.
    ///
    /// # Errors
    /// [`Error::Input`] for a number that is not finite, and [`Error::NotConverged`] if a step has no solution.
    pub fn series(&self, load_factors: &[f64], tolerance: f64, coverage: Coverage) -> Result<VoltageSeries> {
        if !(load_factors.iter().all(|factor| factor.is_finite()) && tolerance > 0.0) {
            return Err(Error::input("load factors must be finite, and the tolerance above zero"));
        }
        let circuit = self.state.circuit();
        let demand = |step: usize| {
            let scaled = circuit.devices.iter().zip(&self.state.powers);
            Demand {
                powers: scaled
                    .map(|(d, power)| power * if d.generates { 1.0 } else { load_factors[step] })
                    .collect(),
                source: 1.0,
                unbalance: C::ZERO,
            }
        };

        let wanted = (0..circuit.topology.nodes.len()).filter(|_| coverage == Coverage::AllNodes);
        let solver = SeriesSolver::new(&self.state, wanted)?;
        let voltages = solver.run(load_factors.len(), tolerance, demand, |_, voltages| voltages)?;
        Ok(VoltageSeries {
            nodes: solver.nodes.iter().map(|&node| circuit.topology.node_name(node)).collect(),
            voltages,
        })
    }
}

impl Serialize for Solution {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut fields = serializer.serialize_struct("Solution", 3)?;
        fields.serialize_field("nodes", &self.nodes())?;
        fields.serialize_field("taps", &self.taps())?;
        fields.serialize_field("warnings", &self.warnings)?;
        fields.end()
    }
}
