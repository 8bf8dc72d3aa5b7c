//! The fixed point `(Y + y) U' = I_source - (i(U) - y U)` of the [general solver](crate::grid::flow::Solver), on a reduced
//! network and for [`LANES`] time steps at once.

use super::Demand;
use super::loads::excess_current;
use crate::base::linalg::{Anderson, C, LANES, Lanes, Lu, Phasor, ZERO, vectorized};
use crate::grid::circuit::{Device, Port};
use crate::grid::flow::State;
use crate::grid::flow::solver::NEAR;
use crate::grid::network::Reduced;

struct Settings {
    /// A feeder that can carry its load takes ten or twenty.
    max_iterations: usize,
    /// About so many ports steer the acceleration. What converges slowly moves whole parts of a feeder alike.
    steering_ports: usize,
    /// A change that falls to this share of the one before will be done before acceleration could pay.
    fast_convergence: f64,
}

const SETTINGS: Settings = Settings { max_iterations: 100, steering_ports: 64, fast_convergence: 0.1 };

/// One port of a device.
struct Load {
    device: usize,
    /// In elimination order.
    port: Port,
    per_square_volt: f64,
    in_matrix: C,
    /// Its voltage in the feeder's solution.
    start: C,
}

pub(super) struct Iteration<'a> {
    devices: &'a [Device],
    lu: Lu,
    loads: Vec<Load>,
    /// Each node that a source feeds, in elimination order, with the current that scales with the source and the rest.
    fed: Vec<(usize, C, C)>,
    /// The same with the current that scales with the source's unbalance.
    mirrored: Vec<(usize, C)>,
}

impl<'a> Iteration<'a> {
    /// `lu` is made for the reduced network's pattern. None if the matrix is singular.
    pub fn new(base: &'a State, reduced: &Reduced, mut lu: Lu) -> Option<Self> {
        let (devices, mut y, mut loads) = (&base.circuit().devices, reduced.y.clone(), Vec::new());
        for (index, device) in devices.iter().enumerate() {
            for &port in &device.ports {
                let (start, port) = (port.across(&base.voltages), reduced.port(port));
                let in_matrix = device.rated_admittance(device.power);
                port.stamp().for_each(|(i, k, sign)| y.add(i, k, sign * in_matrix));

                let (port, per_square_volt) = (port.renumbered(&lu.plan.rank), device.volts.powi(-2));
                loads.push(Load { device: index, port, per_square_volt, in_matrix, start });
            }
        }
        lu.factor(&y).ok()?;

        let currents =
            |(rank, &node): (usize, &usize)| (rank, reduced.from_sources[node], reduced.from_currents[node]);
        let all = lu.plan.order.iter().enumerate().map(currents);
        let fed = all.filter(|&(_, scaled, fixed)| scaled != ZERO || fixed != ZERO).collect();
        let in_order = |(node, current): (usize, C)| Some((*lu.plan.rank.get(reduced.place[node])?, current));
        let mirrored = base.network.negative_sequence_injections().filter_map(in_order).collect();
        Some(Self { devices, lu, loads, fed, mirrored })
    }

    /// The voltages of up to [`LANES`] steps in elimination order, if all of them converge.
    pub fn solve(&self, demands: &[Demand], tolerance: f64) -> Option<Vec<Lanes>> {
        vectorized(
            #[inline(always)]
            || self.solve_inlined(demands, tolerance),
        )
    }

    #[inline(always)]
    fn solve_inlined(&self, demands: &[Demand], tolerance: f64) -> Option<Vec<Lanes>> {
        let demands: [&Demand; LANES] = std::array::from_fn(|lane| &demands[lane.min(demands.len() - 1)]);
        let source = demands.map(|demand| demand.source);

        let mut rated = Vec::with_capacity(self.devices.len());
        for (index, device) in self.devices.iter().enumerate() {
            rated.push(Lanes::from_fn(|lane| device.rated_admittance(demands[lane].powers[index])));
        }
        let mut at_ports = Vec::with_capacity(self.loads.len());
        for load in &self.loads {
            at_ports.push(Lanes::from_fn(|lane| load.start * source[lane]));
        }

        let (mut nodes, mut residuals) = (Vec::with_capacity(self.lu.plan.order.len()), Vec::new());
        let (mut anderson, mut last_change) = (Anderson::<Lanes>::default(), f64::INFINITY);
        let mut is_slow = false;
        for _ in 0..SETTINGS.max_iterations {
            self.set_currents(&source, &rated, &at_ports, &mut nodes);
            for &(node, current) in &self.mirrored {
                nodes[node] =
                    Lanes::from_fn(|lane| nodes[node].get(lane) + current * demands[lane].unbalance);
            }
            self.lu.solve_lanes(&mut nodes);

            // The next iterate depends on the ports' voltages alone, so those decide.
            self.set_residuals(&nodes, &at_ports, &mut residuals);
            let change = self.move_ports(&nodes, &mut at_ports);
            if change <= tolerance || change.is_nan() {
                return (change <= tolerance).then_some(nodes);
            }

            is_slow |= change > SETTINGS.fast_convergence * last_change;
            if is_slow && change < NEAR.min(last_change) {
                anderson.mix(&mut at_ports, &residuals);
            } else {
                anderson.restart();
            }
            last_change = change;
        }
        None
    }

    /// How far the steering ports have moved, per unit.
    #[inline(always)]
    fn set_residuals(&self, nodes: &[Lanes], at_ports: &[Lanes], residuals: &mut Vec<Lanes>) {
        // One more than a multiple of six, so that it keeps neither to one phase nor to one leg of the services.
        let stride = self.loads.len() / SETTINGS.steering_ports / 6 * 6 + 1;
        residuals.clear();
        for (load, old) in self.loads.iter().zip(at_ports).step_by(stride) {
            let (new, per_volt) = (load.port.across(nodes), load.per_square_volt.sqrt());
            residuals.push(Lanes::from_fn(|lane| (new.get(lane) - old.get(lane)) * per_volt));
        }
    }

    /// The right-hand side at each node.
    #[inline(always)]
    fn set_currents(
        &self,
        source: &[f64; LANES],
        rated: &[Lanes],
        at_ports: &[Lanes],
        nodes: &mut Vec<Lanes>,
    ) {
        nodes.clear();
        nodes.resize(self.lu.plan.order.len(), Lanes::default());
        for &(node, scaled, fixed) in &self.fed {
            nodes[node] = Lanes::from_fn(|lane| scaled * source[lane] + fixed);
        }

        for (load, voltage) in self.loads.iter().zip(at_ports) {
            let law = &self.devices[load.device].law;
            let excess =
                excess_current(law, load.per_square_volt, &rated[load.device], load.in_matrix, voltage);
            for (node, sign) in [(load.port.plus, 1.0), (load.port.minus, -1.0)] {
                if let Some(old) = nodes.get(node).copied() {
                    nodes[node] = Lanes::from_fn(|lane| old.get(lane) - excess.get(lane) * sign);
                }
            }
        }
    }

    /// Takes the ports' voltages from those of the nodes. Gives the largest change, per unit; NaN if any is.
    #[inline(always)]
    fn move_ports(&self, nodes: &[Lanes], at_ports: &mut [Lanes]) -> f64 {
        // Squares are ordered as their bits are, with NaN on top, and a maximum of integers runs in vector lanes.
        let mut largest = [0; LANES];
        for (load, old) in self.loads.iter().zip(at_ports) {
            let new = load.port.across(nodes);
            for (lane, largest) in largest.iter_mut().enumerate() {
                let square = (new.get(lane) - old.get(lane)).norm_sqr() * load.per_square_volt;
                *largest = square.to_bits().max(*largest);
            }
            *old = new;
        }
        f64::from_bits(largest.into_iter().fold(0, u64::max)).sqrt()
    }
}
