//! The actions of a voltage regulator, and how its tap moves.

use super::State;
use super::controls::{Action, choose, power_into};
use crate::circuit::{Branch, Port, Position, Regulator};
use crate::linalg::{C, abs};

/// The share of the needed steps taken at once, which keeps regulators in series from overshooting.
const DAMPING: f64 = 0.7;

/// The actions that it proposes, each with a delay: to turn around, and to move its tap.
pub(super) fn actions(control: &Regulator, turned: bool, state: &State) -> [Option<(f64, Action)>; 2] {
    if control.max_steps == 0.0 {
        return [None, None];
    }
    let two_way = control.remote.is_none() && (control.reversible || control.cogeneration);
    let turn = two_way && {
        let forward = -power_into(state, control.branch, control.winding).re;
        if turned { forward > control.reverse_watts } else { forward < -control.reverse_watts }
    };
    [turn.then_some((control.reverse_delay, Action::TurnAround)), tap_action(control, turned, state)]
}

fn tap_action(control: &Regulator, turned: bool, state: &State) -> Option<(f64, Action)> {
    let branch = state.network.branch(control.branch);
    let transformer = state.circuit().branches[control.branch].transformer()?;
    let tapped = &transformer.windings[control.tap_winding];
    let tap = branch.position.taps[control.tap_winding];

    let (delay, steps) = if turned && control.reverse_to_neutral {
        (control.tap_delay, ((1.0 - tap) / tapped.tap_step).round_ties_even())
    } else {
        let facing_back = turned && !control.cogeneration;
        let aim = if turned { control.reverse } else { control.forward };
        let across = |phase: usize| {
            let [plus, minus] =
                transformer.ends(control.winding, phase).map(|conductor| branch.connection.nodes[conductor]);
            Port { plus, minus }.across(&state.voltages) / control.pt_ratio
        };
        let own: Vec<C> = (0..branch.connection.phases).map(across).collect();
        let (phase, mut local) = choose(control.phase, &own.iter().map(|&u| abs(u)).collect::<Vec<_>>());
        let mut seen = if let Some((port, ratio)) = control.remote {
            local = abs(own[0]);
            abs(port.across(&state.voltages)) / ratio
        } else {
            let inward = branch.currents(&state.voltages)
                [control.winding * branch.connection.conductors() + phase]
                / control.ct_amps;
            match control.forward.drop_magnitude {
                0.0 => abs(own[phase] + aim.drop * inward),
                _ => (local - aim.drop_magnitude * abs(inward)).abs(),
            }
        };
        if facing_back {
            seen /= tap;
        }

        let boost = match aim.volts - seen {
            _ if control.limit > 0.0 && local > control.limit => control.limit - local,
            short if short.abs() > aim.band / 2.0 => short,
            _ => return None,
        };
        let per_unit = boost * control.pt_ratio / transformer.windings[control.winding].volts;
        let direction = if control.tap_winding != control.winding || facing_back { -1.0 } else { 1.0 };
        let urgency = (2.0 * (control.forward.volts - seen).abs() / control.forward.band).min(10.0);
        let delay = if control.inverse_time { control.delay / urgency } else { control.delay };
        (delay, direction * (per_unit / tapped.tap_step).round_ties_even())
    };

    let has_room = if steps > 0.0 { tap < tapped.max_tap } else { tap > tapped.min_tap };
    (steps != 0.0 && steps.is_finite() && has_room).then_some((delay, Action::Tap(steps)))
}

pub(super) fn move_tap(control: &Regulator, needed: f64, branch: &Branch, position: &mut Position) {
    let Some(transformer) = branch.transformer() else { return };
    let winding = &transformer.windings[control.tap_winding];
    // Through the tap ratio and back, because the rounding of that decides the count at ten steps.
    let damped = DAMPING * (needed * winding.tap_step).abs() / winding.tap_step;
    let steps = damped.trunc().max(1.0).min(control.max_steps).copysign(needed);
    let tap = &mut position.taps[control.tap_winding];
    *tap = (*tap + steps * winding.tap_step).min(winding.max_tap).max(winding.min_tap);
}
