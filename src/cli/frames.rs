//! A frame of the library as rows of a result.

use phaseless::{Column, Frame, Result};
use rayon::prelude::*;

use super::output::Output;
use super::table::{Cell, Rows, Table};

/// Rows that a thread formats at a time, and the blocks of those that are held before they are written.
pub const ROWS: usize = 4096;
pub const BLOCKS: usize = 16;

/// A figure with a sigma has no more digits worth reading.
const DIGITS: usize = 4;

/// Its times must be texts.
pub fn write_frame(frame: Frame, output: &Output, table: &mut Table) -> Result<()> {
    let (count, columns) = (frame.rows(), frame.into_columns());
    let titles = Vec::from_iter(columns.iter().map(|(title, _)| title.as_str()));
    let names = Vec::from_iter(columns.iter().map(|(_, cells)| match cells {
        Column::Texts { texts, .. } => texts.iter().map(|text| Cell::repeated(text)).collect(),
        _ => Vec::new(),
    }));

    let cell = |column: usize, row: usize| match &columns[column].1 {
        Column::Numbers(numbers) => Cell::Number(numbers[row]),
        Column::Integers(counts) => counts[row].map_or(Cell::Empty, |count| Cell::Count(count as usize)),
        Column::Texts { rows, .. } => names[column].get(rows[row] as usize).copied().unwrap_or(Cell::Empty),
        _ => Cell::Empty,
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
