//! The short way gives the readings, counts, warnings and errors of the long one, in every layout and format.

use std::cell::Cell;

use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus as Random;

use crate::base::error::Result;
use crate::base::frame::{Column, Frame};
use crate::exports::{ReadOptions, Readings};

thread_local! {
    pub(super) static IS_BARRED: Cell<bool> = const { Cell::new(false) };
    pub(super) static ROWS_TAKEN: Cell<usize> = const { Cell::new(0) };
}

/// The rows of a table. The first thousand are its sample, which always goes the long way.
const ROWS: usize = 3000;

const HEADERS: [&str; 6] = [
    "time,meter,volts,kw,kvar",
    "kvar,note,meter,kw,start time,volts,date",
    "meter,time,channel,value",
    "time,m1 volts,m1 kw,m2 volts,m2 kw",
    "time,meter,volts,kwh,quality,multiplier",
    "step,meter,volts,kw,pf,pf type",
];

/// Cells that a sound file may have anywhere among its numbers, and cells that are mostly refused.
const ODD_NUMBERS: [&str; 8] = ["", "n/a", " 1.5 ", "1e2", "-9999", "1e20", "-0", "230.123456789012"];
const FAULTS: [&str; 9] = ["2x0", "inf", "", "25:61", "\"open", "1,2,3", "Total", "a\"b", "2.4 kV"];

struct Table {
    titles: Vec<&'static str>,
    rows: Vec<Vec<String>>,
}

fn cell(title: &str, [step, meter, channel]: [usize; 3], random: &mut Random) -> String {
    let date = format!("2026-10-{:02}", 24 + step / 480);
    let clock = format!("{:02}:{:02}:00", step / 20 % 24, step % 20 * 3);
    let is_rare = random.random_bool(0.01);
    match title {
        "time" => format!("{date}T{clock}"),
        "date" => date,
        "start time" => clock,
        "step" => step.to_string(),
        "meter" if is_rare => format!(" HOUSE{meter}"),
        "meter" => format!("house{meter}"),
        "channel" => ["volts", "kw", "temperature"][channel].into(),
        "note" => if is_rare { "two\nlines, \"quoted\"" } else { "read remotely" }.into(),
        "quality" => if is_rare { ["E", "", "Z9"][step % 3] } else { "A" }.into(),
        "multiplier" => (1 + meter % 2 * 39).to_string(),
        "pf type" => ["lag", "lead"][step % 2].into(),
        _ if is_rare => ODD_NUMBERS.choose(random).copied().unwrap_or_default().into(),
        "pf" => format!("{:.2}", random.random_range(-1.0..-0.8)),
        _ if title.ends_with("volts") => format!("{:.2}", random.random_range(225.0..240.0)),
        _ => format!("{:.3}", random.random_range(-2.0..12.0)),
    }
}

/// The seed picks the header and the order of the rows, and whether one cell is at fault.
fn table(seed: usize) -> Table {
    let random = &mut Random::seed_from_u64(seed as u64);
    let titles: Vec<&str> = HEADERS[seed % HEADERS.len()].split(',').collect();
    let meters = if titles.contains(&"meter") { 10 } else { 1 };
    let channels = if titles.contains(&"channel") { 3 } else { 1 };

    let place = |row: usize| [row / channels / meters, row / channels % meters, row % channels];
    let mut places: Vec<[usize; 3]> = (0..ROWS).map(place).collect();
    match seed / HEADERS.len() % 4 {
        0 => places.sort_by_key(|&[_, meter, _]| meter),
        1 => places.shuffle(random),
        // Some rows are missing, and some come twice.
        2 => {
            (0..20).for_each(|_| places.copy_within(ROWS / 2..ROWS / 2 + 2, random.random_range(0..ROWS - 2)))
        }
        _ => {}
    }

    let row = |&place: &[usize; 3]| titles.iter().map(|title| cell(title, place, random)).collect();
    let mut rows: Vec<Vec<String>> = places.iter().map(row).collect();
    if seed >= 4 * HEADERS.len() {
        rows[random.random_range(ROWS / 2..ROWS)][random.random_range(0..titles.len())] =
            FAULTS[seed % FAULTS.len()].into();
    }
    Table { titles, rows }
}

fn seeds() -> std::ops::Range<usize> {
    0..16 * HEADERS.len()
}

impl Table {
    /// In one of several dialects, with an empty line and the header again among the rows.
    fn text(&self, dialect: usize) -> String {
        let (separator, end) =
            [(",", "\n"), (";", "\r\n"), ("\t", "\r"), (",", ",\r\n"), (",", "\n")][dialect % 5];
        let write = |cell: &String| match dialect % 5 {
            _ if cell.contains('\n') => format!("\"{}\"", cell.replace('"', "\"\"")),
            1 => cell.replace('.', ","),
            4 => format!("\"{cell}\""),
            _ => cell.clone(),
        };
        let mut lines: Vec<String> =
            self.rows.iter().map(|row| row.iter().map(write).collect::<Vec<_>>().join(separator)).collect();
        lines.insert(1400, String::new());
        lines.insert(1200, self.titles.join(separator));
        lines.insert(0, self.titles.join(separator));
        lines.join(end)
    }

    /// With numbers, whole numbers and times as such, where all cells of a column allow it.
    fn frame(&self) -> Frame {
        let column = |index: usize| {
            let cells = || self.rows.iter().map(|row| row[index].trim());
            let number =
                |cell: &str| if ["", "n/a"].contains(&cell) { Some(f64::NAN) } else { cell.parse().ok() };
            let time =
                |cell: &str| Some(format!("{cell}Z").parse::<jiff::Timestamp>().ok()?.as_microsecond());

            if let Some(integers) = cells().map(|cell| cell.parse().ok().map(Some)).collect() {
                return Column::Integers(integers);
            } else if let Some(numbers) = cells().map(number).collect() {
                return Column::Numbers(numbers);
            } else if let Some(microseconds) = cells().map(time).collect() {
                return Column::Times { microseconds, is_utc: false };
            }
            let mut texts: Vec<String> =
                self.rows.iter().map(|row| row[index].clone()).filter(|cell| !cell.is_empty()).collect();
            texts.sort();
            texts.dedup();
            let rows = self
                .rows
                .iter()
                .map(|row| texts.binary_search(&row[index]).map_or(u32::MAX, |place| place as u32))
                .collect();
            Column::Texts { texts, rows }
        };
        Frame::new(self.titles.iter().enumerate().map(|(index, &title)| (title, column(index)))).unwrap()
    }
}

/// Reads both ways, which must agree. Gives all that was read, if the table is not refused.
fn read_both_ways<T: std::fmt::Debug>(seed: usize, read: impl Fn() -> Result<T>) -> Option<String> {
    let [long, short] = [true, false].map(|is_barred| {
        IS_BARRED.set(is_barred);
        ROWS_TAKEN.set(0);
        read().map(|readings| format!("{readings:?}")).map_err(|error| error.to_string())
    });
    assert!(long == short, "seed {seed}: {:?} against {:?}", long.err(), short.err());
    assert!(
        ROWS_TAKEN.get() > ROWS / 10,
        "seed {seed}: {} rows went the short way; {:?}",
        ROWS_TAKEN.get(),
        short.err()
    );
    short.ok()
}

#[test]
fn text_is_read_alike_both_ways_whole_and_in_windows() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("meters.csv");
    let mut refused = 0;

    for seed in seeds() {
        std::fs::write(&path, table(seed).text(seed)).unwrap();
        refused += usize::from(read_both_ways(seed, || Readings::open(&path)).is_none());

        // Only these rows are in time order.
        if seed / HEADERS.len() % 4 == 3 {
            read_both_ways(seed, || {
                let mut windows = Vec::new();
                let take = |window| {
                    windows.push(window);
                    Ok(())
                };
                Readings::windows(&[&path], &ReadOptions::default(), 700, take)?;
                assert!(windows.len() > 1, "seed {seed}");
                Ok(windows)
            });
        }
    }
    assert!((10..seeds().len() * 3 / 4).contains(&refused), "{refused} tables are refused");
}

#[test]
fn frames_are_read_alike_both_ways() {
    for seed in seeds() {
        let frame = table(seed).frame();
        read_both_ways(seed, || Readings::from_frame("meters", &frame, &ReadOptions::default()));
    }
}

#[cfg(feature = "parquet")]
mod parquet_files {
    use std::sync::Arc;

    use parquet::data_type::{ByteArray, ByteArrayType, DataType, DoubleType, Int64Type};
    use parquet::file::properties::{WriterProperties, WriterVersion};
    use parquet::file::writer::{SerializedColumnWriter, SerializedFileWriter};
    use parquet::schema::parser::parse_message_type;
    use parquet::schema::types::Type;

    use super::{Column, Frame, ROWS, ReadOptions, Readings, read_both_ways, seeds, table};

    fn write<T: DataType>(
        writer: &mut SerializedColumnWriter<'_>,
        cells: impl Iterator<Item = Option<T::T>>,
    ) {
        let cells: Vec<_> = cells.collect();
        let levels: Vec<i16> = cells.iter().map(|cell| cell.is_some().into()).collect();
        let values: Vec<T::T> = cells.into_iter().flatten().collect();
        writer.typed::<T>().write_batch(&values, Some(&levels), None).unwrap();
    }

    fn field((title, column): &(String, Column)) -> Arc<Type> {
        let kind = match column {
            Column::Numbers(_) => "double x",
            Column::Integers(_) => "int64 x",
            Column::Texts { .. } => "binary x (STRING)",
            Column::Times { .. } => "int64 x (TIMESTAMP(MICROS, false))",
        };
        let message = parse_message_type(&format!("message m {{ optional {kind}; }}")).unwrap();
        let info = message.get_fields()[0].get_basic_info();
        let titled = Type::primitive_type_builder(title, message.get_fields()[0].get_physical_type());
        Arc::new(titled.with_logical_type(info.logical_type_ref().cloned()).build().unwrap())
    }

    /// In two groups of short pages. The style picks their version, and dictionaries that hold, overflow or are absent.
    fn file(frame: &Frame, style: usize) -> Vec<u8> {
        let properties = WriterProperties::builder()
            .set_writer_version([WriterVersion::PARQUET_1_0, WriterVersion::PARQUET_2_0][style % 2])
            .set_dictionary_enabled(!style.is_multiple_of(5))
            .set_dictionary_page_size_limit(if style % 5 == 1 { 100 } else { 1 << 20 })
            .set_write_batch_size(7)
            .set_data_page_row_count_limit(300);
        let columns = frame.clone().into_columns();
        let schema = Type::group_type_builder("m").with_fields(columns.iter().map(field).collect());
        let mut file =
            SerializedFileWriter::new(Vec::new(), schema.build().unwrap().into(), properties.build().into())
                .unwrap();

        for part in [0..1100, 1100..ROWS] {
            let mut group = file.next_row_group().unwrap();
            for (_, column) in &columns {
                let mut writer = group.next_column().unwrap().unwrap();
                let part = part.clone();
                match column {
                    Column::Numbers(all) => write::<DoubleType>(
                        &mut writer,
                        part.map(|row| Some(all[row]).filter(|x| !x.is_nan())),
                    ),
                    Column::Integers(all) => write::<Int64Type>(&mut writer, part.map(|row| all[row])),
                    Column::Times { microseconds, .. } => {
                        write::<Int64Type>(&mut writer, part.map(|row| Some(microseconds[row])))
                    }
                    Column::Texts { texts, rows } => {
                        let text = |row: usize| {
                            texts.get(rows[row] as usize).map(|text| ByteArray::from(text.as_str()))
                        };
                        write::<ByteArrayType>(&mut writer, part.map(text));
                    }
                }
                writer.close().unwrap();
            }
            group.close().unwrap();
        }
        file.into_inner().unwrap()
    }

    #[test]
    fn are_read_alike_both_ways_and_as_their_frames() {
        let options = ReadOptions::default();
        for seed in seeds() {
            let frame = table(seed).frame();
            let bytes = file(&frame, seed);
            let from_file = read_both_ways(seed, || Readings::from_reader("meters", &bytes[..], &options));
            let from_frame =
                Readings::from_frame("meters", &frame, &options).ok().map(|readings| format!("{readings:?}"));
            assert!(from_file == from_frame, "seed {seed}");
        }
    }
}
