//! Why a meter or a logged tap has no place in a feeder.

use crate::base::error::{Diagnostic, Error, Remedy, did_you_mean, some_of};
use crate::grid::flow::State;

/// Errors that are spelt out; the rest are counted. Each hint searches every name in the feeder.
const SHOWN: usize = 5;

#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum PlacementError {
    #[error("meter `{meter}`: the feeder has no port, load, bus or line `{place}`")]
    UnknownPlace { meter: String, place: String },
    #[error("meter `{meter}` reads a phase that `{place}` does not have")]
    MissingPhase { meter: String, place: String },
    #[error("the tap log names `{name}`, which is no control or transformer of the feeder")]
    UnknownRegulator { name: String },
    #[error("the tap log has `{name}` at {steps}, beyond its range")]
    TapBeyondRange { name: String, steps: f64 },
}

/// The first few errors with their hints, and a count of the rest.
pub(super) fn explain(errors: &[PlacementError], state: &State) -> Error {
    let mut shown: Vec<Diagnostic> = errors.iter().take(SHOWN).map(|error| with_hint(error, state)).collect();
    if let Some(last) = shown.last_mut() {
        last.repeats = errors.len().saturating_sub(SHOWN);
    }
    Error::Input(shown)
}

fn with_hint(error: &PlacementError, state: &State) -> Diagnostic {
    let diagnostic = Diagnostic::error(error.to_string());
    match error {
        PlacementError::UnknownPlace { place, .. } => match nearest_place(place, state) {
            Some(help) => diagnostic.help(help),
            None => diagnostic.advise("give its place in a map").remedy(Remedy::Map),
        },
        PlacementError::MissingPhase { .. } => diagnostic,
        PlacementError::UnknownRegulator { name } => diagnostic
            .help(did_you_mean(name, state.circuit().regulators().map(|control| control.name.as_str()))),
        PlacementError::TapBeyondRange { .. } => {
            diagnostic.advise("taps are steps from neutral, such as -16 to 16")
        }
    }
}

/// The nodes of the bus that a place names, or else a name like it.
fn nearest_place(place: &str, state: &State) -> Option<String> {
    let topology = state.topology();
    let name = place.split('.').next().unwrap_or(place).to_lowercase();
    if let Some(&bus) = topology.bus_index.get(name.as_str()) {
        let nodes = topology.buses[bus].nodes.iter().map(|&node| topology.node_name(node));
        return Some(format!("that bus has {}", some_of(nodes)));
    }

    let buses = topology.buses.iter().map(|bus| bus.name.as_str());
    let devices = state.circuit().devices.iter().filter_map(|device| Some(device.name.split_once('.')?.1));
    did_you_mean(&name, buses.chain(devices))
}
