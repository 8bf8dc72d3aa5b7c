//! A set of readings matched to a feeder, with no estimation.

use super::seats::{Directory, Seats};
use crate::Solution;
use crate::error::some_of;
use crate::meters::{Cause, Inspection, Readings};

impl Solution {
    /// As [`Readings::inspect`], with each meter matched to the feeder by its name or the map, and with
    /// the meters named whose power flows the wrong way for the loads or generators that they read.
    pub fn inspect(&self, readings: &Readings) -> Inspection {
        let ((clean, mut audit), directory) = (readings.clean(), Directory::new(&self.state));
        let (mut unknown, mut reversed) = (Vec::new(), Vec::new());
        let mut matched = Vec::new();
        for (index, crate::meters::WholeMeter { parts, .. }) in
            crate::meters::whole_meters(clean.meters()).enumerate()
        {
            let place = parts[0].place().to_lowercase();
            if !directory.knows(&place) {
                unknown.push(parts[0].id.clone());
                continue;
            }
            let full = directory
                .device(&place)
                .map_or(place, |index| self.state.circuit().devices[index].name.to_string());
            let found = Seats::of(&directory, parts, &mut audit);
            let backwards = |seats: Vec<super::seats::Seat>| {
                seats.iter().zip(parts.iter()).any(|(seat, part)| seat.looks_reversed(&self.state, part))
            };
            let flip = found.is_ok_and(backwards);
            reversed.extend(flip.then(|| parts[0].id.clone()));
            matched.push((index, full, flip));
        }
        if !reversed.is_empty() {
            let message = format!(
                "{} read backwards: loads that export, or generators counted positive",
                some_of(&reversed)
            );
            audit.find(Cause::Reversed, reversed, message, "the drafted map turns their `sign`");
        }
        if !unknown.is_empty() {
            audit.note(format!(
                "not found in the feeder, so the map must give their place or `none`: {}",
                some_of(unknown)
            ));
        }
        let mut inspection = Inspection::new(&clean, audit);
        for (index, at, flip) in matched {
            inspection.meters[index].at = at;
            inspection.meters[index].sign *= if flip { -1.0 } else { 1.0 };
        }
        inspection
    }
}
