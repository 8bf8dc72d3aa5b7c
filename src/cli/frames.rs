//! A frame of the library as rows of a result.

use phaseless::{Angles, Column, Result};
use rayon::prelude::*;

use super::output::{Format, Output};
use super::table::{Cell, Rows, Stamp, Table};

/// Rows that a thread formats at a time, and the blocks of those that are held before they are written.
pub const ROWS: usize = 4096;
pub const BLOCKS: usize = 16;

/// A figure with a sigma has no more digits worth reading.
const DIGITS: usize = 4;

/// A cell of a column that is not of texts.
fn typed_cell(column: &Column, row: usize) -> Cell<'static> {
    match column {
        Column::Numbers(numbers) => Cell::Number(numbers[row]),
        Column::Integers(counts) => counts[row].map_or(Cell::Empty, |count| Cell::Count(count as usize)),
        Column::Times { microseconds, is_utc } if microseconds[row] != i64::MIN => {
            Cell::Time(Stamp { microseconds: microseconds[row], is_utc: *is_utc })
        }
        _ => Cell::Empty,
    }
}

/// The cell of each time that has angles.
pub fn time_cells(angles: &Angles, format: Format) -> Vec<Cell<'_>> {
    if format.has_stamps() {
        let stamps = angles.time_column();
        (0..angles.times().len()).map(|row| typed_cell(&stamps, row)).collect()
    } else {
        angles.times().iter().map(|text| Cell::repeated(text)).collect()
    }
}

pub fn write_frame(rows: &phaseless::Table, output: &Output, table: &mut Table) -> Result<()> {
    let frame = if output.format().has_stamps() { rows.frame() } else { rows.frame_as_written() };
    let (count, columns) = (frame.rows(), frame.into_columns());
    let titles = Vec::from_iter(columns.iter().map(|(title, _)| title.as_str()));
    let names = Vec::from_iter(columns.iter().map(|(_, cells)| match cells {
        Column::Texts { texts, .. } => texts.iter().map(|text| Cell::repeated(text)).collect(),
        _ => Vec::new(),
    }));

    let cell = |column: usize, row: usize| match &columns[column].1 {
        Column::Texts { rows, .. } => names[column].get(rows[row] as usize).copied().unwrap_or(Cell::Empty),
        cells => typed_cell(cells, row),
    };
    let block = |first: usize| {
        let (mut rows, mut cells) =
            (Rows::new(output.format(), &titles).digits(DIGITS).with_room(ROWS), Vec::new());
        for row in first..count.min(first + ROWS) {
            cells.clear();
            cells.extend((0..titles.len()).map(|column| cell(column, row)));
            rows.push(&cells);
        }
        rows
    };
    write_blocks(count.max(1), block, table)
}

/// Formats so many rows side by side. `block` gives those from its first on.
pub fn write_blocks<'a>(
    count: usize,
    block: impl Fn(usize) -> Rows<'a> + Sync,
    table: &mut Table,
) -> Result<()> {
    let starts: Vec<usize> = (0..count).step_by(ROWS).collect();
    starts.chunks(BLOCKS).try_for_each(|some| {
        let blocks: Vec<_> = some.par_iter().map(|&first| block(first)).collect();
        blocks.iter().try_for_each(|rows| table.write(rows))
    })
}
