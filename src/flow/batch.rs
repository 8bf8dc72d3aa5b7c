//! Many power flows on one network: the fixed point on the reduced network, [`LANES`] time steps at once.

use std::sync::atomic::{AtomicUsize, Ordering};

use rayon::prelude::*;
use wide::f64x8;

use super::{Solver, State};
use crate::circuit::{Device, GROUND, LoadModel, Port};
use crate::error::Result;
use crate::linalg::{C, LANES, Lanes, Lu, vectorized};
use crate::network::Reduced;

const MAX_ITERATIONS: usize = 100;

/// What varies from one time step to the next.
#[derive(Clone, Debug)]
pub(crate) struct Demand {
    /// The rated power of each device's ports.
    pub powers: Vec<C>,
    /// A factor on every voltage source.
    pub source: f64,
}

pub(crate) struct SeriesSolver<'a> {
    base: &'a State,
    reduced: Reduced,
    /// Absent where held voltages or coupled ports need the general solver.
    lu: Option<Lu>,
    /// Each device port in elimination order, with its device.
    ports: Vec<(usize, Port)>,
}

impl<'a> SeriesSolver<'a> {
    /// Controls stay as in `base`. Solutions cover the nodes of all devices and the `wanted` ones.
    pub fn new(base: &'a State, wanted: impl IntoIterator<Item = usize>) -> Result<Self> {
        let (circuit, reduced) = (base.circuit(), Reduced::new(&base.network, wanted));
        let mut y = reduced.y.clone();
        let mut ports = Vec::new();
        for (index, device) in circuit.devices.iter().enumerate() {
            for &port in &device.ports {
                let rated = device.rated_admittance(device.power);
                reduced.port(port).stamp().for_each(|(i, k, sign)| y.add(i, k, sign * rated));
                ports.push((index, reduced.port(port)));
            }
        }
        let mut lu = Lu::new(&y)?;
        ports.iter_mut().for_each(|(_, port)| *port = port.renumbered(&lu.plan.rank));
        let plain = circuit.held.is_empty()
            && circuit.devices.iter().all(|d| d.hold.is_none() && d.coupling.is_none());
        let lu = (plain && lu.factor(&y).is_ok()).then_some(lu);
        Ok(Self { base, reduced, lu, ports })
    }

    /// Solves each step in parallel, and gives what `observe` makes of its index and node voltages.
    /// Voltages are valid at the nodes that are covered. Results do not depend on the number of threads.
    pub fn run<T: Send>(
        &self,
        steps: usize,
        tolerance: f64,
        demand: impl Fn(usize) -> Demand + Sync,
        observe: impl Fn(&Demand, &[C]) -> T + Sync,
    ) -> Result<Vec<T>> {
        let batch = |first: usize| -> Result<Vec<T>> {
            let mut demands: Vec<Demand> = (first..steps.min(first + LANES)).map(&demand).collect();
            let mut voltages = self.base.voltages.clone();
            let solved = self.lu.as_ref().and_then(|lu| {
                Some((
                    lu,
                    vectorized(
                        #[inline(always)]
                        || self.solve_lanes(lu, &demands, tolerance),
                    )?,
                ))
            });
            let mut general = if solved.is_none() { Some(Solver::resume(self.base.clone())?) } else { None };
            let mut results = Vec::new();
            for (lane, demand) in demands.iter_mut().enumerate() {
                if let Some((lu, lanes)) = &solved {
                    self.reduced
                        .nodes
                        .iter()
                        .zip(&lu.plan.rank)
                        .for_each(|(&node, &k)| voltages[node] = lanes[k].get(lane));
                } else if let Some(solver) = &mut general {
                    solver.set_demand(demand);
                    solver.converge(tolerance)?;
                    demand.powers.clone_from(&solver.state.powers);
                    voltages.clone_from(&solver.state.voltages);
                }
                results.push(observe(demand, &voltages));
            }
            Ok(results)
        };

        // A step that fails is slow, so no batch is begun after one. The first failure is the same on any threads.
        let first_failure = AtomicUsize::new(usize::MAX);
        let unless_too_late = |index: usize| {
            if index > first_failure.load(Ordering::Relaxed) {
                return Ok(Vec::new());
            }
            batch(index * LANES).inspect_err(|_| _ = first_failure.fetch_min(index, Ordering::Relaxed))
        };
        let batches: Vec<Result<Vec<T>>> =
            (0..steps.div_ceil(LANES)).into_par_iter().map(unless_too_late).collect();
        Ok(batches.into_iter().collect::<Result<Vec<_>>>()?.into_iter().flatten().collect())
    }

    /// The voltages of up to [`LANES`] steps in elimination order, if all of them converge.
    #[inline(always)]
    fn solve_lanes(&self, lu: &Lu, demands: &[Demand], tolerance: f64) -> Option<Vec<Lanes>> {
        let (devices, reduced) = (&self.base.circuit().devices, &self.reduced);
        let demand = |lane: usize| &demands[lane.min(demands.len() - 1)];
        let mut admittances = Vec::with_capacity(devices.len());
        for (index, device) in devices.iter().enumerate() {
            admittances.push(Lanes::from_fn(|lane| device.rated_admittance(demand(lane).powers[index])));
        }

        let source: [f64; LANES] = std::array::from_fn(|lane| demand(lane).source);
        let mut voltages = Vec::with_capacity(reduced.nodes.len());
        for &i in &lu.plan.order {
            voltages.push(Lanes::from_fn(|lane| self.base.voltages[reduced.nodes[i]] * source[lane]));
        }

        let mut next = voltages.clone();
        for _ in 0..MAX_ITERATIONS {
            for (next, &i) in next.iter_mut().zip(&lu.plan.order) {
                let (scaled, fixed) = (reduced.from_sources[i], reduced.from_currents[i]);
                *next = Lanes::from_fn(|lane| scaled * source[lane] + fixed);
            }
            for &(index, port) in &self.ports {
                let excess = excess_current(&devices[index], &admittances[index], &across(port, &voltages));
                for (node, sign) in [(port.plus, 1.0), (port.minus, -1.0)] {
                    if let Some(old) = next.get(node).copied() {
                        next[node] = Lanes::from_fn(|lane| old.get(lane) - excess.get(lane) * sign);
                    }
                }
            }

            lu.solve_lanes(&mut next);
            // The next iterate depends on the devices' voltages alone, so those decide.
            let mut settled = true;
            for &(index, port) in &self.ports {
                let (new, old, limit) = (
                    across(port, &next),
                    across(port, &voltages),
                    (tolerance * devices[index].volts).powi(2),
                );
                for lane in 0..LANES {
                    settled &= (new.get(lane) - old.get(lane)).norm_sqr() <= limit;
                }
                if !settled {
                    break;
                }
            }

            std::mem::swap(&mut voltages, &mut next);
            if settled {
                return Some(voltages);
            }
        }
        None
    }
}

impl Solver {
    /// Generators that hold their voltage keep the vars that they have.
    pub(super) fn set_demand(&mut self, demand: &Demand) {
        let devices = &self.state.network.circuit.devices;
        for ((power, new), device) in self.state.powers.iter_mut().zip(&demand.powers).zip(devices) {
            *power = C::new(new.re, if device.hold.is_some() { power.im } else { new.im });
        }
        self.source_scale = demand.source;
    }
}

#[inline(always)]
fn across(port: Port, voltages: &[Lanes]) -> Lanes {
    let plus = if port.plus == GROUND { Lanes::default() } else { voltages[port.plus] };
    if port.minus == GROUND {
        return plus;
    }
    let minus = voltages[port.minus];
    Lanes::from_fn(|lane| plus.get(lane) - minus.get(lane))
}

/// The device's current less that of the admittance which stands for it in the factored matrix.
#[inline(always)]
fn excess_current(device: &Device, admittance: &Lanes, u: &Lanes) -> Lanes {
    let (law, per_square_volt) = (&device.law, device.volts.powi(-2));
    let squares = each([0.0; LANES], |lane, _| u.get(lane).norm_sqr() * per_square_volt);
    let (mut usual, mut inside) = (law.impedance_scale == 1.0, true);
    for &square in &squares {
        usual &= square > law.low * law.low;
        inside &= (square > law.min * law.min) & (square <= law.max * law.max);
    }
    // The common models without branches, so that they run in vector lanes. Factors go as (g, b).
    let common = match law.model {
        LoadModel::Power if usual => Some([each(squares, |_, square| square.recip()); 2]),
        LoadModel::Exponential(p, q) if usual => {
            let logs = f64x8::from_array(squares).ln() * 0.5;
            Some([(logs * (p - 2.0)).exp().to_array(), (logs * (q - 2.0)).exp().to_array()])
        }
        _ => None,
    };
    let factors = match common {
        Some([re, im]) if inside => Lanes { re, im },
        Some([g, b]) => {
            let v = each(squares, |_, square| square.sqrt());
            let beyond =
                each(v, |_, v| if v <= law.min { law.ramp(v, law.min.recip()) } else { law.max.powi(-2) });
            let within = |lane: usize| (v[lane] > law.min) & (v[lane] <= law.max);
            let choose = |own: Real| each(own, |lane, own| if within(lane) { own } else { beyond[lane] });
            Lanes { re: choose(g), im: choose(b) }
        }
        None => Lanes::from_fn(|lane| {
            let (g, b) = law.factors(squares[lane].sqrt());
            C::new(g, b)
        }),
    };
    let rated = device.rated_admittance(device.power);
    Lanes::from_fn(|lane| {
        (C::new(admittance.re[lane] * factors.re[lane], admittance.im[lane] * factors.im[lane]) - rated)
            * u.get(lane)
    })
}

type Real = [f64; LANES];

#[inline(always)]
fn each(mut values: Real, change: impl Fn(usize, f64) -> f64) -> Real {
    for (lane, value) in values.iter_mut().enumerate() {
        *value = change(lane, *value);
    }
    values
}
