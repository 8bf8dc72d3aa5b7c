//! The findings that tell of a diagnosed setup.

use super::setup::{Data, Setup};
use crate::error::some_of;
use crate::meters::{Audit, Cause};

/// Tells of every difference between the stated setup and the diagnosed one.
pub(super) fn differences(data: Data<'_>, stated: &Setup, found: &Setup, audit: &mut Audit) {
    let (mut reversed, mut in_watts, mut reordered) = (Vec::new(), Vec::new(), Vec::new());
    for (index, (meter, correction)) in data.readings.meters().iter().zip(&found.corrections).enumerate() {
        let (name, size) = (&meter.name, correction.power.abs());
        reversed.extend((correction.power < 0.0).then(|| name.clone()));
        let moved = (index..index + 3)
            .any(|k| correction.reordered && found.seats.seats[k].ports != stated.seats.seats[k].ports);
        reordered.extend(moved.then(|| meter.id.clone()));
        if size == 1e-3 {
            in_watts.push(name.clone());
        } else if (size - 1.0).abs() > 0.1 {
            let message = format!(
                "{name} reads {:.3} times the power that the voltages show; it is scaled back",
                size.recip()
            );
            audit.find(
                Cause::Multiplier,
                vec![name.clone()],
                message,
                "give its `multiplier` or `unit` in the map",
            );
        }
        if (correction.volts - 1.0).abs() > 1e-4 {
            let message = format!(
                "{name} reads {:.4} times the voltage that the other meters show; it is scaled back",
                correction.volts.recip()
            );
            audit.find(
                Cause::Multiplier,
                vec![name.clone()],
                message,
                "give its `voltage_multiplier` in the map, or check its port",
            );
        }
        if let Some(phase) = correction.follows {
            let done = if found.seats.seats[index].passive {
                "the model has no such phase there, so its voltage is left out"
            } else {
                "it is moved there"
            };
            audit.find(
                Cause::WrongPhase,
                vec![name.clone()],
                format!("the voltage of {name} follows phase {phase}; {done}"),
                "correct its port, or the script",
            );
        }
    }
    if !reversed.is_empty() {
        let message = format!("{} read backwards; the sign of their powers is turned", some_of(&reversed));
        audit.find(
            Cause::Reversed,
            reversed,
            message,
            "give `sign` -1 in the map; if one really exports, add its generator to the script",
        );
    }
    if !reordered.is_empty() {
        let message = format!(
            "the three voltages of {} fit the model in another order, which is used",
            some_of(&reordered)
        );
        audit.find(
            Cause::WrongPhase,
            reordered,
            message,
            "check their wiring, and the vector group of their transformers in the script",
        );
    }
    if found.unbalanced {
        audit.note("the source is unbalanced, so its negative sequence is estimated at every step".into());
    }
    if !in_watts.is_empty() {
        let message = format!(
            "{} read a thousand times the power that fits the feeder; they are taken as watts",
            some_of(&in_watts)
        );
        audit.find(Cause::Multiplier, in_watts, message, "give their `unit` in the map");
    }
    for tap in found.taps.iter().filter(|tap| stated.taps.iter().all(|known| known.branch != tap.branch)) {
        let Some(transformer) = data.state.circuit().branches[tap.branch].transformer() else { continue };
        let winding = &transformer.windings[tap.winding];
        let message = format!(
            "the voltages put winding {} of {} at tap {:.4}, not {:.4}; that is used",
            tap.winding + 1,
            tap.name,
            winding.tap_at(tap.steps),
            data.state.network.branch(tap.branch).position.taps[tap.winding]
        );
        audit.find(
            Cause::Tap,
            Vec::new(),
            message,
            "correct the tap in the script; behind a single meter, its multiplier may be wrong instead",
        );
    }
    if found.inflation > 1.0 {
        let message = format!(
            "the readings scatter about the model {:.1} times their stated noise; sigmas are widened by that",
            found.inflation
        );
        audit.find(Cause::Misfit, Vec::new(), message, "state the real noise with `--voltage-noise`; if the model is at fault, errors may pass the sigmas");
    }
}
