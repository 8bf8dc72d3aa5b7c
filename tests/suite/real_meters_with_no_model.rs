//! With no model, on the meters and the feeders that utilities have: no kvar, no volts, an unbalanced source, switchings.

use phaseless::study::{Simulation, SimulationOptions};
use phaseless::{Angles, Cause, Learned, ModelFault, Readings, Solution};

use crate::support::*;

fn retrieve(set: &Simulation) -> Angles {
    set.readings().retrieve(&set.retrieve_options()).unwrap()
}

fn stored(learned: &Learned) -> Learned {
    serde_json::from_str(&serde_json::to_string(learned).unwrap()).unwrap()
}

/// The error of guessing zero.
fn true_shift(set: &Simulation) -> f64 {
    let squares = Vec::from_iter(set.truth().map(|own| own.shift_deg.powi(2)));
    (squares.iter().sum::<f64>() / squares.len() as f64).sqrt()
}

fn has_note(angles: &Angles, words: &str) -> bool {
    angles.audit().notes.iter().any(|note| note.contains(words))
}

#[test]
fn with_no_kvar_the_head_gives_x_over_r_and_without_that_the_angles_still_beat_zero() {
    for name in ["north-american", "european"] {
        let set = simulate(&solved(name), 14.0, |options| options.kvar = 0.0);
        let found = retrieve(&set);
        let with_head = errors(&set, &found);
        assert_eq!(causes(&found), [Cause::FixedPowerFactor], "{name}");
        assert!(found.audit().findings[0].message.contains("from the head's kvar"), "{:?}", found.audit());
        assert!(with_head.rms < 0.6 * true_shift(&set) && with_head.covered > 0.9, "{name}: {with_head:?}");

        let none = altered(set.readings(), |all| all.iter_mut().for_each(|(_, [_, _, kvar])| kvar.clear()));
        let found = none.retrieve(&set.retrieve_options()).unwrap();
        let by_level = errors(&set, &found);
        assert!(found.audit().findings[0].message.contains("usual at their voltage"), "{:?}", found.audit());
        assert!(by_level.rms < true_shift(&set) && by_level.covered > 0.9, "{name}: {by_level:?}");
    }
}

fn unbalanced(name: &str, days: f64, seed: u64) -> Simulation {
    simulate(&solved(name), days, |options| (options.unbalance, options.seed) = (0.01, seed))
}

/// A negative sequence of 1 % turns the phases by 0.4 degrees.
#[test]
fn an_unbalanced_source_is_taken_from_the_head_and_no_regulator_is_blamed() {
    for name in ["three-bus", "north-american", "european"] {
        let set = unbalanced(name, 14.0, 1);
        let found = retrieve(&set);
        let errors = errors(&set, &found);
        assert_eq!(causes(&found), [], "{name}");
        assert!(has_note(&found, "negative sequence"), "{name}");
        assert!(errors.rms < 0.1 && errors.covered > 0.9, "{name}: {errors:?}");
    }
}

#[test]
fn the_order_of_the_phases_comes_from_the_network_and_not_from_the_names_at_the_head() {
    let set = unbalanced("north-american", 14.0, 1);
    let swapped = altered(set.readings(), |all| {
        let second = meter(all, "grid.2").clone();
        *meter(all, "grid.2") = std::mem::replace(meter(all, "grid.3"), second);
    });
    let found = swapped.retrieve(&set.retrieve_options()).unwrap();
    let errors = errors_where(&set, &found, |own| !own.meter.starts_with("grid"));
    assert!(errors.rms < 0.1, "{errors:?}");
}

#[test]
fn a_stored_network_follows_the_unbalance_of_new_readings_through_a_gap_and_a_gross_error_at_the_head() {
    let past = unbalanced("north-american", 14.0, 1);
    let learned = stored(&Learned::fit(past.readings(), &past.retrieve_options()).unwrap());

    let new = unbalanced("north-american", 1.0, 2);
    let spoilt = altered(new.readings(), |all| {
        meter(all, "grid.1")[0][10] = f64::NAN;
        meter(all, "grid.2")[0][20] *= 1.03;
    });
    let found = learned.retrieve(&spoilt, &new.retrieve_options()).unwrap();
    let errors_at = |t: usize| errors_where(&new, &found, |own| own.time == found.times()[t]).rms;
    assert!(errors(&new, &found).rms < 0.1, "{:?}", errors(&new, &found));
    assert!(errors_at(10) < 0.15 && errors_at(20) < 0.15, "{} {}", errors_at(10), errors_at(20));
}

/// Regulators before the head change the magnitudes as a negative sequence would, and turn nothing.
#[test]
fn steps_of_one_phase_before_the_head_turn_no_angle() {
    let set = simulate(&solved("three-bus"), 14.0, |_| {});
    let stepped = altered(set.readings(), |all| {
        for (_, [volts, ..]) in all.iter_mut().filter(|(name, _)| name.ends_with(".1")) {
            volts.iter_mut().enumerate().for_each(|(t, volts)| *volts *= 1.0 + 0.00625 * (t / 20 % 3) as f64);
        }
    });
    let found = stepped.retrieve(&set.retrieve_options()).unwrap();
    assert!(
        !has_note(&found, "negative sequence") && errors(&set, &found).rms < 0.08,
        "{:?}",
        errors(&set, &found)
    );
}

#[test]
fn a_meter_that_reads_no_voltage_takes_the_angle_of_a_neighbour_or_is_named() {
    let set = simulate(&solved("north-american"), 21.0, |_| {});
    let readings = altered(set.readings(), |all| {
        ["oak2.1", "fir2.1"].iter().for_each(|name| meter(all, name)[0].clear());
        let tiny = Vec::from_iter((0..2016).map(|t| 0.01 + 0.001 * f64::from(t * t % 17)));
        all.push(("lamp".into(), [Vec::new(), tiny, Vec::new()]));
    });
    let learned = stored(&Learned::fit(&readings, &set.retrieve_options()).unwrap());
    let found = readings.retrieve(&set.retrieve_options()).unwrap();
    assert!(learned.meters().eq(found.meters()) && !learned.meters().any(|name| name == "lamp"));
    assert_eq!(found.audit().named(Cause::Unsolved), ["lamp"]);
    for angles in [&found, &learned.retrieve(&readings, &Default::default()).unwrap()] {
        let rows = angles.rows(0..1);
        let (meters, notes) = (rows.texts("meter").unwrap(), rows.texts("note").unwrap());
        assert_eq!(
            Vec::from_iter(meters.iter().zip(&notes).filter(|row| !row.1.is_empty()).map(|row| *row.0)),
            ["lamp"]
        );
        assert!(
            notes.last().unwrap().contains("too little")
                && rows.numbers("shift_deg").unwrap().last().unwrap().is_nan()
        );
    }

    for name in ["oak2.1", "fir2.1"] {
        let errors = errors_where(&set, &found, |own| own.meter == name);
        assert!(errors.rms < 0.15 && errors.covered > 0.9, "{name}: {errors:?}");
    }
}

#[test]
fn where_no_phase_is_sure_it_says_what_would_help() {
    let set = simulate(&solved("european"), 0.3, |options| (options.kvar, options.no_head) = (0.0, true));
    let learned = Learned::fit(set.readings(), &set.retrieve_options()).unwrap();
    let advice = learned.audit().notes.iter().find(|note| note.contains("no meter's phase is sure")).unwrap();
    assert!(advice.contains("measured kvar, the head's voltages, more time steps"), "{advice}");
}

/// The far end of the feeder can be fed from near its start, past the regulators.
fn with_tie() -> Solution {
    changed(
        "north-american",
        "new line.tie bus1=t1 bus2=t8 geometry=crossarm length=1.5 units=km\nopen line.tie 1",
    )
}

fn transfer(days: [f64; 2]) -> impl Fn(&mut SimulationOptions) {
    move |options| {
        (options.switch, options.switch_days) = (vec!["line.t7".into(), "line.tie".into()], Some(days))
    }
}

fn switchings(angles: &Angles) -> Vec<&str> {
    let changes = angles.audit().findings.iter().filter(|finding| finding.cause == Cause::NetworkChanged);
    changes.map(|finding| finding.message.as_str()).collect()
}

#[test]
fn a_load_transfer_is_dated_and_each_state_is_learned_with_its_stretches_pooled() {
    let set = simulate(&with_tie(), 14.0, transfer([5.0, 9.0]));
    let found = retrieve(&set);
    let errors = errors(&set, &found);

    assert_eq!(causes(&found), [Cause::NetworkChanged], "{:?}", found.audit());
    let said = switchings(&found)[0];
    assert!(
        said.contains("from 2026-03-07T00:00:00 until 2026-03-10T23:45:00") && said.contains("2 states"),
        "{said}"
    );
    assert!(errors.rms < 0.12 && errors.covered > 0.9 && errors.sigma_ratio < 2.0, "{errors:?}");
}

#[test]
fn a_stored_network_knows_each_state_again() {
    let past = simulate(&with_tie(), 14.0, transfer([7.0, 14.0]));
    let learned = stored(&Learned::fit(past.readings(), &past.retrieve_options()).unwrap());

    let new = simulate(&with_tie(), 1.0, |options| {
        transfer([0.0, 0.75])(options);
        options.seed = 2;
    });
    let found = learned.retrieve(new.readings(), &new.retrieve_options()).unwrap();
    assert!(has_note(&found, "from 2026-03-02T18:00:00 until 2026-03-02T23:45:00"), "{:?}", found.audit());
    assert!(causes(&found).is_empty() && errors(&new, &found).rms < 0.12, "{:?}", errors(&new, &found));
}

#[test]
fn a_meter_with_no_readings_in_one_state_has_no_angle_there_and_costs_the_others_nothing() {
    let set = simulate(&with_tie(), 14.0, transfer([5.0, 9.0]));
    let readings: Readings = altered(set.readings(), |all| {
        meter(all, "home4.1.2").iter_mut().for_each(|own| own[470..870].fill(f64::NAN))
    });
    let found = readings.retrieve(&set.retrieve_options()).unwrap();
    let home = found.meters().iter().position(|name| name == "home4.1.2").unwrap();
    assert!(found.times().len() == 1344 && found.get(100, home).is_some() && found.get(600, home).is_none());
    assert!(has_note(&found, "home4.1.2 has too few readings"), "{:?}", found.audit());
}

#[test]
fn unmetered_load_and_regulators_are_no_switching() {
    for seed in 1..=3 {
        let set = simulate(&solved("north-american"), 14.0, |options| {
            (options.seed, options.spiky, options.metered, options.controls) = (seed, true, 0.8, seed == 3);
        });
        let mut options = set.retrieve_options();
        options.taps = Default::default();
        assert_eq!(switchings(&set.readings().retrieve(&options).unwrap()), [""; 0], "seed {seed}");
    }
}

#[test]
fn groups_name_the_houses_that_the_map_has_on_the_wrong_transformer() {
    let smaller_loads = changed("north-american", "batchedit load.(oak|elm|ash|fir|yew).* kw=30");
    for share in [0.0, 0.06] {
        let set = simulate(&smaller_loads, 14.0, |options| {
            (options.services, options.transformer_error) = (true, share)
        });
        let learned = Learned::fit(set.readings(), &set.retrieve_options()).unwrap();

        let wrong =
            Vec::from_iter(set.faults().filter(|own| own.0 == ModelFault::Connection).map(|own| own.1));
        let mut named = learned.audit().named(Cause::Connection);
        named.sort_unstable();
        assert_eq!((named, wrong.is_empty()), (wrong, share == 0.0));
        assert!(learned.connections().iter().all(|own| own.found.is_none() || own.found != own.recorded));
    }
}
