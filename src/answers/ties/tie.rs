//! Where a feeder could be closed into a loop, and the steady current that would then flow.
//!
//! ```text
//! I = (Z_feeder + Z_tie)⁻¹ (U_first - U_second)
//! ```
//!
//! `Z_feeder` is the network's between the two ends. The voltages are those that the loads give once `I` flows, so
//! this is repeated until it settles.

use crate::answers::Figure;
use crate::answers::moment::{DEFAULT_AMPS, Moment};
use crate::base::error::{Diagnostic, Error, Result, did_you_mean};
use crate::base::linalg::{C, J, ONE, Square, ZERO, abs};
use crate::grid::circuit::{BranchModel, Port};
use crate::grid::flow::State;
use crate::with_feeder::placement::NEUTRAL_SHARE;
use crate::with_feeder::wls::WhatIf;

/// Each round gains a digit or more, unless the tie all but shorts the feeder.
const MOST_ROUNDS: usize = 30;

/// The change in a round, as a share of the current, at which it has settled.
const TOLERANCE: f64 = 1e-4;

/// Ends whose voltages differ by more than this factor are of different levels.
const MOST_RATIO: f64 = 1.3;

#[derive(Clone)]
pub(super) struct Tie {
    pub name: String,
    /// Each open conductor's number from 0, and its nodes at the first end and the second.
    pub conductors: Vec<(usize, Port)>,
    /// Among those conductors.
    ohms: Square,
    /// None for one that the script lacks.
    pub rated_amps: Option<f64>,
}

impl Tie {
    /// From the nodes of some of a line's conductors. None unless both ends of one are live.
    fn of_line(
        state: &State,
        name: &str,
        model: &BranchModel,
        ends: impl Iterator<Item = (usize, Port)>,
        amps: Option<f64>,
    ) -> Option<Self> {
        let BranchModel::Line { series, .. } = model else { return None };
        let is_live =
            |port: Port| port.ends().count() == 2 && port.ends().all(|(node, _)| state.network.live[node]);
        let (conductors, whole) =
            (Vec::from_iter(ends.filter(|&(_, port)| is_live(port))), series.inverse()?);

        let ohms = Square::from_fn(conductors.len(), |i, k| whole[(conductors[i].0, conductors[k].0)]);
        (!conductors.is_empty()).then(|| Self {
            name: name.into(),
            conductors,
            ohms,
            rated_amps: amps.or(Some(DEFAULT_AMPS)),
        })
    }

    /// The lines that are open or disabled between two live buses.
    pub fn in_script(state: &State) -> Vec<Self> {
        let (circuit, topology) = (state.circuit(), state.topology());
        let open = circuit.line_records.iter().filter_map(|record| {
            let line = state.network.branch(record.branch);
            let (first, second) = (line.connection.terminal(0), line.connection.terminal(1));
            let is_open = |k: &usize| line.position.open.iter().any(|open| open % first.len() == *k);
            let ends =
                (0..first.len()).filter(is_open).map(|k| (k, Port { plus: first[k], minus: second[k] }));
            Self::of_line(state, &circuit.branches[record.branch].name, line.model, ends, record.normal_amps)
        });

        let disabled = circuit.disabled_lines.iter().filter_map(|line| {
            let node = |end: usize, k: usize| {
                topology.find_node(*topology.bus_index.get(&line.ends[end].0)?, line.ends[end].1[k])
            };
            let ends = (0..line.ends[0].1.len())
                .filter_map(|k| Some((k, Port { plus: node(0, k)?, minus: node(1, k)? })));
            Self::of_line(state, &line.name, &line.model, ends, line.normal_amps)
        });
        open.chain(disabled).collect()
    }

    /// One of no impedance between the phases that two buses share, or between the nodes that are written.
    pub fn between(state: &State, names: &[String; 2]) -> Result<Self> {
        let topology = state.topology();
        let nodes_of = |name: &String| -> Result<(Vec<usize>, bool)> {
            let lower = name.trim().to_lowercase();
            let (bus, numbers) = lower.split_once('.').unwrap_or((&lower, ""));
            let unknown = || {
                let help = did_you_mean(bus, topology.buses.iter().map(|bus| bus.name.as_str()));
                Error::from(Diagnostic::error(format!("the feeder has no bus or node `{name}`")).help(help))
            };
            let bus = *topology.bus_index.get(bus).ok_or_else(unknown)?;
            if numbers.is_empty() {
                let mut all = topology.buses[bus].nodes.to_vec();
                let highest = all.iter().map(|&node| abs(state.voltages[node])).fold(0.0, f64::max);
                all.retain(|&node| abs(state.voltages[node]) > NEUTRAL_SHARE * highest);
                all.sort_by_key(|&node| topology.nodes[node].number);
                return Ok((all, false));
            }
            let node =
                |number: &str| topology.find_node(bus, number.parse().ok().filter(|&number| number > 0)?);
            Ok((numbers.split('.').map(node).collect::<Option<_>>().ok_or_else(unknown)?, true))
        };
        let ((first, first_is_written), (second, second_is_written)) =
            (nodes_of(&names[0])?, nodes_of(&names[1])?);

        let number = |node: usize| topology.nodes[node].number;
        let mut ports = Vec::from_iter(first.iter().enumerate().filter_map(|(k, &plus)| {
            let alike = second.iter().find(|&&minus| number(minus) == number(plus));
            let minus = *if first_is_written && second_is_written { second.get(k) } else { alike }?;
            Some(Port { plus, minus })
        }));
        ports.retain(|port| port.plus != port.minus && port.ends().all(|(node, _)| state.network.live[node]));

        let [a, b] = names;
        let ratio = |port: &Port| abs(state.voltages[port.plus] / state.voltages[port.minus]).ln().abs();
        if ports.is_empty() {
            return Err(Error::input(format!(
                "`{a}` and `{b}` are not two ends that share a live phase; name the nodes to join, as `a.1 b.2`"
            )));
        } else if ports.iter().any(|port| ratio(port) > MOST_RATIO.ln()) {
            return Err(Error::input(format!(
                "`{a}` and `{b}` are at different voltage levels, so no switch can join them"
            )));
        }
        let (name, ohms) = (format!("{a} to {b}"), Square::zeros(ports.len()));
        Ok(Self { name, conductors: ports.into_iter().enumerate().collect(), ohms, rated_amps: None })
    }

    /// What closing it alone would do; none while it is closed already, or while an end is cut off.
    pub fn closed(&self, moment: &Moment<'_>, what_if: &WhatIf<'_>) -> Option<Closed> {
        let mut ends = self.conductors.iter().flat_map(|(_, port)| port.ends());
        if moment.is_switched(&self.name) || ends.any(|(node, _)| moment.voltage(node).is_nan()) {
            return None;
        }
        let ports = Vec::from_iter(
            self.conductors.iter().map(|&(_, port)| moment.solver.problem().reduced.port(port)),
        );
        let per_ampere = Vec::from_iter(ports.iter().map(|&port| what_if.change([(port, ONE)], None)));
        let siemens =
            Square::from_fn(ports.len(), |i, k| self.ohms[(i, k)] - ports[i].across(&per_ampere[k]))
                .inverse()?;

        let with_loads = |of_loads: Vec<C>| {
            let across = Vec::from_iter(
                ports.iter().map(|port| port.across(what_if.voltages) + port.across(&of_loads)),
            );
            let (currents, mut change) = (siemens.times(&across), of_loads);
            for (column, current) in per_ampere.iter().zip(&currents) {
                change.iter_mut().zip(column).for_each(|(sum, own)| *sum += own * current);
            }
            (currents, change)
        };

        let with_currents_held = with_loads(vec![ZERO; what_if.voltages.len()]);
        let (mut currents, mut change) = with_currents_held.clone();
        for _ in 0..MOST_ROUNDS {
            let before = currents;
            (currents, change) = with_loads(what_if.change([], Some(&change)));
            let moved: f64 = currents.iter().zip(&before).map(|(now, before)| abs(now - before)).sum();
            if moved <= TOLERANCE * currents.iter().map(|&own| abs(own)).sum::<f64>() {
                return Some(Closed { siemens, currents, change, has_settled: true });
            }
        }
        Some(Closed {
            siemens,
            currents: with_currents_held.0,
            change: with_currents_held.1,
            has_settled: false,
        })
    }

    /// The volts and the degrees across each conductor, and its amps once it is `closed`.
    pub fn figures(&self, moment: &Moment<'_>, closed: Option<&Closed>) -> Vec<[Figure; 3]> {
        let of_conductor = |(i, &(_, Port { plus, minus })): (usize, &(usize, Port))| {
            let (first, second, radians) =
                (moment.voltage(plus), moment.voltage(minus), moment.unexplained.radians);
            let volts = moment.magnitude([(plus, ONE), (minus, -ONE)], abs(first));

            // dθ = Im(dU / U)
            let errors = moment.errors_of([(plus, first.inv()), (minus, -second.inv())]);
            let angle =
                Figure { value: (first / second).arg(), sigma: errors.sigma_of_real(J) }.widened(radians);

            let amps = closed.map_or(Figure::NONE, |Closed { siemens, currents, .. }| {
                let ends = self.conductors.iter().enumerate().flat_map(|(k, (_, port))| {
                    port.ends().map(move |(node, sign)| (node, siemens[(i, k)] * sign))
                });
                let sigma = moment.errors_of(ends).sigma_of_size(currents[i]);
                Figure { value: abs(currents[i]), sigma }.widened(radians * abs(first * siemens[(i, i)]))
            });
            [volts, angle.times(1.0_f64.to_degrees()), amps]
        };
        self.conductors.iter().enumerate().map(of_conductor).collect()
    }
}

pub(super) struct Closed {
    /// `(Z_feeder + Z_tie)⁻¹`
    siemens: Square,
    /// From the first end to the second.
    currents: Vec<C>,
    /// Of the reduced network's voltages.
    pub change: Vec<C>,
    /// Otherwise no power flow carries the loads, and their currents are held instead.
    pub has_settled: bool,
}
