//! Customers who are on another service transformer than recorded.
//!
//! A customer's voltage falls when the others on its transformer draw power, and theirs fall when it does. That gives
//! the [`grouping`], and an [`exchange`] asks which transformer each group is on.

mod exchange;
mod grouping;
mod services;
mod signals;
mod spans;

use std::fmt::Write;

use grouping::{Grouping, Move, Rival};
use rayon::prelude::*;
pub(crate) use services::PRIMARY_VOLTS;
use services::Services;

use super::model::solve;
use super::script::{quoted, terminal};
use super::services::{Extended, add_span, is_added};
use crate::base::error::{Remedy, Result};
use crate::exports::Cause;
use crate::readings::faults::gate::chance;
use crate::readings::faults::{ModelFault, ModelFinding, Wording};
use crate::with_feeder::placement::Placements;
use crate::with_feeder::wls::Inputs;

const CONNECTION: Wording = Wording {
    kind: ModelFault::Connection,
    cause: Cause::Connection,
    warning: "customers who are on another transformer than recorded; the angles are those of the right one",
    help: "correct the records",
    remedy: Some(Remedy::Calibrate),
};

const SHARED: Wording = Wording {
    kind: ModelFault::Unsure,
    cause: Cause::Connection,
    warning: "customers who share transformers otherwise than recorded; the readings do not say whose record is wrong",
    help: "look at both transformers",
    remedy: Some(Remedy::Calibrate),
};

const ELSEWHERE: Wording = Wording {
    kind: ModelFault::Unsure,
    cause: Cause::Connection,
    warning: "customers who are not on their recorded transformer; the angles are those of the nearest one on their phase \
              that has no other meter",
    help: "look for the transformer that feeds them",
    remedy: Some(Remedy::Calibrate),
};

impl Grouping<'_> {
    /// Those of each transformer that the records lack, unless it has them already. Each comes as its customers'
    /// lines, and its drop for each kW.
    fn shared_spans(&self) -> Vec<(Vec<usize>, f64)> {
        let (services, circuit) = (self.services, self.inputs.state.circuit());
        let of_transformer = |(transformer, group): (usize, &Vec<usize>)| {
            let bare_drop = |&customer: &usize| {
                let own = &services.customers[customer];
                let (line, _) = own.line.filter(|&(line, _)| is_added(&circuit.branches[line].name))?;
                let start = circuit.topology.nodes[circuit.branches[line].connection.nodes[0]].bus;
                let has_one_leg = circuit.branches[line].connection.phases == 1;
                (has_one_leg && start == services.transformers[own.recorded].bus).then_some(line)
            };
            let lines = group
                .iter()
                .map(bare_drop)
                .collect::<Option<Vec<usize>>>()
                .filter(|lines| lines.len() > 2)?;
            let spans = spans::find(&self.signals.moments(transformer, group)).into_iter();
            Some(Vec::from_iter(
                spans.map(|own| (own.customers.iter().map(|&k| lines[k]).collect(), own.drop)),
            ))
        };
        self.groups.par_iter().enumerate().filter_map(of_transformer).flatten().collect()
    }
}

/// The feeder with each customer on its real transformer and span, and the findings; none if nothing changes.
pub(super) fn correct(
    inputs: Inputs<'_>,
    placements: &Placements,
) -> Result<Option<(Extended, Vec<ModelFinding>)>> {
    let (state, services) = (inputs.state, &Services::new(inputs, placements));
    let has_enough_steps = inputs.readings.steps() >= super::LEAST_STEPS;
    let Some(mut grouping) = has_enough_steps.then(|| Grouping::as_recorded(inputs, services)).flatten()
    else {
        return Ok(None);
    };
    grouping.settle();
    grouping.try_exchanges();
    let spans = grouping.shared_spans();

    // A transformer that the records lack is known by its place on the primary.
    let name_of = |transformer: usize| {
        let own = &services.transformers[transformer];
        let name = &state.circuit().branches[own.branch].name;
        if is_added(name) { state.topology().port_name(own.primary) } else { name.to_string() }
    };
    let id_of = |customer: usize| inputs.meters()[services.customers[customer].meters.start].id.clone();

    let (mut circuit, mut edits, mut findings) =
        (state.frozen(), String::from("\n! Customers' transformers\n"), Vec::new());
    for Move { customer, to, weight, rival } in grouping.moves {
        let own = &services.customers[customer];
        let Some(((line, near), nodes)) = own.line.zip(services.nodes_at(customer, to)) else { continue };
        let branch = &mut circuit.branches[line];
        branch.connection.nodes[near * nodes.len()..][..nodes.len()].copy_from_slice(&nodes);
        let bus = terminal(state.topology(), nodes.iter().copied());
        _ = writeln!(edits, "edit {} bus{}={bus}", quoted(&branch.name), near + 1);

        let (wording, found) = match rival {
            None => (&CONNECTION, name_of(to)),
            Some(Rival::Transformer) => (&ELSEWHERE, format!("{}, or another on its phase", name_of(to))),
            Some(Rival::Customer { customer: rival, to: its }) => {
                (&SHARED, format!("{}, or else {} is on {}", name_of(to), id_of(rival), name_of(its)))
            }
        };
        let finding = ModelFinding::new(
            wording,
            &id_of(customer),
            [name_of(own.recorded), found],
            chance(weight.log_odds),
        );
        findings
            .push(finding.of_meters(vec![id_of(customer)]).at(services.transformers[to].bus, weight.gain));
    }
    if findings.is_empty() && spans.is_empty() {
        return Ok(None);
    }

    for (lines, drop) in spans {
        edits += &add_span(&mut circuit, &lines, drop);
    }
    Ok(Some((Extended { state: solve(state, circuit)?, edits }, findings)))
}
