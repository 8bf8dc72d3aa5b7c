//! Service transformers and drops that the records lack.
//!
//! Most utility models end at the primary, and the map gives each customer's transformer by its primary port. Where
//! such a meter reads a service voltage, a transformer and a drop of typical impedances are put in for the search to
//! fit, and the script's lumped load is shared among the customers.

mod build;

use std::cell::LazyCell;
use std::collections::BTreeMap;
use std::ops::Range;

pub(super) use build::add_span;
use rustc_hash::FxHashSet;

use super::connections::PRIMARY_VOLTS;
use super::model::solve_lightly_loaded;
use crate::base::error::Result;
use crate::base::linalg::{SQRT3, abs, median};
use crate::base::text::counted;
use crate::exports::{Audit, Meter, Phase, whole_meters};
use crate::grid::circuit::{Port, Topology};
use crate::grid::flow::State;
use crate::readings::CleanReadings;
use crate::with_feeder::placement::{Directory, Placement, place_meters};

/// How the names of all that is added begin.
const PREFIX: &str = "added_service_";

/// The volts of services, and those that a voltage transformer gives a primary meter.
const SERVICE_VOLTS: Range<f64> = 90.0..700.0;
const INSTRUMENT_VOLTS: Range<f64> = 90.0..150.0;

/// Those of one leg of a centre tap.
const LEG_VOLTS: f64 = 120.0;

/// Nominal service voltages, at 60 Hz and at 50, the commonest first.
const AMERICAN_VOLTS: [f64; 7] = [240.0, 120.0, 208.0, 277.0, 480.0, 347.0, 600.0];
const EUROPEAN_VOLTS: [f64; 4] = [230.0, 400.0, 127.0, 690.0];

/// Customers of one transformer lie within this factor of each other. The nearest nominal voltages differ by 1.15.
const LEVEL_RATIO: f64 = 1.1;

/// A feeder with services put in or moved.
pub(crate) struct Extended {
    pub state: State,
    /// The OpenDSS commands that do the same.
    pub edits: String,
}

/// Whether an element is one that was put in, so that its impedance is no record.
pub(crate) fn is_added(element: &str) -> bool {
    element.split_once('.').is_some_and(|(_, name)| name.starts_with(PREFIX))
}

/// A user's name as a word that any script takes.
fn plain(name: &str) -> String {
    let letter =
        |c: char| if c.is_ascii_alphanumeric() { c.to_string() } else { format!("_{:x}_", c as u32) };
    name.to_lowercase().chars().map(letter).collect()
}

fn customer_bus(id: &str) -> String {
    format!("{PREFIX}at_{}", plain(id))
}

/// The bus that was put in for a meter, if one was.
pub(crate) fn bus_of_meter(topology: &Topology, id: &str) -> Option<String> {
    Some(customer_bus(id)).filter(|bus| topology.bus_index.contains_key(bus.as_str()))
}

/// The customers of one transformer.
struct Service<'a> {
    primary: Port,
    nominal_volts: f64,
    /// With a centre tap, each half has the nominal volts.
    has_centre_tap: bool,
    /// Each with the parts of its meter that one drop serves.
    customers: Vec<&'a [Meter]>,
}

/// A port's volts at its bus's base.
fn rated_volts(state: &State, port: Port) -> f64 {
    let solved = abs(port.across(&state.voltages));
    let Some(base) = state.topology().bus_of(port.plus).base() else { return solved };
    if solved > base * SQRT3.sqrt() { base * SQRT3 } else { base }
}

/// The primary port of a meter that reads the two legs of a centre tap, which that port lacks.
fn port_of_legs(parts: &[Meter], placements: &[Placement]) -> Option<Port> {
    let reads_leg = |meter: &Meter| INSTRUMENT_VOLTS.contains(&median(meter.volts.iter().copied()));
    let leg = |phase: usize| {
        parts
            .iter()
            .position(|part| part.phase == Phase::One(phase) && reads_leg(part))
            .map(|k| &placements[k])
    };
    let [first, second] = [leg(0)?, leg(1)?].map(Placement::single_port);
    first.filter(|&port| second.is_none_or(|other| other == port) && leg(2).is_none())
}

/// The transformers on which some meter reads two legs. All their customers are at 120 V or at 240 V.
fn with_centre_taps<'a>(state: &State, meters: &'a [Meter], placements: &[Placement]) -> Vec<Service<'a>> {
    let mut on_ports = BTreeMap::<Port, Vec<&[Meter]>>::new();
    let ports = whole_meters(meters).filter_map(|own| port_of_legs(own.parts, &placements[own.indices()]));
    for port in ports.filter(|port| abs(port.across(&state.voltages)) > PRIMARY_VOLTS) {
        on_ports.entry(port).or_default();
    }

    for meter in whole_meters(meters) {
        let mut volts = meter.parts.iter().map(|part| median(part.volts.iter().copied()));
        let is_other_level = volts.any(|volts| volts > 2.0 * LEG_VOLTS * LEVEL_RATIO);
        let port = placements[meter.indices()].iter().find_map(Placement::single_port);
        if let Some(customers) = port.and_then(|port| on_ports.get_mut(&port)).filter(|_| !is_other_level) {
            customers.push(meter.parts);
        }
    }

    let service =
        |(primary, customers)| Service { primary, nominal_volts: LEG_VOLTS, has_centre_tap: true, customers };
    on_ports.into_iter().map(service).collect()
}

/// The meters that read a service voltage on a primary port, by their transformer.
fn find<'a>(state: &State, meters: &'a [Meter], placements: &[Placement]) -> Vec<Service<'a>> {
    let mut services = with_centre_taps(state, meters, placements);
    let served =
        FxHashSet::from_iter(services.iter().flat_map(|own| &own.customers).map(|parts| &parts[0].id));

    let mut on_ports = BTreeMap::<Port, Vec<&Meter>>::new();
    for (meter, placement) in meters.iter().zip(placements).filter(|(meter, _)| !served.contains(&meter.id)) {
        let is_customer = !placement.on_source_bus && !placement.injections.is_empty();
        let is_primary = |port: &Port| abs(port.across(&state.voltages)) > PRIMARY_VOLTS;
        if let Some(port) = placement.single_port().filter(|port| is_customer && is_primary(port)) {
            on_ports.entry(port).or_default().push(meter);
        }
    }

    let standard = if state.circuit().hertz > 55.0 { &AMERICAN_VOLTS[..] } else { &EUROPEAN_VOLTS[..] };
    let lightly_loaded = LazyCell::new(|| solve_lightly_loaded(state.frozen()));
    for (primary, on_port) in on_ports {
        // Regulators may hold the primary well above its rating, and without them it rises as the load falls. So what counts is
        // the usual voltage of the neighbours on the same level, against all that the primary may have.
        let usual = Vec::from_iter(on_port.iter().map(|meter| median(meter.volts.iter().copied())));
        let per_unit = |own: &State| abs(primary.across(&own.voltages)) / rated_volts(state, primary);
        let nominal_of = |own: &f64| {
            let volts =
                median(usual.iter().copied().filter(|other| (other / own).ln().abs() < LEVEL_RATIO.ln()));
            let at_rating = volts / per_unit(state);
            let is_primary_meter = on_port.len() == 1 && INSTRUMENT_VOLTS.contains(&at_rating);
            if is_primary_meter || !SERVICE_VOLTS.contains(&at_rating) {
                return None;
            }

            let at_light_load = lightly_loaded.as_ref().map_or(at_rating, |light| volts / per_unit(light));
            let (least, most) = (at_rating.min(at_light_load), at_rating.max(at_light_load));
            let distance = |nominal: &f64| (nominal.max(least).min(most) / nominal).ln().abs();
            standard.iter().copied().min_by(|a, b| distance(a).total_cmp(&distance(b)))
        };

        // A meter that reads no voltage goes with its neighbours.
        let nominals = Vec::from_iter(usual.iter().map(nominal_of));
        let of_neighbours = nominals.iter().flatten().next().copied();
        let nominal = |k: usize| if on_port[k].volts.is_empty() { of_neighbours } else { nominals[k] };
        for &nominal_volts in standard {
            let own = (0..on_port.len()).filter(|&k| nominal(k) == Some(nominal_volts));
            let customers = Vec::from_iter(own.map(|k| std::slice::from_ref(on_port[k])));
            if !customers.is_empty() {
                services.push(Service { primary, nominal_volts, has_centre_tap: false, customers });
            }
        }
    }
    services
}

/// Puts in the services that these readings show to be missing, if there are any, and moves their meters there.
pub(super) fn add_missing(
    state: &State,
    readings: &mut CleanReadings,
    audit: &mut Audit,
) -> Result<Option<Extended>> {
    let move_meters = |state: &State, readings: &mut CleanReadings| {
        for meter in readings.meters_mut() {
            bus_of_meter(state.topology(), &meter.id).into_iter().for_each(|bus| meter.entry.at = bus);
        }
    };
    move_meters(state, readings);

    // A second leg has no place until its service is there.
    let (placements, _) = place_meters(&Directory::new(state), readings.meters(), &mut Audit::default());
    let services = find(state, readings.meters(), &placements);
    if services.is_empty() {
        return Ok(None);
    }

    audit.note(format!(
        "the script ends at the primary, so {} and the drops of {} are put in, with no phase shift and with \
         impedances that are fitted from typical ones; the angles are those at the customers",
        counted(services.len(), "service transformer"),
        counted(services.iter().map(|service| service.customers.len()).sum(), "meter"),
    ));
    let extended = build::extend(state, &services)?;
    move_meters(&extended.state, readings);
    Ok(Some(extended))
}
