//! Parquet as Spark, Hive and pandas write it.

use std::sync::Arc;

use arrow_array::{
    Array, ArrayRef, Decimal128Array, Float64Array, Int64Array, ListArray, RecordBatch, StringArray,
    StructArray, TimestampMicrosecondArray, UInt32Array, UInt64Array, types,
};
use parquet::arrow::ArrowWriter;
use parquet::data_type::{DoubleType, Int96, Int96Type};
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::parser::parse_message_type;
use phaseless::Readings;

use crate::exports::numbers;
use crate::formats::{folder_of, read_bytes};

fn shared(array: impl Array + 'static) -> ArrayRef {
    Arc::new(array)
}

fn written(columns: Vec<(&str, ArrayRef)>) -> Vec<u8> {
    let batch = RecordBatch::try_from_iter(columns).unwrap();
    let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), None).unwrap();
    writer.write(&batch).unwrap();
    writer.into_inner().unwrap()
}

fn time() -> ArrayRef {
    shared(TimestampMicrosecondArray::from(vec![1_774_051_200_000_000]))
}

fn number(value: f64) -> ArrayRef {
    shared(Float64Array::from(vec![value]))
}

fn decimal(digits: i128, scale: i8) -> ArrayRef {
    shared(Decimal128Array::from(vec![digits]).with_precision_and_scale(38, scale).unwrap())
}

#[test]
fn ids_keep_every_digit() {
    let ids = [
        (shared(UInt32Array::from(vec![u32::MAX])), "4294967295"),
        (shared(UInt64Array::from(vec![u64::MAX])), "18446744073709551615"),
        (decimal(1_234_567_890_123_456_789_012_345, 0), "1234567890123456789012345"),
        (decimal(12_345_678_901_234_567_800, 2), "123456789012345678"),
    ];
    for (id, wanted) in ids {
        let readings =
            read_bytes(&written(vec![("time", time()), ("meter", id), ("kW", decimal(-2125, 3))])).unwrap();
        assert_eq!((readings.ids().next(), numbers(&readings)), (Some(wanted), vec![[-1.0, -2.125, -1.0]]));
    }
}

#[test]
fn an_unnamed_index_may_be_the_time_and_is_no_meter() {
    let mut columns = ["volts", "kW", "kvar", "lat", "lon"].map(|title| (title, number(5.0))).to_vec();
    columns.push(("__index_level_0__", time()));
    assert_eq!(read_bytes(&written(columns)).unwrap().times(), ["2026-03-21T00:00:00"]);

    let wide = written(vec![
        ("time", time()),
        ("oak", number(230.0)),
        ("__index_level_0__", shared(Int64Array::from(vec![7]))),
    ]);
    let readings = Readings::from_reader("volts.parquet", &wide[..], &Default::default()).unwrap();
    assert_eq!(readings.ids().collect::<Vec<_>>(), ["oak"]);
}

#[test]
fn structs_are_opened_and_lists_passed_over() {
    let list = ListArray::from_iter_primitive::<types::Int32Type, _, _>([Some([Some(1), Some(2)])]);
    let meter = StructArray::try_from(vec![("id", shared(StringArray::from(vec!["oak"])))]).unwrap();
    let power = StructArray::try_from(vec![("kW", number(4.0)), ("kvar", number(3.0))]).unwrap();
    let columns =
        vec![("tags", shared(list)), ("time", time()), ("meter", shared(meter)), ("power", shared(power))];
    let readings = read_bytes(&written(columns)).unwrap();
    assert_eq!((readings.ids().next(), numbers(&readings)), (Some("oak"), vec![[-1.0, 4.0, 3.0]]));
}

#[test]
fn folders_named_key_and_value_are_columns() {
    let folder = folder_of(&[("_SUCCESS", ""), ("meter=elm/part-0.csv", "time,kW\n2026-03-21T00:00:00,7")]);
    for (path, value) in
        [("year=2026/meter=oak%2F1/channel=volts", 230.0), ("year=2026/meter=oak%2F1/channel=kW", 4.0)]
    {
        let inner = folder.path().join(path);
        std::fs::create_dir_all(&inner).unwrap();
        std::fs::write(
            inner.join("part-0.parquet"),
            written(vec![("time", time()), ("value", number(value))]),
        )
        .unwrap();
    }
    let readings = Readings::open(folder.path()).unwrap();
    assert_eq!(readings.ids().collect::<Vec<_>>(), ["elm", "oak/1"]);
    assert_eq!(numbers(&readings), [[-1.0, 7.0, -1.0], [230.0, 4.0, -1.0]]);
    assert_eq!(readings.audit().findings, []);
}

#[test]
fn the_times_of_spark_are_in_utc() {
    let schema = parse_message_type("message spark { required int96 time; required double volts; }").unwrap();
    let mut writer = SerializedFileWriter::new(Vec::new(), schema.into(), Default::default()).unwrap();
    let mut group = writer.next_row_group().unwrap();

    // Nanoseconds of the day, and the Julian day.
    let mut column = group.next_column().unwrap().unwrap();
    column.typed::<Int96Type>().write_batch(&[Int96::from(vec![0, 0, 2_461_121])], None, None).unwrap();
    column.close().unwrap();
    let mut column = group.next_column().unwrap().unwrap();
    column.typed::<DoubleType>().write_batch(&[230.0], None, None).unwrap();
    column.close().unwrap();
    group.close().unwrap();

    assert_eq!(read_bytes(&writer.into_inner().unwrap()).unwrap().times(), ["2026-03-21T00:00:00Z"]);
}

#[cfg(feature = "cli")]
#[test]
fn results_have_time_stamps() {
    use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;

    let stamp = TimestampMicrosecondArray::from(vec![1_774_051_200_000_000]);
    for (written, wanted) in [
        ("2026-03-21 00:00", shared(stamp.clone())),
        ("2026-03-21T01:00+01:00", shared(stamp.with_timezone("UTC"))),
        ("7", number(7.0)),
    ] {
        let folder =
            folder_of(&[("a.csv", &format!("time,meter,volts,kw,kvar\n{written},far.1,2400,100,20"))]);
        for (command, result) in [("retrieve", "angles.parquet"), ("flows --steps", "flows.parquet")] {
            crate::commands::ok(
                folder.path(),
                &format!("{command} a.csv --feeder example:three-bus -o {result}"),
            );
            let file = std::fs::File::open(folder.path().join(result)).unwrap();
            let mut batches = ParquetRecordBatchReaderBuilder::try_new(file).unwrap().build().unwrap();
            assert_eq!(&batches.next().unwrap().unwrap()["time"].slice(0, 1), &wanted, "{command} {written}");
        }
    }
}
