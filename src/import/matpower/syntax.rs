//! The part of MATLAB that case files are written in: assignments to the fields of one struct, and the
//! few statements with which distribution cases convert their units.

use std::collections::BTreeMap;

use nom::branch::alt;
use nom::bytes::complete::{tag, tag_no_case, take_till, take_while1};
use nom::character::complete::{char, one_of, space0};
use nom::combinator::{cut, eof, opt, peek, recognize, value};
use nom::multi::{many0, many0_count, many1, many1_count};
use nom::number::complete::recognize_float;
use nom::sequence::{delimited, preceded, terminated};
use nom::{IResult, Parser};

use super::arithmetic::{self, Place, Scope};

/// The names that MATPOWER's index functions give, in their order, each run of them with its first value.
const INDICES: [(&str, &[(&str, u8)]); 3] = [
    (
        "idx_bus",
        &[
            ("PQ PV REF NONE", 1),
            (
                "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN",
                1,
            ),
        ],
    ),
    (
        "idx_brch",
        &[
            ("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS", 1),
            ("PF QF PT QT MU_SF MU_ST", 14),
            ("ANGMIN ANGMAX", 12),
            ("MU_ANGMIN MU_ANGMAX", 20),
        ],
    ),
    (
        "idx_gen",
        &[
            ("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN", 1),
            ("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22),
            ("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
        ],
    ),
];

/// A row of a matrix, with the text from its start on.
pub(super) type Row<'a> = (&'a str, Vec<f64>);

/// Each field's rows. A scalar is one row of one; strings and cell arrays have none.
pub(super) type Fields<'a> = BTreeMap<&'a str, Vec<Row<'a>>>;

/// `comment = "%" { any but a line end }`
fn comment(input: &str) -> IResult<&str, &str> {
    preceded(one_of("%#"), take_till(|c| c == '\n')).parse(input)
}

/// `gap = { blank | comment | "..." to the next line }`, which does not end a row.
pub(super) fn gap(input: &str) -> IResult<&str, usize> {
    let continuation = recognize((tag("..."), take_till(|c| c == '\n'), char('\n')));
    many0_count(alt((take_while1(|c| c == ' ' || c == '\t'), comment, continuation))).parse(input)
}

/// `breaks = ( ";" | line end ) { ";" | line end }`
fn breaks(input: &str) -> IResult<&str, usize> {
    many1_count(terminated(one_of(";\n"), gap)).parse(input)
}

/// `entry = float | [ sign ] "Inf" | "NaN" | expression without blanks`. What follows must end it.
fn entry<'a>(scope: &Scope<'a>, input: &'a str) -> IResult<&'a str, f64> {
    let special = recognize((opt(one_of("+-")), alt((tag_no_case("inf"), tag_no_case("nan")))));
    let ends = || peek(alt((recognize(one_of(" \t\n,;]%#")), eof)));
    let literal = terminated(alt((special, recognize_float)), ends()).map_res(str::parse);
    let worked_out =
        (|input| scope.expression(input, Place { depth: 0, is_cell: true })).map_opt(|value| value.number());
    alt((literal, terminated(worked_out, ends()))).parse(input)
}

/// `matrix = "[" { row breaks } "]"`, `row = entry { [ "," ] entry }`
fn matrix<'a>(scope: &Scope<'a>, input: &'a str) -> IResult<&'a str, Vec<Row<'a>>> {
    let row = |input| {
        many1(terminated(|input| entry(scope, input), (gap, opt(char(',')), gap)))
            .map(|row| (input, row))
            .parse(input)
    };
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

fn equals(input: &str) -> IResult<&str, ()> {
    (space0, char('='), gap).map(drop).parse(input)
}

/// What ends a statement.
fn end(input: &str) -> IResult<&str, &str> {
    preceded(gap, alt((recognize(breaks), eof))).parse(input)
}

/// `assignment = field "=" ( matrix | string | cell | entry | expression )`
fn assignment<'a>(scope: &Scope<'a>, input: &'a str) -> IResult<&'a str, (&'a str, Vec<Row<'a>>)> {
    let worked_out = (|input| scope.expression(input, Place::STATEMENT)).map_opt(|value| value.number());
    let number = alt((terminated(|input| entry(scope, input), peek(end)), worked_out))
        .map(|number| vec![(input, vec![number])]);
    let right = alt((|input| matrix(scope, input), value(Vec::new(), alt((string, cell))), number));
    (terminated(|input| scope.field(input), equals), right).parse(input)
}

fn constants(runs: &'static [(&'static str, u8)]) -> impl Iterator<Item = (&'static str, f64)> {
    runs.iter().flat_map(|&(names, first)| names.split(' ').zip((first..).map(f64::from)))
}

/// `definition = "[" name { [ "," ] name } "]" "=" index function | "define_constants" | name "=" expression`
fn definition<'a>(scope: &Scope<'a>, input: &'a str) -> IResult<&'a str, Vec<(&'a str, f64)>> {
    let list = delimited(
        (char('['), gap),
        many1(terminated(arithmetic::name, (gap, opt(char(',')), gap))),
        char(']'),
    );
    let indices =
        (terminated(list, equals), arithmetic::name).map_opt(|(names, function): (Vec<&str>, _)| {
            let values = constants(INDICES.iter().find(|own| own.0 == function)?.1).map(|(_, value)| value);
            Some(Vec::from_iter(names.iter().copied().zip(values)))
                .filter(|defined| defined.len() == names.len())
        });
    let all = tag("define_constants").map(|_| INDICES.iter().flat_map(|own| constants(own.1)).collect());
    let named = (terminated(arithmetic::name, equals), |input| scope.expression(input, Place::STATEMENT))
        .map_opt(|(name, value)| Some(vec![(name, value.number()?)]).filter(|_| name != scope.case));
    alt((indices, all, named)).parse(input)
}

/// Carries out `statement = assignment | definition | field selection "=" expression`, and gives what follows it.
/// On failure, gives the text from the mistake on.
fn statement<'a>(scope: &mut Scope<'a>, input: &'a str) -> Result<&'a str, &'a str> {
    let assigned = terminated(|input| assignment(scope, input), end).parse(input);
    match assigned {
        Ok((rest, (field, rows))) => {
            scope.fields.insert(field, rows);
            return Ok(rest);
        }
        Err(nom::Err::Failure(error)) => return Err(error.input),
        Err(_) => {}
    }

    let defined = terminated(|input| definition(scope, input), end).parse(input);
    if let Ok((rest, names)) = defined {
        scope.names.extend(names);
        return Ok(rest);
    }

    let target = (|input| scope.field(input), |input| scope.selection(input, Place::STATEMENT));
    let change =
        (terminated(target, equals), terminated(|input| scope.expression(input, Place::STATEMENT), end))
            .parse(input);
    let (rest, ((field, selection), value)) = change.map_err(|_| input)?;
    scope.write(field, selection, &value).map(|()| rest).ok_or(input)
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

/// The case's name and fields, or the text from the first thing that is not understood.
pub(super) fn case(text: &str) -> Result<(&str, Fields<'_>), &str> {
    let skip = |input| (gap, opt(breaks)).parse(input).map_or(input, |(rest, _)| rest);
    let mut input = skip(text);
    let (variable, name) = header(input).map_or(("mpc", "case"), |(rest, names)| {
        input = rest;
        names
    });

    let mut scope = Scope { case: variable, ..Scope::default() };
    loop {
        input = skip(input);
        if input.strip_prefix("end").map_or(input, skip).is_empty() {
            return Ok((name, scope.fields));
        }
        input = statement(&mut scope, input)?;
    }
}
