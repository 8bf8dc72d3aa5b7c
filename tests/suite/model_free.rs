//! Angles and the Jacobian from meters alone, and each way in which that fails.

use std::collections::BTreeSet;

use phaseless::study::Simulation;
use phaseless::{Angles, Cause, Feeder, Learned, MatrixKind, Readings, RetrieveOptions, TapLog};

use crate::support::*;

fn retrieve(set: &Simulation, readings: &Readings, adjust: impl FnOnce(&mut RetrieveOptions)) -> Angles {
    let mut options = set.retrieve_options();
    adjust(&mut options);
    readings.retrieve(&options).unwrap()
}

#[test]
fn clean_readings_give_the_exact_shifts_and_sound_ones_no_warning() {
    for name in ["three-bus", "north-american", "european"] {
        let clean = simulate(&solved(name), 3.0, no_noise);
        let exact = retrieve(&clean, clean.readings(), |_| {});
        assert!(errors(&clean, &exact).rms < 1e-4, "{name}: {:?}", errors(&clean, &exact));
        assert_eq!(causes(&exact), [], "{name}");

        let errors = over_seeds(name, |set| {
            let found = retrieve(set, set.readings(), |_| {});
            assert_eq!(causes(&found), [], "{name}");
            found
        });
        assert!(errors.rms < 0.08 && errors.covered > 0.93 && errors.sigma_ratio < 1.6, "{name}: {errors:?}");
    }
}

/// The error of a learned network is shared by all of its time steps, so one run is a small sample.
fn over_seeds(name: &str, retrieve: impl Fn(&Simulation) -> Angles) -> Errors {
    pooled((1..=6).map(|seed| {
        let set = simulate(&solved(name), 21.0, |options| options.seed = seed);
        errors(&set, &retrieve(&set))
    }))
}

#[track_caller]
fn assert_named_and_widened(set: &Simulation, found: &Angles, cause: Cause) {
    assert_eq!(causes(found), [cause], "{:?}", found.audit().findings);
    assert!(
        errors(set, found).covered > 0.9 && errors(set, found).sigma_ratio < 2.5,
        "{:?}",
        errors(set, found)
    );
}

#[test]
fn a_fixed_power_factor_is_named_and_a_prior_helps() {
    let set = simulate(&solved("three-bus"), 21.0, |options| options.reactive_spread = Some(0.0));
    let (blind, helped) = (
        retrieve(&set, set.readings(), |_| {}),
        retrieve(&set, set.readings(), |options| options.x_over_r = Some(2.5)),
    );
    assert_eq!(causes(&blind), [Cause::FixedPowerFactor]);
    let [without, with] = [&blind, &helped].map(|found| errors(&set, found));
    assert!(without.rms < 0.2 && without.covered > 0.9, "{without:?}");
    assert!(with.rms < 0.12 && with.rms < without.rms && with.covered > 0.9, "{with:?} {without:?}");
    assert!(helped.audit().findings[0].message.contains("rest on the assumed X/R of 2.5"));
}

#[test]
fn regulator_steps_are_used_from_a_log_and_recovered_without_one() {
    let set = simulate(&solved("north-american"), 21.0, |options| options.controls = true);
    let (logged, unlogged) = (
        retrieve(&set, set.readings(), |_| {}),
        retrieve(&set, set.readings(), |options| options.taps = TapLog::default()),
    );
    assert!(errors(&set, &logged).rms < 0.1 && causes(&logged).is_empty(), "{:?}", errors(&set, &logged));
    assert!(
        errors(&set, &unlogged).rms < 0.12 && causes(&unlogged) == [Cause::Tap],
        "{:?} {:?}",
        errors(&set, &unlogged),
        unlogged.audit()
    );
    assert_eq!(unlogged.taps().len(), 3);
    for found in unlogged.taps() {
        let wrong_moves = |truth: &Vec<f64>| {
            (1..truth.len())
                .filter(|&t| truth[t] - truth[t - 1] != found.steps[t] - found.steps[t - 1])
                .count()
        };
        assert!(set.taps().iter().map(|truth| wrong_moves(&truth.steps)).min().unwrap() < 20);
    }
}

#[test]
fn a_total_that_is_split_evenly_over_the_phases_does_no_harm() {
    let errors = over_seeds("north-american", |set| {
        let readings = altered(set.readings(), |all| {
            let first = meter(all, "shop.1").clone();
            ["shop.2", "shop.3"].iter().for_each(|name| meter(all, name)[1..].clone_from_slice(&first[1..]));
        });
        retrieve(set, &readings, |_| {})
    });
    assert!(errors.rms < 0.08 && errors.covered > 0.93, "{errors:?}");
}

#[test]
fn regulators_with_another_step_size_are_recovered() {
    let solution = changed("north-american", "batchedit transformer.reg.* wdg=2 numtaps=16");
    let set = simulate(&solution, 21.0, |options| options.controls = true);
    let found = retrieve(&set, set.readings(), |options| options.taps = TapLog::default());
    assert_eq!((causes(&found), found.taps().len()), (vec![Cause::Tap], 3), "{:?}", found.audit());
    assert!(errors(&set, &found).rms < 0.12, "{:?}", errors(&set, &found));
}

/// A regulator holds its voltage, which a tap that never moves seems to explain.
#[test]
fn where_noise_hides_most_regulators_none_is_invented() {
    let set = simulate(&solved("north-american"), 21.0, |options| {
        (options.controls, options.voltage_noise) = (true, 0.0025);
    });
    let found = retrieve(&set, set.readings(), |options| options.taps = TapLog::default());

    assert!(causes(&found).contains(&Cause::Tap) && found.taps().len() <= 3, "{:?}", found.audit());
    assert!(found.taps().iter().all(|tap| tap.steps.iter().any(|&step| step != 0.0)));
    assert!(errors(&set, &found).covered > 0.9, "{:?}", errors(&set, &found));
}

#[test]
fn a_span_in_which_noise_hides_the_loads_is_refused() {
    let set = simulate(&solved("three-bus"), 0.5, |options| options.load_scale = 0.002);
    refused(set.readings().retrieve(&set.retrieve_options()), &["noise"]);
    refused(Learned::fit(set.readings(), &set.retrieve_options()), &["noise"]);
}

#[test]
fn unmetered_load_is_named() {
    let set = simulate(&solved("north-american"), 21.0, |_| {});
    let readings = altered(set.readings(), |all| all.retain(|(name, _)| !name.starts_with("t8")));
    assert_named_and_widened(&set, &retrieve(&set, &readings, |_| {}), Cause::UnmeteredLoad);
}

#[test]
fn a_simulation_that_lacks_meters_gives_the_power_of_the_head() {
    let solution = solved("north-american");
    for controls in [false, true] {
        let set = simulate(&solution, 7.0, |options| {
            no_noise(options);
            (options.metered, options.controls) = (0.8, controls);
        });
        let total_kw = |readings: &Readings, of_head: bool| {
            let mut total = vec![0.0; readings.times().len()];
            altered(readings, |all| {
                for (_, [_, kw, _]) in all.iter().filter(|(name, _)| name.starts_with("grid.") == of_head) {
                    total.iter_mut().zip(kw).for_each(|(total, kw)| *total += kw);
                }
            });
            total
        };

        // What it supplies beyond all loads is the losses.
        let (supplied, drawn) = (total_kw(set.readings(), true), total_kw(set.clean_readings(), false));
        let peak = drawn.iter().copied().fold(0.0, f64::max);
        assert!(
            supplied
                .iter()
                .zip(&drawn)
                .all(|(supplied, drawn)| (0.0..0.06 * peak).contains(&(supplied - drawn)))
        );
    }

    let set = simulate(&solution, 21.0, |options| options.metered = 0.8);
    let found = retrieve(&set, set.readings(), |_| {});
    assert!(
        found.audit().findings.iter().any(|finding| finding.message.contains("of what the head supplies"))
    );
    assert!(errors(&set, &found).covered > 0.9, "{:?}", errors(&set, &found));
}

/// Dividing by the source's voltage, and the powers by its square, gives the same angles on a steady source.
fn on_steady_source(set: &Simulation, readings: &Readings, head: &str) -> Readings {
    let of_head = set.clean_readings().iter().filter(|own| own.meter == head);
    let volts: Vec<f64> = of_head.map(|own| own.volts.unwrap()).collect();
    altered(readings, |all| {
        for (series, power) in all.iter_mut().flat_map(|(_, own)| own.iter_mut().zip([1, 2, 2])) {
            series.iter_mut().zip(&volts).for_each(|(x, now)| *x /= (now / volts[0]).powi(power));
        }
    })
}

#[test]
fn without_a_head_meter_a_regulator_in_the_feeder_is_still_found() {
    let set = simulate(&solved("north-american"), 21.0, |options| options.controls = true);
    let found = retrieve(&set, &on_steady_source(&set, set.readings(), "grid.1"), |options| {
        (options.head, options.taps) = (None, TapLog::default());
    });
    assert!(causes(&found).contains(&Cause::Tap) && !found.taps().is_empty(), "{:?}", found.audit());
}

#[test]
fn a_source_that_moves_is_a_warning_only_if_a_meter_looks_like_the_heads() {
    let (solution, no_head) = (solved("three-bus"), |options: &mut RetrieveOptions| options.head = None);
    let set = simulate(&solution, 21.0, |_| {});
    let wandering = altered(set.readings(), |all| all.truncate(6));
    let found = retrieve(&set, &wandering, no_head);
    let blurred = errors(&set, &found);
    assert!(causes(&found).is_empty() && found.audit().notes[0].contains("no meter is at the head"));
    assert!(blurred.covered > 0.9 && blurred.sigma_ratio < 2.5, "{blurred:?}");
    assert_eq!(causes(&retrieve(&set, set.readings(), no_head)), [Cause::UnsteadySource]);

    let steady = on_steady_source(&set, &wandering, "head.1");
    let found = retrieve(&set, &steady, no_head);
    assert!(causes(&found).is_empty() && errors(&set, &found).rms < 0.06, "{:?}", errors(&set, &found));
}

#[test]
fn a_few_readings_are_refused_and_half_a_day_is_named_as_few() {
    let [few, short, scant] = [0.1, 0.5, 1.2].map(|days| simulate(&solved("north-american"), days, |_| {}));
    refused(
        few.readings().retrieve(&few.retrieve_options()),
        &["too few readings", "11 time steps", "10 usable"],
    );
    for set in [short, scant] {
        assert_named_and_widened(&set, &retrieve(&set, set.readings(), |_| {}), Cause::FewReadings);
    }
}

#[test]
fn phases_that_are_called_sure_are_right_however_short_the_span() {
    let (mut sure, mut wrong) = (0, 0);
    for name in ["north-american", "european"] {
        for (days, seed) in [(0.5, 1), (0.5, 2), (0.5, 3), (1.0, 2), (2.0, 1), (7.0, 1), (7.0, 3)] {
            let set =
                simulate(&solved(name), days, |options| (options.seed, options.spiky) = (seed, seed == 2));
            let learned = Learned::fit(set.readings(), &set.retrieve_options()).unwrap();
            let no_load = |meter: &str| {
                set.truth().find(|own| own.meter == meter).map(|own| own.angle_deg - own.shift_deg).unwrap()
            };

            // A meter is right if it is on the true phase of most sure meters that got its letter.
            let all = Vec::from_iter(learned.connections().iter().filter(|own| own.phase_confidence >= 0.9));
            for own in &all {
                let alike = Vec::from_iter(all.iter().filter(|other| other.phase == own.phase));
                let apart =
                    alike.iter().map(|other| (no_load(&own.meter) - no_load(&other.meter)).to_radians());
                let truly_alike = apart.filter(|angle| angle.sin().abs() < 0.25).count();
                wrong += usize::from(2 * truly_alike <= alike.len());
            }
            sure += all.len();
        }
    }
    assert!(sure > 40 && 20 * wrong <= sure, "{wrong} of {sure}");
}

/// So few meters have a pattern for each, and one of those is the mean of the head's, which leaves no residual.
#[test]
fn three_loads_on_a_stiff_source_are_learned() {
    let script = "new circuit.short basekv=0.4 bus1=head mvasc3=1e6 mvasc1=1e6
        new line.cable bus1=head bus2=end r1=0.13 x1=0.07 r0=0.4 x0=0.22 length=1
        new load.a phases=1 bus1=end.1 kv=0.23 kw=8 kvar=3
        new load.b phases=1 bus1=end.2 kv=0.23 kw=5 kvar=2
        new load.c phases=1 bus1=end.3 kv=0.23 kw=7 kvar=3
        set voltagebases=[0.4]
        calcvoltagebases";
    let short = Feeder::from_script(script).unwrap().solve().unwrap();

    let errors = pooled((1..=12).map(|seed| {
        let set = simulate(&short, 21.0, |options| options.seed = seed);
        errors(&set, &retrieve(&set, set.readings(), |_| {}))
    }));
    assert!(errors.rms < 0.04 && errors.covered > 0.9, "{errors:?}");
}

/// Buildings behind transformers of their own share so little impedance that some get the wrong phase.
#[test]
fn phases_that_hardly_show_do_not_bend_the_angles() {
    let building = |k: usize| {
        format!(
            "new line.t{k} bus1=t{} bus2=t{k} r1=0.2 x1=0.1 r0=0.6 x0=0.3 length=0.2 units=km
             new transformer.b{k} buses=[t{k} b{k}] conns=[delta wye] kvs=[11 0.4] kvas=[500 500] xhl=5 %loadloss=1
             new load.b{k} bus1=b{k} kv=0.4 kw={} pf=0.95\n",
            k - 1,
            120 + 20 * (k % 5)
        )
    };
    let script = format!(
        "new circuit.campus basekv=11 bus1=t0 mvasc3=200 mvasc1=200\n{}set voltagebases=[11 0.4]\ncalcvoltagebases",
        (1..=20).map(building).collect::<String>()
    );
    let campus = Feeder::from_script(&script).unwrap().solve().unwrap();

    for seed in 1..=6 {
        let set = simulate(&campus, 21.0, |options| {
            (options.seed, options.spiky, options.solar) = (seed, true, 0.2)
        });
        let errors = errors(&set, &retrieve(&set, set.readings(), |_| {}));
        assert!(errors.rms < 0.03 && errors.covered > 0.9, "seed {seed}: {errors:?}");
    }
}

/// Fifty poles with a transformer on each phase, three homes behind each of those, and a factory at the start.
fn suburb(factory_kw: f64) -> Simulation {
    let mut script = "new circuit.suburb basekv=12.47 bus1=grid r1=0.001 x1=0.001 r0=0.001 x0=0.001
        new line.supply bus1=grid bus2=p0 r1=0.1 x1=1 r0=0.1 x0=1\n"
        .to_string();
    for pole in 1..=50 {
        script +=
            &format!("new line.p{pole} bus1=p{} bus2=p{pole} r1=0.02 x1=0.04 r0=0.05 x0=0.12\n", pole - 1);
    }
    for phase in 1..=3 {
        script += &format!("new load.factory{phase} phases=1 bus1=p0.{phase} kv=7.2 kw={factory_kw}\n");
        for pole in 1..=50 {
            let low = format!("t{pole}_{phase}");
            script += &format!(
                "new transformer.{low} phases=1 buses=[p{pole}.{phase} {low}.{phase}] kvs=[7.2 0.24] kvas=[25 25] \
                 xhl=2 %rs=[0.7 0.7]\n"
            );
            for home in (0..3).map(|home| format!("{low}_{home}")) {
                script += &format!(
                    "new line.{home} phases=1 bus1={low}.{phase} bus2={home}.{phase} r1=0.025 x1=0.007 r0=0.025 x0=0.007
                     new load.{home} phases=1 bus1={home}.{phase} kv=0.24 kw=6\n"
                );
            }
        }
    }
    script += "set voltagebases=[12.47 0.416]\ncalcvoltagebases";
    simulate(&Feeder::from_script(&script).unwrap().solve().unwrap(), 7.0, |_| {})
}

/// So many meters are solved in several blocks, which must agree in the end.
#[test]
fn hundreds_of_homes_are_learned_beside_a_factory_that_draws_three_times_as_much() {
    for factory_kw in [6.0, 3000.0] {
        let set = suburb(factory_kw);
        let learned = Learned::fit(set.readings(), &set.retrieve_options()).unwrap();
        let found = learned.retrieve(set.readings(), &set.retrieve_options()).unwrap();
        let errors = errors(&set, &found);
        assert_eq!(causes(&found), [], "{factory_kw} kW");
        assert!(
            errors.rms < 0.12 && errors.covered > 0.9 && errors.sigma_ratio < 2.0,
            "{factory_kw} kW: {errors:?}"
        );

        let connections = learned.connections();
        let pairs: BTreeSet<_> =
            connections.iter().map(|own| (&own.phase, own.meter.chars().last())).collect();
        let sure = connections.iter().filter(|own| own.phase_confidence > 0.9).count();
        assert!(
            pairs.len() == 3 && sure > connections.len() * 3 / 4,
            "{factory_kw} kW: {pairs:?}, {sure} sure"
        );
    }
}

#[test]
fn a_spoilt_set_names_its_faulty_meters_and_stays_near_the_sound_one() {
    let set = simulate(&solved("north-american"), 21.0, |_| {});
    let (sound, found) = (
        errors(&set, &retrieve(&set, set.readings(), |_| {})),
        retrieve(&set, &spoilt(set.readings()), |_| {}),
    );
    assert!(errors(&set, &found).rms < 2.0 * sound.rms, "{:?} {sound:?}", errors(&set, &found));
    assert_eq!(
        (found.audit().named(Cause::Clock), found.audit().named(Cause::Reversed)),
        (LATE.to_vec(), vec![REVERSED])
    );
    assert_eq!(found.times().len(), 2016);
}

#[test]
fn a_learned_network_takes_a_single_new_step_and_notices_a_change() {
    let (solution, later) =
        (solved("north-american"), |options: &mut phaseless::study::SimulationOptions| options.seed = 2);
    let past = simulate(&solution, 21.0, |_| {});
    let learned = Learned::fit(past.readings(), &past.retrieve_options()).unwrap();
    let learned: Learned = serde_json::from_str(&serde_json::to_string(&learned).unwrap()).unwrap();
    for days in [0.01, 2.0] {
        let same = simulate(&solution, days, later);
        let found = learned.retrieve(same.readings(), &RetrieveOptions::default()).unwrap();
        assert!(
            causes(&found).is_empty() && errors(&same, &found).rms < 0.1,
            "{:?} {:?}",
            errors(&same, &found),
            found.audit()
        );
        let other = simulate(&changed("north-american", "line.t2.length=3"), days, later);
        let found = learned.retrieve(other.readings(), &RetrieveOptions::default()).unwrap();
        assert!(
            causes(&found).contains(&Cause::NetworkChanged) && errors(&other, &found).covered > 0.9,
            "{:?}",
            errors(&other, &found)
        );
    }
}

#[test]
fn learned_matrices_match_the_models() {
    use MatrixKind::*;
    let solution = solved("three-bus");
    let set = simulate(&solution, 3.0, no_noise);
    let at = altered(set.readings(), |all| {
        all.iter_mut().flat_map(|(_, own)| own).for_each(|series| series.truncate(1))
    });
    let learned =
        Learned::fit(set.readings(), &set.retrieve_options()).unwrap().port_model(Some(&at)).unwrap();
    for kind in [DpDv, DqDv, DpDtheta, DqDtheta, DvDp, DvDq, DthetaDp, DthetaDq] {
        let (ours, model) =
            (learned.matrix(kind).unwrap(), solution.port_model(&at).unwrap().matrix(kind).unwrap());
        let size = model.entries.iter().map(|entry| entry.2.norm()).fold(0.0, f64::max);
        for (row, column) in
            model.labels.iter().flat_map(|row| model.labels.iter().map(move |column| (row, column)))
        {
            let error = (ours.get(row, column).unwrap() - model.get(row, column).unwrap()).norm() / size;
            assert!(error < 1e-6, "{kind} at {row}, {column}: {error}");
        }
    }
}

#[test]
fn matrices_that_the_readings_do_not_determine_are_refused() {
    let model = |name: &str, adjust: fn(&mut phaseless::study::SimulationOptions)| {
        let set = simulate(&solved(name), 7.0, adjust);
        Learned::fit(set.readings(), &set.retrieve_options()).unwrap().port_model(None).unwrap()
    };
    // The three ports of the delta load add up to zero.
    let exact = model("north-american", no_noise);
    refused(exact.matrix(MatrixKind::DpDv), &["rank 30 of 31", "plant."]);
    assert_eq!(exact.without(&["plant.3.1"]).unwrap().matrix(MatrixKind::DpDv).unwrap().labels.len(), 30);
    refused(
        model("north-american", |_| {}).matrix(MatrixKind::DpDv),
        &["shop.2", "follow from other meters'"],
    );
    let beside = "new line.switch bus1=far.1 bus2=next.1 phases=1 length=0.001\nnew load.next bus1=next.1 phases=1 kv=2.4 kw=100";
    let set = simulate(&changed("three-bus", beside), 21.0, |_| {});
    let noisy = Learned::fit(set.readings(), &set.retrieve_options()).unwrap().port_model(None).unwrap();
    refused(noisy.matrix(MatrixKind::DqDtheta), &["rank 6 of 7 against the noise"]);
    refused(
        model("three-bus", |options| options.reactive_spread = Some(0.0)).matrix(MatrixKind::DvDq),
        &["fixed power factor"],
    );
}

#[test]
fn a_file_of_format_version_1_still_gives_opendss_angles() {
    let learned = Learned::open(path("tests/data/learned-v1.json")).unwrap();
    let solution = solved("three-bus");
    let set = simulate(&solution, 0.1, no_noise);
    assert!(errors(&set, &learned.retrieve(set.readings(), &RetrieveOptions::default()).unwrap()).rms < 1e-4);
    assert_eq!(learned.connections(), []);
    assert_damage_is_refused(
        "tests/data/learned-v1.json",
        &[
            ("\"version\":1", "\"version\":5", "version 5"),
            ("\"whitening\":[[", "\"whitening\":[[0,", "do not fit"),
        ],
    );
}

#[test]
fn a_file_of_format_version_2_still_gives_its_angles_and_phases() {
    let learned = Learned::open(path("tests/data/learned-v2.json")).unwrap();
    let set = simulate(&solved("three-bus"), 1.0, |options| options.seed = 2);
    let errors = errors(&set, &learned.retrieve(set.readings(), &RetrieveOptions::default()).unwrap());
    assert!(errors.rms < 0.04 && errors.covered > 0.9 && errors.sigma_ratio < 2.0, "{errors:?}");

    let phases: Vec<_> =
        learned.connections().iter().map(|own| format!("{} {}", own.meter, own.phase)).collect();
    assert_eq!(phases, ["far.1 A", "far.2 B", "far.3 C", "mid.1 A", "mid.2 B", "mid.3 C"]);
    assert_damage_is_refused(
        "tests/data/learned-v2.json",
        &[
            ("\"order\":[", "\"order\":[0,", "do not fit"),
            ("\"to\":1,", "\"to\":1000,", "do not fit"),
            ("\"end\":9}", "\"end\":10}", "do not fit"),
            ("\"smooth\":[9,", "\"smooth\":[8,", "do not fit"),
            ("\"unplaced\":0", "\"unplaced\":3", "do not fit"),
        ],
    );
}

/// It was learned on an unbalanced source, with the capacitor off for the first half, and no volts from `next.1`.
#[test]
fn a_file_of_format_version_4_still_gives_its_states_its_unbalance_and_its_hosts() {
    let learned = Learned::open(path("tests/data/learned-v4.json")).unwrap();
    let added = "new capacitor.bank bus1=far kv=4.16 kvar=900
        new line.spur bus1=far.1 bus2=next.1 phases=1 length=0.01
        new load.next bus1=next.1 phases=1 kv=2.4 kw=100";
    let solution = changed("three-bus", added);
    let set = simulate(&solution, 1.0, |options| {
        (options.seed, options.unbalance) = (2, 0.01);
        (options.switch, options.switch_days) = (vec!["capacitor.bank".into()], Some([0.0, 0.5]));
    });
    let readings = altered(set.readings(), |all| meter(all, "next.1")[0].clear());
    let found = learned.retrieve(&readings, &RetrieveOptions::default()).unwrap();

    let errors = errors_where(&set, &found, |own| own.meter != "next.1");
    assert!(errors.rms < 0.1 && errors.covered > 0.9, "{errors:?}");
    assert!(errors_where(&set, &found, |own| own.meter == "next.1").covered > 0.9);
    assert!(
        found.audit().notes.iter().any(|note| note.contains("until 2026-03-02T11:45:00")),
        "{:?}",
        found.audit()
    );
    assert_damage_is_refused(
        "tests/data/learned-v4.json",
        &[
            ("\"turns\":[", "\"turns\":[[0,0],", "do not fit"),
            ("\"heads\":[", "\"heads\":[9", "do not fit"),
            ("\"voltmeter\":", "\"voltmeter\":9", "do not fit"),
        ],
    );
}

/// Each damage is some text, what replaces it, and words of the error.
fn assert_damage_is_refused(file: &str, damages: &[(&str, &str, &str)]) {
    let folder = tempfile::tempdir().unwrap();
    for (from, to, words) in damages {
        std::fs::write(folder.path().join("other.json"), text(file).replace(from, to)).unwrap();
        refused(Learned::open(folder.path().join("other.json")), &[words]);
    }
}
