//! Splits a line of delimited text where it lies, 64 bytes at a time.
//!
//! Only a plain line is split here: one whose quotes, if any, just wrap whole cells. The others need the parser.

use wide::u8x16;

use crate::meters::Decimal;
use crate::meters::routine::Cells;
use crate::meters::sheet::trimmed;

/// A bit of a `u64` stands for each byte of a block.
const BLOCK_BYTES: usize = 64;

pub(super) struct PlainLine<'a> {
    /// Without its end.
    pub bytes: &'a [u8],
    /// Where each cell starts, and where one more would.
    starts: &'a [usize],
    has_quotes: bool,
    pub line: usize,
}

/// A bit for each byte of the block that is one of these, the first byte's lowest.
#[inline(always)]
fn places<const N: usize>(block: &[u8; BLOCK_BYTES], wanted: [u8; N]) -> u64 {
    let mut bits = 0;
    for (index, part) in block.as_chunks::<16>().0.iter().enumerate() {
        let part = u8x16::from_array(*part);
        let found =
            wanted.iter().fold(u8x16::splat(0), |found, &byte| found | part.simd_eq(u8x16::splat(byte)));
        bits |= u64::from(found.to_bitmask()) << (16 * index);
    }
    bits
}

impl<'a> PlainLine<'a> {
    /// The line at the start of the text, if it is plain and ends in a whole block. `starts` is room for it.
    #[inline(always)]
    pub fn split(text: &'a [u8], separator: u8, starts: &'a mut Vec<usize>) -> Option<Self> {
        starts.clear();
        starts.push(0);
        let mut quotes = 0;
        let mut offset = 0;

        let length = loop {
            let block = text.get(offset..)?.first_chunk()?;
            let ends = places(block, *b"\r\n");
            let before_end = !ends & ends.wrapping_sub(1);

            let mut separators = places(block, [separator]) & before_end;
            while separators != 0 {
                starts.push(offset + separators.trailing_zeros() as usize + 1);
                separators &= separators - 1;
            }
            let own_quotes = places(block, *b"\"") & before_end;
            if own_quotes != 0 {
                quotes += own_quotes.count_ones() as usize;
            }

            if ends != 0 {
                break offset + ends.trailing_zeros() as usize;
            }
            offset += BLOCK_BYTES;
        };
        starts.push(length + 1);

        let line = Self { bytes: &text[..length], starts, has_quotes: quotes > 0, line: 0 };
        (quotes == 0 || quotes == 2 * line.wrapped_cells()).then_some(line)
    }

    fn width(&self) -> usize {
        self.starts.len() - 1
    }

    #[inline(always)]
    fn written(&self, column: usize) -> &'a [u8] {
        match self.starts.get(column..column + 2) {
            Some(&[start, next]) => &self.bytes[start..next - 1],
            _ => &[],
        }
    }

    fn wrapped_cells(&self) -> usize {
        (0..self.width()).filter(|&column| matches!(self.written(column), [b'"', .., b'"'])).count()
    }

    #[inline(always)]
    fn unwrapped(&self, column: usize) -> &'a [u8] {
        let written = self.written(column);
        match written {
            _ if !self.has_quotes => written,
            [b'"', inner @ .., b'"'] => inner,
            _ => written,
        }
    }
}

impl Cells for PlainLine<'_> {
    fn line(&self) -> usize {
        self.line
    }

    #[inline(always)]
    fn fits(&self, columns: usize) -> bool {
        (columns..self.width()).all(|column| self.cell(column).is_empty())
    }

    #[inline(always)]
    fn cell(&self, column: usize) -> &[u8] {
        trimmed(self.unwrapped(column))
    }

    #[inline(always)]
    fn number(&self, column: usize, decimal: Decimal) -> Option<f64> {
        decimal.parse(self.cell(column)).ok()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::{BLOCK_BYTES, PlainLine};

    proptest! {
        #[test]
        fn a_plain_line_has_the_cells_that_the_parser_finds(line in r#"a(,([a ]{0,30}|"[a ]{0,9}"|[a,"]{0,3})){0,9}"#) {
            let text = format!("{line}\r\n{}", "\",".repeat(BLOCK_BYTES));
            let mut starts = Vec::new();
            let mut parser = csv::ReaderBuilder::new().from_reader(text.as_bytes());

            match PlainLine::split(text.as_bytes(), b',', &mut starts) {
                Some(split) => {
                    let cells: Vec<&[u8]> = (0..split.width()).map(|column| split.unwrapped(column)).collect();
                    prop_assert_eq!(split.bytes, line.as_bytes());
                    prop_assert_eq!(parser.byte_headers().unwrap(), &cells);
                }
                None => prop_assert!(line.contains('"')),
            }
        }
    }
}
