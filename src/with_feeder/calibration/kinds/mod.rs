//! The kinds of fault that a [`Search`] looks for. Each is one file, and one entry of [`KINDS`].

mod controls;
mod impedances;
mod meters;
mod pairs;
mod phases;
mod power_factor;
mod sampling;
mod source;
mod swaps;
mod taps;

pub(super) use controls::StatedLog;
pub(super) use taps::TapEvidence;

use super::model::Model;
use super::search::Search;
use crate::base::error::Result;
use crate::readings::faults::ModelFinding;

/// Standard deviations from the record at which a fitted value is a finding. Among thousands, chance then makes none.
pub(super) const SIGNIFICANCE: f64 = 4.5;

pub(super) trait Kind: Sync {
    /// Has a first look, while everything finer is still wrong.
    fn start(&self, _search: &mut Search<'_>) -> Result<()> {
        Ok(())
    }

    /// Makes the corrections that pass the gate on the search's sample, or takes some back. Gives whether it did.
    fn revise(&self, _search: &mut Search<'_>) -> Result<bool> {
        Ok(false)
    }

    /// Has the last word, once the search knows what it cannot explain.
    fn settle(&self, _search: &mut Search<'_>) {}

    /// What it has found, given the corrected model.
    fn findings(&self, _search: &Search<'_>, _model: &Model) -> Vec<ModelFinding> {
        Vec::new()
    }
}

/// From coarse to fine. A wrong phase spoils every impedance near it, and a wrong impedance hardly hides a phase.
pub(super) const KINDS: [&dyn Kind; 9] = [
    &swaps::Swaps,
    &phases::Phases,
    &power_factor::PowerFactor,
    &controls::Controls,
    &sampling::SampledVolts,
    &source::UnbalancedSource,
    &taps::FixedTaps,
    &impedances::Impedances,
    &meters::Gains,
];

/// Those of all kinds, and what none explains.
pub(super) fn findings(search: &Search<'_>, model: &Model) -> Vec<ModelFinding> {
    let bus_of =
        |meter: usize| search.layout.tree.meters().iter().find(|own| own.0 == meter).map(|own| own.1);
    let explained = KINDS.iter().flat_map(|kind| kind.findings(search, model));
    let [of_steps, beside, mut steady] = [&search.misfit, &search.misfit_beside, &search.steady_misfit]
        .map(|own| own.findings(search.inputs, bus_of));
    steady.retain(|own| of_steps.iter().all(|other| other.element != own.element));
    explained.chain(of_steps).chain(beside).chain(steady).collect()
}

/// The chance that an estimate is off in its direction by at least half of `least`; none unless it is significant.
/// The logistic curve is within 0.01 of the normal one, and its tails are heavier.
fn confidence(value: f64, variance: f64, least: f64) -> Option<f64> {
    let (size, sigma) = (value.abs(), variance.sqrt());
    let is_significant = size > least && size > SIGNIFICANCE * sigma;
    is_significant.then(|| crate::readings::faults::gate::chance(1.7 * (size - least / 2.0) / sigma))
}
