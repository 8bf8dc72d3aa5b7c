//! A power that reads zero, or one value, for long.
//!
//! A vacant house does so too. So it is left out only if the other readings show a load that moves there. If that load
//! has the variance `S`, then with the gradient `g` and the information `N` of a testimony, each step gains
//!
//! ```text
//! <g, (I + S N)⁻¹ S g> - ln det(I + S N)
//! ```

use std::ops::Range;

use rayon::prelude::*;

use super::fault::Symptom;
use super::scales::{DAY, usual_size};
use super::{Channel, ChannelFault, Expectation, PowerTestimony, Role, Testimony, Witness, prior};
use crate::base::linalg::{C, Real2, ZERO, mean, median, rms};
use crate::exports::Meter;
use crate::readings::faults::gate::{LEAST_SPAN, Weight};
use crate::readings::faults::spans::{places_of, runs_where};
use crate::readings::{CleanReadings, USUAL_KVAR_PER_KW};

/// The spread of a load that a flat channel hides, as a share of its usual size.
const HIDDEN_SPREAD: f64 = 0.5;

/// Meters side by side explain a misfit almost alike. A flat one is blamed if it gains this share of the best.
const RIVAL_SHARE: f64 = 0.8;

/// The longest run over which a channel does not move, while the meter is in service.
fn longest_flat_run(meter: &Meter, channel: Channel) -> Option<Range<usize>> {
    let value = |t: usize| channel.of(meter.power(t));
    let stays = |t: usize| {
        let kvar_stays = meter.kvar.is_empty() || value(t).im == value(t + 1).im;
        value(t).re == value(t + 1).re && kvar_stays && meter.is_in_service(t)
    };
    let longest = runs_where(meter.kw.len().checked_sub(1)?, stays).into_iter().max_by_key(Range::len)?;
    Some(longest.start..longest.end + 1).filter(|run| run.len() >= LEAST_SPAN)
}

/// What leaving a channel out gains at some places of a testimony, if it hides a load of this spread.
fn gains(said: &PowerTestimony, places: &Range<usize>, channel: Channel, spread: f64) -> Vec<f64> {
    let variances = channel.of(C::new(spread * spread, spread * spread));
    let hidden = Real2([[variances.re, 0.0], [0.0, variances.im]]);
    let widening = Real2::IDENTITY + hidden * said.information;

    let (weight, charge) = (widening.inverse() * hidden, widening.determinant().ln());
    said.gradients[places.clone()].iter().map(|&gradient| weight.quadratic(gradient) - charge).collect()
}

/// No load that moves has a kvar of exactly zero for days, and no source supplies exactly nothing. A customer who
/// draws nothing at all for a day may be away, but most leave something on.
fn prior_of(meter: &Meter, channel: Channel, run: &Range<usize>, expectation: Expectation, step: f64) -> f64 {
    let is_always_zero = run.len() == meter.kw.len() && channel.of(meter.power_or_zero(0)) == ZERO;
    let is_resistive = expectation.rating.is_some_and(|(power, size)| size > 0.0 && power.im == 0.0);
    let consumes = || mean(meter.kw.iter().copied()) > 0.0 && expectation.role != Role::Generator;
    match channel {
        _ if !is_always_zero && consumes() && run.len() as f64 * step >= DAY => prior::ODD,
        _ if !is_always_zero => prior::RARE,
        _ if expectation.role == Role::Supply => prior::PLAIN,
        Channel::Kvar if !is_resistive && consumes() => prior::PLAIN,
        _ => prior::RARE,
    }
}

pub(super) fn suspects(
    readings: &CleanReadings,
    witness: &dyn Witness,
    testimony: &Testimony,
) -> Vec<ChannelFault> {
    let sample = &testimony.steps;
    let usual = median(readings.meters().iter().map(|meter| usual_size(meter, sample)));

    let suspect = |index: usize, channel: Channel, run: Range<usize>| {
        let (meter, expectation) = (&readings.meters()[index], witness.expectation(index));
        let is_zero = channel.of(meter.power_or_zero(run.start)) == ZERO;
        let (symptom, prior) = (
            if is_zero { Symptom::Zero } else { Symptom::Stuck },
            prior_of(meter, channel, &run, expectation, readings.timeline().step()),
        );
        let (places, fault) =
            (places_of(&run, sample), ChannelFault::left_out(index, channel, run, symptom, prior));

        let said = testimony.powers.get(index).and_then(Option::as_ref);
        let is_silent_supply = expectation.role == Role::Supply && prior == prior::PLAIN;
        let Some(said) = said.filter(|_| places.len() >= LEAST_SPAN && !is_silent_supply) else {
            return fault;
        };

        let size = match (channel, usual_size(meter, sample)) {
            (Channel::Kvar, _) => USUAL_KVAR_PER_KW * rms(sample.iter().map(|&t| meter.power(t).re)),
            (_, own) if own.is_nan() => usual,
            (_, own) => own,
        };
        let weigh = |said| Weight::of(&gains(said, &places, channel, HIDDEN_SPREAD * size));
        let Weight { log_odds, gain } = weigh(said);

        let is_best =
            || testimony.powers.iter().flatten().all(|rival| gain >= RIVAL_SHARE * weigh(rival).gain);
        let evidence = if log_odds > 0.0 && !is_best() { 0.0 } else { log_odds };
        ChannelFault { gain, log_odds: prior + evidence, ..fault }
    };

    let of_meter = |index: usize| {
        let meter = &readings.meters()[index];
        let both = longest_flat_run(meter, Channel::Power);
        let alone = [Channel::Kvar, Channel::Kw].into_iter().filter(|_| !meter.kvar.is_empty());
        let alone = alone.filter_map(|channel| Some((channel, longest_flat_run(meter, channel)?)));

        let longer = alone.filter(|(_, run)| run.len() > both.as_ref().map_or(0, Range::len) + LEAST_SPAN);
        let runs = Vec::from_iter(longer.chain(both.clone().map(|run| (Channel::Power, run))));
        Vec::from_iter(runs.into_iter().map(|(channel, run)| suspect(index, channel, run)))
    };
    (0..readings.meters().len()).into_par_iter().flat_map_iter(of_meter).collect()
}
