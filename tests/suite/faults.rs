//! Faults of meters and logs, each with its dates, and misfits that no fault explains.

use std::fmt::Write;

use phaseless::study::{Simulation, SimulationOptions};
use phaseless::{Angles, Cause, Learned, MeterMap, ModelFault, ReadOptions, Readings, TapLog};

use crate::support::*;

const FEEDER: &str = "north-american";
const WEEK: usize = 7 * 96;
const METER: &str = "fir2.1";

fn in_the_field(options: &mut SimulationOptions) {
    (options.spiky, options.bias) = (true, 1e-3);
}

fn week() -> Simulation {
    simulate(&solved(FEEDER), 7.0, in_the_field)
}

fn with_feeder(set: &Simulation, readings: &Readings) -> Angles {
    solved(FEEDER).retrieve(readings, &set.retrieve_options()).unwrap()
}

/// Each finding, with the steps of its dates.
fn listed(set: &Simulation, angles: &Angles) -> Vec<String> {
    let step = |time: &String| set.readings().times().iter().position(|own| own == time).unwrap().to_string();
    let line = |own: &phaseless::ModelFinding| {
        let [from, until] = [&own.from, &own.until].map(|time| time.as_ref().map(step).unwrap_or_default());
        format!("{}: {} {from}..{until}", own.element, own.found)
    };
    angles.findings().iter().map(line).collect()
}

#[track_caller]
fn assert_honest(set: &Simulation, angles: &Angles, most: f64) {
    let errors = errors(set, angles);
    assert!(errors.rms < most && errors.covered > 0.9, "{errors:?} {:?}", angles.findings());
}

/// The readings of one simulation, with those of another over some steps.
fn spliced(set: &Simulation, other: &Simulation, steps: std::ops::Range<usize>) -> Readings {
    let mut others = Columns::new();
    altered(other.readings(), |all| others = all.clone());
    altered(set.readings(), |all| {
        for (name, own) in all {
            for (series, other) in
                own.iter_mut().zip(meter(&mut others, name)).filter(|(own, _)| !own.is_empty())
            {
                series[steps.clone()].copy_from_slice(&other[steps.clone()]);
            }
        }
    })
}

/// As a file, with a meter's kvar column given by `kvar` from its kW and kvar.
fn as_csv(readings: &Readings, title: &str, kvar: impl Fn(f64, f64) -> f64) -> String {
    let mut csv = format!("time,meter,volts,kw,{title}\n");
    for own in readings.iter() {
        let cell = |value: Option<f64>| value.map(|x| x.to_string()).unwrap_or_default();
        let third = own.kw.zip(own.kvar).map(|(kw, var)| kvar(kw, var));
        writeln!(csv, "{},{},{},{},{}", own.time, own.meter, cell(own.volts), cell(own.kw), cell(third))
            .unwrap();
    }
    csv
}

#[test]
fn a_faulty_channel_is_named_with_its_dates_by_both_methods() {
    type Spoil = fn(&mut [Vec<f64>; 3]);
    let cases: [(Spoil, &str); 4] = [
        (
            |own| own[1..].iter_mut().for_each(|part| part[300..].iter_mut().for_each(|x| *x = -*x)),
            "power reversed 300..",
        ),
        (|own| own[1..].iter_mut().for_each(|part| part[300..].fill(0.0)), "power reads zero 300.."),
        (|own| own[0][300..].iter_mut().for_each(|x| *x /= 2.0), "voltage off by -50.33 % 300.."),
        // The first of some held values may be a true one.
        (|own| own[0][200..500].fill(7200.0), "voltage stuck 201..499"),
    ];
    let set = week();
    for (spoil, found) in cases {
        let readings = altered(set.readings(), |all| spoil(meter(all, METER)));
        let (known, learned) =
            (with_feeder(&set, &readings), readings.retrieve(&set.retrieve_options()).unwrap());
        for (angles, most) in [(known, 0.03), (learned, 0.2)] {
            assert_eq!(listed(&set, &angles), [format!("{METER}: {found}")]);
            assert_honest(&set, &angles, most);
        }
    }
}

#[test]
fn an_export_whose_kvar_has_the_other_sign_is_turned_by_both_methods() {
    let set = week();
    let readings =
        altered(set.readings(), |all| all.iter_mut().for_each(|(_, own)| scale(&mut own[2..], -1.0)));
    let (known, learned) =
        (with_feeder(&set, &readings), readings.retrieve(&set.retrieve_options()).unwrap());
    for (angles, most) in [(known, 0.025), (learned, 0.15)] {
        let found = listed(&set, &angles);
        assert!(found.len() == 1 && found[0].ends_with("meters: kvar reversed .."), "{found:?}");
        assert_honest(&set, &angles, most);
    }
}

#[test]
fn loads_that_are_placeholders_do_not_make_right_readings_watts() {
    let set = week();
    let script = text("dss-cases/north-american.dss");
    let script = regex_lite::Regex::new(r" kw=[\d.]+").unwrap().replace_all(&script, " kw=0.1");
    let feeder = phaseless::Feeder::from_script(&script).unwrap().solve().unwrap();
    let angles = feeder.retrieve(set.readings(), &set.retrieve_options()).unwrap();
    assert!(angles.findings().iter().all(|own| own.kind != ModelFault::Meter), "{:?}", angles.findings());
    assert_honest(&set, &angles, 0.025);
}

#[test]
fn a_stated_sign_is_never_overruled() {
    let set = week();
    let reversed = altered(set.readings(), |all| scale(&mut meter(all, METER)[1..], -1.0));
    let mut options = ReadOptions::default();
    options.map = MeterMap::from_reader("map", format!("meter,sign\n{METER},1").as_bytes()).unwrap();
    let csv = as_csv(&reversed, "kvar", |_, kvar| kvar);

    let angles = with_feeder(&set, &Readings::from_reader("meters.csv", csv.as_bytes(), &options).unwrap());
    assert!(angles.audit().findings[0].message.contains("are left out: fir2.1"), "{:?}", angles.audit());

    let without = altered(set.readings(), |all| meter(all, METER)[1..].iter_mut().for_each(Vec::clear));
    assert_honest(&set, &angles, 1.05 * errors(&set, &with_feeder(&set, &without)).rms);
}

#[test]
fn a_meter_that_is_exchanged_is_not_counted_twice() {
    let set = week();
    let readings = altered(set.readings(), |all| {
        let mut new = meter(all, METER).clone();
        new.iter_mut().for_each(|series| series[..300].fill(f64::NAN));
        meter(all, METER).iter_mut().for_each(|series| series[300..].fill(f64::NAN));
        all.push(("new".into(), new));
    });
    let mut options = ReadOptions::default();
    options.map = MeterMap::from_reader("map", format!("meter,at\nnew,{METER}").as_bytes()).unwrap();
    let csv = as_csv(&readings, "kvar", |_, kvar| kvar);

    let angles = with_feeder(&set, &Readings::from_reader("meters.csv", csv.as_bytes(), &options).unwrap());
    assert_eq!(angles.findings(), []);
    assert_honest(&set, &angles, 1.1 * errors(&set, &with_feeder(&set, set.readings())).rms);
}

#[test]
fn unrecorded_panels_that_export_most_of_the_day_are_no_fault() {
    let set = simulate(
        &changed(FEEDER, "new pvsystem.barn phases=1 bus1=fir3.1 kv=7.2 pmpp=400 kva=400"),
        7.0,
        in_the_field,
    );
    let exported: f64 =
        set.readings().iter().filter(|own| own.meter == "fir3.1").filter_map(|own| own.kw).sum();
    assert!(exported < 0.0);

    let angles = with_feeder(&set, set.readings());
    assert_eq!(angles.findings(), []);
    assert_honest(&set, &angles, 0.025);
}

#[test]
fn a_wrong_phase_in_a_few_steps_is_found_or_else_in_the_sigmas() {
    let truth = changed(FEEDER, "line.oak1.bus1=t1.3");
    let (hours, minutes) = (simulate(&truth, 0.25, in_the_field), simulate(&truth, 0.02, in_the_field));

    let angles = with_feeder(&hours, hours.readings());
    assert_eq!(listed(&hours, &angles), ["line.oak1: phase 3 .."]);
    assert_honest(&hours, &angles, 0.15);

    let angles = with_feeder(&minutes, minutes.readings());
    assert_eq!(listed(&minutes, &angles), ["line.oak1: phase 1 or 3 .."]);
    assert_eq!(errors_where(&minutes, &angles, |own| own.meter.starts_with("oak")).covered, 1.0);
}

#[test]
fn a_tap_log_is_only_one_more_measurement() {
    let set = simulate(&solved(FEEDER), 7.0, |options| options.controls = true);
    let times = set.readings().times();
    type Spoil = fn(&[f64]) -> (std::ops::Range<usize>, Vec<f64>);
    let cases: [(Spoil, bool); 4] = [
        (|steps| (400..WEEK, steps[400..].to_vec()), false),
        (|steps| (0..200, steps[..200].to_vec()), false),
        // Another time zone, and ratios in place of steps.
        (|steps| (32..WEEK, steps[..WEEK - 32].to_vec()), true),
        (|steps| (0..WEEK, steps.iter().map(|step| 1.0 + 0.00625 * step).collect()), true),
    ];
    for (spoil, is_contradicted) in cases {
        let mut options = set.retrieve_options();
        options.taps = TapLog::default();
        for log in set.taps() {
            let (logged, steps) = spoil(&log.steps);
            options.taps.add_regulator(&log.regulator, &times[logged], &steps).unwrap();
        }
        let angles = solved(FEEDER).retrieve(set.readings(), &options).unwrap();
        assert_honest(&set, &angles, 0.02);
        assert!(angles.findings().iter().all(|own| own.kind == ModelFault::Tap), "{:?}", angles.findings());
        assert!(!is_contradicted || !angles.findings().is_empty());

        let learned = set.readings().retrieve(&options).unwrap();
        assert_honest(&set, &learned, 0.15);
    }
}

#[test]
fn meters_with_no_supply_get_no_angle() {
    const BEHIND: [&str; 3] = ["ash1.3", "ash2.3", "ash3.3"];
    let set = week();
    let open = simulate(
        &changed(FEEDER, "load.ash1.kw=1e-6\nload.ash2.kw=1e-6\nload.ash3.kw=1e-6"),
        7.0,
        in_the_field,
    );
    let readings = altered(&spliced(&set, &open, 300..400), |all| {
        for series in
            all.iter_mut().filter(|(name, _)| BEHIND.contains(&name.as_str())).flat_map(|(_, own)| own)
        {
            series[300..400].fill(0.0);
        }
    });

    for angles in [with_feeder(&set, &readings), readings.retrieve(&set.retrieve_options()).unwrap()] {
        assert_eq!(angles.audit().named(Cause::Dead), BEHIND);
        for (index, name) in angles.meters().iter().enumerate() {
            let absent = Vec::from_iter((0..WEEK).filter(|&t| angles.get(t, index).is_none()));
            assert_eq!(
                absent,
                Vec::from_iter((300..400).filter(|_| BEHIND.contains(&name.as_str()))),
                "{name}"
            );
        }
    }
}

#[test]
fn a_customer_who_leads_is_not_taken_as_lagging_for_an_unsigned_power_factor() {
    let truth = changed(FEEDER, "load.fir2.pf=-0.8");
    let set = simulate(&truth, 7.0, in_the_field);
    let readings = read(&as_csv(set.readings(), "kva", f64::hypot)).unwrap();
    let (known, learned) =
        (with_feeder(&set, &readings), readings.retrieve(&set.retrieve_options()).unwrap());
    for (angles, most) in [(known, 0.03), (learned, 0.15)] {
        assert!(
            listed(&set, &angles).contains(&format!("{METER}: kvar reversed ..")),
            "{:?}",
            angles.findings()
        );
        assert_honest(&set, &angles, most);
    }
}

#[test]
fn power_that_no_meter_accounts_for_bends_no_impedance_and_no_meter() {
    let set = simulate(&changed(FEEDER, "new reactor.hidden bus1=t3 kv=12.47 kvar=250"), 7.0, |options| {
        in_the_field(options);
        options.metered = 0.97; // The head then reads power.
    });
    let angles = with_feeder(&set, set.readings());
    assert!(!angles.findings().is_empty());
    assert!(angles.findings().iter().all(|own| own.kind == ModelFault::Unsure), "{:?}", angles.findings());
    assert_eq!(angles.calibration().unwrap().edits(), "");
    assert!(errors(&set, &angles).covered > 0.9, "{:?}", errors(&set, &angles));
}

#[test]
fn a_misfit_of_unknown_cause_is_dated_and_widens_the_sigmas_only_then() {
    let tie = "new line.tie bus1=oak3.1 bus2=fir3.1 phases=1 r1=2 x1=2 length=1";
    let (set, tied) = (week(), simulate(&changed(FEEDER, tie), 7.0, in_the_field));
    let readings = spliced(&set, &tied, 500..WEEK);

    let angles = with_feeder(&set, &readings);
    assert!(!angles.findings().is_empty());
    for own in angles.findings() {
        let from = readings.times().iter().position(|time| Some(time) == own.from.as_ref());
        assert!(own.kind == ModelFault::Unsure && from.is_some_and(|from| from.abs_diff(500) < 8), "{own:?}");
    }

    let over = |truth: &Simulation, steps: std::ops::Range<usize>| {
        let times = &readings.times()[steps];
        errors_where(truth, &angles, |found| times.iter().any(|time| time == found.time))
    };
    let (before, after) = (over(&set, 0..490), over(&tied, 500..WEEK));
    assert!(before.rms < 0.025 && before.covered > 0.9 && before.sigma_ratio < 2.0, "{before:?}");
    assert!(after.covered > 0.9, "{after:?}");
}

#[test]
fn a_learned_network_turns_a_reversed_meter_in_later_readings_too() {
    let learned = Learned::open(path("tests/data/learned-v3.json")).unwrap();
    let set = simulate(&solved("three-bus"), 1.0, |options| options.seed = 2);
    let readings = altered(set.readings(), |all| scale(&mut meter(all, "far.2")[1..], -1.0));
    assert_honest(&set, &learned.retrieve(&readings, &Default::default()).unwrap(), 0.04);
}

#[cfg(feature = "cli")]
mod commands {
    use super::*;
    use crate::commands::{ok, run};

    /// Runs `retrieve` on the readings in a folder, and holds its angles against the truth.
    fn retrieved(
        set: &Simulation,
        folder: &std::path::Path,
        flags: &str,
        true_name: fn(&str) -> &str,
    ) -> Errors {
        let truth: std::collections::HashMap<_, _> =
            set.truth().map(|own| ((own.time, own.meter), own.angle_deg)).collect();
        let written = ok(folder, &format!("retrieve readings.csv {flags} --format csv"));
        let pair = |line: &str| {
            let cells = Vec::from_iter(line.split(','));
            let error = cells[3].parse::<f64>().unwrap() - truth.get(&(cells[0], true_name(cells[1])))?;
            Some(((error + 180.0).rem_euclid(360.0) - 180.0, cells[5].parse().unwrap()))
        };
        Errors::of(&Vec::from_iter(written.lines().skip(1).filter_map(pair)))
    }

    fn folder_with(readings: &Readings) -> tempfile::TempDir {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("readings.csv"), as_csv(readings, "kvar", |_, kvar| kvar)).unwrap();
        folder
    }

    #[test]
    fn calibrate_writes_swapped_names_and_a_turned_sign_into_the_map() {
        fn swapped(name: &str) -> &str {
            match name {
                "shop.1" => "shop.2",
                "shop.2" => "shop.1",
                _ => name,
            }
        }
        let set = week();
        let folder = folder_with(&altered(set.readings(), |all| {
            scale(&mut meter(all, METER)[1..], -1.0);
            all.iter_mut().for_each(|(name, _)| *name = swapped(name).into());
        }));
        ok(folder.path(), "calibrate readings.csv --feeder example:north-american -o new");

        let map = std::fs::read_to_string(folder.path().join("new/map.csv")).unwrap();
        for row in ["shop.1,shop.2,", "shop.2,shop.1,", "fir2.1,,,-1,"] {
            assert!(map.lines().any(|line| line.starts_with(row)), "{row} in {map}");
        }
        let errors = retrieved(&set, folder.path(), "--feeder new/feeder.dss --map new/map.csv", swapped);
        assert!(errors.rms < 0.03 && errors.covered > 0.9, "{errors:?}");
    }

    #[test]
    fn one_input_gives_one_result_and_a_corrected_script_honest_sigmas_without_its_map() {
        let set = simulate(&changed(FEEDER, "line.t2.length=1.7\nline.t5.length=0.5"), 7.0, in_the_field);
        let folder = folder_with(set.readings());
        let angles = |flags| {
            ok(folder.path(), &format!("retrieve readings.csv --feeder example:north-american {flags}"))
        };
        assert!(angles("--format csv") == angles("--format csv --residuals fits.csv --html page.html"));

        let done = run(folder.path(), "calibrate readings.csv --feeder example:north-american -o new");
        assert!(done.out.contains("line.t2"), "{}", done.out);
        let [alone, mapped] = ["", "--map new/map.csv"].map(|map| {
            retrieved(&set, folder.path(), &format!("--feeder new/feeder.dss {map}"), |name| name)
        });
        assert!(alone.covered > 0.9 && alone.sigma_ratio > 0.9 * mapped.sigma_ratio, "{alone:?} {mapped:?}");
    }
}
