//! Splits lines of delimited text where they lie, 64 bytes at a time.
//!
//! Only a plain line is split here: one whose quotes, if any, just wrap whole cells. The others need the parser.

use std::ops::Range;

use wide::u8x16;

use crate::meters::Decimal;
use crate::meters::routine::Block;
use crate::meters::sheet::trimmed;

/// A bit of a `u64` stands for each byte of a stretch.
const STRETCH_BYTES: usize = 64;

/// A place in the text, and the number of `\n` before it.
#[derive(Clone, Copy, Default)]
pub(super) struct Position {
    pub byte: usize,
    pub newlines: usize,
}

/// The plain lines at the start of a text.
pub(super) struct PlainLines<'a> {
    text: &'a [u8],
    width: usize,
    /// Line by line, the bytes of each cell without its quotes.
    cells: Vec<Range<usize>>,
    /// For each line, the place after its `\n` or `\r`.
    ends: Vec<Position>,
    /// A message names a line by this, plus the number of `\n` up to its end.
    pub first_line: usize,
}

/// A bit for each byte of the stretch that is one of these, the first byte's lowest.
#[inline(always)]
fn places<const N: usize>(stretch: &[u8; STRETCH_BYTES], wanted: [u8; N]) -> u64 {
    let mut bits = 0;
    for (index, part) in stretch.as_chunks::<16>().0.iter().enumerate() {
        let part = u8x16::from_array(*part);
        let found =
            wanted.iter().fold(u8x16::splat(0), |found, &byte| found | part.simd_eq(u8x16::splat(byte)));
        bits |= u64::from(found.to_bitmask()) << (16 * index);
    }
    bits
}

/// Finds the cells of the line at `start`, and gives its end. Nothing if it is not plain, has something beyond
/// these cells, or does not end in a whole stretch.
#[inline(always)]
fn split_line(text: &[u8], start: usize, separator: u8, cells: &mut [Range<usize>]) -> Option<usize> {
    let mut unfilled = cells.iter_mut();
    let mut cell_start = start;
    let mut end_cell = |end: usize| {
        let cell = std::mem::replace(&mut cell_start, end + 1)..end;
        match unfilled.next() {
            Some(place) => *place = cell,
            None if cell.is_empty() => {}
            None => return None,
        }
        Some(())
    };

    let mut quotes = 0;
    let mut offset = start;
    let end = loop {
        let stretch = text.get(offset..)?.first_chunk()?;
        let mut ends = places(stretch, *b"\r\n\"");
        if stretch.get(ends.trailing_zeros() as usize) == Some(&b'"') {
            let quote_places = places(stretch, *b"\"");
            ends &= !quote_places;
            quotes += (quote_places & before_first(ends)).count_ones() as usize;
        }

        let mut separators = places(stretch, [separator]) & before_first(ends);
        while separators != 0 {
            end_cell(offset + separators.trailing_zeros() as usize)?;
            separators &= separators - 1;
        }
        if ends != 0 {
            break offset + ends.trailing_zeros() as usize;
        }
        offset += STRETCH_BYTES;
    };
    end_cell(end)?;

    (quotes == 0 || quotes == 2 * unwrap_cells(text, cells)).then_some(end)
}

/// The bits below the lowest that is set; all if none is.
#[inline(always)]
fn before_first(bits: u64) -> u64 {
    !bits & bits.wrapping_sub(1)
}

/// Takes the quotes off the cells that start and end with one; gives how many do.
fn unwrap_cells(text: &[u8], cells: &mut [Range<usize>]) -> usize {
    let mut count = 0;
    for cell in cells {
        if let [b'"', .., b'"'] = text[cell.clone()] {
            *cell = cell.start + 1..cell.end - 1;
            count += 1;
        }
    }
    count
}

impl<'a> PlainLines<'a> {
    /// Splits at most so many lines into `width` cells each. Empty lines are passed over.
    pub fn split(text: &'a [u8], separator: u8, width: usize, most_lines: usize) -> Self {
        let mut cells = vec![0..0; width * most_lines];
        let mut ends = Vec::with_capacity(most_lines);
        let mut at = Position::default();

        for line in cells.chunks_exact_mut(width.max(1)) {
            while let Some(&byte @ (b'\r' | b'\n')) = text.get(at.byte) {
                at = Position { byte: at.byte + 1, newlines: at.newlines + usize::from(byte == b'\n') };
            }
            let Some(end) = split_line(text, at.byte, separator, line) else { break };
            at = Position { byte: end + 1, newlines: at.newlines + usize::from(text[end] == b'\n') };
            ends.push(at);
        }
        Self { text, width, cells, ends, first_line: 0 }
    }

    /// Drops the lines that end after this byte.
    pub fn cut_at(&mut self, end: usize) {
        self.ends.truncate(self.ends.partition_point(|own| own.byte <= end));
    }

    /// The place after so many lines.
    pub fn after(&self, lines: usize) -> Position {
        self.ends[..lines].last().copied().unwrap_or_default()
    }

    #[inline(always)]
    fn place(&self, row: usize, column: usize) -> Range<usize> {
        if column < self.width { self.cells[row * self.width + column].clone() } else { 0..0 }
    }
}

impl Block for PlainLines<'_> {
    fn rows(&self) -> usize {
        self.ends.len()
    }

    fn line(&self, row: usize) -> usize {
        self.first_line + self.ends[row].newlines
    }

    fn cells(&self, column: usize, rows: Range<usize>) -> Vec<&[u8]> {
        rows.map(|row| trimmed(&self.text[self.place(row, column)])).collect()
    }

    fn numbers(&self, column: usize, decimal: Decimal, numbers: &mut [f64]) -> usize {
        for (row, number) in numbers.iter_mut().enumerate() {
            let Some(found) = decimal.parse_within(self.text, self.place(row, column)) else { return row };
            *number = found;
        }
        numbers.len()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::{Block, PlainLines, STRETCH_BYTES};

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(3000))]
        #[test]
        fn plain_lines_have_the_cells_that_the_parser_finds(
            text in r#"(a?(,([a ]{0,40}|"[a ]{0,9}"|[a,"]{0,3})){0,5}[\r\n]{1,2}){1,3}"#,
        ) {
            const WIDTH: usize = 4;
            let padded = text.clone() + &"a".repeat(STRETCH_BYTES);
            let lines = PlainLines::split(padded.as_bytes(), b',', WIDTH, 3);
            let mut parser = csv::ReaderBuilder::new().has_headers(false).flexible(true).from_reader(text.as_bytes());
            let mut record = csv::ByteRecord::new();

            for row in 0..lines.rows() {
                prop_assert!(parser.read_byte_record(&mut record).unwrap());
                for column in 0..record.len().max(WIDTH) {
                    prop_assert_eq!(&lines.text[lines.place(row, column)], record.get(column).unwrap_or_default());
                }
                let end = lines.after(row + 1);
                prop_assert_eq!((end.byte as u64, 1 + end.newlines as u64), (parser.position().byte(), parser.position().line()));
            }
            if parser.read_byte_record(&mut record).unwrap() {
                prop_assert!(text.contains('"') || record.len() > WIDTH, "a plain line is left");
            }
        }
    }
}
