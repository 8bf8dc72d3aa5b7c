//! Sound meters as they are in the field, with lasting errors and spiky loads, must raise no alarm.

use phaseless::study::Simulation;
use phaseless::{Cause, Complex64, Readings, RetrieveOptions, Tally};
use rand::SeedableRng;
use rand_distr::{Distribution, StandardNormal};
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::support::*;

/// Gives each meter but those at the head a lasting error of these spreads.
fn biased(readings: &Readings, seed: u64, voltage_bias: f64, power_bias: f64) -> Readings {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut factor = |spread: f64| 1.0 + spread * Distribution::<f64>::sample(&StandardNormal, &mut random);
    altered(readings, |all| {
        for (_, own) in all.iter_mut().filter(|(_, own)| !own[1].is_empty()) {
            scale(&mut own[..1], factor(voltage_bias));
            scale(&mut own[1..], factor(power_bias));
        }
    })
}

/// A lasting error is one draw for each meter, so the sigmas are judged over several sets of meters.
#[track_caller]
fn assert_honest_and_quiet(voltage_bias: f64, power_bias: f64, adjust: impl Fn(&mut RetrieveOptions)) {
    let solution = solved("north-american");
    let set = simulate(&solution, 2.0, |_| {});
    let mut options = set.retrieve_options();
    adjust(&mut options);

    let pooled = pooled((1..=8).map(|seed| {
        let found =
            solution.retrieve(&biased(set.readings(), seed, voltage_bias, power_bias), &options).unwrap();
        assert_eq!(found.audit().findings, [], "seed {seed}");
        errors(&set, &found)
    }));
    assert!(pooled.covered > 0.92 && (0.85..1.25).contains(&pooled.sigma_ratio), "{pooled:?}");
}

#[test]
fn usual_lasting_errors_are_in_the_sigmas() {
    assert_honest_and_quiet(1e-3, 5e-3, |_| {});
}

#[test]
fn larger_ones_are_once_they_are_stated() {
    assert_honest_and_quiet(5e-3, 2e-2, |options| {
        (options.voltage_bias, options.power_bias) = (Some(5e-3), Some(2e-2));
    });

    let solution = solved("north-american");
    let set = simulate(&solution, 2.0, |_| {});
    let unstated =
        solution.retrieve(&biased(set.readings(), 1, 5e-3, 2e-2), &set.retrieve_options()).unwrap();
    let says_so = |finding: &phaseless::Finding| finding.message.contains("lasting errors are");
    assert!(unstated.audit().findings.iter().any(says_so), "{:?}", unstated.audit());
    assert!(errors(&set, &unstated).covered > 0.9, "{:?}", errors(&set, &unstated));
}

#[test]
fn a_bias_out_of_range_is_refused() {
    let (solution, mut options) = (solved("three-bus"), RetrieveOptions::default());
    options.voltage_bias = Some(-0.001);
    refused(solution.retrieve(simulate(&solution, 0.1, no_noise).readings(), &options), &["voltage bias"]);
}

/// Three homes on one phase that idle at a few hundred watts, and each now and then boil a kettle.
fn homes_with_kettles() -> (Readings, Vec<[f64; 3]>) {
    const OHMS: Complex64 = Complex64::new(0.05, 0.03);
    const STEPS: usize = 1500;
    let mut random = Xoshiro256PlusPlus::seed_from_u64(5);
    let mut normal = || -> f64 { StandardNormal.sample(&mut random) };

    let (mut series, mut angles) = (vec![[const { Vec::new() }; 3]; 3], Vec::new());
    for _ in 0..STEPS {
        let kva = [(); 3].map(|()| {
            let kettle = if normal() > 2.3 { 3.0 } else { 0.0 };
            Complex64::new(0.3 * (0.4 * normal()).exp() + kettle, 0.15 * (0.8 * normal()).exp())
        });

        // The homes are in a row, so two of them share as many spans as the nearer has.
        let mut volts = [Complex64::from(230.0); 3];
        for _ in 0..8 {
            let drop = |i: usize, k: usize| OHMS * (1 + i.min(k)) as f64 * (1e3 * kva[k] / volts[k]).conj();
            volts = [0, 1, 2].map(|i| 230.0 - (0..3).map(|k| drop(i, k)).sum::<Complex64>());
        }

        for ((own, kva), volts) in series.iter_mut().zip(kva).zip(volts) {
            own[0].push(volts.norm() * (1.0 + 1e-3 * normal()));
            own[1].push(kva.re + 0.01 * kva.norm() * normal());
            own[2].push(kva.im + 0.01 * kva.norm() * normal());
        }
        angles.push(volts.map(|volts| volts.arg().to_degrees()));
    }

    let mut readings = Readings::new((0..STEPS).map(|t| 1_772_409_600 + 900 * t)).unwrap();
    for (name, [volts, kw, kvar]) in ["a.1", "b.1", "c.1"].iter().zip(&series) {
        readings.add_meter(name, volts, kw, kvar).unwrap();
    }
    (readings, angles)
}

#[test]
fn a_kettle_is_no_outlier() {
    let span = "phases=1 rmatrix=[0.05] xmatrix=[0.03] cmatrix=[0] length=1";
    let homes = [("head", "a"), ("a", "b"), ("b", "c")].map(|(from, to)| {
        format!("new line.{to} bus1={from}.1 bus2={to}.1 {span}\nnew load.{to} phases=1 bus1={to}.1 kv=0.23 kw=1\n")
    });
    let source = "new circuit.street phases=1 bus1=head basekv=0.23 r1=0 x1=1e-9 r0=0 x0=1e-9\n";
    let street =
        phaseless::Feeder::from_script(&format!("{source}{}", homes.concat())).unwrap().solve().unwrap();

    let (readings, truth) = homes_with_kettles();
    let options = RetrieveOptions::default();
    for found in [street.retrieve(&readings, &options).unwrap(), readings.retrieve(&options).unwrap()] {
        assert_eq!(
            (found.audit().counts.get(&Tally::Outliers), &found.audit().findings[..]),
            (None, &[][..])
        );

        // A kettle turns the last home by 0.29°.
        let error = |t: usize| (found.get(t, 2).unwrap().shift_deg.unwrap() - truth[t][2]).abs();
        let worst = (0..truth.len()).map(error).fold(0.0, f64::max);
        assert!(worst < 0.1, "{worst}");
    }
}

fn outliers_of(set: &Simulation, readings: &Readings, meter: &str) -> usize {
    let found = readings.retrieve(&set.retrieve_options()).unwrap();
    assert_eq!(found.audit().named(Cause::BadReadings), [meter], "{:?}", found.audit());
    found.audit().counts[&Tally::Outliers]
}

#[test]
fn outliers_of_a_meter_with_no_voltage_are_its_own() {
    let set = simulate(&solved("three-bus"), 14.0, |_| {});
    let readings = altered(set.readings(), |all| {
        let own = meter(all, "far.3");
        own[0].clear();
        (0..30).for_each(|k| own[1][20 + 40 * k] *= 10.0);
    });
    assert_eq!(outliers_of(&set, &readings, "far.3"), 30);
}
