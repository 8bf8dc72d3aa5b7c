//! Readings that are too long to learn from at once.

use std::fmt::Write;

use phaseless::study::Simulation;
use phaseless::{Angles, Cause, Learned, Network, ReadOptions, Readings};

use crate::support::*;

/// 300 days, which are three seasons of 9,600 steps.
fn long_simulation() -> Simulation {
    simulate(&solved("three-bus"), 300.0, |_| {})
}

fn rows(readings: &Readings) -> Vec<String> {
    let cell = |value: Option<f64>| value.map(|value| value.to_string()).unwrap_or_default();
    let given = readings.iter().filter(|own| own.volts.or(own.kw).is_some());
    given
        .map(|own| {
            format!("{},{},{},{},{}", own.time, own.meter, cell(own.volts), cell(own.kw), cell(own.kvar))
        })
        .collect()
}

fn saved(rows: &[String]) -> tempfile::NamedTempFile {
    let mut text = String::from("time,meter,volts,kw,kvar\n");
    rows.iter().for_each(|row| writeln!(text, "{row}").unwrap());
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    file
}

fn numbers(angles: &Angles) -> impl Iterator<Item = (String, String, Option<f64>, f64)> {
    angles.iter().map(|own| (own.time.into(), own.meter.into(), own.shift_deg, own.sigma_deg))
}

fn load(readings: &Readings) -> String {
    readings.meters().find(|name| !name.starts_with("head")).unwrap().into()
}

#[test]
fn a_long_file_is_taken_in_seasons_and_gives_the_angles_of_the_same_readings_in_memory() {
    let set = long_simulation();
    let options = set.retrieve_options();

    // One voltmeter starts five steps before the first season ends.
    let late = load(set.readings());
    let readings = altered(set.readings(), |columns| meter(columns, &late)[0][..9595].fill(f64::NAN));
    let mut rows = rows(&readings);
    let whole = Readings::open(saved(&rows).path()).unwrap().retrieve(&options).unwrap();
    let errors = errors(&set, &whole);
    assert!(errors.rms < 0.02 && errors.covered > 0.85, "{errors:?}");
    assert_eq!(whole.times(), readings.times());

    let in_parts = |rows: &[String]| {
        let (mut lengths, mut found) = (Vec::new(), Vec::new());
        let take = |season: &Readings| {
            let angles = season.retrieve(&options)?;
            assert_eq!(angles.frame().arrow().schema(), whole.frame().arrow().schema());
            lengths.push(season.times().len());
            found.extend(numbers(&angles));
            Ok(())
        };
        Network::Unknown.read_in_parts(&[saved(rows).path()], &ReadOptions::default(), take).unwrap();
        assert_eq!(lengths, [9600; 3]);
        found.sort_by(|a, b| (&a.0, &a.1).cmp(&(&b.0, &b.1)));
        found
    };
    let mut expected = Vec::from_iter(numbers(&whole));
    expected.sort_by(|a, b| (&a.0, &a.1).cmp(&(&b.0, &b.1)));
    assert!(in_parts(&rows) == expected);

    // A row that comes months late must not cost the result.
    rows.rotate_left(1);
    assert!(in_parts(&rows) == expected);
}

#[test]
fn a_fault_that_lasts_into_later_seasons_is_one_finding_with_its_date() {
    let set = long_simulation();
    let name = load(set.readings());
    let reverse = |columns: &mut Columns| {
        meter(columns, &name)[1..]
            .iter_mut()
            .for_each(|series| series[12_000..].iter_mut().for_each(|x| *x = -*x))
    };
    let readings = altered(set.readings(), reverse);
    let (angles, times) = (readings.retrieve(&set.retrieve_options()).unwrap(), readings.times());

    let [finding] = angles.findings() else { panic!("{:?}", angles.findings()) };
    assert_eq!(
        (&finding.element, finding.from.as_ref(), &finding.until),
        (&name, Some(&times[12_000]), &None)
    );
    let starts =
        Vec::from_iter(angles.audit().findings.iter().map(|own| own.message.split(": ").next().unwrap()));
    assert_eq!(
        starts,
        [9600, 19_200].map(|first| format!("between {} and {}", times[first], times[first + 9599]))
    );
}

#[test]
fn a_network_is_learned_from_the_latest_season_and_says_so() {
    let set = long_simulation();
    let (file, options) = (saved(&rows(set.readings())), set.retrieve_options());
    let latest = Readings::open_latest(&[file.path()], &ReadOptions::default()).unwrap();
    assert_eq!(latest.times(), &set.readings().times()[16_800..]);

    let from_file = latest.learn(&options).unwrap();
    let in_memory = Learned::fit(&Readings::open(file.path()).unwrap(), &options).unwrap();
    assert_eq!(serde_json::to_string(&from_file).unwrap(), serde_json::to_string(&in_memory).unwrap());
    for learned in [&from_file, &in_memory] {
        assert!(learned.audit().notes.iter().any(|note| note.contains("not the 16800 time steps")));
    }
    let errors = errors(&set, &from_file.retrieve(set.readings(), &options).unwrap());
    assert!(errors.rms < 0.02 && errors.covered > 0.85, "{errors:?}");
}

#[test]
fn a_head_meter_that_ends_with_a_season_is_named_and_costs_no_later_result() {
    let set = long_simulation();
    let readings = altered(set.readings(), |columns| {
        let heads = columns.iter_mut().filter(|(name, _)| name.starts_with("head"));
        heads
            .flat_map(|own| &mut own.1)
            .for_each(|series| series.iter_mut().skip(19_200).for_each(|x| *x = f64::NAN));
    });
    let angles = readings.retrieve(&set.retrieve_options()).unwrap();
    assert_eq!(angles.times(), readings.times());
    assert_eq!(angles.audit().named(Cause::Dead).len(), 3, "{:?}", angles.audit());
}
