//! Files and codes that a standard defines: Green Button, IEC 61968-9, OBIS and NEM12.

use phaseless::{Readings, Remedy};

use crate::exports::{numbers, read_with, remedied};
use crate::formats::{folder_of, read_bytes};
use crate::support::{read, refused, text};

#[test]
fn green_button_follows_its_links_scales_and_qualities() {
    let feed = text("tests/data/formats/green-button.txt");
    let wide: Vec<u8> = format!("\u{feff}<?xml version=\"1.0\" encoding=\"UTF-16\"?>{feed}")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    for bytes in [feed.as_bytes(), &wide] {
        let readings = read_bytes(bytes).unwrap();
        assert_eq!(numbers(&readings), [[230.1, 5.0, -1.0], [231.2, 4.0, -1.0], [232.3, -1.0, -1.0]]);
        assert_eq!(readings.meters().collect::<Vec<_>>(), ["Smith & Sons"]);
        assert_eq!(readings.times()[0], "2026-03-21T00:00:00Z");
        assert_eq!(readings.audit().findings, []);
    }

    refused(read(&feed.replace("2312", "23l2")), &["`23l2`", "meters.csv:9"]);
    refused(read(&feed.replace("\"self\" href=\"/ReadingType/1", "\"self\" href=\"/x")), &["no ReadingType"]);
    refused(read(feed.trim_end().trim_end_matches("</feed>")), &["not valid XML", "`feed`"]);
}

#[test]
fn codes_say_what_a_row_holds() {
    let codes = [
        ["1-0:32.7.0,V", "1-0:1.29.0,Wh", "1-0:2.29.0,Wh", "1-0:4.29.0,Wh", "7-0:3.2.0,kWh"],
        ["0100200700FF,V", "0100011D00FF,Wh", "0100021D00FF,Wh", "0100041D00FF,varh", "0001180201FF,m3"],
        [
            "0.2.5.6.0.1.54.0.0.0.0.0.0.0.0.0.29.0,",
            "0.0.5.4.1.1.12.0.0.0.0.0.0.0.0.0.72.0,",
            "0.0.5.4.19.1.12.0.0.0.0.0.0.0.0.0.72.0,",
            "0.0.5.4.3.1.12.0.0.0.0.0.0.0.0.0.73.0,",
            "0.0.5.4.1.7.58.0.0.0.0.0.0.0.0.0.42.0,",
        ],
    ];
    for codes in codes {
        let rows = |time| {
            codes
                .iter()
                .zip([230, 3000, 500, 250, 77])
                .map(move |(code, value)| format!("2026-03-02 {time},a,{code},{value}\n"))
        };
        let readings = read(&format!(
            "time,meter,code,unit,value\n{}",
            rows("10:00").chain(rows("10:30")).collect::<String>()
        ))
        .unwrap();
        assert_eq!(numbers(&readings), [[230.0, 5.0, -0.5]; 2], "{codes:?}");
        assert_eq!(readings.audit().findings, [], "{codes:?}");
    }
}

#[test]
fn the_usual_unit_of_an_obis_code_does_not_stand_in_for_an_unknown_one() {
    let file = |unit: &str| {
        let row = |time| format!("2026-03-02 {time},a,1-0:1.29.0,{unit},3000\n");
        format!("time,meter,code,unit,value\n{}{}", row("10:00"), row("10:30"))
    };
    for unit in ["Wattstunden", "30", "0.1 kWh"] {
        remedied(read(&file(unit)), Remedy::PowerUnit, &[unit, "meters.csv:2"]);
        let stated = read_with(&file(unit), |options| options.power_unit = Some("Wh".into())).unwrap();
        assert_eq!(numbers(&stated)[0][1], 6.0);
    }
    assert_eq!(numbers(&read(&file("")).unwrap())[0][1], 6000.0);
}

/// A day of one channel, whose values go round these.
fn nem12(suffix: &str, minutes: usize, values: &[f64], updated: &str) -> String {
    let unit = if suffix.starts_with('V') { "V" } else { "kWh" };
    let day: String = values.iter().cycle().take(1440 / minutes).map(|value| format!("{value},")).collect();
    format!("200,NMI7,,,{suffix},,M1,{unit},{minutes},\n300,20260302,{day}A,,,{updated},\n")
}

#[test]
fn the_latest_revision_of_a_nem12_day_counts() {
    let first = nem12("E1", 30, &[2.0], "20260303010000") + &nem12("V1", 30, &[230.0], "20260303010000");
    let revised = nem12("E1", 30, &[3.0], "202603091200");
    let folder = folder_of(&[("a.csv", &revised), ("b.csv", &first)]);
    for readings in
        [read(&(first.clone() + &revised)), read(&(revised.clone() + &first)), Readings::open(folder.path())]
    {
        assert_eq!(numbers(&readings.unwrap()), [[230.0, 6.0, -1.0]; 48]);
    }

    let undated = read(&(first + &nem12("E1", 30, &[3.0], ""))).unwrap();
    assert_eq!(numbers(&undated), [[230.0, -1.0, -1.0]; 48]);
    assert!(undated.audit().findings[0].message.contains("two different values"));
}

#[test]
fn nem12_intervals_of_several_lengths_are_averaged() {
    let day = nem12("E1", 5, &[1.0, 2.0, 3.0], "")
        + &nem12("B1", 30, &[2.0], "")
        + &nem12("V1", 10, &[230.0, 231.0, 235.0], "");
    let readings = read(&day).unwrap();
    assert_eq!(numbers(&readings), [[232.0, 20.0, -1.0]; 48]);
    assert_eq!(readings.times()[0], "2026-03-02T00:30:00+10:00");
    assert_eq!(readings.audit().findings, []);
}

#[test]
fn nem12_voltages_are_phases_unless_their_elements_read_the_same() {
    let meters = |channels: &[(&str, f64)]| {
        let day: String = channels.iter().map(|&(suffix, value)| nem12(suffix, 30, &[value], "")).collect();
        read(&day).unwrap().meters().collect::<Vec<_>>().join(" ")
    };
    assert_eq!(meters(&[("E1", 1.0), ("E2", 2.0), ("V1", 230.0), ("V2", 230.2)]), "NMI7");
    assert_eq!(meters(&[("E1", 1.0), ("E2", 2.0), ("V1", 230.0), ("V2", 236.0)]), "NMI7 NMI7.1 NMI7.2");
    assert_eq!(meters(&[("E1", 1.0), ("V1", 230.0), ("V2", 230.2)]), "NMI7 NMI7.1 NMI7.2");
}

#[test]
fn a_format_that_is_not_read_is_refused_by_its_name() {
    let files = [
        ("UNA:+.? 'UNB+UNOC:3+1:500+2:500'UNH+1+MSCONS:D:04B:UN:2.4'", "MSCONS"),
        ("/ABC5 meter\r\n\r\n0-0:1.0.0(260302100000W)\r\n1-0:1.8.1(000012.345*kWh)\r\n!1A2B", "P1 telegrams"),
        ("<?xml version=\"1.0\"?><MeterReadings></MeterReadings>", "IEC 61968-9"),
        ("<html><table><tr><td>time,kw</td></tr></table></html>", "a web page"),
        ("%PDF-1.7", "PDF"),
        ("t\0i\0m\0e\0,\0k\0w\0", "UTF-16 with no byte-order mark"),
    ];
    files.into_iter().for_each(|(content, name)| refused(read(content), &["meters.csv", name, "not read"]));
}
