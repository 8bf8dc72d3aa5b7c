//! A set of readings matched to a feeder, with no estimation.

use super::seats::{Directory, Seats};
use crate::Solution;
use crate::error::some_of;
use crate::meters::{Cause, Inspection, Readings};

impl Solution {
    /// As [`Readings::inspect`], with each meter matched to the feeder by its name or the map, and with
    /// the meters named whose power flows the wrong way for the loads or generators that they read.
    pub fn inspect(&self, readings: &Readings) -> Inspection {
        let (mut clean, directory) = (readings.cleaned(), Directory::new(&self.state));
        let (mut unknown, mut reversed) = (Vec::new(), Vec::new());
        for parts in clean.meters.chunk_by_mut(|a, b| a.id == b.id) {
            let place = parts[0].place().to_lowercase();
            if !directory.knows(&place) {
                unknown.push(parts[0].id.clone());
                continue;
            }
            let full = directory
                .device(&place)
                .map_or(place, |index| self.state.circuit().devices[index].name.to_string());
            let found = Seats::of(&directory, parts, &mut clean.audit);
            let backwards = |seats: Vec<super::seats::Seat>| {
                seats.iter().zip(parts.iter()).any(|(seat, part)| seat.looks_reversed(&self.state, part))
            };
            let flip = found.is_ok_and(backwards);
            reversed.extend(flip.then(|| parts[0].id.clone()));
            for entry in parts.iter_mut().map(|part| &mut part.entry) {
                (entry.at, entry.sign) = (full.clone(), if flip { -entry.sign } else { entry.sign });
            }
        }
        if !reversed.is_empty() {
            let message = format!(
                "{} read backwards: loads that export, or generators counted positive",
                some_of(&reversed)
            );
            clean.audit.find(Cause::Reversed, reversed, message, "the drafted map turns their `sign`");
        }
        if !unknown.is_empty() {
            clean.audit.note(format!(
                "not found in the feeder, so the map must give their place or `none`: {}",
                some_of(unknown)
            ));
        }
        Inspection::new(clean)
    }
}
