//! What calibration has evidence for, beside what the record says.

use std::fmt;

use serde::Serialize;

use super::model::Model;
use super::parts::tapped_winding;
use super::phases::{Mover, meters_of, turned};
use super::search::Search;
use super::sections::{Section, line_impedance};
use super::shunts::Owner;
use super::tree::bus_at;
use super::unknowns::{Kind, Unknown};
use crate::flow::State;
use crate::linalg::{C, median, rms};
use crate::meters::Cause;
use crate::report::page::short;

/// What is worth a finding.
struct Settings {
    /// Standard deviations from the record. Among thousands of unknowns, chance then makes none.
    significance: f64,
    /// The least logarithm of a factor on an impedance. Temperature alone moves a resistance by as much.
    least_impedance: f64,
    /// The same on a meter's powers and on its voltages: beyond every accuracy class.
    least_power: f64,
    least_voltage: f64,
    /// That on voltages where some load has no meter, and so an unknown phase, which moves a mean by as much.
    least_voltage_partly_metered: f64,
    /// A meter is noisy from this many times both its stated noise and that of the others.
    least_noise: f64,
}

const SETTINGS: Settings = Settings {
    significance: 4.5,
    least_impedance: 0.1,
    least_power: 0.04,
    least_voltage: 0.005,
    least_voltage_partly_metered: 0.01,
    least_noise: 2.0,
};

/// What a [`ModelFinding`] is about. They are listed in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ModelFault {
    /// A lateral, a service transformer or a customer is on another phase.
    Phase,
    /// Two explanations fit alike. The record is kept, and sigma carries the doubt.
    Unsure,
    /// A transformer is on another tap.
    Tap,
    /// A meter is off by a factor, or is noisy.
    Meter,
    /// A capacitor bank is out of service, or the lines have another charging.
    Capacitance,
    /// A line code, a line or a transformer has another impedance.
    Impedance,
}

impl fmt::Display for ModelFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Phase => "phase",
            Self::Unsure => "unsure",
            Self::Tap => "tap",
            Self::Meter => "meter",
            Self::Capacitance => "capacitance",
            Self::Impedance => "impedance",
        })
    }
}

/// One way in which the readings contradict the records.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ModelFinding {
    /// What it is about.
    pub kind: ModelFault,
    /// `class.name` in lower case, or a meter's name.
    pub element: String,
    /// What the records say.
    pub recorded: String,
    /// What the readings say.
    pub found: String,
    /// The chance that the record is wrong in this way, from 0 to 1.
    pub confidence: f64,
    #[serde(skip)]
    pub(crate) cause: Cause,
    /// The meters whose angles it bears on, unless those are only some among many.
    #[serde(skip)]
    pub(crate) meters: Vec<String>,
    /// Where it is.
    #[serde(skip)]
    pub(crate) bus: Option<usize>,
    /// Its rank within its kind: the size of the error times the meters behind it.
    #[serde(skip)]
    harm: f64,
}

impl ModelFinding {
    pub(super) fn new(
        kind: ModelFault,
        cause: Cause,
        element: &str,
        [recorded, found]: [String; 2],
        confidence: f64,
    ) -> Self {
        Self {
            kind,
            element: element.into(),
            recorded,
            found,
            confidence,
            cause,
            meters: Vec::new(),
            bus: None,
            harm: 0.0,
        }
    }

    fn at(self, bus: usize, harm: f64) -> Self {
        Self { bus: Some(bus), harm, ..self }
    }
}

/// The chance that an estimate is off in its direction by at least half of `least`; none unless it is significant.
/// The logistic curve is within 0.01 of the normal one, and its tails are heavier.
fn confidence(value: f64, variance: f64, least: f64) -> Option<f64> {
    let (size, sigma) = (value.abs(), variance.sqrt());
    let is_significant = size > least && size > SETTINGS.significance * sigma;
    is_significant.then(|| 1.0 / (1.0 + (-1.7 * (size - least / 2.0) / sigma).exp()))
}

fn is_wrong_impedance(unknown: &Unknown) -> Option<f64> {
    confidence(unknown.value, unknown.posterior_variance, SETTINGS.least_impedance)
}

fn phase(search: &Search<'_>, mover: &Mover) -> Option<ModelFinding> {
    let (state, meters) = (search.inputs.state, meters_of(mover, &search.layout.tree));
    let numbers = |turn: usize| {
        let number = |&node: &usize| state.topology().nodes[turned(state, node, turn)].number.to_string();
        mover.nodes.iter().map(number).collect::<Vec<_>>().join(".")
    };
    let element = match mover.lateral() {
        Some(section) => state.circuit().branches[section.branches[0]].name.as_str(),
        None => &search.inputs.meters()[meters[0]].name,
    };

    let (kind, found, confidence) = match mover.rivals()[..] {
        [] if mover.turn == 0 => return None,
        [] => (ModelFault::Phase, format!("phase {}", numbers(mover.turn)), mover.chances[mover.turn]),
        ref rivals => {
            let turns = [mover.turn].into_iter().chain(rivals.iter().copied());
            (
                ModelFault::Unsure,
                format!("phase {}", turns.map(numbers).collect::<Vec<_>>().join(" or ")),
                1.0 - mover.chances[0],
            )
        }
    };
    let finding = ModelFinding::new(
        kind,
        Cause::WrongPhase,
        element,
        [format!("phase {}", numbers(0)), found],
        confidence,
    );
    let names = meters.iter().map(|&meter| search.inputs.meters()[meter].name.clone()).collect();
    Some(ModelFinding {
        meters: names,
        ..finding.at(mover.lateral().map_or(mover.bus, |own| own.bus), meters.len() as f64)
    })
}

fn tap(search: &Search<'_>, model: &Model, unknown: &Unknown) -> Option<ModelFinding> {
    let (state, section) = (search.inputs.state, &search.layout.sections[unknown.owner]);
    let (branch, behind) = (section.branches[0], search.layout.tree.meters_behind(section.bus).len() as f64);
    let (name, winding) =
        (&state.circuit().branches[branch].name, tapped_winding(state, &search.base, branch)?);

    let evidence = search.taps.get(&unknown.owner)?;
    let of = |state: &State| {
        format!("tap {:.4} on winding {}", state.network.branch(branch).position.taps[winding], winding + 1)
    };
    let (kind, found) = if evidence.is_certain() {
        (ModelFault::Tap, of(&model.state))
    } else {
        (
            ModelFault::Unsure,
            format!("a tap or a meter's error: the voltage behind it is {:+.1} % off", 100.0 * evidence.rise),
        )
    };
    let finding = ModelFinding::new(kind, Cause::Tap, name, [of(state), found], evidence.chance);
    Some(finding.at(section.bus, behind * evidence.rise.abs()))
}

fn ohms(z: C) -> String {
    let digits = |x: f64| (2.0 - x.abs().log10().floor()).clamp(0.0, 12.0) as usize;
    format!("{:.*} + j{:.*} ohm", digits(z.re), z.re, digits(z.im), z.im)
}

/// The ohms of a line's first conductor, or a transformer's percent between its first two windings.
fn impedance(state: &State, section: &Section) -> String {
    match state.circuit().branches[section.branches[0]].transformer().map(|own| &own.nameplate) {
        Some(own) => format!(
            "{:.2} + j{:.2} %",
            100.0 * (own.resistances[0] + own.resistances[1]),
            100.0 * own.reactances[0]
        ),
        None => ohms(
            section.branches.iter().filter_map(|&own| line_impedance(state, own)).map(|z| z[(0, 0)]).sum(),
        ),
    }
}

fn code(search: &Search<'_>, [resistance, reactance]: [&Unknown; 2]) -> Option<ModelFinding> {
    let (state, section) = (search.inputs.state, &search.layout.sections[resistance.owner]);
    let wire =
        search.unknowns.all.iter().find(|own| own.kind == Kind::CodeWire && own.owner == resistance.owner);
    let in_resistance = resistance.value + wire.map_or(0.0, |wire| wire.value);
    let of_resistance = confidence(in_resistance, resistance.posterior_variance, SETTINGS.least_impedance);
    let confidence = of_resistance.into_iter().chain(is_wrong_impedance(reactance)).reduce(f64::max)?;
    let name = section.code.as_deref().filter(|code| !code.is_empty())?;

    let branch = section.branches[0];
    let recorded = line_impedance(state, branch)?[(0, 0)] / state.circuit().line_record(branch)?.length;
    let found = C::new(recorded.re * in_resistance.exp(), recorded.im * reactance.value.exp());
    let values = [recorded, found].map(|z| format!("{} per unit of length", ohms(z)));
    let harm = in_resistance.hypot(reactance.value) * search.inputs.meters().len() as f64;
    Some(ModelFinding {
        harm,
        ..ModelFinding::new(ModelFault::Impedance, Cause::Misfit, name, values, confidence)
    })
}

/// Line codes first. A line of such a code is named only for what it has beyond that.
fn impedances(search: &Search<'_>, model: &Model) -> Vec<ModelFinding> {
    let (unknowns, sections) = (&search.unknowns, &search.layout.sections);
    let of_kind = |kind: Kind| unknowns.all.iter().filter(move |unknown| unknown.kind == kind);
    let codes = of_kind(Kind::CodeResistance).zip(of_kind(Kind::CodeReactance));
    let mut findings: Vec<ModelFinding> = codes.filter_map(|(r, x)| code(search, [r, x])).collect();

    let mut beyond_code = vec![None; sections.len()];
    for unknown in of_kind(Kind::Length).chain(of_kind(Kind::Conductor)) {
        beyond_code[unknown.owner] = is_wrong_impedance(unknown).or(beyond_code[unknown.owner]);
    }

    let (changes, named_codes) = (unknowns.changes(), findings.len());
    for ((section, &first), beyond_code) in sections.iter().zip(&unknowns.first_changes).zip(beyond_code) {
        let in_all = |change: usize| {
            let sigma = rms(search.draws.iter().map(|draw| draw.changes[change]));
            confidence(changes[change], sigma * sigma, SETTINGS.least_impedance)
        };
        let has_named_code =
            findings[..named_codes].iter().any(|code| Some(&code.element[..]) == section.code.as_deref());
        let Some(confidence) =
            (if has_named_code { beyond_code } else { in_all(first).or(in_all(first + 1)) })
        else {
            continue;
        };

        let name = &search.inputs.state.circuit().branches[section.branches[0]].name;
        let mut values = [search.inputs.state, &model.state].map(|state| impedance(state, section));
        if let [_, .., last] = section.branches[..] {
            values[0] += &format!(" up to {}", search.inputs.state.circuit().branches[last].name);
        }
        let harm = changes[first].hypot(changes[first + 1])
            * search.layout.tree.meters_behind(section.bus).len() as f64;
        findings.push(
            ModelFinding::new(ModelFault::Impedance, Cause::Misfit, name, values, confidence)
                .at(section.bus, harm),
        );
    }
    findings
}

fn bank(search: &Search<'_>, unknown: &Unknown) -> Option<ModelFinding> {
    let (state, shunt) = (search.inputs.state, &search.layout.shunts[unknown.owner]);
    let Owner::Bank(branch) = shunt.owner else { return None };
    let confidence = confidence(unknown.value, unknown.posterior_variance, 0.0)?;

    let (name, values) =
        (&state.circuit().branches[branch].name, [kvar(shunt.kvar), "out of service".into()]);
    let finding = ModelFinding::new(ModelFault::Capacitance, Cause::Misfit, name, values, confidence);
    Some(finding.at(bus_at(state, branch, 0)?, unknown.value.abs()))
}

/// All zones as one.
fn charging(search: &Search<'_>) -> Option<ModelFinding> {
    let (change, sigma) = search.unknowns.charging(&search.draws);
    let confidence = confidence(change, sigma * sigma, 0.0)?;

    let shunts = &search.layout.shunts;
    let recorded: f64 = shunts.iter().filter(|own| own.owner == Owner::Charging).map(|zone| zone.kvar).sum();
    let changed =
        search.unknowns.changed_shunts().filter(|&(index, _)| shunts[index].owner == Owner::Charging);
    let gained: f64 =
        changed.map(|(index, change)| shunts[index].kvar * (shunts[index].factor(change) - 1.0)).sum();

    let values = [recorded, recorded + gained].map(kvar);
    let finding =
        ModelFinding::new(ModelFault::Capacitance, Cause::Misfit, "line charging", values, confidence);
    Some(ModelFinding { harm: change.abs(), ..finding })
}

fn kvar(value: f64) -> String {
    format!("{} kvar", short(value))
}

fn meters(search: &Search<'_>) -> Vec<ModelFinding> {
    let (voltmeters, tree) = (&search.meters, &search.layout.tree);
    let mut power_gains = vec![None; voltmeters.trims.len()];
    for unknown in search.unknowns.all.iter().filter(|unknown| unknown.kind == Kind::PowerGain) {
        power_gains[unknown.owner] = Some(unknown);
    }
    let doubtful = search.taps.iter().filter(|(_, evidence)| !evidence.is_certain());
    let behind_doubtful_tap: Vec<_> =
        doubtful.flat_map(|(&own, _)| tree.meters_behind(search.layout.sections[own].bus)).collect();
    let usual_noise =
        median(tree.meters().iter().map(|&(meter, _)| voltmeters.trims[meter].voltage_noise)).max(1.0);

    let all_metered = search.base.placements.unmetered.is_empty();
    let least_voltage =
        if all_metered { SETTINGS.least_voltage } else { SETTINGS.least_voltage_partly_metered };

    let mut findings = Vec::new();
    for placed @ &(meter, bus) in tree.meters() {
        let own = &search.inputs.meters()[meter];
        let mut add = |cause, values, confidence, harm| {
            let finding = ModelFinding::new(ModelFault::Meter, cause, &own.name, values, confidence);
            findings.push(ModelFinding { meters: vec![own.name.clone()], ..finding.at(bus, harm) });
        };

        if let Some(gain) = power_gains[meter]
            && let Some(confidence) = confidence(gain.value, gain.posterior_variance, SETTINGS.least_power)
        {
            add(
                Cause::Multiplier,
                ["power as read".into(), format!("power times {:.3}", gain.value.exp())],
                confidence,
                gain.value.abs(),
            );
        }

        let error = voltmeters.error(meter);
        if let Some(confidence) = confidence(error, voltmeters.spread(meter).powi(2), least_voltage)
            && !behind_doubtful_tap.contains(&placed)
        {
            let found = format!("voltage times {:.4}", voltmeters.trims[meter].voltage);
            add(Cause::Multiplier, ["voltage as read".into(), found], confidence, error.abs());
        }

        // A spread from n steps has a relative variance of 1 / 2n.
        let (times, variance) =
            (voltmeters.trims[meter].voltage_noise, 0.5 / search.inputs.readings.steps() as f64);
        if let Some(confidence) =
            confidence((times / usual_noise).ln().max(0.0), variance, SETTINGS.least_noise.ln())
        {
            let stated = search
                .inputs
                .options
                .voltage_noise_of(own, search.base.placements.meters[meter].on_source_bus);
            add(
                Cause::Misfit,
                [1.0, times].map(|times| format!("voltage noise {:.2} %", 100.0 * stated * times)),
                confidence,
                stated * times,
            );
        }
    }
    findings
}

/// All findings, the most harmful first.
pub(super) fn list(search: &Search<'_>, model: &Model) -> Vec<ModelFinding> {
    let taps = search.unknowns.all.iter().filter(|unknown| unknown.kind == Kind::Tap);
    let mut findings: Vec<ModelFinding> =
        search.movers.iter().filter_map(|mover| phase(search, mover)).collect();
    findings.extend(taps.filter_map(|unknown| tap(search, model, unknown)));
    findings.extend(meters(search));
    findings.extend(search.unknowns.of_shunts().filter_map(|unknown| bank(search, unknown)));
    findings.extend(charging(search));
    findings.extend(impedances(search, model));

    findings.sort_by(|a, b| a.kind.cmp(&b.kind).then(b.harm.total_cmp(&a.harm)));
    findings
}
