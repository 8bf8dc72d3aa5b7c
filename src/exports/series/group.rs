//! The parts of one polyphase meter, taken together.
//!
//! A [`Meter`] is one phase of a meter, or its totals. The parts of one meter stand next to each other.

use std::ops::Range;

use crate::exports::{Meter, Phase};

/// All the parts of one meter.
#[derive(Clone, Copy)]
pub(crate) struct WholeMeter<'a> {
    /// Where its first part stands among the parts of all meters.
    pub first: usize,
    pub parts: &'a [Meter],
}

impl<'a> WholeMeter<'a> {
    pub fn id(&self) -> &'a str {
        &self.parts[0].id
    }

    pub fn indices(&self) -> Range<usize> {
        self.first..self.first + self.parts.len()
    }

    /// Whether a part only totals powers that the phases also give, and so would count them twice.
    pub fn is_redundant_total(&self, part: &Meter) -> bool {
        let has_phase_power = |other: &Meter| other.phase != Phase::Whole && !other.kw.is_empty();
        part.phase == Phase::Whole && !part.kw.is_empty() && self.parts.iter().any(has_phase_power)
    }
}

fn same_meter(a: &Meter, b: &Meter) -> bool {
    a.id == b.id
}

pub(crate) fn whole_meters(parts: &[Meter]) -> impl Iterator<Item = WholeMeter<'_>> {
    parts.chunk_by(same_meter).scan(0, |next, parts| {
        let first = *next;
        *next += parts.len();
        Some(WholeMeter { first, parts })
    })
}

pub(crate) fn whole_meters_mut(parts: &mut [Meter]) -> impl Iterator<Item = &mut [Meter]> {
    parts.chunk_by_mut(same_meter)
}
