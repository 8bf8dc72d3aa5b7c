//! Where the learned groups contradict a map that gives each customer's transformer.
//!
//! Meters with one place in the map are recorded behind one transformer. That transformer's **home** is the group which
//! holds most of them. A meter is contradicted if it is in the home of one other transformer, and its own has a home
//! elsewhere. A group that is the home of several is a lateral, and contradicts no one.

use rustc_hash::FxHashMap;

use crate::exports::{Meter, Phase};
use crate::model_free::regression::Connection;

/// From this confidence in its group, a meter is held against the map.
const LEAST_CONFIDENCE: f64 = 0.5;

/// The group that holds over half of these meters.
fn home(groups: &[Option<usize>]) -> Option<usize> {
    let holds_most =
        |group: &usize| 2 * groups.iter().filter(|own| **own == Some(*group)).count() > groups.len();
    groups.iter().flatten().copied().find(holds_most)
}

/// Gives each connection its place in the map, and the one that its group shows if that is another.
pub(crate) fn hold_against_map(connections: &mut [Connection], meters: &[Meter]) {
    let mapped = meters.iter().filter(|meter| !meter.entry.at.is_empty() && meter.phase == Phase::Whole);
    let places =
        FxHashMap::from_iter(mapped.map(|meter| (meter.name.as_str(), meter.entry.at.to_lowercase())));
    connections.iter_mut().for_each(|own| own.recorded = places.get(own.meter.as_str()).cloned());
    find_contradictions(connections);
}

fn find_contradictions(connections: &mut [Connection]) {
    let mut groups_at = FxHashMap::<String, Vec<Option<usize>>>::default();
    for (place, group) in connections.iter().filter_map(|own| Some((own.recorded.clone()?, own.group))) {
        groups_at.entry(place).or_default().push(group);
    }

    // A place with one meter may be a house as well as a transformer.
    let homes = FxHashMap::from_iter(
        groups_at
            .iter()
            .filter(|own| own.1.len() > 1)
            .filter_map(|(place, groups)| Some((place, home(groups)?))),
    );
    let mut owners = FxHashMap::<usize, Vec<&String>>::default();
    homes.iter().for_each(|(place, home)| owners.entry(*home).or_default().push(place));

    let found = |own: &Connection| {
        let group = own.group.filter(|_| own.group_confidence >= Some(LEAST_CONFIDENCE))?;
        let is_away = *homes.get(own.recorded.as_ref()?)? != group;
        match owners.get(&group)?[..] {
            [owner] if is_away => Some(owner.clone()),
            _ => None,
        }
    };
    connections.iter_mut().for_each(|own| own.found = found(own));
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What is found for meters with these places and groups.
    fn found(meters: &[(&str, usize)]) -> Vec<(usize, String)> {
        let connection = |&(place, group): &(&str, usize)| Connection {
            meter: String::new(),
            phase: "A".into(),
            phase_confidence: 1.0,
            group: Some(group),
            group_confidence: Some(1.0),
            place: 0,
            recorded: Some(place.into()),
            found: None,
        };
        let mut connections = Vec::from_iter(meters.iter().map(connection));
        find_contradictions(&mut connections);
        connections.into_iter().enumerate().filter_map(|(k, own)| Some((k, own.found?))).collect()
    }

    #[test]
    fn a_meter_in_the_group_of_another_transformer_is_found_there() {
        assert_eq!(found(&[("a", 1), ("a", 1), ("a", 2), ("b", 2), ("b", 2)]), [(2, "b".into())]);
    }

    #[test]
    fn a_lateral_and_a_part_of_a_secondary_contradict_nothing() {
        assert_eq!(found(&[("a", 1), ("a", 1), ("b", 1), ("b", 1), ("c", 1)]), []);
        assert_eq!(found(&[("a", 1), ("a", 1), ("a", 1), ("a", 2), ("a", 2)]), []);
    }
}
