//! The formats that readings come in, each held against its specification.

use std::io::Write;

use phaseless::{Cause, Column, Frame, Matrix, MatrixKind, ReadOptions, Readings, Tally};

use crate::exports::{plain, values};
use crate::support::{changed, read, refused, text};

pub fn read_bytes(bytes: &[u8]) -> phaseless::Result<Readings> {
    Readings::from_reader("meters", bytes, &ReadOptions::default())
}

pub fn folder_of(files: &[(&str, &str)]) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    for (name, content) in files {
        let path = folder.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, content).unwrap();
    }
    folder
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
    packed.write_all(bytes).unwrap();
    packed.finish().unwrap()
}

#[test]
fn csv_quotes_follow_rfc_4180() {
    let readings =
        read("time,meter,volts,note\r\n1,\"a, \"\"b\"\"\",230,\"two\r\nlines\"\r\n2,\"a, \"\"b\"\"\",231,")
            .unwrap();
    assert_eq!(
        readings.iter().map(|r| (r.meter, r.volts.unwrap())).collect::<Vec<_>>(),
        [("a, \"b\"", 230.0), ("a, \"b\"", 231.0)]
    );
    refused(
        read("time,meter,volts,note\n1,a,230,\n2,a,231,\"open\n3,a,232,\n"),
        &["never closed", "meters.csv:3"],
    );
}

#[test]
fn gzip_is_read_through_all_its_members_and_within_a_limit() {
    let content = text("tests/data/exports/plain.csv");
    let (first, second) = content.as_bytes().split_at(70);
    let members = [gzip(first), gzip(second)].concat();
    assert_eq!(values(&read_bytes(&members).unwrap()), plain());
    refused(read_bytes(&members[..members.len() - 9]), &["meters"]);

    let rows = gzip(&[" ".repeat(1 << 20).as_bytes(), b"\n"].concat()).repeat(100);
    refused(read_bytes(&[members, rows].concat()), &["expands past"]);
}

#[test]
fn json_may_be_lines_an_array_or_nested() {
    let files = [
        r#"{"t":1,"meter":"far.1","v":2372.5,"kw":260,"kvar":110}
           {"meter":"far.2","t":1,"v":2441,"kw":1.2e2,"kvar":"45.5"}
           {"t":2,"meter":"far\u002e1","v":2380,"kw":240.25,"kvar":100,"note":null}
           {"t":2,"meter":"far.2","v":2438,"kw":-12,"kvar":40}"#,
        r#"[{"meter":{"id":"far.1"},"readings":[{"step":1,"volts":2372.5,"power":{"kW":260,"kvar":110}},
                                                {"step":2,"volts":2380,"power":{"kW":240.25,"kvar":100}}]},
            {"meter":{"id":"far.2"},"readings":[{"step":1,"volts":2441,"power":{"kW":120,"kvar":45.5}},
                                                {"step":2,"volts":2438,"power":{"kW":-12,"kvar":40}}]}]"#,
        r#"{"data":[{"t":1,"meter":"far","v":[2372.5,2441],"kw":[260,120],"kvar":[110,45.5]},
                    {"t":2,"meter":"far","v":[2380,2438],"kw":[240.25,-12],"kvar":[100,40]}]}"#,
    ];
    for content in files {
        assert_eq!(values(&read(content).unwrap()), plain(), "{content}");
    }
    refused(read("[{\"t\":1,\"v\":230},\n{\"t\":2,\"v\":231}"), &["never closed", "line 2"]);
    refused(read("{\"t\":1,\"v\":230}\n{\"t\":2,\"v\":23o}"), &["JSON", "line 2"]);

    // A key that first comes late is read too.
    let early: String = (0..3000).map(|t| format!("{{\"t\":{t},\"meter\":\"a\",\"v\":230}}\n")).collect();
    let readings = read(&(early + r#"{"t":3000,"meter":"a","v":230,"kw":5}"#)).unwrap();
    assert_eq!(readings.iter().last().unwrap().kw, Some(5.0));
}

#[test]
fn nem12_elements_add_up_and_only_actual_intervals_count() {
    let channel = |suffix: &str, unit: &str, value: &str, quality: &str| {
        format!(
            "200,NMI7,E1E2B1V1,,{suffix},,M1,{unit},30,\n300,20260302,{}{quality},,,20260303010000,\n",
            format!("{value},").repeat(48)
        )
    };
    let body = channel("E1", "KWH", "2", "V")
        + "400,1,46,A,,\n400,47,48,S14,79,\n500,O,S01,,\n"
        + &channel("E2", "mwh", "0.001", "A")
        + &channel("B1", "Wh", "500", "A")
        + &channel("F1", "kWh", "9", "A")
        + &channel("V1", "kV", "0.23", "A");
    let readings = read(&format!("100,NEM12,202603030100,MDP,DNSP\n{body}900\n")).unwrap();

    let first = readings.iter().next().unwrap();
    assert_eq!(
        (first.time, first.meter, first.volts, first.kw),
        ("2026-03-02T00:30:00+10:00", "NMI7", Some(230.0), Some(5.0))
    );
    assert_eq!(readings.iter().filter(|reading| reading.kw.is_none()).count(), 2);
    assert_eq!((readings.audit().counts[&Tally::Flagged], readings.audit().findings.len()), (2, 0));

    assert!(
        read(&format!("100,NEM12,202603030100,MDP,DNSP\n{body}")).unwrap().audit().findings[0]
            .message
            .contains("900")
    );
    refused(read(&body.replacen("2,2,", "2,", 1)), &["47 values", "48", "meters.csv:2"]);
    refused(read("100,NEM13,202603030100,MDP,DNSP\n250,NMI7,11,1\n900"), &["NEM13"]);
}

#[test]
fn cmep_records_follow_their_constant_interval_and_flags() {
    let record = |rest: &str| format!("MEPMD01,19970819,SENDER,,RECEIVER,,202603030100,M7,OK,{rest}\n");
    let content = record("E,KWH,10,00000030,3,202603022330,,0.3,,R0,0.4,,E,0.5,H1A2B")
        + &record("E,GKWH,,00000030,3,202603022330,,1,,,1,,,1")
        + &record("E,KVARHREG,1,00000030,3,202603022330,,700,,,702,,,703")
        + &record("G,THERM,1,00000100,1,202603022300,,9");
    let readings = read(&content).unwrap();
    assert_eq!(readings.times()[2], "2026-03-03T00:30:00");
    assert_eq!(
        readings.iter().map(|r| (r.kw, r.kvar)).collect::<Vec<_>>(),
        [(Some(4.0), None), (Some(6.0), Some(4.0)), (None, Some(2.0))]
    );
    assert_eq!(values(&read(&content.replace(',', ";").replace('.', ",")).unwrap()), values(&readings));
    refused(read(&record("E,KWH,1,00000030,3,202603022330,,0.3")), &["1 intervals", "3", "meters.csv:1"]);
}

#[test]
fn monitors_on_one_terminal_make_one_meter() {
    let feeder = changed(
        "three-bus",
        "new monitor.m1 element=load.far_b mode=0\nnew monitor.m2 element=load.far_b mode=1",
    );
    let folder = folder_of(&[
        (
            "c_Mon_m1_1.csv",
            "hour, t(sec), V1, VAngle1, V2, VAngle2\n0, 900, 2400, -120, 0, 0\n1, 0, 2410, -120, 0, 0\n",
        ),
        (
            "c_Mon_m2_1.csv",
            "hour, t(sec), S1 (kVA), Ang1, S2 (kVA), Ang2\n0, 900, 100, 60, 0, 0\n1, 0, 80, 0, 0, 0\n",
        ),
    ]);
    let mut options = ReadOptions::default();
    options.use_feeder(&feeder);
    let readings = Readings::open_with(&[folder.path()], &options).unwrap();
    let row = |numbers: [i64; 3]| ("load.far_b".to_owned(), numbers.map(Some));
    assert_eq!(
        values(&readings),
        [row([2_400_000_000, 50_000_000, 86_602_540]), row([2_410_000_000, 80_000_000, 0])]
    );
}

#[test]
fn a_folder_is_read_to_any_depth_and_says_what_it_passes_over() {
    let folder = folder_of(&[
        ("a/far.1.txt", "time\tv\tkw\tkvar\n1\t2372.5\t260\t110\n2\t2380\t240.25\t100"),
        ("b/c/far.2.dat", "time,v,kw,kvar\n1,2441,120,45.5\n2,2438,-12,40"),
        ("README", "These are the readings of feeder seven."),
        ("b/angles.csv", "time,meter,volts,shift_deg,sigma_deg\n1,far.1,2000,0,0"),
        ("b/unknown.dat", "1,2,3\n4,5,6"),
    ]);
    let readings = Readings::open(folder.path()).unwrap();
    assert_eq!(values(&readings), plain());
    assert!(
        ["README", "angles.csv"].iter().all(|name| readings
            .audit()
            .notes
            .iter()
            .any(|note| note.contains(name)))
    );
    let [warning] = &readings.audit().findings[..] else { panic!("{:?}", readings.audit()) };
    assert!(warning.cause == Cause::Unread && warning.message.contains("unknown.dat"));
}

#[cfg(feature = "workbooks")]
pub fn zip(members: &[(&str, &[u8])]) -> Vec<u8> {
    let mut writer = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    for (name, content) in members {
        writer.start_file(*name, zip::write::SimpleFileOptions::default()).unwrap();
        writer.write_all(content).unwrap();
    }
    writer.finish().unwrap().into_inner()
}

#[cfg(feature = "workbooks")]
#[test]
fn archives_and_workbooks_are_read_within_a_limit() {
    let workbook = std::fs::read(crate::support::path("tests/data/formats/sheets.xlsx")).unwrap();
    let inner = zip(&[("plain.csv", text("tests/data/exports/plain.csv").as_bytes())]);
    for bytes in [
        zip(&[("__MACOSX/._a", b"\0"), ("day/inner.zip", &inner)]),
        zip(&[("book.xlsx", &workbook)]),
        workbook,
    ] {
        assert_eq!(values(&read_bytes(&bytes).unwrap()), plain());
    }

    let bomb = vec![b'\n'; 70 << 20];
    refused(read_bytes(&zip(&[("xl/workbook.xml", &bomb)])), &["expands past", "64 MiB"]);
    refused(read_bytes(&inner[..inner.len() - 30]), &["not valid zip"]);
}

#[cfg(feature = "parquet")]
#[test]
fn parquet_is_read_in_every_usual_type_and_codec() {
    for name in ["zstd", "typed", "int96"] {
        let path = crate::support::path(&format!("tests/data/formats/{name}.parquet"));
        assert_eq!(values(&Readings::open(&path).unwrap()), plain(), "{name}");

        let bytes = std::fs::read(path).unwrap();
        assert!(read_bytes(&bytes).unwrap().times()[1].starts_with("2026-03-21T00:15:00"), "{name}");
        refused(read_bytes(&bytes[..bytes.len() - 5]), &["not valid Parquet"]);
    }
}

#[cfg(all(feature = "cli", feature = "parquet"))]
#[test]
fn results_come_back_from_parquet_and_matrix_market() {
    use crate::commands::ok;

    let folder = folder_of(&[("meters.csv", &text("tests/data/exports/plain.csv"))]);
    let run = |line: &str| ok(folder.path(), line);
    let written = ["angles.csv", "angles.parquet"].map(|name| {
        run(&format!("retrieve meters.csv --feeder example:three-bus -o {name}"));
        let mut options = ReadOptions::default();
        options.columns.set("amps", "kW").unwrap();
        values(&Readings::open_with(&[folder.path().join(name)], &options).unwrap())
    });
    assert_eq!((written[0].len(), &written[0]), (4, &written[1]));

    let linear = ["csv", "mtx"].map(|format| {
        for kind in ["dp-dv", "dq-dv"] {
            run(&format!("matrix example:three-bus --at meters.csv --kind {kind} -o {kind}.{format}"));
        }
        run(&format!("retrieve meters.csv --method linear --dp-dv dp-dv.{format} --dq-dv dq-dv.{format}"))
    });
    assert_eq!(linear[0], linear[1]);
}

#[test]
fn matrix_market_is_read_in_each_of_its_forms() {
    let market = |form: &str, rest: &str| {
        let content = format!("%%MatrixMarket matrix {form}\n% 1 a\n% 2 b\n{rest}");
        Matrix::from_reader("m.mtx", content.as_bytes(), MatrixKind::DpDv)
    };
    let forms = [
        ("coordinate complex general", "2 2 4\n1 1 1 0\n1 2 -2 0\n2 1 -2 0\n2 2 3e0 0"),
        ("Coordinate Real Symmetric", "2 2 3\n1 1 1\n\n2 1 -2\n2 2 0.3D1"),
        ("array integer general", "2 2\n1\n-2\n-2\n3"),
        ("array real symmetric", "2 2\n1\n-2\n3"),
    ];
    for (form, rest) in forms {
        let entries: Vec<f64> = market(form, rest).unwrap().entries.iter().map(|entry| entry.2.re).collect();
        assert_eq!(entries, [1.0, -2.0, -2.0, 3.0], "{form}");
    }
    assert_eq!(market("array real skew-symmetric", "2 2\n5").unwrap().get("a", "b").unwrap().re, -5.0);
    refused(market("coordinate real general", "2 2 2\n1 1 1"), &["1 entries", "2"]);
    refused(market("coordinate real general", "2 2 1\n3 1 1"), &["m.mtx:5"]);
    refused(market("coordinate real general", "% dq-dv\n2 2 1\n1 1 1"), &["dq-dv"]);
}

#[test]
fn a_square_table_is_read_as_spreadsheets_save_it_and_must_be_whole() {
    let square = |content: &str| Matrix::from_reader("m.csv", content.as_bytes(), MatrixKind::DpDv);
    for content in [
        ",a,b\na,1.5,-2.25\nb,3.5,4.5",
        "row;a;b\na;1,5;-2,25\nb;3,5;4,5",
        "row,a,b,\na,1.5,-2.25,\nb,3.5,4.5,",
        "b,a,row\n-2.25,1.5,a\n4.5,3.5,b",
    ] {
        let matrix = square(content).unwrap();
        let entries =
            [("a", "a"), ("a", "b"), ("b", "a"), ("b", "b")].map(|(i, k)| matrix.get(i, k).unwrap().re);
        assert_eq!(entries, [1.5, -2.25, 3.5, 4.5], "{content}");
    }
    refused(square("row,a\na,1\nb,3"), &["m.csv", "`b` has no column"]);
    refused(square("row,a,b\na,1,2"), &["m.csv", "`b` has no row"]);
    refused(square("row,a,\na,1,2"), &["m.csv:2", "a column"]);
}

#[test]
fn an_empty_column_is_listed_without_a_remark() {
    let found = read("time,meter,volts,kw\n1,a,230,\n2,a,231,").unwrap().inspect();
    let last = found.columns.iter().find(|column| column.column == "kw").unwrap();
    assert_eq!((last.meaning.as_str(), last.used), ("empty", false));
    assert!(found.audit.notes.is_empty() && found.audit.findings.is_empty(), "{:?}", found.audit);
}

#[cfg(feature = "workbooks")]
#[test]
fn an_old_workbook_is_read_with_its_cells_of_dates_and_clocks() {
    let readings = Readings::open(crate::support::path("tests/data/formats/old.xls")).unwrap();
    assert_eq!(values(&readings), plain());
    assert_eq!(readings.times(), ["2026-03-21 00:00:00", "2026-03-21 00:15:00"]);
}

#[test]
fn the_titles_that_a_data_frame_makes_up_name_no_phase() {
    // As in a workbook, one cell above all the titles names their meter.
    let titles = [("house7", "time"), ("Unnamed: 1", "kw"), ("_duplicated_2", "kvar")];
    let column = |title: &str| Column::Texts { texts: vec![title.into(), "7".into()], rows: vec![0, 1] };
    let frame = Frame::new(titles.map(|(made_up, title)| (made_up, column(title)))).unwrap();
    let readings = Readings::from_frame("far", &frame, &ReadOptions::default()).unwrap();
    assert_eq!(
        readings.iter().map(|r| (r.meter, r.kw, r.kvar)).collect::<Vec<_>>(),
        [("house7", Some(7.0), Some(7.0))]
    );
}
