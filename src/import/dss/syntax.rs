//! The syntax of one line. Pure, and free of allocation: every piece is a slice of the line.

use nom::branch::alt;
use nom::bytes::complete::{tag, take_till};
use nom::character::complete::{anychar, char, satisfy};
use nom::combinator::{opt, peek};
use nom::sequence::{preceded, terminated};
use nom::{IResult, Parser};

type Parsed<'a, T> = IResult<&'a str, T, ()>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Quote {
    Bare,
    Closed,
    /// The line ended before the closing mark.
    Unclosed,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Parameter<'a> {
    pub name: Option<&'a str>,
    /// Without its quotes.
    pub value: &'a str,
    pub quote: Quote,
    /// Whether a comma follows it.
    pub comma: bool,
}

/// `blank = { " " | tab }`
#[inline(always)]
fn blank(input: &str) -> Parsed<'_, &str> {
    let (blanks, rest) =
        input.split_at(input.bytes().take_while(|&byte| byte == b' ' || byte == b'\t').count());
    Ok((rest, blanks))
}

/// `comment = "!" | "//"`, to the end of the line.
fn comment(input: &str) -> Parsed<'_, &str> {
    peek(alt((tag("!"), tag("//")))).parse(input)
}

/// `quoted = "[" text "]" | "(" text ")" | "{" text "}" | '"' text '"' | "'" text "'"`. Quotes do not nest.
fn quoted(input: &str) -> Parsed<'_, (&str, Quote)> {
    let (input, open) = anychar(input)?;
    let close = match open {
        '[' => ']',
        '(' => ')',
        '{' => '}',
        same => same,
    };
    let (rest, (text, end)) = (take_till(|c| c == close), opt(char(close))).parse(input)?;
    Ok((rest, (text, if end.is_some() { Quote::Closed } else { Quote::Unclosed })))
}

/// How many of the first bytes surely end no bare token. It tests eight at a time, and leaves the last few.
#[inline(always)]
fn plain_run(bytes: &[u8]) -> usize {
    const EACH: u64 = u64::MAX / 255;
    // The high bit is set in the first byte that is below `limit`, and in none before it.
    let below = |word: u64, limit: u8| word.wrapping_sub(EACH * u64::from(limit)) & !word & (EACH << 7);
    let mut run = 0;
    for &chunk in bytes.as_chunks::<8>().0 {
        let word = u64::from_le_bytes(chunk);
        let equal = |byte: u8| below(word ^ (EACH * u64::from(byte)), 1);
        match below(word, b'-') | equal(b'/') | equal(b'=') {
            0 => run += 8,
            found => return run + found.trailing_zeros() as usize / 8,
        }
    }
    run
}

/// `bare` = everything up to a blank, a comma, an equals sign or a comment.
#[inline(always)]
fn bare(input: &str) -> Parsed<'_, (&str, Quote)> {
    let (bytes, mut end) = (input.as_bytes(), 0);
    loop {
        end += plain_run(&bytes[end..]);
        match bytes[end..] {
            [] | [b' ' | b'\t' | b',' | b'=' | b'!', ..] | [b'/', b'/', ..] => break,
            _ => end += 1,
        }
    }
    let (text, rest) = input.split_at(end);
    Ok((rest, (text, Quote::Bare)))
}

/// `token = quoted | bare`
#[inline(always)]
fn token(input: &str) -> Parsed<'_, (&str, Quote)> {
    if matches!(input.as_bytes().first(), Some(b'[' | b'(' | b'{' | b'"' | b'\'')) {
        quoted(input)
    } else {
        bare(input)
    }
}

/// `parameter = [ token "=" ] token [ "," ]`
fn parameter(input: &str) -> Parsed<'_, Parameter<'_>> {
    let (input, first) = terminated(token, blank).parse(input)?;
    let (mut input, second) = opt(preceded((char('='), blank), token)).parse(input)?;
    let (name, (value, quote)) = second.map_or((None, first), |second| (Some(first.0), second));
    // After a quoted value OpenDSS takes a comma only if it follows at once.
    if quote == Quote::Bare {
        input = blank(input)?.0;
    }
    let (rest, mark) = terminated(opt(satisfy(|c| c == ',' || c == '=')), blank).parse(input)?;
    Ok((rest, Parameter { name, value, quote, comma: mark == Some(',') }))
}

/// The parameters of a line, or the items of an array.
#[derive(Clone, Debug)]
pub(crate) struct Parameters<'a>(&'a str);

impl<'a> Parameters<'a> {
    pub fn of(line: &'a str) -> Self {
        Self(line.trim_start_matches([' ', '\t']))
    }

    pub fn rest(&self) -> &'a str {
        self.0
    }
}

impl<'a> Iterator for Parameters<'a> {
    type Item = Parameter<'a>;

    fn next(&mut self) -> Option<Parameter<'a>> {
        if self.0.is_empty() || (self.0.starts_with(['!', '/']) && comment(self.0).is_ok()) {
            return None;
        }
        let (rest, parameter) = parameter(self.0).ok()?;
        self.0 = rest;
        Some(parameter)
    }
}

/// The lines of a file outside block comments. A block opens with `/*` at the start of a line, and takes in
/// the whole line that holds `*/`.
pub(crate) struct Lines<'a> {
    rest: Option<&'a str>,
    /// The line that opened a block which has not closed yet.
    pub open_block: Option<&'a str>,
}

impl<'a> Lines<'a> {
    pub fn of(text: &'a str) -> Self {
        Self { rest: Some(text), open_block: None }
    }
}

/// A line to run, or text that a block comment swallows after its closing mark.
pub(crate) enum Line<'a> {
    Command(&'a str),
    Swallowed(&'a str),
}

impl<'a> Iterator for Lines<'a> {
    type Item = Line<'a>;

    fn next(&mut self) -> Option<Line<'a>> {
        loop {
            let text = self.rest?;
            let end = memchr::memchr(b'\n', text.as_bytes()).unwrap_or(text.len());
            let line = &text[..end];
            self.rest = text.get(end + 1..);
            if self.open_block.is_none() && !line.trim_start_matches([' ', '\t']).starts_with("/*") {
                return Some(Line::Command(line));
            }
            self.open_block.get_or_insert(line);
            if let Some((_, after)) = line.split_once("*/") {
                self.open_block = None;
                if Parameters::of(after).next().is_some() {
                    return Some(Line::Swallowed(after));
                }
            }
        }
    }
}

/// The index of the name that `word` spells out or, failing that, of the first that it abbreviates.
pub(crate) fn abbreviated<'a>(word: &str, mut names: impl Iterator<Item = &'a str> + Clone) -> Option<usize> {
    let begins = |name: &str| {
        name.as_bytes().get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word.as_bytes()))
    };
    let exact = names.clone().position(|name| name.eq_ignore_ascii_case(word));
    exact.or_else(|| names.position(begins).filter(|_| !word.is_empty()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_splits_into_named_and_positional_values() {
        let line = "New line.a bus1 = x.1, y (3 2 /) m=[1 | 2 3],u='k m' a/b//c=1";
        let found: Vec<_> = Parameters::of(line).map(|p| (p.name, p.value)).collect();
        let expected = [
            (None, "New"),
            (None, "line.a"),
            (Some("bus1"), "x.1"),
            (None, "y"),
            (None, "3 2 /"),
            (Some("m"), "1 | 2 3"),
            (Some("u"), "k m"),
            (None, "a/b"),
        ];
        assert_eq!(found, expected);
        assert_eq!(Parameters::of("a=[1 2").next().unwrap().quote, Quote::Unclosed);
    }

    #[test]
    fn a_bare_token_ends_at_any_offset() {
        for (length, end) in
            (0..20).flat_map(|length| [" ", "\t", ",", "=", "!", "//"].map(|end| (length, end)))
        {
            let token: String = "é%/a.1-_#".chars().cycle().take(length).chain(['z']).collect();
            assert_eq!(bare(&format!("{token}{end}more and more")).unwrap().1.0, token);
        }
    }

    #[test]
    fn a_whole_name_wins_over_an_earlier_longer_one() {
        let names = ["kvar", "kva", "kv"];
        let find = |word| abbreviated(word, names.into_iter());
        assert_eq!([find("kV"), find("K"), find("kvb"), find("")], [Some(2), Some(0), None, None]);
    }
}
