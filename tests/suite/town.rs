//! Learning on a town that is solved here, by sweeping back and forth: more meters than steps, their phases and
//! transformers, load with no meter, and meters that only seem reversed.

use std::collections::{BTreeMap, BTreeSet};
use std::f64::consts::TAU;

use phaseless::{Angles, Cause, Complex64 as C, Learned, Progress, Readings, RetrieveOptions};
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::support::*;

/// Along a three-phase trunk, each pole has a transformer on every phase, and each of those feeds four homes.
const POLES: usize = 12;
const HOMES: usize = POLES * 3 * 4;

/// Per unit for each kVA: a span's own and mutual impedance, a transformer's, and a service cable's.
const SPAN: [C; 2] = [C::new(1.5e-5, 3.5e-5), C::new(0.5e-5, 1.5e-5)];
const TRANSFORMER: C = C::new(5e-4, 8e-4);
const SERVICE: C = C::new(5e-4, 1e-4);

fn transformer_of(home: usize) -> usize {
    home / 4
}

fn phase_of(home: usize) -> usize {
    transformer_of(home) % 3
}

fn no_load(phase: usize) -> C {
    C::cis(-TAU * phase as f64 / 3.0)
}

/// Each home's voltage per unit, and the current in each phase of the head.
fn power_flow(source: f64, kva: impl Fn(usize, f64) -> C) -> (Vec<C>, [C; 3]) {
    let mut voltages: Vec<C> = (0..HOMES).map(|home| source * no_load(phase_of(home))).collect();
    let mut supplied = [C::ZERO; 3];
    for _ in 0..15 {
        let currents: Vec<C> =
            voltages.iter().enumerate().map(|(home, u)| (kva(home, u.norm()) / u).conj()).collect();
        let of_transformers: Vec<C> = currents.chunks(4).map(|own| own.iter().sum()).collect();
        let from_pole = |pole: usize| {
            [0, 1, 2].map(|phase| of_transformers[3 * pole + phase..].iter().step_by(3).sum::<C>())
        };
        supplied = from_pole(0);

        let mut trunk = [0, 1, 2].map(|phase| source * no_load(phase));
        for pole in 0..POLES {
            let flows = from_pole(pole);
            let mutual = SPAN[1] * flows.iter().sum::<C>();
            (0..3).for_each(|phase| trunk[phase] -= (SPAN[0] - SPAN[1]) * flows[phase] + mutual);
            for home in 12 * pole..12 * (pole + 1) {
                voltages[home] = trunk[phase_of(home)]
                    - TRANSFORMER * of_transformers[transformer_of(home)]
                    - SERVICE * currents[home];
            }
        }
    }
    (voltages, supplied)
}

struct Town {
    /// The homes are `h0` and so on, and the head is `head.1` to `head.3`, with its powers.
    readings: Readings,
    /// For each step and home, in degrees.
    shifts: Vec<Vec<f64>>,
}

/// `draws` gives a home's kVA from its index, the step, its usual kVA at that step, and its voltage.
fn town(steps: usize, seed: u64, draws: impl Fn(usize, usize, C, f64) -> C) -> Town {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut normal = move || random.sample::<f64, _>(StandardNormal);
    let (mut states, mut shifts) = (vec![[0.0; 2]; HOMES], Vec::new());
    let mut series = vec![[const { Vec::new() }; 3]; HOMES + 3];

    for step in 0..steps {
        states.iter_mut().flatten().for_each(|state| *state = 0.7 * *state + 0.7 * normal());
        let source = 1.0 + 0.005 * (step as f64 / 23.0).sin();
        let kva = |home: usize, volts: f64| {
            let [size, turn] = states[home];
            draws(home, step, 3.0 * (0.5 * size).exp() * C::new(1.0, 0.3 + 0.15 * turn), volts)
        };
        let (voltages, supplied) = power_flow(source, kva);
        shifts.push(
            (0..HOMES).map(|home| (voltages[home] / no_load(phase_of(home))).arg().to_degrees()).collect(),
        );

        let homes = voltages.iter().enumerate().map(|(home, u)| (u.norm(), 1e-3, kva(home, u.norm())));
        let head = (0..3).map(|phase| (source, 2e-4, source * no_load(phase) * supplied[phase].conj()));
        for (own, (volts, noise, power)) in series.iter_mut().zip(homes.chain(head)) {
            let power = power + 0.01 * power.norm() * C::new(normal(), normal());
            own.iter_mut()
                .zip([240.0 * volts * (1.0 + noise * normal()), power.re, power.im])
                .for_each(|(own, read)| own.push(read));
        }
    }

    let mut readings = Readings::new((0..steps).map(|step| 1_772_409_600 + 900 * step)).unwrap();
    for (k, [volts, kw, kvar]) in series.iter().enumerate() {
        let name = if k < HOMES { format!("h{k}") } else { format!("head.{}", k - HOMES + 1) };
        readings.add_meter(&name, volts, kw, kvar).unwrap();
    }
    Town { readings, shifts }
}

fn ordinary(steps: usize, seed: u64) -> Town {
    town(steps, seed, |_, _, usual, _| usual)
}

fn options() -> RetrieveOptions {
    let mut options = RetrieveOptions::default();
    options.head = Some("head".into());
    options
}

fn home_of(meter: &str) -> Option<usize> {
    meter.strip_prefix('h')?.parse().ok()
}

impl Town {
    fn errors(&self, found: &Angles) -> Errors {
        let pair = |step: usize, meter: usize| {
            let own = found.get(step, meter)?;
            Some((own.shift_deg? - self.shifts[step][home_of(own.meter)?], own.sigma_deg))
        };
        let all = (0..self.shifts.len())
            .flat_map(|step| (0..found.meters().len()).filter_map(move |meter| pair(step, meter)));
        Errors::of(&all.collect::<Vec<_>>())
    }
}

#[test]
fn accuracy_falls_gradually_with_the_steps_and_sigma_follows() {
    let [day, week] = [96, 672].map(|steps| {
        pooled((1..=3).map(|seed| {
            let town = ordinary(steps, seed);
            let found = town.readings.retrieve(&options()).unwrap();
            assert_eq!(causes(&found), if steps == 96 { vec![Cause::FewReadings] } else { vec![] });
            town.errors(&found)
        }))
    });

    // The shifts are about 2.3 degrees, and a day has fewer steps than there are meters.
    assert!(day.rms < 0.3 && week.rms < 0.1 && week.rms < 0.6 * day.rms, "{day:?} {week:?}");
    assert!([&day, &week].iter().all(|own| own.covered > 0.9 && own.sigma_ratio < 2.0), "{day:?} {week:?}");
}

/// The rough fit of three months rests on an excerpt, and so does the layout of ten.
#[test]
fn months_are_better_than_three_weeks_and_their_faults_are_still_found() {
    let [weeks, three_months, ten_months] = [(2016, 2), (8640, 2), (28_800, 1)].map(|(steps, seeds)| {
        pooled((1..=seeds).map(|seed| {
            let town = ordinary(steps, seed);
            let readings = altered(&town.readings, |all| {
                scale(&mut meter(all, "h100")[1..], -1.0);
                meter(all, "h7")[0].iter_mut().step_by(101).for_each(|volts| *volts *= 1.2);
                meter(all, "h8").iter_mut().for_each(|series| series[..steps / 2].fill(f64::NAN));
            });
            let found = readings.retrieve(&options()).unwrap();
            assert_eq!(found.audit().named(Cause::Reversed), ["h100"]);
            assert_eq!(causes(&found), [Cause::Reversed], "{steps} steps: {:?}", found.audit().findings);
            town.errors(&found)
        }))
    });

    // One run is a small sample, so its sigma has the wider limit.
    for (months, widest_sigma) in [(three_months, 2.0), (ten_months, 4.0)] {
        assert!(months.rms < 0.8 * weeks.rms, "{weeks:?} {months:?}");
        assert!(months.covered > 0.9 && months.sigma_ratio < widest_sigma, "{months:?}");
    }
}

/// From step to step this source moves less than its meter's noise.
#[test]
fn a_regulator_with_no_log_is_recovered_at_every_step_of_long_readings() {
    let (steps, tap) = (4200, |step: usize| (3.0 * (step as f64 / 37.0).sin()).round());
    let town = ordinary(steps, 1);
    let readings = altered(&town.readings, |all| {
        let behind = all.iter_mut().filter(|(name, _)| home_of(name).is_some_and(|home| phase_of(home) == 1));
        for (_, [volts, ..]) in behind {
            volts.iter_mut().enumerate().for_each(|(step, volts)| *volts *= 1.0 + 0.00625 * tap(step));
        }
    });

    let found = readings.retrieve(&options()).unwrap();
    let [regulator] = found.taps() else { panic!("{:?}", found.audit()) };
    let offset = regulator.steps[0] - tap(0);
    let right = (0..steps).filter(|&step| regulator.steps[step] - offset == tap(step)).count();
    assert!(right > steps * 99 / 100, "{right}");
}

#[test]
fn phases_and_transformers_are_found() {
    let learned = ordinary(672, 1).readings.learn(&options()).unwrap();
    assert_eq!(learned.connections().len(), HOMES);

    let (mut phases, mut groups) = (BTreeMap::<_, BTreeSet<_>>::new(), BTreeMap::<_, BTreeSet<_>>::new());
    for own in learned.connections() {
        let home = home_of(&own.meter).unwrap();
        phases.entry(own.phase.as_str()).or_default().insert(phase_of(home));
        groups.entry(own.group.unwrap()).or_default().insert(transformer_of(home));
        assert!(own.phase_confidence > 0.5 && own.group_confidence > Some(0.7), "{own:?}");
    }

    // Near the head the negative sequence moves no voltage, so nothing bears out the phases there.
    let sure = learned.connections().iter().filter(|own| own.phase_confidence > 0.9).count();
    assert!(20 * sure > 19 * HOMES, "{sure}");
    assert_eq!(phases, [("A", [0].into()), ("B", [1].into()), ("C", [2].into())].into());
    assert!(groups.len() == 3 * POLES && groups.values().all(|own| own.len() == 1), "{groups:?}");
}

#[test]
fn with_a_fixed_power_factor_the_meters_on_one_phase_are_still_alike() {
    let town = town(672, 1, |_, _, usual, _| usual.re * C::new(1.0, 0.3));
    let learned = Learned::fit(&town.readings, &options()).unwrap();

    let pairs =
        learned.connections().iter().map(|own| (own.phase.as_str(), phase_of(home_of(&own.meter).unwrap())));
    let pairs: BTreeSet<_> = pairs.collect();
    let letters: BTreeSet<_> = pairs.iter().map(|pair| pair.0).collect();
    assert_eq!((pairs.len(), letters.len()), (3, 3), "{pairs:?}");
}

#[test]
fn the_head_stands_in_for_load_with_no_meter() {
    let is_metered = |name: &str| home_of(name).is_none_or(|home| !transformer_of(home).is_multiple_of(5));
    let [with_powers, without] = [true, false].map(|has_powers| {
        pooled((1..=3).map(|seed| {
            let town = ordinary(672, seed);
            let readings = altered(&town.readings, |all| {
                all.retain(|(name, _)| is_metered(name));
                let heads = all.iter_mut().filter(|(name, _)| name.starts_with("head") && !has_powers);
                heads.for_each(|(_, [_, kw, kvar])| [kw, kvar].into_iter().for_each(Vec::clear));
            });

            // Stored and read back, it gives the same.
            let learned = serde_json::to_string(&Learned::fit(&readings, &options()).unwrap()).unwrap();
            let found =
                serde_json::from_str::<Learned>(&learned).unwrap().retrieve(&readings, &options()).unwrap();
            assert!(causes(&found).iter().all(|&cause| cause == Cause::UnmeteredLoad), "{:?}", found.audit());

            // Eight of the 36 transformers are unmetered, and their losses count too.
            let said = found.audit().findings.first().map_or("", |finding| &finding.message);
            let tells_share =
                (21..=24).any(|share| said.contains(&format!("{share} % of what the head supplies")));
            assert_eq!(tells_share, has_powers, "{said}");
            town.errors(&found)
        }))
    });

    assert!(with_powers.rms < 0.15 && with_powers.rms < 0.5 * without.rms, "{with_powers:?} {without:?}");
    assert!(with_powers.covered > 0.9 && without.covered > 0.9, "{with_powers:?} {without:?}");
}

#[test]
fn only_a_meter_that_reads_backwards_is_called_reversed() {
    let sun = |step: usize| (TAU * (step % 96) as f64 / 96.0).sin().max(0.0);
    let town = town(672, 1, |home, step, usual, volts| match home {
        // Panels that export all day.
        0 | 70 => usual - 20.0 * sun(step),
        // One who uses power when the sun shines on the panels next door, which have no meter.
        71 => usual * (0.1 + 0.3 * sun(step)),
        // A steady heater, whose power follows its voltage.
        141 => C::new(0.5 * volts * volts, 0.0) + 0.002 * usual,
        _ => usual,
    });
    let readings = altered(&town.readings, |all| {
        all.retain(|(name, _)| name != "h70");
        scale(&mut meter(all, "h100")[1..], -1.0);
    });

    let found = readings.retrieve(&options()).unwrap();
    assert_eq!(found.audit().named(Cause::Reversed), ["h100"]);
    assert!(town.errors(&found).covered > 0.9, "{:?}", town.errors(&found));
}

#[test]
fn each_stage_of_learning_is_reported() {
    let (mut options, (sender, stages)) = (options(), std::sync::mpsc::channel());
    options.progress = Progress::new(move |stage| sender.send(stage.to_owned()).unwrap());
    Learned::fit(&ordinary(96, 1).readings, &options).unwrap();

    let stages: Vec<String> = stages.try_iter().collect();
    assert_eq!(stages[..2], ["grouping the meters", "fitting impedances, round 1"]);
    assert_eq!(stages.last().unwrap(), "checking the groups");
}
