//! True readings are kept, and whatever is dropped from a meter in bulk is warned of.

use phaseless::{Cause, Readings, Remedy, Tally};

use crate::exports::{numbers, read_with, remedied};
use crate::support::{read, refused};

/// Sixty quarter hours of one meter, whose voltage moves, with these further cells.
fn file(titles: &str, cells: impl Fn(usize) -> String) -> String {
    let row = |t: usize| format!("{},a,{},{}\n", 1_774_051_200 + 900 * t, 2300 + t * 7 % 23, cells(t));
    format!("time,meter,volts,{titles}\n{}", (0..60).map(row).collect::<String>())
}

fn busy(t: usize) -> usize {
    500 + t * t * 37 % 401
}

fn held(readings: &Readings) -> (usize, Vec<String>) {
    let audit = readings.inspect().audit;
    (
        audit.counts.get(&Tally::Held).copied().unwrap_or(0),
        audit.findings.into_iter().map(|finding| finding.message).collect(),
    )
}

#[test]
fn a_vacant_house_repeats_its_whole_watt_hours() {
    let watt_hours = |t: usize| if t < 25 { busy(t) } else { 6 + usize::from(t == 40) };
    let by_interval = file("Wh", |t| watt_hours(t).to_string());
    let by_register =
        file("kWh", |t| format!("{:.3}", 52_000.0 + (0..=t).map(watt_hours).sum::<usize>() as f64 / 1e3));
    for content in [by_interval, by_register] {
        assert_eq!(held(&read(&content).unwrap()), (0, vec![]));
    }
}

#[test]
fn a_power_that_is_held_for_long_or_often_is_warned_of() {
    for source in [|t: usize| t.min(39), |t: usize| t - t % 6] {
        let readings = read(&file("kW,kvar", |t| {
            format!("{}.{t:03},{}.{t:03}", busy(source(t)), busy(source(t) + 1), t = source(t))
        }))
        .unwrap();
        let (count, warnings) = held(&readings);
        assert!(
            count >= 40 && warnings.len() == 1 && warnings[0].contains("only repeat"),
            "{count} {warnings:?}"
        );
    }
}

#[test]
fn a_round_number_is_a_reading() {
    for peak in [10_000, 100_000, 1_000_000, 10_000_000] {
        let readings = read(&file("W", |t| (if t % 15 == 9 { peak } else { busy(t) }).to_string())).unwrap();
        assert_eq!(numbers(&readings)[9][1], peak as f64 / 1e3);
    }
}

#[test]
fn markers_are_warned_of_if_they_are_many_or_could_be_true() {
    let warning = |marker: &str, every: usize| {
        let readings =
            read(&file("W", |t| if t % every == 2 { marker.into() } else { busy(t).to_string() })).unwrap();
        assert_eq!(numbers(&readings)[2][1], -1.0);
        readings.audit().findings.iter().map(|finding| finding.message.clone()).collect::<String>()
    };
    assert_eq!(warning("-9999", 15), "");
    assert!(warning("-9999", 5).contains("up to 20 %"));
    for full_word in ["4294967295", "4294967300", "2147483.75", "655.349976"] {
        assert!(
            read(&file("kW", |t| if t == 2 { full_word.into() } else { format!("1.{t}") }))
                .unwrap()
                .audit()
                .counts[&Tally::Sentinels]
                == 1
        );
    }
    assert!(warning("9999", 15).contains("could read that much"));
}

#[test]
fn many_flagged_readings_are_warned_of() {
    let readings =
        read(&file("W,quality", |t| format!("{},{}", busy(t), if t < 12 { "E" } else { "A" }))).unwrap();
    assert_eq!(readings.audit().named(Cause::BadReadings), ["a"]);
}

#[test]
fn powers_that_have_wrapped_to_unsigned_are_refused() {
    for (span, scale) in [(65_536.0, 1.0), (65_536.0, 10.0), (4_294_967_296.0, 1.0)] {
        let content = file("W", |t| ((busy(t) as f64 - 700.0).rem_euclid(span) / scale).to_string());
        remedied(read(&content), Remedy::Columns, &["`W`", "`a`", "wrapped"]);
        assert!(read_with(&content, |options| options.columns.set("W", "W").unwrap()).is_ok());
    }

    // A large load that is switched, and a register that rolls over.
    let motor = file("W", |t| (busy(t) + t % 2 * 60_000).to_string());
    assert_eq!(numbers(&read(&motor).unwrap())[1][1], 60.537);
    let register = file("Wh", |t| ((63_000 + 100 * t) % 65_536).to_string());
    assert!(numbers(&read(&register).unwrap())[1..].iter().all(|row| row[1] == 0.4));
}

#[test]
fn a_status_that_may_tell_the_direction_needs_a_meaning() {
    for (drawn, fed) in [("182", "1a2"), ("0x001C0104", "0x001C0904"), ("+", "-"), ("Delivered", "Received")]
    {
        let content = file("kW,kvar,status", |t| format!("4,-2,{}", if t % 4 == 1 { fed } else { drawn }));
        remedied(read(&content), Remedy::Columns, &[fed, "direction", "meters.csv:3"]);

        let readings = read_with(&content, |options| options.columns.set(fed, "export").unwrap()).unwrap();
        assert_eq!(numbers(&readings)[..2], [[2300.0, 4.0, -2.0], [2307.0, -4.0, -2.0]]);
        assert_eq!(readings.audit().findings, []);
    }
}

#[test]
fn a_row_s_direction_leaves_a_kvar_the_sign_that_it_has() {
    for (title, drawn, fed) in [("Direction", "Import", "Export"), ("Sign", "+", "-")] {
        let content = format!("time,meter,kW,kvar,{title}\n1,a,4,-2,{drawn}\n2,a,5,3,{fed}\n3,a,6,-7,{fed}");
        assert_eq!(
            numbers(&read(&content).unwrap()),
            [[-1.0, 4.0, -2.0], [-1.0, -5.0, 3.0], [-1.0, -6.0, -7.0]]
        );
    }
}

#[test]
fn tables_too_wide_or_too_sparse_to_hold_are_refused() {
    refused(
        read(&format!("time,volts{}\n1,230", ",".repeat(1_000_000))),
        &["200000 columns", "meters.csv:1"],
    );
    let diagonal: String = (0..2000).map(|k| format!("{k},m{k},230,1,1\n")).collect();
    refused(read(&format!("time,meter,volts,kw,kvar\n{diagonal}")), &["share few times"]);
}
