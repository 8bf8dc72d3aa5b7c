//! Meter files as utilities save them.

use std::io::Write;

use phaseless::{Cause, DateOrder, Decimal, Error, MeterMap, ReadOptions, Readings, Remedy, Tally};

use crate::support::{path, read, refused, solved, text};

pub type Values = Vec<(String, [Option<i64>; 3])>;

/// In millionths, so that a unit's conversion does not matter.
pub fn values(readings: &Readings) -> Values {
    readings
        .iter()
        .map(|r| (r.meter.into(), [r.volts, r.kw, r.kvar].map(|x| x.map(|x| (x * 1e6).round() as i64))))
        .collect()
}

pub fn plain() -> Values {
    let rows = [
        ("far.1", [2372.5, 260.0, 110.0]),
        ("far.2", [2441.0, 120.0, 45.5]),
        ("far.1", [2380.0, 240.25, 100.0]),
        ("far.2", [2438.0, -12.0, 40.0]),
    ];
    rows.map(|(name, row)| (name.into(), row.map(|x: f64| Some((x * 1e6) as i64)))).into()
}

/// The volts, kW and kvar of each meter at each time, to a millionth; -1 where there is none.
pub fn numbers(readings: &Readings) -> Vec<[f64; 3]> {
    values(readings).into_iter().map(|(_, row)| row.map(|x| x.map_or(-1.0, |x| x as f64 / 1e6))).collect()
}

/// Asserts an error that names these words and this remedy, and no flag of the command.
pub fn remedied(result: phaseless::Result<Readings>, remedy: Remedy, words: &[&str]) {
    let Err(Error::Input(diagnostics)) = &result else { panic!("no mistake is named in {result:?}") };
    assert_eq!(diagnostics[0].remedy, Some(remedy), "{}", diagnostics[0]);
    assert!(!diagnostics[0].to_string().contains("`--"));
    refused(result, words);
}

pub fn read_with(content: &str, adjust: impl FnOnce(&mut ReadOptions)) -> phaseless::Result<Readings> {
    let mut options = ReadOptions::default();
    adjust(&mut options);
    Readings::from_reader("meters.csv", content.as_bytes(), &options)
}

#[test]
fn every_layout_gives_the_same_readings() {
    for file in ["plain.csv", "spreadsheet.csv", "energy.tsv", "wide.csv", "phases.csv", "values.csv"] {
        assert_eq!(
            values(&Readings::open(path("tests/data/exports").join(file)).unwrap()),
            plain(),
            "{file}"
        );
    }
}

#[test]
fn every_encoding_gives_the_same_readings() {
    let content = text("tests/data/exports/plain.csv");
    let mut zipped = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    zipped.write_all(content.as_bytes()).unwrap();
    let utf16 = format!("\u{feff}{content}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let legacy = [b"Z\xe4hler\r", content.replace('\n', "\r").as_bytes(), b"\x1a"].concat();
    for bytes in [zipped.finish().unwrap(), utf16, legacy, format!("\u{feff}{content}").into_bytes()] {
        assert_eq!(
            values(&Readings::from_reader("meters.csv", &bytes[..], &ReadOptions::default()).unwrap()),
            plain()
        );
    }
}

#[test]
fn a_guessed_code_page_is_noted() {
    let content = b"time,meter,volts,kw\n1,Z\xe4hler,230,1\n2,Z\xe4hler,231,2\n";
    let readings = Readings::from_reader("meters.csv", &content[..], &ReadOptions::default()).unwrap();
    assert_eq!(values(&readings)[0].0, "Zähler");
    assert!(readings.audit().notes.iter().any(|note| note.contains("Windows-1252")));
}

#[test]
fn a_file_for_each_meter_or_each_quantity_gives_the_same_readings() {
    let by_meter = [
        ("far.1.csv", "time,v,kw,kvar\n1,2372.5,260,110\n2,2380,240.25,100"),
        ("far.2.csv", "step,kvar,kw,volts\n2,40,-12,2438\n1,45.5,120,2441"),
    ];
    let by_quantity = [
        ("volts.csv", "time,far.1,far.2\n1,2372.5,2441\n2,2380,2438"),
        ("kw.csv", "time,far.2,far.1\n1,120,260\n2,-12,240.25"),
        ("kvar.csv", "time,far.1,far.2\n1,110,45.5\n2,100,40"),
    ];
    for files in [&by_meter[..], &by_quantity] {
        let folder = tempfile::tempdir().unwrap();
        files.iter().for_each(|(name, content)| std::fs::write(folder.path().join(name), content).unwrap());
        assert_eq!(values(&Readings::open(folder.path()).unwrap()), plain());
    }
}

#[test]
fn a_power_factor_stands_in_for_kvar() {
    let readings = read("time,meter,volts,kw,Power Factor\n1,a,230,4,0.8\n2,a,230,4,-0.8").unwrap();
    assert_eq!(
        values(&readings).iter().map(|row| row.1[2].unwrap()).collect::<Vec<_>>(),
        [3_000_000, -3_000_000]
    );
}

#[test]
fn what_is_ambiguous_names_the_option_that_settles_it() {
    let dates = "time,meter,volts\n03/02/2026 10:00,a,1\n02/03/2026 10:00,a,2";
    remedied(read(dates), Remedy::DateOrder, &["03/02/2026", "meters.csv:2"]);
    assert_eq!(
        read_with(dates, |o| o.date_order = DateOrder::DayFirst).unwrap().times()[0],
        "03/02/2026 10:00"
    );
    assert_eq!(
        read_with(dates, |o| o.date_order = DateOrder::MonthFirst).unwrap().times()[0],
        "02/03/2026 10:00"
    );
    let number = "time;meter;volts\n1;a;2,401";
    remedied(read(number), Remedy::Decimal, &["2,401"]);
    assert_eq!(
        read_with(number, |o| o.decimal = Decimal::Point).unwrap().iter().next().unwrap().volts,
        Some(2401.0)
    );
    for unit in ["time,meter,volts,Power (hp)\n1,a,230,2000", "time,meter,volts,p\n1,a,230,2000"] {
        remedied(read(unit), Remedy::PowerUnit, &["unit"]);
        assert_eq!(
            read_with(unit, |o| o.power_unit = Some("W".into())).unwrap().iter().next().unwrap().kw,
            Some(2.0)
        );
    }
    remedied(
        read("time,meter,volts\n2026-03-21T00:00Z,a,1\n2026-03-21T01:00,a,1"),
        Remedy::Timezone,
        &["one clock"],
    );
}

#[test]
fn a_mistake_is_named_at_its_line() {
    for end in ["\n", "\r\n", "\r"] {
        refused(
            read(&["time,meter,volts", "1,a,230", "2,a,23O", "3,a,230"].join(end)),
            &["`23O`", "meters.csv:3"],
        );
    }
    refused(read("time,meter,volts,kw\n1,a,230,5,1,2"), &["6 cells", "meters.csv:2"]);
    refused(read("time,meter,volts\n1,a,230\n,a,231\n3,a,230"), &["no time", "meters.csv:3"]);
    refused(read("time,meter,volts\n"), &["no readings"]);
    refused(read(&format!("time,meter,volts\n1,{},230", "m".repeat(20 << 20))), &["limit"]);
    let diagonal: String = (0..11_000).map(|k| format!("{k},m{k},230\n")).collect();
    refused(read(&format!("time,meter,volts\n{diagonal}")), &["limit"]);
}

#[test]
fn the_hour_that_clocks_repeat_is_kept_in_order() {
    let clock = ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"];
    let rows: String =
        clock.iter().enumerate().map(|(k, time)| format!("2026-10-25 {time},a,{}\n", 230 + k)).collect();
    for zone in [None, Some("Europe/Berlin".into())] {
        let readings = read_with(&format!("time,meter,volts\n{rows}"), |o| o.timezone = zone).unwrap();
        assert_eq!(
            readings.iter().map(|r| r.volts.unwrap()).collect::<Vec<_>>(),
            [230.0, 231.0, 232.0, 233.0, 234.0, 235.0]
        );
        assert_eq!(readings.audit().counts[&Tally::RepeatedHour], 2);
    }
}

#[test]
fn duplicates_conflicts_and_gaps_are_counted() {
    let readings = read("time,meter,volts\n1,a,230\n1,a,230\n2,a,231\n2,a,239\n3,a,n/a\n3,b,229").unwrap();
    assert_eq!(readings.iter().filter_map(|r| r.volts).collect::<Vec<_>>(), [230.0, 229.0]);
    assert_eq!(
        readings.audit().counts,
        [(Tally::Duplicates, 1), (Tally::Conflicts, 2), (Tally::Missing, 4)].into()
    );
    assert_eq!(readings.audit().named(Cause::BadReadings), ["a"]);
}

#[test]
fn clocks_that_jitter_share_their_steps() {
    let rows: String = (0..30)
        .map(|k| format!("{},m{},230\n", 1_774_051_200 + 900 * (k / 3) + 2 * (k % 3), k % 3))
        .collect();
    let readings = read(&format!("time,meter,volts\n{rows}")).unwrap();
    assert_eq!((readings.times().len(), readings.audit().counts[&Tally::SnappedTimes]), (10, 20));
}

#[test]
fn a_long_file_comes_in_windows_only_if_it_is_in_time_order() {
    let folder = tempfile::tempdir().unwrap();
    let windows = |order: fn(usize) -> (usize, usize)| {
        let rows: String =
            (0..400).map(order).map(|(t, meter)| format!("{t},m{meter},{}\n", 200 + t)).collect();
        std::fs::write(folder.path().join("long.csv"), format!("time,meter,volts\n{rows}")).unwrap();
        let mut sizes = Vec::new();
        let take = |window: Readings| {
            sizes.push(
                window.iter().filter(|r| r.volts == Some(200.0 + r.time.parse::<f64>().unwrap())).count(),
            );
            Ok(())
        };
        Readings::windows(&[folder.path()], &ReadOptions::default(), 160, take).map(|()| sizes)
    };
    assert_eq!(windows(|k| (k / 4, k % 4)).unwrap(), [160, 160, 80]);
    assert_eq!(windows(|k| (k / 13, k % 13)).unwrap(), [169, 169, 62]);
    // Joined, the many steps of one meter would leave a gap as long in all the others.
    assert_eq!(windows(|k| if k < 384 { (k / 48, k % 48) } else { (k - 376, 0) }).unwrap(), [192, 192, 16]);
    assert_eq!(windows(|k| (k % 100, k / 100)).unwrap(), [400]);
    refused(windows(|k| (k / 4 % 90, k % 4)), &["sort"]);
}

#[test]
fn too_few_energies_to_tell_a_register_are_noted() {
    for (steps, kw, note) in [(12, 101.0, "not as registers"), (13, 1.0, "differenced")] {
        let rows: String = (0..steps).map(|t| format!("2026-03-02T{t:02}:00,a,230,{}\n", 100 + t)).collect();
        let readings = read(&format!("time,meter,volts,kwh\n{rows}")).unwrap();
        assert_eq!(readings.iter().nth(1).unwrap().kw, Some(kw));
        assert!(readings.audit().notes.iter().any(|text| text.contains(note)));
    }
}

#[test]
fn a_short_end_joins_the_window_before_it() {
    let folder = tempfile::tempdir().unwrap();
    let row = |t: usize, meter: &str| {
        format!("{},{meter},{},{}\n", 1_774_051_200 + 900 * t, 200 + t, 0.25 * (1 + t * 7 % 5) as f64)
    };
    let body: String = (0..41).flat_map(|t| [row(t, "a"), row(t, "b")]).collect();
    // One step of energies has no interval. The second end repeats rows, and brings a new meter.
    for (end, duplicates) in [(String::new(), 0), (row(40, "B") + &row(39, "a") + &row(41, "c"), 4)] {
        let content = format!("time,meter,volts,kwh\n{body}{end}");
        std::fs::write(folder.path().join("long.csv"), &content).unwrap();
        let mut windows = Vec::new();
        let take = |window: Readings| {
            windows.push(window);
            Ok(())
        };
        Readings::windows(&[folder.path()], &ReadOptions::default(), 160, take).unwrap();
        let [joined] = &windows[..] else { panic!("{} windows", windows.len()) };
        assert_eq!(values(joined), values(&read(&content).unwrap()));
        assert_eq!(joined.iter().find(|r| r.volts == Some(240.0)).unwrap().kw, Some(1.0));
        assert_eq!(joined.audit().counts.get(&Tally::Duplicates).copied().unwrap_or(0), duplicates);
    }
}

#[test]
fn a_map_gives_unit_sign_and_multipliers() {
    let map = |content: &str| MeterMap::from_reader("map.csv", content.as_bytes());
    let good = map("meter;at;unit;sign;multiplier;voltage_multiplier\nA7;far.1;W;-1;2,5;20\nspare;none;;;;")
        .unwrap();
    let readings =
        read_with("time,meter,v,p,q\n1,a7,120,-4000,-800\n1,spare,1,1,1", |o| o.map = good).unwrap();
    assert_eq!(values(&readings), [("a7".into(), [2400, 10, 2].map(|x| Some(x * 1_000_000)))]);
    refused(map("meter,at,multplier\na,b,2"), &["multplier", "`multiplier`"]);
    refused(map("meter,sign\na,2"), &["1 or -1", "map.csv:2"]);
    refused(map("# phaseless map version 2\nmeter,sign\na,1"), &["version 2"]);
}

#[test]
fn inspect_names_dead_reversed_and_kilowatt_meters_from_the_data() {
    let row = |t: usize| {
        let (volts, amps) = (2400.0 + (t * 7 % 11) as f64, 40.0 + (t * 5 % 13) as f64);
        let meters = [("far_a", 1.0), ("far_b", -1.0), ("far_c", 1e-3), ("mid_b", 1.0)];
        meters.map(|(name, factor)| format!("{t},{name},{volts},{amps},{}\n", factor * volts * amps)).concat()
            + &format!("{t},mid_a,nan,0,nan\n")
    };
    let readings = read(&format!("time,meter,v,i,p\n{}", (0..40).map(row).collect::<String>())).unwrap();
    let found = solved("three-bus").inspect(&readings);
    assert_eq!(
        [Cause::Dead, Cause::Reversed, Cause::Unit].map(|cause| found.audit.named(cause)),
        [["mid_a"], ["far_b"], ["far_c"]]
    );
    assert_eq!(
        (found.meters[1].at.as_str(), found.meters[1].sign, found.meters[2].unit.as_str()),
        ("load.far_b", -1.0, "kW")
    );
    assert_eq!(readings.inspect().audit.named(Cause::Reversed), ["far_b"]);
}
