//! One estimated time step, seen on the whole feeder: every node's voltage and every branch's currents.

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::Figure;
use crate::base::linalg::{C, SQRT3, Square, ZERO, vectorized};
use crate::grid::circuit::{BranchModel, Circuit};
use crate::with_feeder::wls::{Errors, MovedBranch, Solver, WhatIf, Workspace};

/// What OpenDSS lets a line carry where the script gives no rating.
pub(super) const DEFAULT_AMPS: f64 = 400.0;

/// A line or a transformer that can carry current.
pub(super) struct Carrier {
    pub branch: usize,
    /// At the taps of the feeder's own solution.
    primitive: Square,
    pub phases: usize,
    /// What a conductor of its first terminal may carry for good. None for a line whose script does not say.
    pub stated_amps: Option<f64>,
}

impl Carrier {
    pub fn rated_amps(&self) -> f64 {
        self.stated_amps.unwrap_or(DEFAULT_AMPS)
    }
}

fn stated_amps(circuit: &Circuit, branch: usize) -> Option<f64> {
    let Some(transformer) = circuit.branches[branch].transformer() else {
        return circuit.line_record(branch)?.normal_amps;
    };
    let (first, second) = (&transformer.windings[0], &transformer.windings[1]);
    let volts = first.volts + if transformer.is_auto { second.volts } else { 0.0 };
    let in_winding = 1e3 * transformer.nameplate.normal_kva / transformer.phases as f64 / volts;
    Some(if first.delta && transformer.phases > 1 { SQRT3 * in_winding } else { in_winding })
}

/// What all time steps share.
pub(super) struct Grid {
    /// Each node's voltage as a sum over those of the reduced network.
    weights: Vec<Vec<(usize, C)>>,
    pub carriers: Vec<Carrier>,
}

impl Grid {
    pub fn new(solver: &Solver<'_>) -> Self {
        let (problem, switches) = (solver.problem(), &solver.assumptions().switches);
        let (network, circuit) = (&problem.inputs.state.network, problem.inputs.state.circuit());
        let carrier = |branch: usize| {
            let own = network.branch(branch);
            let (phases, conductors) = (own.connection.phases, own.connection.conductors());
            let is_closed = |phase: usize| own.position.open.iter().all(|open| open % conductors != phase);
            let is_live = own.connection.nodes.iter().any(|&node| network.live.get(node) == Some(&true));

            // A transformer with one of three windings open still carries current.
            let is_carrier = match own.model {
                BranchModel::Line { .. } => {
                    (0..phases).any(is_closed) || switches.iter().any(|own| own.branch == branch)
                }
                BranchModel::Transformer(_) => true,
                _ => false,
            };
            (is_carrier && is_live).then(|| Carrier {
                branch,
                primitive: own.primitive(),
                phases,
                stated_amps: stated_amps(circuit, branch),
            })
        };
        Self {
            weights: problem.reduced.weights(),
            carriers: (0..circuit.branches.len()).filter_map(carrier).collect(),
        }
    }

    /// From the voltages of the reduced network, or their changes, to those of all nodes.
    pub fn at_all_nodes(&self, reduced: &[C]) -> Vec<C> {
        self.weights.iter().map(|row| row.iter().map(|&(k, weight)| weight * reduced[k]).sum()).collect()
    }
}

/// What a misfit of unknown cause may do at one time step.
#[derive(Clone, Copy, Default)]
pub(super) struct Unexplained {
    /// The usual error of a voltage's angle.
    pub radians: f64,
    /// That as a share of what the loads do to the angles, and so the share of each current that may be wrong.
    pub share: f64,
}

pub(super) struct Moment<'a> {
    pub grid: &'a Grid,
    pub solver: &'a Solver<'a>,
    pub solved: &'a Workspace<'a>,
    /// Of every node; NaN while it is cut off.
    pub voltages: Vec<C>,
    pub unexplained: Unexplained,
    /// By their index among the branches.
    moved: FxHashMap<usize, MovedBranch>,
    /// Of the unknowns, and of every node. Both are empty where no sigma is wanted.
    of_unknowns: Vec<Errors>,
    of_nodes: Vec<Errors>,
}

impl<'a> Moment<'a> {
    /// With sigmas of zero.
    pub fn new(grid: &'a Grid, solver: &'a Solver<'a>, solved: &'a Workspace<'a>) -> Self {
        let mut voltages = grid.at_all_nodes(&solved.iterate.x);
        let moved = solver
            .assumptions()
            .switches
            .iter()
            .zip(&solved.snapshot.positions.switched)
            .filter(|own| *own.1);
        for part in moved.flat_map(|(switch, _)| &switch.cut_off) {
            part.nodes.iter().for_each(|&node| voltages[node] = C::new(f64::NAN, f64::NAN));
        }

        Self {
            grid,
            solver,
            solved,
            voltages,
            unexplained: Unexplained::default(),
            moved: solver.moved_branches(solved).into_iter().collect(),
            of_unknowns: Vec::new(),
            of_nodes: Vec::new(),
        }
    }

    pub fn with_errors(self, of_unknowns: Vec<Errors>, unexplained: Unexplained) -> Self {
        let mut of_nodes = Vec::with_capacity(self.voltages.len());
        vectorized(
            #[inline(always)]
            || {
                for row in &self.grid.weights {
                    of_nodes.push(Errors::of_sum(row.iter().map(|&(k, weight)| (weight, &of_unknowns[k]))));
                }
            },
        );
        Self { of_unknowns, of_nodes, unexplained, ..self }
    }

    pub fn circuit(&self) -> &'a Circuit {
        self.solver.problem().inputs.state.circuit()
    }

    /// Whether a branch, by its name, is switched otherwise than in the feeder's own solution.
    pub fn is_switched(&self, name: &str) -> bool {
        let mut switches =
            self.solver.assumptions().switches.iter().zip(&self.solved.snapshot.positions.switched);
        switches.any(|(own, &is_moved)| is_moved && self.circuit().branches[own.branch].name == name)
    }

    pub fn what_if(&self) -> WhatIf<'a> {
        WhatIf::new(self.solver, self.solved)
    }

    pub fn voltage(&self, node: usize) -> C {
        self.voltages.get(node).copied().unwrap_or(ZERO)
    }

    /// Those of a weighted sum of the nodes' voltages.
    #[inline(always)]
    pub fn errors_of(&self, terms: impl IntoIterator<Item = (usize, C)>) -> Errors {
        Errors::of_sum(
            terms.into_iter().filter_map(|(node, weight)| Some((weight, self.of_nodes.get(node)?))),
        )
    }

    /// The magnitude of a weighted sum of the nodes' voltages, whose usual size is so many `volts`.
    pub fn magnitude(&self, terms: impl IntoIterator<Item = (usize, C)> + Clone, volts: f64) -> Figure {
        let sum: C = terms.clone().into_iter().map(|(node, weight)| weight * self.voltage(node)).sum();
        if sum.is_nan() {
            return Figure::NONE;
        }
        Figure { value: sum.norm(), sigma: self.errors_of(terms).sigma_of_size(sum) }
            .widened(self.unexplained.radians * volts)
    }

    fn primitive<'b>(&'b self, carrier: &'b Carrier) -> &'b Square {
        self.moved.get(&carrier.branch).map_or(&carrier.primitive, |moved| &moved.primitive)
    }

    pub fn nodes(&self, carrier: &Carrier) -> &'a [usize] {
        &self.circuit().branches[carrier.branch].connection.nodes
    }

    /// The currents into a branch's first so many conductors, for some voltages of all nodes.
    pub fn currents(&self, carrier: &Carrier, count: usize, voltages: &[C]) -> SmallVec<[C; 8]> {
        let (primitive, nodes) = (self.primitive(carrier), self.nodes(carrier));
        let own = || nodes.iter().enumerate().filter_map(|(k, &node)| Some((k, voltages.get(node)?)));
        (0..count)
            .map(|conductor| own().map(|(k, voltage)| primitive[(conductor, k)] * voltage).sum())
            .collect()
    }

    /// Those of the current into one conductor: `dI = Y dU + (dY / d tap) U d tap`.
    #[inline(always)]
    pub fn current_errors(&self, carrier: &Carrier, conductor: usize) -> Errors {
        let (primitive, nodes) = (self.primitive(carrier), self.nodes(carrier));
        let of_voltages =
            self.errors_of(nodes.iter().enumerate().map(|(k, &node)| (node, primitive[(conductor, k)])));
        let Some(moved) = self.moved.get(&carrier.branch) else { return of_voltages };

        let of_taps = moved.slopes.iter().filter_map(|(unknown, slope)| {
            let per_step =
                nodes.iter().enumerate().map(|(k, &node)| slope[(conductor, k)] * self.voltage(node));
            Some((per_step.sum(), self.of_unknowns.get(*unknown)?))
        });
        Errors::of_sum(of_taps.chain([(C::ONE, &of_voltages)]))
    }
}
