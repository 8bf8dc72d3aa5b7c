//! Splits plain lines and parses their numbers on a second thread, while the first stores them.
//!
//! The text is cut into pieces at line ends. The first thread takes them from the front, and the second prepares
//! them from the back until the two meet. A cut may fall inside a quoted cell, but then the piece before it is not
//! plain to its end, and nothing after that is used.

use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use memchr::{memchr_iter, memchr2};

use super::plain_lines::{PlainLines, Position};
use crate::error::Result;
use crate::meters::Decimal;
use crate::meters::routine::{Block, Routine};

/// Plain lines, with the numbers of some columns as far as each has no fault.
struct Parsed<'a> {
    lines: PlainLines<'a>,
    numbers: Vec<(usize, Vec<f64>)>,
}

/// The same, once it is known where in the file they stand.
struct Numbered<'a> {
    parsed: &'a Parsed<'a>,
    first_line: usize,
}

impl Block for Numbered<'_> {
    fn rows(&self) -> usize {
        self.parsed.lines.rows()
    }

    fn line(&self, row: usize) -> usize {
        self.first_line + self.parsed.lines.line(row)
    }

    fn cells(&self, column: usize, rows: Range<usize>) -> Vec<&[u8]> {
        self.parsed.lines.cells(column, rows)
    }

    fn numbers(&self, column: usize, decimal: Decimal, numbers: &mut [f64]) -> usize {
        let Some((_, parsed)) = self.parsed.numbers.iter().find(|(own, _)| *own == column) else {
            return self.parsed.lines.numbers(column, decimal, numbers);
        };
        let count = parsed.len().min(numbers.len());
        numbers[..count].copy_from_slice(&parsed[..count]);
        count
    }
}

/// The place after the end of the first line that has a byte at `from` or later.
fn end_of_line(text: &[u8], from: usize) -> Option<usize> {
    let start = from + text.get(from..)?.iter().position(|byte| !matches!(byte, b'\r' | b'\n'))?;
    Some(start + memchr2(b'\r', b'\n', &text[start..])? + 1)
}

/// Pieces of about so many lines, judged by the first. What is left over at the end is in none.
fn pieces(text: &[u8], lines: usize) -> Vec<Range<usize>> {
    let Some(bytes) = end_of_line(text, 0).map(|first| first * lines) else { return Vec::new() };
    let from = |start: usize| Some(start..end_of_line(text, start + bytes)?);
    std::iter::successors(from(0), |piece| from(piece.end)).collect()
}

/// Offers the first lines of a text, as far as they are plain and routine. Gives the place after them.
/// A message names a line by `first_line`, plus the number of `\n` up to its end.
pub(super) fn offer(
    text: &[u8],
    separator: u8,
    first_line: usize,
    routine: &mut Routine<'_, '_>,
) -> Result<Position> {
    let pieces = pieces(text, routine.wanted_rows());
    if pieces.len() < 2 {
        return Ok(Position::default());
    }

    let (width, decimal) = (routine.width, routine.layout.decimal);
    let columns: Vec<usize> = routine.layout.values.iter().map(|value| value.column).collect();
    let parse = |piece: &Range<usize>| {
        // A line needs a byte for each cell, so empty ones are given no room.
        let most_lines = memchr_iter(b'\n', &text[piece.clone()]).count().min(piece.len() / width.max(1)) + 1;
        let mut lines = PlainLines::split(&text[piece.start..], separator, width, most_lines);
        lines.cut_at(piece.len());

        let of_column = |&column: &usize| {
            let mut numbers = vec![0.0; lines.rows()];
            let count = lines.numbers(column, decimal, &mut numbers);
            numbers.truncate(count);
            (column, numbers)
        };
        Parsed { numbers: columns.iter().map(of_column).collect(), lines }
    };

    let all: Vec<OnceLock<Parsed<'_>>> = pieces.iter().map(|_| OnceLock::new()).collect();
    let has_stopped = AtomicBool::new(false);
    rayon::in_place_scope(|scope| {
        scope.spawn(|_| {
            let is_wanted =
                |parsed: &OnceLock<_>| parsed.get().is_none() && !has_stopped.load(Ordering::Relaxed);
            for (parsed, piece) in all.iter().zip(&pieces).rev().take_while(|(parsed, _)| is_wanted(parsed)) {
                parsed.get_or_init(|| parse(piece));
            }
        });

        let mut passed = Position::default();
        for (parsed, piece) in all.iter().zip(&pieces) {
            let parsed = parsed.get_or_init(|| parse(piece));
            let taken = routine.take(&Numbered { parsed, first_line: first_line + passed.newlines })?;
            let more = parsed.lines.after(taken);
            passed = Position { byte: passed.byte + more.byte, newlines: passed.newlines + more.newlines };
            if passed.byte < piece.end {
                break;
            }
        }
        has_stopped.store(true, Ordering::Relaxed);
        #[cfg(test)]
        tests::BYTES_READ_AHEAD.set(tests::BYTES_READ_AHEAD.get() + passed.byte);
        Ok(passed)
    })
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use crate::meters::{ReadOptions, Readings};

    thread_local! {
        pub(super) static BYTES_READ_AHEAD: Cell<usize> = const { Cell::new(0) };
    }

    fn line(row: usize, kw: &str, note: &str) -> String {
        format!("{},house{},{:.2},{kw},{note}", row / 10, row % 10, 230.0 + (row as f64).sin())
    }

    /// All that is read or the error, and how many bytes were read ahead.
    fn read(text: &str, threads: usize) -> (String, usize) {
        rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap().install(|| {
            let said = match Readings::from_reader("meters", text.as_bytes(), &ReadOptions::default()) {
                Ok(readings) => format!("{readings:?}"),
                Err(error) => error.to_string(),
            };
            (said, BYTES_READ_AHEAD.get())
        })
    }

    #[test]
    fn two_threads_read_as_one_does_whatever_breaks_a_steady_table() {
        // A quoted note that is longer than a piece, and whose lines look like rows.
        let rows_in_note: Vec<String> = (0..900).map(|row| line(90_000 + row, "77", "none")).collect();
        let long_note = format!("\"\n{}\n\"", rows_in_note.join("\n"));
        let oddities =
            [("1.5", "none"), ("n/a", "none"), ("1.5", &long_note), ("2x0", "none"), ("1.5", "\"open")];

        for (case, (kw, note)) in oddities.into_iter().enumerate() {
            for end in ["\n", "\r\n", "\r", "\n\n"] {
                let mut lines: Vec<String> =
                    (0..9000).map(|row| line(row, &(row % 7).to_string(), "none")).collect();
                let odd_row = 5000 + 311 * case;
                lines[odd_row] = line(odd_row, kw, note);
                let text = format!("step,meter,volts,kw,note\n{}", lines.join("\n")).replace('\n', end);

                let [(alone, none), (together, ahead)] = [1, 2].map(|threads| read(&text, threads));
                assert!(alone == together, "case {case}, {end:?}: {alone:.200} against {together:.200}");
                assert_eq!(alone.starts_with("Readings"), case < 3, "{alone:.200}");
                assert!(none == 0 && ahead > text.len() / 5, "case {case}, {end:?}: {ahead} bytes");
            }
        }
    }
}
