//! The weighted linear form on a feeder's own nodes, where it is sparse.
//!
//! Between the ports ds/dv is dense, because the nodes that join them have been eliminated. Here they stay unknowns,
//! as does a complex factor `e` on the source that holds the head's positive sequence. With `U` and `s` of a port at
//! the operating point, and `δ` for a change:
//!
//! ```text
//! Y δU - conj(s / U²) conj(δU) - I_source δe = conj(Δs / U)      Kirchhoff's law, or A δx = B Δs
//! Δθ = Im(δU / U),     Δv = Re(δU conj U) / |U|                  the second is H δx
//! ```
//!
//! The lemma holds between these, so they are the dense form's equations. With the weights `W` of the voltages and the
//! variances `S` of the powers, least squares has the augmented matrix of [`wls`](crate::with_feeder::wls). It is
//! factored once, and each time step then costs a solve:
//!
//! ```text
//! [ H'WH    A'   ] [ δx ]   [ H'W Δv ]
//! [  A    -BSB'  ] [ λ  ] = [  B Δs  ]
//! ```

use faer::Mat;
use rayon::prelude::*;

use super::form::LinearForm;
use crate::base::error::Result;
use crate::base::error::Undetermined;
use crate::base::linalg::{
    BlockLdl, C, Elimination, J, ONE, Pair, Quarter, Real2, Sparse, ZERO, abs, product, vectorized,
};
use crate::estimation::EstimationError;
use crate::grid::circuit::Port;
use crate::paper::ports::{FeederPorts, PortModel};

/// Rows of `K` that are held at a time. So many make their product with the variances run at full speed.
const ROWS_AT_ONCE: usize = 128;

/// For each unknown: its change, and then the multiplier of its constraint.
type Stacked = Vec<Pair<C>>;

/// The place of each half in an entry of [`Stacked`].
const STATE: usize = 0;
const MULTIPLIER: usize = 1;

fn add_across(stacked: &mut Stacked, half: usize, port: Port, value: C) {
    for (node, sign) in port.ends() {
        stacked[node][half] += value * sign;
    }
}

fn across(stacked: &Stacked, half: usize, port: Port) -> C {
    port.ends().map(|(node, sign)| stacked[node][half] * sign).sum()
}

fn dot(a: C, b: C) -> f64 {
    a.re * b.re + a.im * b.im
}

/// A port at the operating point, in the feeder's frame.
struct Terminal {
    sense: Port,
    path: Port,
    power: C,
    /// `1 / conj(U)`
    current_per_power: C,
    /// The directions in which `δU` raises the magnitude by a volt, and the angle by a radian.
    along: C,
    across: C,
    /// One over the variance of its voltage.
    weight: f64,
}

/// The order of elimination: the nodes, and `e` last.
pub(super) fn elimination(feeder: &FeederPorts) -> Result<Elimination> {
    let source = feeder.y.order();
    let mut pairs: Vec<(usize, usize)> = feeder.y.entries().map(|(i, k, _)| (i, k)).collect();
    let fed = (0..source).filter(|&node| feeder.from_sources[node] != ZERO);
    pairs.extend(
        fed.chain(feeder.no_load.head.iter().map(|&(_, node)| node))
            .chain([source])
            .map(|node| (node, source)),
    );
    for own in &feeder.injections {
        let nodes = || own.sense.ends().chain(own.path.ends()).map(|(node, _)| node);
        pairs.extend(nodes().flat_map(|i| nodes().map(move |k| (i, k))));
    }

    let entries = Vec::from_iter(pairs.into_iter().flat_map(|(i, k)| [(i, k, 0.0), (k, i, 0.0)]));
    Elimination::new(&Sparse::from_entries(source + 1, &entries), 1)
}

/// The matrix with `A` alone.
fn constraints<'a>(feeder: &FeederPorts, terminals: &[Terminal], plan: &'a Elimination) -> BlockLdl<'a> {
    let (mut matrix, source) = (BlockLdl::new(plan), feeder.y.order());
    feeder.y.entries().for_each(|(i, k, y)| matrix.add_constraint(i, k, Real2::times(y)));
    for (node, &current) in feeder.from_sources.iter().enumerate().filter(|&(_, &current)| current != ZERO) {
        matrix.add_constraint(node, source, Real2::times(-current));
    }
    for &(_, node) in &feeder.no_load.head {
        let share = feeder.no_load.head_ratio(|(_, other)| if other == node { ONE } else { ZERO });
        matrix.add_constraint(source, node, Real2::times(share));
    }

    for own in terminals {
        let slope = Real2::times_conjugate(-own.power.conj() * own.current_per_power.powi(2));
        own.path.each_pair(own.sense, |i, k, sign| matrix.add_constraint(i, k, slope * sign));
    }
    matrix
}

pub(super) struct SparseForm<'a> {
    terminals: Vec<Terminal>,
    unknowns: usize,
    /// The factors with the weights, and those that take the powers as exact and read no voltage.
    weighted: BlockLdl<'a>,
    from_powers: BlockLdl<'a>,
}

impl<'a> SparseForm<'a> {
    /// `noise` gives the standard deviations of `[Δp; Δq; Δv]`.
    pub fn new(
        model: &PortModel,
        feeder: &FeederPorts,
        plan: &'a Elimination,
        noise: &[f64],
    ) -> Result<Self, EstimationError> {
        let ports = feeder.injections.len();
        let terminal = |k: usize| {
            let voltage = model.voltages[k] * feeder.turn(k);
            Terminal {
                sense: feeder.injections[k].sense,
                path: feeder.injections[k].path,
                power: model.powers[k],
                current_per_power: voltage.conj().inv(),
                along: voltage / abs(voltage),
                across: J / voltage.conj(),
                weight: noise[2 * ports + k].powi(-2),
            }
        };
        let terminals = Vec::from_iter((0..ports).map(terminal));

        let mut from_powers = constraints(feeder, &terminals, plan);
        let mut weighted = from_powers.clone();
        for (k, own) in terminals.iter().enumerate() {
            let gain = Real2::outer(own.along * own.weight, own.along);
            own.sense
                .each_pair(own.sense, |i, k, sign| weighted.add_symmetric(Quarter::State, i, k, gain * sign));

            let to_current = Real2::times_conjugate(own.current_per_power);
            let covariance =
                to_current * Real2([[noise[k].powi(2), 0.0], [0.0, noise[ports + k].powi(2)]]) * to_current;
            own.path.each_pair(own.path, |i, k, sign| {
                weighted.add_symmetric(Quarter::Multiplier, i, k, covariance * -sign)
            });
        }
        from_powers.factor();
        weighted.factor();

        let form = Self { terminals, unknowns: plan.order.len(), weighted, from_powers };
        let is_sound = form.angles(&Mat::ones(3 * ports, 1)).is_all_finite();
        is_sound.then_some(form).ok_or(Undetermined::SingularAngleBlocks.into())
    }

    /// A column for each index: `perturbation` sets a right-hand side, and `read` fills the column from its solution.
    fn solve_each(
        &self,
        factors: &BlockLdl<'_>,
        [rows, columns]: [usize; 2],
        perturbation: impl Fn(usize, &mut Stacked) + Sync,
        read: impl Fn(&Stacked, &mut [f64]) + Sync,
    ) -> Mat<f64> {
        let mut result = Mat::zeros(rows, columns);
        result.par_col_chunks_mut(1).enumerate().for_each_init(Stacked::new, |stacked, (index, column)| {
            stacked.clear();
            stacked.resize(self.unknowns, Pair::default());
            perturbation(index, stacked);
            vectorized(
                #[inline(always)]
                || factors.solve(stacked),
            );
            column
                .col_mut(0)
                .try_as_col_major_mut()
                .into_iter()
                .for_each(|column| read(stacked, column.as_slice_mut()));
        });
        result
    }

    /// Sets the right-hand side for `[Δp; Δq]`, and for `Δv` if that follows them.
    fn perturb(&self, departures: &[f64], stacked: &mut Stacked) {
        let ports = self.terminals.len();
        for (k, own) in self.terminals.iter().enumerate() {
            let power = C::new(departures[k], departures[ports + k]);
            add_across(stacked, MULTIPLIER, own.path, power.conj() * own.current_per_power);
            if let Some(volts) = departures.get(2 * ports + k) {
                add_across(stacked, STATE, own.sense, own.along * (own.weight * volts));
            }
        }
    }

    /// Gives `Δθ`, and `Δv` if there is room for it.
    fn read_moves(&self, solved: &Stacked, moves: &mut [f64]) {
        let (angles, magnitudes) = moves.split_at_mut(self.terminals.len());
        for (own, angle) in self.terminals.iter().zip(angles) {
            *angle = dot(own.across, across(solved, STATE, own.sense));
        }
        for (own, volts) in self.terminals.iter().zip(magnitudes) {
            *volts = dot(own.along, across(solved, STATE, own.sense));
        }
    }

    /// The variance of the move of each port in some `direction`, from a column of variances for each time step.
    /// The matrix is symmetric, so one solve with that direction as its right-hand side gives all the slopes of one move.
    fn variances(
        &self,
        factors: &BlockLdl<'_>,
        direction: fn(&Terminal) -> C,
        of_departures: &Mat<f64>,
    ) -> Mat<f64> {
        let ports = self.terminals.len();
        let squared_slopes = |solved: &Stacked, squares: &mut [f64]| {
            for (k, own) in self.terminals.iter().enumerate() {
                let by_power = own.current_per_power * across(solved, MULTIPLIER, own.path).conj();
                (squares[k], squares[ports + k]) = (by_power.re.powi(2), by_power.im.powi(2));
                if let Some(square) = squares.get_mut(2 * ports + k) {
                    *square = (own.weight * dot(own.along, across(solved, STATE, own.sense))).powi(2);
                }
            }
        };

        let mut variances = Mat::zeros(ports, of_departures.ncols());
        for (index, some) in self.terminals.chunks(ROWS_AT_ONCE).enumerate() {
            let perturbation = |k: usize, stacked: &mut Stacked| {
                add_across(stacked, STATE, some[k].sense, direction(&some[k]))
            };
            let squares =
                self.solve_each(factors, [of_departures.nrows(), some.len()], perturbation, squared_slopes);
            variances
                .subrows_mut(index * ROWS_AT_ONCE, some.len())
                .copy_from(product(squares.transpose(), of_departures));
        }
        variances
    }

    /// The first `rows` of `[Δθ; Δv]` for each column of departures.
    fn apply(&self, factors: &BlockLdl<'_>, departures: &Mat<f64>, rows: usize) -> Mat<f64> {
        self.solve_each(
            factors,
            [rows, departures.ncols()],
            |t, stacked| self.perturb(departures.col_as_slice(t), stacked),
            |solved, moves| self.read_moves(solved, moves),
        )
    }
}

impl LinearForm for SparseForm<'_> {
    fn angles(&self, departures: &Mat<f64>) -> Mat<f64> {
        self.apply(&self.weighted, departures, self.terminals.len())
    }

    fn angle_variances(&self, variances: &Mat<f64>) -> Mat<f64> {
        self.variances(&self.weighted, |own| own.across, variances)
    }

    fn moves(&self, powers: &Mat<f64>) -> Mat<f64> {
        self.apply(&self.from_powers, powers, 2 * self.terminals.len())
    }

    fn voltage_variances(&self, of_powers: &[f64]) -> Vec<f64> {
        let of_powers = Mat::from_fn(of_powers.len(), 1, |k, _| of_powers[k]);
        self.variances(&self.from_powers, |own| own.along, &of_powers).col_as_slice(0).to_vec()
    }
}
