//! Line codes, lines, transformers and shunts that have other values than recorded.
//!
//! The [search](crate::with_feeder::calibration::search) fits them between any two revisions, and tests them on held-out steps.

use super::{Kind as KindOfFault, confidence};
use crate::base::error::{Remedy, Result};
use crate::base::linalg::{C, rms};
use crate::base::text::short;
use crate::exports::Cause;
use crate::grid::flow::State;
use crate::readings::faults::spans::spread_over;
use crate::readings::faults::{ModelFault, ModelFinding, Wording};
use crate::with_feeder::calibration::model::Model;
use crate::with_feeder::calibration::search::{Aim, Search};
use crate::with_feeder::calibration::sections::{Section, line_impedance};
use crate::with_feeder::calibration::shunts::Owner;
use crate::with_feeder::calibration::tree::bus_at;
use crate::with_feeder::calibration::unknowns::{Kind, Unknown};

/// The least logarithm of a factor that is worth a finding. Temperature alone moves a resistance by as much.
const LEAST_IMPEDANCE: f64 = 0.1;

/// The steps that show a line code which is off by a factor of two.
pub(super) const GLANCE: usize = 96;

const IMPEDANCE: Wording = Wording {
    kind: ModelFault::Impedance,
    cause: Cause::Misfit,
    warning: "impedances that differ from the records; the results already use those that were found",
    help: "correct the records",
    remedy: Some(Remedy::Calibrate),
};

const CAPACITANCE: Wording = Wording {
    kind: ModelFault::Capacitance,
    cause: Cause::Misfit,
    warning: "steady kvar that differs from the records; the results already use what was found",
    help: "check the capacitor banks, and which lines are cables",
    remedy: Some(Remedy::Calibrate),
};

pub(super) struct Impedances;

impl KindOfFault for Impedances {
    /// If a line code is grossly wrong, as in another unit, the phases start again from the record.
    fn start(&self, search: &mut Search<'_>) -> Result<()> {
        let glance = spread_over(&search.steps.sample, GLANCE);
        search.inputs.options.progress.report("calibrating: line codes");
        search.meters.start_power_noise(1.0);
        search.settle_meters(&glance)?;
        search.fit(&glance, Aim::GrossErrors)?;

        let is_gross = search.unknowns.start_again();
        super::phases::sweep_after_line_codes(search, is_gross)
    }

    fn settle(&self, search: &mut Search<'_>) {
        search.unknowns.decide_shunts(&search.draws);
        search.unknowns.decide_construction();
    }

    fn findings(&self, search: &Search<'_>, model: &Model) -> Vec<ModelFinding> {
        let banks = search.unknowns.of_shunts().filter_map(|unknown| bank(search, unknown));
        let mut findings = Vec::from_iter(banks.chain(charging(search)).chain(impedances(search, model)));

        let behind = |bus: usize| search.layout.tree.meters_behind(bus).iter().map(|own| own.0);
        let fits_everywhere = search.misfit.is_empty() && search.steady_misfit.is_empty();
        findings.retain(|finding| finding.bus.map_or(fits_everywhere, |bus| search.fits_at(behind(bus))));
        findings
    }
}

fn is_wrong_impedance(unknown: &Unknown) -> Option<f64> {
    confidence(unknown.value, unknown.posterior_variance, LEAST_IMPEDANCE)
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
    let of_resistance = confidence(in_resistance, resistance.posterior_variance, LEAST_IMPEDANCE);
    let spacings = Vec::from_iter(
        search
            .unknowns
            .all
            .iter()
            .filter(|own| own.kind == Kind::CodeSpacing && own.owner == resistance.owner),
    );
    let of_spacing = spacings.iter().filter_map(|own| is_wrong_impedance(own)).reduce(f64::max);
    let confidence =
        [of_resistance, is_wrong_impedance(reactance), of_spacing].into_iter().flatten().reduce(f64::max)?;
    let name = section.code.as_deref().filter(|code| !code.is_empty())?;

    let branch = section.branches[0];
    let recorded = line_impedance(state, branch)?[(0, 0)] / state.circuit().line_record(branch)?.length;
    let found = C::new(recorded.re * in_resistance.exp(), recorded.im * reactance.value.exp());
    let mut values = [recorded, found].map(|z| format!("{} per unit of length", ohms(z)));
    if of_spacing.is_some() {
        let factors =
            Vec::from_iter(spacings.iter().map(|own| format!("{:.2}", (own.value + reactance.value).exp())));
        values[1] += &format!(", and another spacing: mutual X times {}", factors.join(", "));
    }
    let harm = in_resistance.hypot(reactance.value) * search.inputs.meters().len() as f64;
    Some(ModelFinding { harm, ..ModelFinding::new(&IMPEDANCE, name, values, confidence) })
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
            confidence(changes[change], sigma * sigma, LEAST_IMPEDANCE)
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
        findings.push(ModelFinding::new(&IMPEDANCE, name, values, confidence).at(section.bus, harm));
    }
    findings.retain(|finding| !crate::with_feeder::calibration::is_added_service(&finding.element));
    findings
}

fn bank(search: &Search<'_>, unknown: &Unknown) -> Option<ModelFinding> {
    let (state, shunt) = (search.inputs.state, &search.layout.shunts[unknown.owner]);
    let Owner::Bank(branch) = shunt.owner else { return None };
    let confidence = confidence(unknown.value, unknown.posterior_variance, 0.0)?;

    let (name, values) =
        (&state.circuit().branches[branch].name, [kvar(shunt.kvar), "out of service".into()]);
    let finding = ModelFinding::new(&CAPACITANCE, name, values, confidence);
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
    let finding = ModelFinding::new(&CAPACITANCE, "line charging", values, confidence);
    Some(ModelFinding { harm: change.abs(), ..finding })
}

fn kvar(value: f64) -> String {
    format!("{} kvar", short(value))
}
