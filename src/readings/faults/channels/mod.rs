//! Faults of a meter's channels, each with its dates.
//!
//! Some need no network to see: [`evident`] takes those. For the rest a [`Witness`], which is a feeder or a learned
//! network, says what each power must have been for the other readings to be as they are. Suspects come from
//! [`export`], [`scales`], [`flat`] and [`volts`]. The one that gains most is mended, and the witness is heard again.

mod evident;
mod export;
mod fault;
mod flat;
mod outages;
mod scales;
mod volts;
mod witness;

use std::borrow::Cow;

pub(crate) use evident::screen;
use fault::Symptom;
pub(crate) use fault::{Channel, ChannelFault, LastingFault};
pub(crate) use outages::is_outage;
use rayon::prelude::*;
pub(crate) use scales::looks_reversed;
pub(crate) use witness::{Expectation, PowerTestimony, Role, Standing, Testimony, VoltageTestimony, Witness};

use super::gate::{LEAST_SPAN, PROOF};
use super::spans::sample_of;
use crate::readings::CleanReadings;

/// The time steps that a witness is asked about. They show a fault that lasts for a twentieth of the readings.
const SAMPLE: usize = 160;

/// A bound on the work: how often a witness is heard.
const MOST_HEARINGS: usize = 24;

/// The logarithms of the odds for a fault, before any network is asked.
mod prior {
    /// Nothing in its own readings speaks for it: one channel in a thousand.
    pub const RARE: f64 = -7.0;
    /// And it begins or ends at some date, of which there are many to try.
    pub const DATED: f64 = RARE - 3.0;
    /// Its readings look odd, but sound meters give such readings too.
    pub const ODD: f64 = -1.5;
    /// Hardly any sound meter gives such readings. It stands unless the network speaks against it.
    pub const PLAIN: f64 = super::PROOF + 0.5;
}

/// Readings with their channels mended, and the faults: those that stand, and those that are only likely.
pub(crate) struct Mended<'a> {
    pub readings: Cow<'a, CleanReadings>,
    pub faults: Vec<ChannelFault>,
    /// Whether there are more, which only a witness that is exact could prove.
    pub has_unproven: bool,
}

impl Mended<'_> {
    /// The readings if any was changed, and the faults.
    pub fn into_parts(self) -> (Option<CleanReadings>, Vec<ChannelFault>) {
        (matches!(self.readings, Cow::Owned(_)).then(|| self.readings.into_owned()), self.faults)
    }

    /// The logarithm of the odds against its faults, before any network is asked.
    pub fn rarity(&self) -> f64 {
        -self.faults.iter().map(|fault| fault.prior).sum::<f64>()
    }

    /// Whether the same was done to both.
    pub fn agrees_with(&self, other: &Self) -> bool {
        let covers = |a: &Self, b: &Self| {
            let mut standing = a.faults.iter().filter(|fault| fault.stands());
            standing.all(|fault| b.faults.iter().any(|own| own.stands() && own.is_like(fault)))
        };
        covers(self, other) && covers(other, self)
    }

    fn mend(&mut self, mut fault: ChannelFault) {
        fault.respect_statements(&self.readings);
        fault.apply(self.readings.to_mut());

        let steps = self.readings.steps();
        if !self.faults.iter_mut().any(|known| known.absorb(&fault, steps)) {
            self.faults.push(fault);
        }
        self.faults.retain(|fault| fault.factor != Some(1.0));
    }
}

/// What a testimony says against single meters, the largest gain first.
fn suspects(readings: &CleanReadings, witness: &dyn Witness, testimony: &Testimony) -> Vec<ChannelFault> {
    let of_meter = |meter: usize| scales::suspects(readings, witness, testimony, meter);
    let mut suspects: Vec<_> = (0..readings.meters().len()).into_par_iter().flat_map_iter(of_meter).collect();
    scales::drop_if_general(&mut suspects, testimony);

    suspects.extend(flat::suspects(readings, witness, testimony));
    suspects.extend(volts::suspect(readings, testimony));
    suspects.retain(|fault| fault.log_odds > 0.0);
    suspects.sort_by(|a, b| b.gain.total_cmp(&a.gain));
    suspects
}

/// A fault's dates to the step, from the steps around those that the sample gave. None if it then proves to be only a few
/// odd steps.
fn with_exact_dates(
    fault: ChannelFault,
    readings: &CleanReadings,
    witness: &dyn Witness,
) -> Option<ChannelFault> {
    let count = readings.steps();
    if count <= SAMPLE
        || fault.steps.len() == count
        || matches!(fault.symptom, Symptom::Zero | Symptom::Stuck)
    {
        return Some(fault);
    }

    let (mut steps, reach) = (sample_of(count, SAMPLE), 2 * count.div_ceil(SAMPLE));
    for edge in [fault.steps.start, fault.steps.end].into_iter().filter(|&edge| 0 < edge && edge < count) {
        steps.extend(edge.saturating_sub(reach)..count.min(edge + reach));
    }
    steps.sort_unstable();
    steps.dedup();

    let testimony = witness.testify(readings, &steps);
    let found = match fault.channel {
        Channel::Volts => volts::dates(&fault, &testimony, count),
        _ => scales::dates(&fault, readings, &testimony),
    };
    Some(ChannelFault { steps: found.unwrap_or(fault.steps), ..fault })
        .filter(|own| own.steps.len() >= LEAST_SPAN)
}

/// Finds the faults of channels that a witness can prove, and mends them. The witness has then heard the result.
pub(crate) fn mend<'a>(readings: &'a CleanReadings, witness: &mut dyn Witness) -> Mended<'a> {
    mend_within(readings, witness, MOST_HEARINGS)
}

/// The same, in at most so many hearings.
pub(crate) fn mend_within<'a>(
    readings: &'a CleanReadings,
    witness: &mut dyn Witness,
    hearings: usize,
) -> Mended<'a> {
    let mut mended = Mended { readings: Cow::Borrowed(readings), faults: Vec::new(), has_unproven: false };
    volts::in_other_units(readings, witness).into_iter().for_each(|fault| mended.mend(fault));

    let mut export_is_sound = false;
    for _ in 0..hearings {
        witness.hear(&mended.readings);

        // A fault of the whole export makes every meter suspect, so it goes first.
        if !export_is_sound && let Some(fault) = export::fault(&mended.readings, witness) {
            mended.mend(fault);
            continue;
        }
        export_is_sound = true;

        let sample = sample_of(readings.steps(), SAMPLE);
        if sample.len() < LEAST_SPAN {
            return mended;
        }
        let testimony = witness.testify(&mended.readings, &sample);
        let (mut standing, likely): (Vec<_>, Vec<_>) =
            suspects(&mended.readings, witness, &testimony).into_iter().partition(ChannelFault::stands);

        // What comes and goes with a switching is that of the lines which then carry the load, unless the meter's own
        // readings speak against it too.
        let (switchings, steps) = (witness.switchings(readings), readings.steps());
        let is_at_switching =
            |edge: usize| switchings.iter().any(|&t| t.abs_diff(edge) <= LEAST_SPAN * steps.div_ceil(SAMPLE));
        standing.retain(|fault| {
            let mut edges = [fault.steps.start, fault.steps.end]
                .into_iter()
                .filter(|&edge| edge != 0 && edge != steps)
                .peekable();
            fault.prior >= prior::ODD || edges.peek().is_none() || !edges.all(is_at_switching)
        });

        // A refuted witness proves nothing by itself, since its own errors can pass for any factor.
        standing.retain(|fault| fault.prior > prior::RARE || witness.standing() != Standing::Refuted);

        // A load on another phase looks like a reversed one, and the phase that it has left like a dead one.
        let is_unproven = |fault: &ChannelFault| {
            let (meter, is_reversed) =
                (fault.meters[0], fault.prior == prior::RARE && fault.factor == Some(-1.0));
            let is_idle_flow = fault.symptom == Symptom::Zero
                && fault.prior < prior::PLAIN
                && witness.expectation(meter).role.is_flow();
            (is_reversed || is_idle_flow) && witness.standing() != Standing::Exact
        };
        mended.has_unproven = standing.iter().any(is_unproven);
        standing.retain(|fault| !is_unproven(fault));

        // A lesser gain may be only the shadow of the best, unless the meter's own readings speak against it too.
        let mut taken: Vec<usize> = Vec::new();
        for fault in standing {
            if taken.is_empty() || (fault.prior >= prior::ODD && !taken.contains(&fault.meters[0])) {
                let exact = with_exact_dates(fault, &mended.readings, witness)
                    .and_then(|fault| scales::with_exact_factor(fault, &mended.readings, witness, &sample));
                if let Some(fault) = exact {
                    taken.push(fault.meters[0]);
                    mended.mend(fault);
                }
            }
        }
        if taken.is_empty() {
            mended.faults.extend(likely.into_iter().filter(|fault| fault.prior >= prior::PLAIN));
            return mended;
        }
    }
    witness.hear(&mended.readings);
    mended
}
