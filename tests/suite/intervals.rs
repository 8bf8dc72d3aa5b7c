//! Which interval a reading belongs to.

use phaseless::{Cause, Readings};

use crate::exports::{numbers, read_with};
use crate::formats::folder_of;
use crate::support::{read, refused};

const STARTS: &str =
    "Interval start,meter,kWh\n2026-03-02 10:00,a,1\n2026-03-02 10:30,a,3\n2026-03-02 11:00,a,2\n";

#[test]
fn starts_and_ends_of_one_interval_are_joined() {
    let ends =
        "Interval end,meter,volts\n2026-03-02 10:30,a,230\n2026-03-02 11:00,a,231\n2026-03-02 11:30,a,232\n";
    let folder = folder_of(&[("energy.csv", STARTS), ("voltage.csv", ends)]);
    for readings in [Readings::open(folder.path()).unwrap(), read(&format!("{ends}{STARTS}")).unwrap()] {
        assert_eq!(numbers(&readings), [[230.0, 2.0, -1.0], [231.0, 6.0, -1.0], [232.0, 4.0, -1.0]]);
        assert_eq!(readings.times()[0], "2026-03-02 10:30");
        assert_eq!(readings.audit().findings, []);
    }
}

#[test]
fn meters_of_one_file_may_be_stamped_at_different_ends() {
    let other = STARTS.replace("start", "end").replace(",a,", ",b,");
    let readings = read(&format!("{STARTS}{other}")).unwrap();
    let kw: Vec<f64> = numbers(&readings).iter().map(|row| row[1]).collect();
    assert_eq!(kw, [-1.0, 2.0, 2.0, 6.0, 6.0, 4.0, 4.0, -1.0]);
    assert_eq!(readings.times()[3], "2026-03-02T11:30:00");
}

#[test]
fn a_table_that_names_no_end_is_warned_of_beside_one_that_does() {
    let readings = read(&format!("{STARTS}time,meter,volts\n2026-03-02 10:00,a,230\n")).unwrap();
    assert_eq!(numbers(&readings)[0], [230.0, 2.0, -1.0]);
    assert!(readings.audit().findings[0].message.contains("`volts` is stamped; it is taken as the start"));
}

#[test]
fn a_register_of_short_intervals_meets_the_voltage_of_a_long_one() {
    let reads = [50_000, 50_001, 50_004, 50_006, 50_010]
        .into_iter()
        .zip(["10:00", "10:15", "10:30", "10:45", "11:00"]);
    let register: String = reads.map(|(value, clock)| format!("2026-03-02 {clock},a,{value}\n")).collect();
    let volts = "From,meter,volts\n2026-03-02 10:00,a,230\n2026-03-02 10:30,a,231\n";
    let readings = read(&format!("End time,meter,kWh register\n{register}{volts}")).unwrap();
    assert_eq!(numbers(&readings)[1..], [[230.0, 8.0, -1.0], [231.0, 12.0, -1.0]]);
}

#[test]
fn a_meter_that_misses_one_of_the_two_autumn_hours_is_placed_by_the_order_of_the_rows() {
    let clocks = ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"];
    for (missed, zone) in [([1, 2], None), ([1, 2], Some("Europe/Berlin")), ([3, 4], None), ([2, 3], None)] {
        let all = (0..6).flat_map(|step| ["a", "b", "c"].map(|meter| (step, meter)));
        let mut rows: Vec<(usize, &str)> =
            all.filter(|&(step, meter)| meter != "c" || !missed.contains(&step)).collect();
        let volts_of_c = |rows: &[(usize, &str)]| {
            let lines: String = rows
                .iter()
                .map(|&(step, meter)| format!("2026-10-25 {},{meter},{}\n", clocks[step], 230 + step))
                .collect();
            let readings = read_with(&format!("time,meter,volts\n{lines}"), |options| {
                options.timezone = zone.map(Into::into)
            })
            .unwrap();
            let volts: Vec<Option<f64>> =
                readings.iter().filter(|own| own.meter == "c").map(|own| own.volts).collect();
            (volts, readings.audit().named(Cause::Clock).join(" "))
        };
        let without = |gaps: &[usize]| {
            Vec::from_iter((0..6).map(|step| (!gaps.contains(&step)).then_some(230.0 + step as f64)))
        };

        assert_eq!(volts_of_c(&rows), (without(&missed), String::new()), "{missed:?}");
        rows.reverse();
        assert_eq!(volts_of_c(&rows), (without(&missed), String::new()), "{missed:?}, newest first");
        rows.sort_by_key(|&(step, meter)| (meter, step));
        assert_eq!(volts_of_c(&rows), (without(&[1, 2, 3, 4]), "c".into()), "{missed:?}, by meter");
    }
}

#[test]
fn a_zone_may_be_named_after_a_time() {
    let spellings = [
        "2026-03-07T17:00:00-06:00[America/Chicago]",
        "2026-03-07T17:00-06:00[!America/Chicago][u-ca=iso8601]",
        "2026-03-07T17:00:00[America/Chicago]",
        "2026-03-07 17:00 America/Chicago",
        "2026-03-07 17:00:00 -0600 CST",
        "2026-03-07 23:00 (UTC)",
        "Sat Mar 07 2026 17:00:00 GMT-0600 (Central Standard Time)",
    ];
    for time in spellings {
        let readings = read(&format!("time,meter,volts\n{time},a,230\n2026-03-07T23:00Z,b,231")).unwrap();
        assert_eq!(readings.times().len(), 1, "{time}");
    }
    refused(
        read("time,meter,volts\n2026-03-07 17:00[Mars/Olympus],a,230"),
        &["Mars/Olympus", "meters.csv:2"],
    );
    refused(
        read("time,meter,volts\n2026-03-07 17:00[Asia/Tokyo],a,230\n2026-03-07 18:00,a,230"),
        &["one clock"],
    );
}

#[test]
fn rows_take_their_date_from_above() {
    let files = [
        "Time;V\n17/03/2026;\n23:00;230\n23:30;231\n18/03/2026;\n00:00;232\n00:30;233",
        "Time;V\n18/03/2026\n00:30;233\n00:00;232\n17/03/2026\n23:30;231\n23:00;230",
        "Date: 17/03/2026\nTime;V\n23:00;230\n23:30;231\n\nDate: 18/03/2026\nTime;V\n00:00;232\n00:30;233",
        "Date;Time;V\n17/03/2026;;\n;23:00;230\n;23:30;231\n18/03/2026;;\n;00:00;232\n;00:30;233",
        "Date;Time;V\n17/03/2026;23:00;230\n;23:30;231\n18/03/2026;00:00;232\n;00:30;233",
    ];
    for content in files {
        let readings = read(content).unwrap_or_else(|error| panic!("{content}: {error}"));
        assert_eq!(
            numbers(&readings),
            [230.0, 231.0, 232.0, 233.0].map(|volts| [volts, -1.0, -1.0]),
            "{content}"
        );
        assert_eq!(readings.times()[2], "18/03/2026 00:00", "{content}");
    }
    refused(
        read("Time;V\n23:00;230\n23:30;231\n18/03/2026;\n00:00;232"),
        &["earlier rows have none", "meters.csv:5"],
    );
}
