//! The figures of one time step: the flows in the chosen branches, the balance of power, and the voltages.

use super::FlowOptions;
use crate::answers::Figure;
use crate::answers::moment::{Carrier, Grid, Moment};
use crate::answers::totals::Sum;
use crate::base::error::{Diagnostic, Result, did_you_mean};
use crate::base::linalg::{C, J, ONE, abs, at_degrees, vectorized};
use crate::grid::flow::State;
use crate::with_feeder::placement::NEUTRAL_SHARE;
use crate::with_feeder::wls::MeasurementKind;

/// Three nodes are three phases if one sequence is under this share of the other. Two halves and a neutral are not.
const MOST_UNBALANCE: f64 = 0.3;

/// A bus with three phases.
pub(super) struct ThreePhases {
    pub bus: usize,
    /// In the order in which they peak.
    nodes: [usize; 3],
}

impl ThreePhases {
    /// The weights of the nodes in the positive sequence (`turn` 120 degrees) or the negative one (-120).
    fn sequence(&self, turn: f64) -> [(usize, C); 3] {
        [0, 1, 2].map(|k| (self.nodes[k], at_degrees(turn * k as f64) / 3.0))
    }

    fn new(state: &State, bus: usize) -> Option<Self> {
        let [a, b, c] = [1, 2, 3].map(|number| state.topology().find_node(bus, number));
        let is_balanced = |own: &Self| {
            let size = |turn| {
                abs(own.sequence(turn).iter().map(|&(node, weight)| weight * state.voltages[node]).sum())
            };
            size(-120.0) < MOST_UNBALANCE * size(120.0)
        };
        [[a?, b?, c?], [a?, c?, b?]].into_iter().map(|nodes| Self { bus, nodes }).find(is_balanced)
    }
}

pub(super) struct Question {
    /// Indices into the grid's carriers.
    pub chosen: Vec<usize>,
    /// The phase nodes that have a base, each with it.
    pub nodes: Vec<(usize, f64)>,
    pub buses: Vec<ThreePhases>,
    /// The number of the chosen branches' conductors.
    conductors: usize,
}

/// The figures of a time step, by what they are.
pub(super) struct Figures<'a> {
    /// Amps, kW and kvar of each conductor.
    pub conductors: &'a [[Figure; 3]],
    /// kW of each chosen branch, and of the whole feeder.
    pub losses: &'a [Figure],
    pub all_losses: Figure,
    pub unaccounted: Figure,
    pub per_unit: &'a [Figure],
    /// Per cent.
    pub unbalances: &'a [Figure],
}

fn chosen_carriers(state: &State, grid: &Grid, elements: &[String], nodes: &[usize]) -> Result<Vec<usize>> {
    let branch = |index: usize| &state.circuit().branches[grid.carriers[index].branch];
    let all = 0..grid.carriers.len();
    let mut chosen = Vec::new();
    for name in elements {
        let is_meant = |&index: &usize| {
            let own = branch(index).name.as_str();
            own.eq_ignore_ascii_case(name)
                || own.split_once('.').is_some_and(|(_, own)| own.eq_ignore_ascii_case(name))
        };
        let before = chosen.len();
        chosen.extend(all.clone().filter(is_meant));
        if chosen.len() == before {
            let help = did_you_mean(name, all.clone().map(|index| branch(index).name.as_str()));
            return Err(Diagnostic::error(format!("the feeder has no closed line or transformer `{name}`"))
                .help(help)
                .into());
        }
    }

    let is_at_nodes =
        |&index: &usize| branch(index).connection.nodes.iter().any(|node| nodes.binary_search(node).is_ok());
    chosen.extend(all.filter(|index| (elements.is_empty() && nodes.is_empty()) || is_at_nodes(index)));
    chosen.sort_unstable();
    chosen.dedup();
    Ok(chosen)
}

/// Amps, kW and kvar into one conductor, which carries this `current`.
#[inline(always)]
fn flow(moment: &Moment<'_>, carrier: &Carrier, conductor: usize, current: C) -> [Figure; 3] {
    let (errors, kilovolts) =
        (moment.current_errors(carrier, conductor), moment.voltage(moment.nodes(carrier)[conductor]) / 1e3);
    let (power, unexplained) = (kilovolts * current.conj(), moment.unexplained.share * abs(current));
    let of_power = |value: f64, part: C| {
        Figure { value, sigma: errors.sigma_of_real(kilovolts.conj() * part) }
            .widened(unexplained * abs(kilovolts))
    };
    let amps = Figure { value: abs(current), sigma: errors.sigma_of_size(current) }.widened(unexplained);
    [amps, of_power(power.re, ONE), of_power(power.im, J)]
}

/// The supply less the readings and the losses: what the unmetered loads draw, and what the metered ones seem to.
fn unaccounted(moment: &Moment<'_>) -> Figure {
    let (solver, solved, problem) = (moment.solver, moment.solved, moment.solver.problem());
    let (mut watts, mut noise) = (0.0, 0.0);
    for (group, pseudo) in problem.groups.iter().zip(&solved.snapshot.pseudo_measurements) {
        watts += solved.iterate.power_offsets[group.injections.clone()].iter().sum::<C>().re;
        match group.meter {
            Some(_) => noise += pseudo.spread().powi(2),
            None => watts += pseudo.mean.re,
        }
    }

    let Some(source) = moment.circuit().branches.iter().position(|branch| branch.is_source()) else {
        return Figure::NONE;
    };
    for (index, measurement) in problem.measurements.iter().enumerate() {
        let flow = solver.assumptions().placements.meters[measurement.meter].flow.as_ref();
        let is_kw = matches!(measurement.kind, MeasurementKind::Flow { along, .. } if along.im == 0.0);
        if is_kw && flow.is_some_and(|flow| flow.branch == source) && solved.snapshot.measurements[index].used
        {
            watts += solver.residual(index, solved);
            noise += solved.snapshot.measurements[index].variance;
        }
    }

    // The source's own currents are not at hand, but those of the branches that leave its bus are.
    let head = moment.circuit().head();
    let leaving = moment.grid.carriers.iter().flat_map(|carrier| {
        let at_head = moment.nodes(carrier).iter().enumerate().filter(|(_, node)| head.contains(node));
        at_head.map(|(conductor, &node)| {
            (moment.voltage(node).conj(), moment.current_errors(carrier, conductor))
        })
    });
    let leaving = Vec::from_iter(leaving);
    let supply =
        crate::with_feeder::wls::Errors::of_sum(leaving.iter().map(|(weight, errors)| (*weight, errors)));
    Figure { value: watts, sigma: supply.sigma_of_real(ONE).max(noise.sqrt()) }.times(1e-3)
}

impl Question {
    pub fn new(state: &State, grid: &Grid, options: &FlowOptions) -> Result<Self> {
        let (topology, named) = (state.topology(), state.topology().nodes_named(&options.nodes)?);
        let is_wanted = |node: &usize| named.is_empty() || named.binary_search(node).is_ok();
        let with_base = |node: usize| {
            let base = topology.bus_of(node).base()?;
            (abs(state.voltages[node]) > NEUTRAL_SHARE * base).then_some((node, base))
        };

        let chosen = chosen_carriers(state, grid, &options.elements, &named)?;
        let buses = (0..topology.buses.len()).filter(|&bus| topology.buses[bus].nodes.iter().any(is_wanted));
        Ok(Self {
            conductors: chosen.iter().map(|&index| grid.carriers[index].phases).sum(),
            chosen,
            nodes: (0..topology.nodes.len()).filter(is_wanted).filter_map(with_base).collect(),
            buses: buses.filter_map(|bus| ThreePhases::new(state, bus)).collect(),
        })
    }

    pub fn size(&self) -> usize {
        3 * self.conductors + self.chosen.len() + 2 + self.nodes.len() + self.buses.len()
    }

    pub fn ask(&self, moment: &Moment<'_>) -> Vec<Figure> {
        let (mut figures, mut losses, mut all_losses) =
            (Vec::with_capacity(self.size()), Vec::new(), Sum::default());
        vectorized(
            #[inline(always)]
            || {
                for (index, carrier) in moment.grid.carriers.iter().enumerate() {
                    let (nodes, first) = (moment.nodes(carrier), figures.len());
                    let currents = moment.currents(carrier, nodes.len(), &moment.voltages);
                    for conductor in 0..carrier.phases {
                        figures.extend(flow(moment, carrier, conductor, currents[conductor]));
                    }

                    // A loss goes with the square of the currents, so it has twice their relative error.
                    let into = nodes
                        .iter()
                        .zip(&currents)
                        .map(|(&node, current)| (moment.voltage(node) * current.conj()).re);
                    let (kw, amps) = (into.sum::<f64>() / 1e3, || figures[first..].iter().step_by(3));
                    let share = amps().map(|own| own.value * own.sigma).sum::<f64>()
                        / amps().map(|own| own.value.powi(2)).sum::<f64>();
                    let loss = Figure { value: kw, sigma: kw.abs() * (2.0 * share).min(1.0) };
                    all_losses.add(loss);

                    if self.chosen.get(losses.len()) == Some(&index) {
                        losses.push(loss)
                    } else {
                        figures.truncate(first)
                    }
                }
            },
        );
        figures.extend(losses);
        figures.extend([all_losses.0, unaccounted(moment)]);

        figures.extend(
            self.nodes.iter().map(|&(node, base)| moment.magnitude([(node, ONE)], base).times(base.recip())),
        );
        figures.extend(self.buses.iter().map(|bus| {
            let positive =
                abs(bus.sequence(120.0).iter().map(|&(node, weight)| weight * moment.voltage(node)).sum());
            moment.magnitude(bus.sequence(-120.0), positive).times(100.0 / positive)
        }));
        figures
    }

    pub fn read<'a>(&self, figures: &'a [Figure]) -> Figures<'a> {
        let (conductors, rest) = figures.split_at(3 * self.conductors);
        let (losses, rest) = rest.split_at(self.chosen.len());
        let (per_unit, unbalances) = rest[2..].split_at(self.nodes.len());
        Figures {
            conductors: conductors.as_chunks().0,
            losses,
            all_losses: rest[0],
            unaccounted: rest[1],
            per_unit,
            unbalances,
        }
    }
}
