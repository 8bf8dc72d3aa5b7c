//! Numbers, ids and tap logs as spreadsheets and data frames leave them.

use phaseless::{MeterMap, ReadOptions, Readings, Remedy, TapLog};

use crate::exports::{numbers, read_with, remedied};
use crate::formats::folder_of;
use crate::support::{read, refused, solved};

#[test]
fn one_table_shows_the_decimal_mark_of_another() {
    let pairs = [
        ("time;meter;volts\n1;a;230,5\n2;a;231,5\n", "time;meter;W\n1;a;1.250\n2;a;750\n"),
        ("time\tmeter\tvolts\n1\ta\t230.5\n2\ta\t231.5\n", "time\tmeter\tW\n1\ta\t1,250\n2\ta\t750\n"),
    ];
    for (volts, watts) in pairs {
        let (first, second) = (format!("{volts}{watts}"), format!("{watts}{volts}"));
        for files in
            [&[("a.csv", &first[..])][..], &[("a.csv", &second)], &[("a.csv", watts), ("b.csv", volts)]]
        {
            let readings = Readings::open(folder_of(files).path()).unwrap();
            assert_eq!(numbers(&readings), [[230.5, 1.25, -1.0], [231.5, 0.75, -1.0]], "{files:?}");
        }
        remedied(read(watts), Remedy::Decimal, &["250", "meters.csv:2"]);
    }

    // A stream cannot be read again.
    let long: String = (3..2000).map(|step| format!("{step};a;750\n")).collect();
    remedied(read(&format!("{}{long}{}", pairs[0].1, pairs[0].0)), Remedy::Decimal, &["1.250"]);
    assert_eq!(numbers(&read("time;meter;W\n1;a;1.250.000\n2;a;1.250").unwrap())[1][1], 1.25);
    assert_eq!(numbers(&read("time,meter,kW\n1,a,1.250\n2,a,7.125").unwrap())[0][1], 1.25);
}

#[test]
fn a_monitor_that_a_spreadsheet_saved_takes_the_decimal_mark_that_is_stated() {
    let content = "hour;t(sec);V1;VAngle1\n0;900;2.410;0\n0;1800;2.420;0";
    remedied(read(content), Remedy::Decimal, &["2.410"]);
    let readings = read_with(content, |options| options.decimal = phaseless::Decimal::Comma).unwrap();
    assert_eq!(numbers(&readings)[0][0], 2410.0);
}

#[test]
fn ids_match_the_map_though_a_spreadsheet_took_them_for_numbers() {
    let matched = |listed: &str, written: &str| {
        let map = MeterMap::from_reader("map.csv", format!("meter,sign\n{listed},-1").as_bytes())?;
        let readings = read_with(&format!("time,meter,kW\n1,{written},2"), |options| options.map = map)?;
        Ok(readings.iter().map(|own| format!("{} {:?}", own.meter, own.kw)).collect::<String>())
    };
    for (listed, written, id) in [
        ("6100420017.0", "6100420017", "6100420017"),
        ("42", "42.0", "42"),
        ("0042", "42", "0042"),
        ("42.0", "0042", "0042"),
        ("4.21E+02", "421", "421"),
    ] {
        assert_eq!(matched(listed, written).unwrap(), format!("{id} Some(-2.0)"));
    }
    assert_eq!(matched("042,-1\n0042", "42").unwrap(), "42 Some(2.0)");
    refused(matched("42", "042,2\n1,0042"), &["`042`", "`0042`", "leading zeros"]);
    refused(matched("6.10042E+09", "42"), &["rounded", "map.csv:2"]);
    refused(matched("42", "6.10042E+09"), &["rounded", "meters.csv:2"]);
}

#[test]
fn the_column_that_the_feeder_knows_names_the_meter() {
    let feeder = solved("three-bus");
    let meters = |rows: &str| {
        let readings =
            read_with(&format!("time,Serial number,id,volts\n{rows}"), |options| options.use_feeder(&feeder))
                .unwrap();
        readings.meters().collect::<Vec<_>>().join(" ")
    };
    assert_eq!(meters("1,S1,far_a,2400\n1,S2,far_b,2400"), "far_a far_b");
    assert_eq!(meters("1,S1,far,2400\n1,S2,far,2400"), "S1 S2");
}

#[test]
fn short_keys_tell_active_power_from_apparent() {
    let record = r#"{"ts":1774051200,"id":"m","a_current":4,"a_voltage":250,"a_act_power":800,"a_aprt_power":1000,"a_pf":0.8}"#;
    assert_eq!(numbers(&read(record).unwrap()), [[250.0, 0.8, 0.6]]);
}

#[test]
fn a_tap_log_may_have_units_totals_and_blank_positions() {
    let feeder = solved("north-american");
    let set = crate::support::simulate(&feeder, 0.05, |_| {});
    let (times, name) = (set.readings().times(), feeder.taps().swap_remove(0).regulator);
    let log = |rows: &str| {
        TapLog::from_reader(
            "taps.csv",
            format!("time,regulator,tap\n{rows}").as_bytes(),
            &ReadOptions::default(),
        )
    };

    let mut options = set.retrieve_options();
    options.taps = log(&format!(
        "yyyy-mm-dd,,steps\n{},{name},2\n{},{name},\n{},{name},3\nTotal,,5",
        times[0], times[1], times[3]
    ))
    .unwrap();
    let notes = feeder.retrieve(set.readings(), &options).unwrap().audit().notes.join("\n");
    assert!(notes.contains("is blank at 2 steps") && notes.contains("in the tap log: 2"), "{notes}");

    refused(log(&format!("{},{name},2\n,{name},3", times[0])), &["a time", "taps.csv:3"]);
}
