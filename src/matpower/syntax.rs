//! The part of MATLAB that case files are written in: assignments of literal values to the fields of one struct.

use std::collections::BTreeMap;

use nom::branch::alt;
use nom::bytes::complete::{tag, tag_no_case, take_till, take_while1};
use nom::character::complete::{char, one_of, space0};
use nom::combinator::{cut, eof, opt, peek, recognize, value};
use nom::multi::{many0, many0_count, many1, many1_count};
use nom::number::complete::recognize_float;
use nom::sequence::{delimited, preceded, terminated};
use nom::{IResult, Parser};

/// A row of a matrix, with the text from its start on.
pub(super) type Row<'a> = (&'a str, Vec<f64>);

/// Each field's rows. A scalar is one row of one; strings and cell arrays have none.
pub(super) type Fields<'a> = BTreeMap<&'a str, Vec<Row<'a>>>;

/// `comment = "%" { any but a line end }`
fn comment(input: &str) -> IResult<&str, &str> {
    preceded(one_of("%#"), take_till(|c| c == '\n')).parse(input)
}

/// `gap = { blank | comment | "..." to the next line }`, which does not end a row.
fn gap(input: &str) -> IResult<&str, usize> {
    let continuation = recognize((tag("..."), take_till(|c| c == '\n'), char('\n')));
    many0_count(alt((take_while1(|c| c == ' ' || c == '\t'), comment, continuation))).parse(input)
}

/// `breaks = ( ";" | line end ) { ";" | line end }`
fn breaks(input: &str) -> IResult<&str, usize> {
    many1_count(terminated(one_of(";\n"), gap)).parse(input)
}

/// `number = float | [ sign ] "Inf" | "NaN"`. What follows must end it, so `1-2` and `1/3` are not misread.
fn number(input: &str) -> IResult<&str, f64> {
    let special = recognize((opt(one_of("+-")), alt((tag_no_case("inf"), tag_no_case("nan")))));
    let ends = peek(alt((recognize(one_of(" \t\n,;]%#")), eof)));
    terminated(alt((special, recognize_float)), ends).map_res(str::parse).parse(input)
}

/// `row = number { [ "," ] number }`
fn row(input: &str) -> IResult<&str, Row<'_>> {
    many1(terminated(number, (gap, opt(char(',')), gap))).map(|numbers| (input, numbers)).parse(input)
}

/// `matrix = "[" { row breaks } "]"`
fn matrix(input: &str) -> IResult<&str, Vec<Row<'_>>> {
    delimited((char('['), gap, opt(breaks)), many0(terminated(row, opt(breaks))), cut(char(']'))).parse(input)
}

/// `string = "'" text "'"`, where two marks in a row stand for one; or the same with `"`.
fn string(input: &str) -> IResult<&str, usize> {
    let quoted = |mark: char| delimited(char(mark), take_till(move |c| c == mark || c == '\n'), char(mark));
    many1_count(alt((quoted('\''), quoted('"')))).parse(input)
}

/// `cell = "{" { string | comment | other } "}"`
fn cell(input: &str) -> IResult<&str, usize> {
    let other = take_while1(|c| !"'\"%{}".contains(c));
    delimited(char('{'), many0_count(alt((recognize(string), comment, other))), cut(char('}'))).parse(input)
}

fn name(input: &str) -> IResult<&str, &str> {
    take_while1(|c: char| c.is_ascii_alphanumeric() || c == '_' || c == '.').parse(input)
}

/// `assignment = name "=" ( matrix | number | string | cell )`
fn assignment(input: &str) -> IResult<&str, (&str, Vec<Row<'_>>)> {
    let scalar = |input| number.map(|x| vec![(input, vec![x])]).parse(input);
    let literal = alt((matrix, scalar, value(Vec::new(), alt((string, cell)))));
    (terminated(name, (space0, char('='), gap)), terminated(literal, gap)).parse(input)
}

/// `header = "function" name "=" name [ "()" ]`
fn header(input: &str) -> IResult<&str, (&str, &str)> {
    (preceded((tag("function"), space0), name), delimited((space0, char('='), space0), name, opt(tag("()"))))
        .parse(input)
}

/// Blanks out `%{ ... %}` blocks, byte for byte, so that places stay where they are.
pub(super) fn without_block_comments(text: &str) -> String {
    let mut depth = 0usize;
    let blanked = text.split('\n').map(|line| {
        depth += usize::from(line.trim() == "%{");
        let kept = if depth > 0 { " ".repeat(line.len()) } else { line.into() };
        depth = depth.saturating_sub(usize::from(line.trim() == "%}"));
        kept
    });
    blanked.collect::<Vec<_>>().join("\n")
}

/// The case's name and fields, or the text from the first thing that is not such an assignment.
pub(super) fn case(text: &str) -> Result<(&str, Fields<'_>), &str> {
    let skip = |input| (gap, opt(breaks)).parse(input).map_or(input, |(rest, _)| rest);
    let mut input = skip(text);
    let (variable, name) = header(input).map_or(("mpc", "case"), |(rest, names)| {
        input = rest;
        names
    });
    let mut fields = Fields::new();
    loop {
        input = skip(input);
        if input.strip_prefix("end").map_or(input, skip).is_empty() {
            return Ok((name, fields));
        }
        let (rest, (target, rows)) = assignment(input).map_err(|error| match error {
            nom::Err::Failure(error) => error.input,
            _ => input,
        })?;
        let field = target.strip_prefix(variable).and_then(|field| field.strip_prefix('.'));
        let ended = alt((recognize(breaks), eof)).parse(rest).is_ok();
        fields.insert(field.filter(|_| ended).ok_or(input)?, rows);
        input = rest;
    }
}
