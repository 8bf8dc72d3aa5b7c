//! Meters as utilities have them: a voltage that is one sample in the interval, or is rounded to whole volts.

use std::collections::HashMap;

use phaseless::study::Simulation;
use phaseless::{Angles, Readings, RetrieveOptions, Solution, Volts};

use crate::support::{Columns, Errors, altered, simulate, solved};

/// Power flows in a quarter hour.
const FLOWS: usize = 5;

fn every_three_minutes(solution: &Solution) -> Simulation {
    simulate(solution, 4.0, |own| own.step_minutes = 3)
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

/// Mean powers for each quarter hour, beside what `volts` makes of its voltages.
fn quarter_hours(set: &Simulation, volts: impl Fn(&[f64]) -> f64) -> Readings {
    let mut columns = Columns::new();
    altered(set.readings(), |own| columns.clone_from(own));

    let mut readings = Readings::new(set.readings().times().iter().step_by(FLOWS)).unwrap();
    for (name, [read, kw, kvar]) in &columns {
        let means = |series: &[f64]| Vec::from_iter(series.chunks(FLOWS).map(mean));
        readings
            .add_meter(name, &Vec::from_iter(read.chunks(FLOWS).map(&volts)), &means(kw), &means(kvar))
            .unwrap();
    }
    readings
}

/// Against the mean angle of each quarter hour.
fn errors(set: &Simulation, angles: &Angles) -> Errors {
    let times = set.readings().times();
    let first_of: HashMap<&str, &str> = times
        .iter()
        .enumerate()
        .map(|(t, time)| (time.as_str(), times[t / FLOWS * FLOWS].as_str()))
        .collect();
    let mut truth = HashMap::<_, f64>::new();
    set.truth().for_each(|own| {
        *truth.entry((first_of[own.time], own.meter)).or_default() += own.angle_deg / FLOWS as f64
    });

    let pairs =
        angles.iter().map(|own| (own.angle_deg.unwrap() - truth[&(own.time, own.meter)], own.sigma_deg));
    Errors::of(&Vec::from_iter(pairs))
}

fn note(angles: &Angles) -> String {
    angles.audit().notes.iter().find(|note| note.starts_with("the voltages are")).cloned().unwrap_or_default()
}

#[test]
fn samples_are_told_from_means_and_so_is_the_end_of_the_interval_that_they_are_taken_at() {
    let solution = solved("european");
    let set = every_three_minutes(&solution);
    let retrieve = |readings: &Readings| solution.retrieve(readings, &Default::default()).unwrap();

    assert!(!note(&retrieve(&quarter_hours(&set, mean))).contains("samples"));
    for (sample, words) in [(0, "single samples at the start"), (FLOWS - 1, "single samples at the end")] {
        let angles = retrieve(&quarter_hours(&set, |volts| volts[sample]));
        assert!(note(&angles).contains(words), "{:?}", angles.audit());
        assert_eq!(angles.audit().findings, []);

        let errors = errors(&set, &angles);
        assert!(errors.rms < 0.04 && errors.covered > 0.9 && errors.sigma_ratio < 3.0, "{errors:?}");
    }
}

#[test]
fn ordinary_meters_give_the_mean_angles_with_no_warning() {
    let solution = solved("european");
    let set = simulate(&solution, 4.0, |own| own.sampled_volts = 1.0);
    let angles = solution.retrieve(set.readings(), &Default::default()).unwrap();
    assert!(
        note(&angles).contains("single samples") && angles.audit().findings.is_empty(),
        "{:?}",
        angles.audit()
    );

    let errors = crate::support::errors(&set, &angles);
    assert!(errors.rms < 0.04 && errors.covered > 0.9 && errors.sigma_ratio < 3.0, "{errors:?}");
}

/// Such a sample leans to the next interval's mean, and a large customer's swing grows with its size.
#[test]
fn samples_of_loads_that_wander_bend_no_impedance_and_cost_no_reading() {
    for (feeder, seed) in [("european", 1), ("european", 2), ("north-american", 1), ("north-american", 2)] {
        let solution = solved(feeder);
        let set =
            simulate(&solution, 7.0, |own| (own.sampled_volts, own.spiky, own.seed) = (1.0, false, seed));
        let angles = solution.retrieve(set.readings(), &Default::default()).unwrap();
        assert!(
            note(&angles).contains("at the end of the interval"),
            "{feeder} {seed}: {:?}",
            angles.audit()
        );
        assert_eq!(angles.audit().findings, [], "{feeder} {seed}");

        let errors = crate::support::errors(&set, &angles);
        assert!(errors.rms < 0.02 && errors.covered > 0.9, "{feeder} {seed}: {errors:?}");
    }
}

#[test]
fn what_the_user_states_of_the_voltages_is_not_overruled() {
    let solution = solved("european");
    let set = every_three_minutes(&solution);
    let stated = |volts: Volts, readings: Readings| {
        let mut options = RetrieveOptions::default();
        options.volts = Some(volts);
        note(&solution.retrieve(&readings, &options).unwrap())
    };
    assert!(!stated(Volts::Mean, quarter_hours(&set, |volts| volts[0])).contains("samples"));
    assert!(stated(Volts::Sampled, quarter_hours(&set, mean)).contains("single samples"));
}

#[test]
fn whole_volts_are_allowed_for_with_no_warning() {
    let solution = solved("european");
    let set = simulate(&solution, 3.0, |_| ());
    let readings = altered(set.readings(), |columns| {
        let volts = columns.iter_mut().flat_map(|(_, [volts, ..])| volts);
        volts.filter(|volts| **volts < 1000.0).for_each(|volts| *volts = volts.round());
    });

    let angles = solution.retrieve(&readings, &Default::default()).unwrap();
    assert!(note(&angles).contains("rounded to 1.00 V"), "{:?}", angles.audit());
    assert_eq!(angles.audit().findings, []);
    let errors = crate::support::errors(&set, &angles);
    assert!(errors.covered > 0.92 && errors.sigma_ratio < 1.5, "{errors:?}");
}

/// Noisy powers move the voltages as swings do, but they are errors of the mean, which the head's powers show.
#[test]
fn powers_that_are_noisier_than_stated_are_not_taken_for_swings() {
    let solution = solved("european");
    let set = simulate(&solution, 3.0, |own| own.metered = 0.9);
    let noisy = simulate(&solution, 3.0, |own| (own.metered, own.power_noise) = (0.9, 0.3));

    let mut exact = Columns::new();
    altered(set.readings(), |own| exact.clone_from(own));
    let readings = altered(noisy.readings(), |columns| {
        columns
            .iter_mut()
            .zip(&exact)
            .filter(|(own, _)| own.1[0][0] > 1000.0)
            .for_each(|(own, exact)| *own = exact.clone());
    });
    assert!(
        note(&solution.retrieve(&readings, &Default::default()).unwrap()).contains("in step with the powers")
    );
}

#[test]
fn a_few_voltmeters_show_that_their_volts_are_samples() {
    for seed in [2, 6] {
        let set = simulate(&solved("three-bus"), 3.0, |own| {
            *own = phaseless::study::SimulationOptions::ordinary();
            (own.days, own.seed, own.voltmeters) = (3.0, seed, 0.7);
        });
        let angles = solved("three-bus").retrieve(set.readings(), &Default::default()).unwrap();
        let errors = crate::support::errors(&set, &angles);
        assert!(note(&angles).contains("single samples"));
        assert!(
            angles.audit().findings.is_empty() && errors.rms < 0.03 && errors.covered > 0.9,
            "{errors:?}"
        );
    }
}
