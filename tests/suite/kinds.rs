//! The same readings in the many ways that utilities write them. Each way must give the right values.

use phaseless::{Cause, ColumnMeanings, MeterMap, ReadOptions, Readings, Remedy, Tally};

use crate::exports::{read_with, remedied};
use crate::support::{path, read, refused, solved};

const METERS: [&str; 2] = ["oak", "pine"];
/// Two days of half hours.
const STEPS: usize = 96;

/// One meter at one step.
#[derive(Clone, Copy)]
struct Point {
    meter: usize,
    step: usize,
}

impl Point {
    fn scatter(self, prime: usize) -> f64 {
        ((self.step * self.step + 7 * self.meter + 3) * prime % 41) as f64
    }

    fn volts(self) -> f64 {
        230.25 + 0.25 * self.scatter(11)
    }

    /// The second meter exports around noon.
    fn kw(self) -> f64 {
        let sun = if self.meter == 1 && (20..30).contains(&(self.step % 48)) { 30.0 } else { 0.0 };
        4.5 + 0.5 * self.scatter(17) - sun
    }

    /// Both lead at night.
    fn kvar(self) -> f64 {
        (1.0 + 0.25 * self.scatter(5)) * if self.step % 48 < 8 { -1.0 } else { 1.0 }
    }

    /// What a register of this power has counted by the end of the step.
    fn counted(self, power: impl Fn(Self) -> f64, from: usize) -> f64 {
        (from..=self.step).map(|step| 0.5 * power(Self { step, ..self })).sum()
    }

    fn clock(step: usize) -> String {
        format!("{:02}:{:02}", step % 48 / 2, step % 2 * 30)
    }

    fn time(step: usize) -> String {
        format!("2026-03-{} {}", 17 + step / 48, Self::clock(step))
    }

    /// Replaces each `{name}` by its value here.
    fn fill(self, template: &str) -> String {
        let (kw, kvar) = (self.kw(), self.kvar());
        let drawn = |point: Self| point.kw().max(0.0);
        let fed = |point: Self| (-point.kw()).max(0.0);
        let is_day = |point: Self| (14..44).contains(&(point.step % 48));
        let only = |is_so: bool, value: f64| if is_so { value } else { 0.0 };
        let factor = kw.abs() / kw.hypot(kvar);
        let numbers = [
            ("v", self.volts()),
            ("kw", kw),
            ("kvar", kvar),
            ("mW", kw * 1e6),
            ("mvar", kvar * 1e6),
            ("kwh", 0.5 * kw),
            ("kvarh", 0.5 * kvar),
            ("in", 0.5 * drawn(self)),
            ("out", 0.5 * fed(self)),
            ("lag", 0.5 * kvar.max(0.0)),
            ("lead", 0.5 * (-kvar).max(0.0)),
            ("day", only(is_day(self), 0.5 * drawn(self))),
            ("night", only(!is_day(self), 0.5 * drawn(self))),
            ("q1", only(kw > 0.0 && kvar > 0.0, 0.5 * kvar)),
            ("q2", only(kw < 0.0 && kvar > 0.0, 0.5 * kvar)),
            ("q3", only(kw < 0.0 && kvar < 0.0, -0.5 * kvar)),
            ("q4", only(kw > 0.0 && kvar < 0.0, -0.5 * kvar)),
            ("pf", factor),
            ("pf%", 100.0 * factor.copysign(kvar)),
            ("-pf", -factor.copysign(kvar)),
            ("kw/40", kw / 40.0),
            ("kvar/40", kvar / 40.0),
            ("v/2", self.volts() / 2.0),
            ("max", 1.3 * kw.abs()),
            ("IN", 52_000.0 + self.counted(drawn, 0)),
            ("OUT", 12.5 + self.counted(fed, 0)),
            ("NET", 31_000.0 + self.counted(Self::kw, 0)),
            ("REACTIVE", 8000.0 + self.counted(Self::kvar, 0)),
            ("DAY", 700.0 + self.counted(|point| only(is_day(point), drawn(point)), 0)),
            ("NIGHT", 900.0 + self.counted(|point| only(!is_day(point), drawn(point)), 0)),
            ("ROLLED", (99_800.0 + self.counted(drawn, 0)) % 1e5),
            (
                "TODAY",
                self.counted(drawn, self.step.saturating_sub(1) / 48 * 48 + usize::from(self.step > 48)),
            ),
            ("period", (self.step % 48 + 1) as f64),
            ("d", (17 + self.step / 48) as f64),
            ("doy", (76 + self.step / 48) as f64),
            ("h", (self.step % 48 / 2) as f64),
            ("half", (self.step % 2 + 1) as f64),
            ("min", (self.step % 2 * 30) as f64),
            ("hhmm", (self.step % 48 / 2 * 100 + self.step % 2 * 30) as f64),
            ("cut", ((46_098.0 + self.step as f64 / 48.0) * 100.0 + 1e-6).floor() / 100.0),
        ];
        let texts = [
            ("t", Self::time(self.step)),
            ("t+", Self::time(self.step + 1)),
            ("c", Self::clock(self.step)),
            ("c+", Self::clock(self.step + 1)),
            ("m", METERS[self.meter].into()),
            ("sense", if kvar < 0.0 { "cap" } else { "ind" }.into()),
        ];
        let all = numbers.into_iter().map(|(name, number)| (name, number.to_string())).chain(texts);
        all.fold(template.into(), |text, (name, value)| text.replace(&format!("{{{name}}}"), &value))
    }
}

fn points() -> impl Iterator<Item = Point> {
    (0..STEPS).flat_map(|step| [0, 1].map(|meter| Point { meter, step }))
}

fn file(header: &str, row: &str) -> String {
    points().fold(format!("{header}\n"), |text, point| text + &point.fill(row) + "\n")
}

/// The steps at which a reading is absent. Any that is there must be right.
#[track_caller]
fn gaps(readings: &Readings, about: &str) -> Vec<usize> {
    assert_eq!(readings.meters().collect::<Vec<_>>(), METERS, "{about}");
    assert_eq!(readings.times().len(), STEPS, "{about}");
    let mut gaps = Vec::new();
    for (reading, point) in readings.iter().zip(points()) {
        for (found, wanted) in
            [(reading.volts, point.volts()), (reading.kw, point.kw()), (reading.kvar, point.kvar())]
        {
            assert!(
                found.is_none_or(|found| (found - wanted).abs() < 1e-6),
                "{about}: {reading:?} should have {wanted}"
            );
            gaps.extend(found.is_none().then_some(point.step));
        }
    }
    gaps.dedup();
    gaps
}

/// Each header with its row gives the readings with no warning, and with gaps only at these steps.
#[track_caller]
fn all_read(cases: &[(&str, &str)], lost: &[usize]) {
    let mut failures: Vec<&&str> = Vec::new();
    for (header, row) in cases {
        let check = || {
            let readings = read(&file(header, row)).unwrap_or_else(|error| panic!("{header}: {error}"));
            assert_eq!(gaps(&readings, header), lost, "{header}");
            assert_eq!(readings.audit().findings, [], "{header}");
            assert_eq!(readings.inspect().step_seconds, Some(1800.0), "{header}");
        };
        failures.extend(std::panic::catch_unwind(check).is_err().then_some(header));
    }
    assert!(failures.is_empty(), "{failures:#?}");
}

fn with_time<'a>(cases: &[(&str, &str)], store: &'a mut Vec<(String, String)>) -> Vec<(&'a str, &'a str)> {
    store.extend(
        cases.iter().map(|(header, row)| (format!("time,meter,{header}"), format!("{{t}},{{m}},{row}"))),
    );
    store.iter().map(|(header, row)| (header.as_str(), row.as_str())).collect()
}

#[test]
fn directions_tariffs_and_quadrants_add_up() {
    let four = "{v},{in},{out},{lag},{lead}";
    let quadrants = "{v},{kwh},{q1},{q2},{q3},{q4}";
    let cases = [
        ("V,+A (kWh),-A (kWh),+R (kvarh),-R (kvarh)", four),
        ("V,kWh+,kWh-,kvarh+,kvarh-", four),
        ("V,KWH_DEL,KWH_REC,KVARH_DEL,KVARH_REC", four),
        ("V,AI (kWh),AE (kWh),RI (kvarh),RE (kvarh)", four),
        ("V,From grid kWh,To grid kWh,Inductive kvarh,Capacitive kvarh", four),
        (
            "Spannung [V],Bezug [kWh],Lieferung [kWh],Blindenergie ind. [kvarh],Blindenergie kap. cap [kvarh]",
            four,
        ),
        ("V,Usage (kWh),Solar (kWh),kvarh lagging,kvarh leading", four),
        ("V,E1,B1,Q1,K1", four),
        ("32.7.0,1.29.0,2.29.0,3.29.0,4.29.0", four),
        ("V,E1 kWh,E2 kWh,B1 kWh,Q1 kvarh,K1 kvarh", "{v},{day},{night},{out},{lag},{lead}"),
        ("V,Net kWh,kWh Delivered,kWh Received,kvarh", "{v},{kwh},{in},{out},{kvarh}"),
        ("V,kWh,Export kWh,kvarh", "{v},{kwh},{out},{kvarh}"),
        ("V,Rate A kWh,Rate B kWh,Export kWh,kvarh", "{v},{day},{night},{out},{kvarh}"),
        ("V,kWh HT,kWh NT,kWh total,Export kWh,kvarh", "{v},{day},{night},{in},{out},{kvarh}"),
        ("V,kWh,kvarh Q1,kvarh Q2,kvarh Q3,kvarh Q4", quadrants),
        ("V,kWh,QI (kvarh),QII (kvarh),QIII (kvarh),QIV (kvarh)", quadrants),
        ("V,kWh,R1 kvarh,R2 kvarh,R3 kvarh,R4 kvarh", quadrants),
        ("V,kWh,+Ri kvarh,+Rc kvarh,-Ri kvarh,-Rc kvarh", quadrants),
        ("V,Demand (kW),Energy (kWh/30min),kvarh per half hour", "{v},{max},{kwh},{kvarh}"),
        ("V,power_mW,reactive_mvar", "{v},{mW},{mvar}"),
        ("U,kWh,kvarh\n-,-,V,-,-", "{v},{kwh},{kvarh}"),
        ("Voltage,Power,Reactive", "{v}V,{kw} kW,{mvar} mVAr"),
        ("Secondary V,Secondary kW,Secondary kvar,CT,PT", "{v/2},{kw/40},{kvar/40},100/5,2"),
        ("V,Raw kW,Raw kvar,Meter Multiplier", "{v},{kw/40},{kvar/40},40"),
        ("V,Primary kW,Primary kvar,CT ratio", "{v},{kw},{kvar},40"),
        ("V,kW,PF,PF type", "{v},{kw},{pf},{sense}"),
        ("V,kW,cos phi", "{v},{kw},{pf} {sense}"),
        ("V,kW,Power factor", "{v},{kw},{pf%}%"),
        ("V,kW,Power factor (negative = lagging)", "{v},{kw},{-pf}"),
    ];
    all_read(&with_time(&cases, &mut Vec::new()), &[]);
}

#[test]
fn rows_may_say_what_their_values_are() {
    let rows = |kinds: &[&str]| {
        kinds.iter().map(|kind| format!("{{t}},{{m}},{kind}")).collect::<Vec<_>>().join("\n")
    };
    let by_letter = rows(&[",V,{v}", "D,kWh,{in}", "R,kWh,{out}", "D,kvarh,{lag}", "R,kvarh,{lead}"]);
    let by_word =
        rows(&["Voltage,V,{v}", "Consumption,kWh,{in}", "Generation,kWh,{out}", "Reactive,kvarh,{kvarh}"]);
    let by_code = rows(&[
        "1-0:32.7.0,{v}",
        "1-0:1.29.0,{in}",
        "1-0:2.29.0,{out}",
        "1-0:3.29.0,{lag}",
        "1-0:4.29.0,{lead}",
    ]);
    let by_suffix = rows(&["V1,V,{v}", "E1,KWH,{in}", "B1,KWH,{out}", "Q1,KVARH,{lag}", "K1,KVARH,{lead}"]);
    let by_direction = rows(&["Import,{v},{in},{lag}", "Export,,{out},{lead}"]);
    let influx = ",,0,{t},{v},voltage,ami,{m}\n,,1,{t},{kw},kw,ami,{m}\n,,2,{t},{kvar},kvar,ami,{m}";
    let cases = [
        ("time,meter,Direction,UOM,Reading", by_letter.as_str()),
        ("time,meter,Type,Units,Usage", &by_word),
        ("time,meter,OBIS,value", &by_code),
        ("time,NMI,Suffix,UOM,Value", &by_suffix),
        ("time,meter,Way,V,kWh,kvarh", &by_direction),
        (
            "#group,false,false,false,false,true,true,true\n,result,table,_time,_value,_field,_measurement,dev",
            influx,
        ),
    ];
    all_read(&cases, &[]);
}

#[test]
fn registers_are_differenced() {
    let cases = [
        ("V,Import kWh,Export kWh,kvarh", "{v},{IN},{OUT},{REACTIVE}"),
        ("V,kWh,kvarh", "{v},{NET},{REACTIVE}"),
        ("V,1.8.1,1.8.2,2.8.0,kvarh", "{v},{DAY},{NIGHT},{OUT},{kvarh}"),
        ("V,Import kWh,Export kWh,kvar", "{v},{ROLLED},{OUT},{kvar}"),
        ("V,kWh import,kWh export,kvar", "{v},{TODAY},{out},{kvar}"),
        ("V,Import kWh,Export kWh,kvar", "{v},{in},{OUT},{kvar}"),
    ];
    all_read(&with_time(&cases, &mut Vec::new()), &[0]);
    all_read(&[("time,meter,V,Reading kWh,kWh,kvar", "{t},{m},{v},{NET},{kwh},{kvar}")], &[]);
}

#[test]
fn an_export_register_that_never_moves_exports_nothing() {
    for import in [["100.5", "101.5", "103"], ["1", "1", "1.5"]] {
        let rising = import[0] == "100.5";
        let cell =
            |t: usize| if rising { (54_000.0 + 1.5 * t as f64).to_string() } else { import[t % 3].into() };
        let rows: String =
            (0..20).map(|t| format!("2026-03-02T{t:02}:00,a,230,{},12.4\n", cell(t))).collect();
        let readings = read(&format!("time,meter,volts,import kWh,export kWh\n{rows}")).unwrap();
        assert_eq!(readings.iter().nth(2).unwrap().kw, Some(1.5));
    }
}

/// The file with some cells of the first meter replaced, each given by its step and column.
fn spoilt(header: &str, row: &str, cell: impl Fn(usize, usize, &str) -> Option<String>) -> String {
    let line = |point: Point| {
        let text = point.fill(row);
        let replace = |(column, own): (usize, &str)| {
            cell(point.step, column, own).filter(|_| point.meter == 0).unwrap_or(own.into())
        };
        text.split(',').enumerate().map(replace).collect::<Vec<_>>().join(",") + "\n"
    };
    format!("{header}\n{}", points().map(line).collect::<String>())
}

#[test]
fn a_break_in_a_register_loses_only_its_own_steps() {
    let header = "time,meter,V,Import kWh,Export kWh,kvar";
    let check = |change: &dyn Fn(usize, f64) -> f64, lost: &[usize]| {
        let cell =
            |step, column, own: &str| (column == 3).then(|| change(step, own.parse().unwrap()).to_string());
        let readings = read(&spoilt(header, "{t},{m},{v},{IN},{OUT},{kvar}", cell)).unwrap();
        assert_eq!(gaps(&readings, "register"), lost);
        assert!(readings.audit().counts[&Tally::RegisterBreaks] > 0);
    };
    check(&|step, own| if (30..33).contains(&step) { 0.0 } else { own }, &[0, 30, 31, 32, 33]);
    check(&|step, own| if step == 30 { own - 100.0 } else { own }, &[0, 30, 31]);
    check(&|step, own| if step >= 30 { own - 52_150.0 } else { own }, &[0, 30]);
    check(&|step, own| if step >= 49 { own - 52_300.0 } else { own }, &[0, 49]);
    check(&|step, own| if step >= 30 { own + 20_000.0 } else { own }, &[0, 30]);
}

#[test]
fn markers_and_flagged_readings_are_left_out_and_counted() {
    for marker in ["-9999", "-999.9", "99999.99", "65535", "4294967.295", "-32768", "3.4028235e38", "-1"] {
        let cell = |step, column, _: &str| {
            ([10, 50].contains(&step) && (2..4).contains(&column)).then(|| marker.into())
        };
        let readings = read(&spoilt("time,meter,V,kW,kvar", "{t},{m},{v},{kw},{kvar}", cell)).unwrap();
        assert_eq!(gaps(&readings, marker), [10, 50], "{marker}");
        assert_eq!(readings.audit().counts[&Tally::Sentinels], 4, "{marker}");
    }

    let flags = [
        ("Quality", "A", "E52"),
        ("Status", "OK", "Not valid"),
        ("Estimated", "false", "true"),
        ("Valid", "Y", "N"),
        ("Flag", "0", "8"),
        ("Read type", "Actual", "Estimate"),
    ];
    for (title, good, bad) in flags {
        let cell = |step, column, _: &str| {
            (step == 10)
                .then(|| [None, None, None, Some("7"), None, Some(bad)][column])
                .flatten()
                .map(Into::into)
        };
        let readings = read(&spoilt(
            &format!("time,meter,V,kW,kvar,{title}"),
            &format!("{{t}},{{m}},{{v}},{{kw}},{{kvar}},{good}"),
            cell,
        ))
        .unwrap();
        assert_eq!(gaps(&readings, title), [10], "{title}");
        assert_eq!(readings.audit().counts[&Tally::Flagged], 3, "{title}");
    }
}

#[test]
fn a_true_reading_of_a_markers_form_is_kept() {
    let rows: String =
        (0..40).map(|t| format!("{t},a,230,{}\n", if t == 7 { 999 } else { 60 + t * 7 % 50 })).collect();
    let readings = read(&format!("time,meter,volts,W\n{rows}")).unwrap();
    assert_eq!(readings.iter().nth(7).unwrap().kw, Some(0.999));
}

#[test]
fn times_may_be_spread_over_columns() {
    let cases = [
        ("From,To", "{t},{t+}"),
        ("Start Date,Start Time,End Date,End Time", "2026-03-{d},{c},2026-03-{d},{c+}"),
        ("Interval", "{t} - {t+}"),
        ("Date,Interval", "{d}.03.2026,{c}-{c+}"),
        ("Time", "2026-03-{d} {c}-{c+}"),
        ("Date,Period", "{d}/03/2026,{period}"),
        ("Trading Date,Interval Number", "202603{d},{period}"),
        ("Year,Month,Day,Hour,Minute", "2026,3,{d},{h},{min}"),
        ("Date,Hour,Interval", "2026-03-{d},{h},{half}"),
        ("Year,DOY,Time", "2026,{doy},{hhmm}"),
        ("Created,Read time,Interval length", "2026-04-01 04:00,{t},30"),
        ("Timestamp", "{cut}"),
        ("Timestamp", "26/03/{d} {c}"),
        ("Fecha y hora", "{t}"),
        ("", "{t}"),
    ];
    let cases: Vec<(String, String)> = cases
        .iter()
        .map(|(header, row)| {
            (format!("{header},meter,V,kWh,kvarh"), format!("{row},{{m}},{{v}},{{kwh}},{{kvarh}}"))
        })
        .collect();
    all_read(&cases.iter().map(|(header, row)| (header.as_str(), row.as_str())).collect::<Vec<_>>(), &[]);
}

fn powers(readings: &Readings) -> Vec<Option<f64>> {
    readings.iter().map(|reading| reading.kw).collect()
}

#[test]
fn a_change_of_interval_is_followed() {
    let ends = (1..=10).map(|k| 30 * k).chain((1..=12).map(|k| 300 + 15 * k));
    let row = |minutes: usize| {
        format!("2026-03-02 {}:{:02},a,{}\n", minutes / 60, minutes % 60, if minutes <= 300 { 2 } else { 1 })
    };
    let rows: String = ends.map(row).collect();
    assert_eq!(powers(&read(&format!("End time,meter,kWh\n{rows}")).unwrap()), [Some(4.0); 22]);

    // Stamped at an unknown end, the interval at the change may be either.
    let mut unsure = [Some(4.0); 22];
    unsure[9] = None;
    assert_eq!(powers(&read(&format!("time,meter,kWh\n{rows}")).unwrap()), unsure);
}

#[test]
fn registers_run_on_through_a_change_of_the_clocks() {
    let nights = [
        ("2026-03-29", &["01:00", "01:30", "03:00", "03:30", "04:00"][..]),
        ("2026-10-25", &["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]),
        ("2026-10-25", &["01:30", "02:00", "02:30", "03:00", "02:30", "03:00", "03:30"]),
    ];
    for (date, clocks) in nights {
        let rows: String = clocks
            .iter()
            .enumerate()
            .map(|(k, clock)| format!("{date} {clock},a,{}\n", 50_000 + 2 * k))
            .collect();
        for zone in [None, Some("Europe/Berlin".into())] {
            let readings =
                read_with(&format!("time,meter,kWh\n{rows}"), |options| options.timezone = zone).unwrap();
            assert_eq!(powers(&readings)[1..], vec![Some(4.0); clocks.len() - 1], "{clocks:?}");
        }
    }
}

#[test]
fn a_long_day_needs_its_zone() {
    let day = |date: &str, count: usize| {
        (1..=count).map(|period| format!("{date},{period},a,{}\n", 1 + period % 2)).collect::<String>()
    };
    let content = format!("date,period,meter,kWh\n{}{}", day("2026-10-25", 50), day("2026-10-26", 48));
    remedied(read(&content), Remedy::Timezone, &["2026-10-25 49"]);
    let readings = read_with(&content, |options| options.timezone = Some("Europe/London".into())).unwrap();
    assert_eq!(powers(&readings), [Some(4.0), Some(2.0)].repeat(49));
}

#[test]
fn wide_tables_name_their_meters_in_the_header() {
    let wide = |header: &str, cells: &[&str]| {
        let row = |step| {
            let values = cells
                .iter()
                .map(|cell| Point { meter: usize::from(cell.starts_with('1')), step }.fill(&cell[1..]));
            format!("{},{}\n", Point::time(step), values.collect::<Vec<_>>().join(","))
        };
        let readings = read(&format!("{header}\n{}", (0..STEPS).map(row).collect::<String>()))
            .unwrap_or_else(|error| panic!("{header}: {error}"));
        assert_eq!(gaps(&readings, header), [0; 0], "{header}");
    };
    let by_meter = ["0{v}", "0{kw}", "0{kvar}", "1{v}", "1{kw}", "1{kvar}"];
    let by_quantity = ["0{v}", "1{v}", "0{kw}", "1{kw}", "0{kvar}", "1{kvar}"];
    wide("time,oak,,,pine,,\n,V,kW,kvar,V,kW,kvar", &by_meter);
    wide(
        "Meter,oak,oak,oak,pine,pine,pine\nTime,Voltage,Power,Reactive power\u{20},Voltage,Power,Reactive power\n,V,kW,kvar,V,kW,kvar",
        &by_meter,
    );
    wide("meter,oak,oak,oak,pine,pine,pine\nquantity,volts,kw,kvar,volts,kw,kvar\ntime,,,,,,", &by_meter);
    wide(",Volts,,kW,,kvar,\ntime,oak,pine,oak,pine,oak,pine", &by_quantity);
    wide("time,V,V,kW,kW,kvar,kvar\n,oak,pine,oak,pine,oak,pine", &by_quantity);
    wide("time,oak.V,oak.kW,oak.kvar,pine.V,pine.kW,pine.kvar", &by_meter);
    wide("time,V_oak,V_pine,kW_oak,kW_pine,kvar_oak,kvar_pine", &by_quantity);

    let numbered = read("time,house1 kW,house2 kW\n1,3,4").unwrap();
    assert_eq!(numbered.meters().collect::<Vec<_>>(), ["house1", "house2"]);
}

#[test]
fn a_row_may_hold_a_whole_day() {
    let titles: [fn(usize) -> String; 4] = [
        |k| Point::clock(k + 1),
        |k| format!("{}-{}", Point::clock(k), Point::clock(k + 1)),
        |k| format!("HH{}", k + 1),
        |k| (k + 1).to_string(),
    ];
    for title in titles {
        let mut content =
            format!("Meter,Date,UOM,{},Total\n", (0..48).map(title).collect::<Vec<_>>().join(","));
        for first in points().filter(|point| point.step % 48 == 0) {
            for (unit, cell) in [("V", "{v},"), ("kWh", "{kwh},"), ("kvarh", "{kvarh},")] {
                let values: String =
                    (0..48).map(|k| Point { step: first.step + k, ..first }.fill(cell)).collect();
                content += &format!("{},{unit},{values}1\n", first.fill("{m},2026-03-{d}"));
            }
        }
        let readings = read(&content).unwrap_or_else(|error| panic!("{}: {error}", title(0)));
        assert_eq!(gaps(&readings, &title(0)), [0; 0]);
    }
}

#[test]
fn pasted_downloads_each_have_their_own_meter_and_columns() {
    let rows =
        |meter: usize, row: &str| (0..STEPS).map(|step| Point { meter, step }.fill(row)).collect::<String>();
    let content = format!(
        "Customer,J Smith\nMeter ID: oak\nStart date,2026-03-17\n\nTime,V,kW,kvar\n{}Total,,5,6\n\nMeter number,pine\nkvarh,kWh,Volts,Note,Timestamp\n{}",
        rows(0, "{t},{v},{kw},{kvar}\n"),
        rows(1, "{kvarh},{kwh},{v},,{t}\n")
    );
    assert_eq!(gaps(&read(&content).unwrap(), "pasted"), [0; 0]);
}

#[test]
fn current_or_apparent_power_needs_a_power_factor() {
    for (titles, cells) in [("I (A),PF", "50,0.8"), ("VA,PF (%)", "12500,80"), ("kW,kVA", "10,12.5")] {
        let readings = read(&format!("time,meter,V,{titles}\n1,a,250,{cells}")).unwrap();
        let reading = readings.iter().next().unwrap();
        assert!((reading.kw.unwrap() - 10.0).abs() + (reading.kvar.unwrap() - 7.5).abs() < 1e-9, "{titles}");
    }
    assert_eq!(read("time,meter,V,Amps,kW\n1,a,250,0,\n1,b,250,4,1\n1,c,,4,").unwrap().audit().findings, []);
    for title in ["kVA", "Amps"] {
        remedied(
            read(&format!("time,meter,V,{title}\n1,a,250,5")),
            Remedy::Columns,
            &[title, "power factor"],
        );
    }
}

#[test]
fn two_meanings_are_refused_until_one_is_stated() {
    let cases = [
        ("time,meter,V,Ch1 (kWh),Ch2 (kWh),kvar", "{t},{m},{v},{in},{out},{kvar}", "Ch2 (kWh)", "export kWh"),
        ("time,meter,V,p_mw,kvar", "{t},{m},{v},{mW},{kvar}", "p_mw", "mW"),
        (
            "time,meter,V,kWh,Off-peak kWh,Export kWh,kvar",
            "{t},{m},{v},{day},{night},{out},{kvar}",
            "kWh",
            "day kWh",
        ),
        (
            "time,meter,channel,unit,value",
            "{t},{m},1,V,{v}\n{t},{m},2,kWh,{in}\n{t},{m},3,kWh,{out}\n{t},{m},4,kvar,{kvar}",
            "channel 3",
            "export",
        ),
    ];
    for (header, row, column, meaning) in cases {
        remedied(read(&file(header, row)), Remedy::Columns, &[column]);
        let readings =
            read_with(&file(header, row), |options| options.columns.set(column, meaning).unwrap()).unwrap();
        assert_eq!(gaps(&readings, header), [0; 0]);
    }
    remedied(
        read("time,meter,V,Value 1,Value 2\n1,a,230,4.5,1.5"),
        Remedy::Columns,
        &["`Value 1`, `Value 2`"],
    );
    remedied(
        read("date,period,meter,kWh\n2026-03-02,7,a,1\n2026-03-02,8,a,2"),
        Remedy::Columns,
        &["up to 8"],
    );
}

#[test]
fn a_file_of_meanings_of_version_1_is_read() {
    let columns = ColumnMeanings::open(path("tests/data/columns-v1.csv")).unwrap();
    let content = "When,Who,Channel 1,Channel 2,Channel 3,Channel 4\n2026-03-02 01:00,a,0.23,3,1,9\n2026-03-02 01:30,a,0.23,2,0,9";
    let readings = read_with(content, |options| options.columns = columns).unwrap();
    let first = readings.iter().next().unwrap();
    assert_eq!((first.meter, first.volts, first.kw), ("a", Some(230.0), Some(4.0)));
    assert_eq!(readings.audit().findings, []);

    let meanings = |content: &str| ColumnMeanings::from_reader("columns.csv", content.as_bytes());
    refused(meanings("# phaseless columns version 2\ncolumn,meaning\na,kW"), &["version 2"]);
    refused(meanings("column,meaning\na,banana"), &["`banana`", "columns.csv:2"]);
}

#[test]
fn positions_read_a_file_with_no_header() {
    let stated = |options: &mut ReadOptions| {
        for (k, meaning) in ["meter", "time", "V", "kW", "kvar"].into_iter().enumerate() {
            options.columns.set(&format!("#{}", k + 1), meaning).unwrap();
        }
    };
    assert_eq!(gaps(&read_with(&file("", "{m},{t},{v},{kw},{kvar}"), stated).unwrap(), "positions"), [0; 0]);
}

#[test]
fn every_column_is_accounted_for() {
    let readings =
        read(&file("time,meter,V,Vmax,kWh,kvar,Street", "{t},{m},{v},250,{kwh},{kvar},Elm")).unwrap();
    let found = readings.inspect();
    let used = |title: &str| {
        found.columns.iter().find(|own| own.column == title).map(|own| (own.used, own.meaning.as_str()))
    };
    assert_eq!(used("kWh"), Some((true, "active energy, for each interval, in kWh")));
    assert_eq!([used("Vmax"), used("Street")], [Some((false, "")); 2]);
    assert_eq!(found.columns.len(), 7);

    let [warning] = &readings.audit().findings[..] else { panic!("{:?}", readings.audit()) };
    assert!(
        warning.cause == Cause::Unread
            && warning.message.contains("`Vmax`")
            && !warning.message.contains("Street")
    );
}

#[test]
fn a_multiplier_that_may_be_applied_already_is_a_warning() {
    let readings =
        read(&file("time,meter,V,kW,kvar,Multiplier", "{t},{m},{v},{kw/40},{kvar/40},40")).unwrap();
    assert_eq!(gaps(&readings, "multiplier"), [0; 0]);
    assert_eq!(readings.audit().findings[0].cause, Cause::Multiplier);
}

#[test]
fn a_share_of_nominal_takes_its_volts_from_the_feeder() {
    let feeder = solved("three-bus");
    let base = feeder.nodes().last().unwrap().base_volts.unwrap();
    for (title, cell) in [("v_pu", "1.05"), ("Volts (120V base)", "126"), ("Voltage %", "105")] {
        let content = format!("time,meter,{title}\n1,far.1,{cell}\n1,far.1.2,{cell}");
        remedied(read(&content), Remedy::VoltageUnit, &[title, "nominal"]);
        let readings = read_with(&content, |options| options.use_feeder(&feeder)).unwrap();
        let volts: Vec<f64> = readings.iter().filter_map(|reading| reading.volts).collect();
        assert!(
            (volts[0] - 1.05 * base).abs() + (volts[1] - 1.05 * base * 3f64.sqrt()).abs() < 1e-6,
            "{title}"
        );
    }
}

#[test]
fn a_map_may_have_further_columns() {
    let map =
        MeterMap::from_reader("map.csv", &b"Account,Lat,meter,sign,CT ratio\n7,51.5,a,-1,40"[..]).unwrap();
    let readings = read_with("time,meter,kw\n1,a,2", |options| options.map = map).unwrap();
    assert_eq!(powers(&readings), [Some(-2.0)]);
    assert!(readings.audit().notes.iter().any(|note| note.contains("Account, Lat")));
    assert!(readings.audit().findings[0].message.contains("CT ratio"));
}

#[test]
fn windows_of_jittered_registers_join_up() {
    let row = |step: usize, meter: usize| {
        let seconds = 1_774_051_200 + 900 * step + (meter * 7 + step * 13) % 41;
        (seconds, format!("{seconds},m{meter},{},{}\n", 200 + step, 50_000 + 2 * step))
    };
    let mut rows: Vec<_> = (0..200).flat_map(|step| (0..30).map(move |meter| row(step, meter))).collect();
    let folder = tempfile::tempdir().unwrap();

    // Once in the order of the steps, and once in that of the stamps.
    for _ in 0..2 {
        let content: String = rows.iter().map(|(_, text)| text.as_str()).collect();
        std::fs::write(folder.path().join("long.csv"), format!("time,meter,volts,kWh\n{content}")).unwrap();
        let mut windows = Vec::new();
        let take = |window: Readings| {
            windows.push(window);
            Ok(())
        };
        Readings::windows(&[folder.path()], &ReadOptions::default(), 3000, take).unwrap();

        assert_eq!(windows.len(), 4);
        let all: Vec<_> =
            windows.iter().flat_map(Readings::iter).map(|reading| (reading.volts, reading.kw)).collect();
        let wanted: Vec<_> =
            (0..6000).map(|k| (Some(f64::from(200 + k / 30)), (k >= 30).then_some(8.0))).collect();
        assert_eq!(all, wanted);
        rows.sort();
    }
}

#[test]
fn many_meters_are_added_quickly_and_a_taken_name_is_refused() {
    let mut readings = Readings::new([1]).unwrap();
    (0..200_000).for_each(|k| readings.add_meter(&format!("meter{k}"), &[230.0], &[], &[]).unwrap());
    refused(readings.add_meter("METER7", &[230.0], &[], &[]), &["taken"]);
    refused(read("time,meter,volts\n1,a,230").unwrap().add_meter("A", &[230.0], &[], &[]), &["taken"]);
}

/// The first rows, from ten o'clock on, do not show that the times have lost their leading zeros.
#[test]
fn times_of_day_as_digits_go_on_past_midnight() {
    let row = |step: usize, meter: usize| {
        format!("2026030{},{},m{meter},230,1,1\n", 2 + step / 96, step % 96 / 4 * 100 + step % 4 * 15)
    };
    let rows: String = (40..100).flat_map(|step| (0..20).map(move |meter| row(step, meter))).collect();
    let inspection = read(&format!("Date,Time,Meter,V,kW,kvar\n{rows}")).unwrap().inspect();
    assert_eq!((inspection.steps, inspection.step_seconds, inspection.gaps), (60, Some(900.0), 0));
}
