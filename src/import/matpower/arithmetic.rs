//! The arithmetic that case files use to convert their units: on numbers, named values and columns of their tables.

use std::cell::Cell;
use std::collections::BTreeMap;

use nom::branch::alt;
use nom::bytes::complete::{tag, take_while1};
use nom::character::complete::{char, one_of, space0};
use nom::combinator::{fail, not, opt, recognize, success};
use nom::multi::{many0_count, many1};
use nom::number::complete::recognize_float;
use nom::sequence::{delimited, preceded, terminated};
use nom::{IResult, Parser};

use super::syntax::{Fields, gap};

/// Brackets within brackets, and the entries that a whole case may work out. They bound the stack and the time.
const MOST_DEPTH: usize = 24;
const MOST_ENTRIES: usize = 200_000_000;

type Function = fn(f64) -> f64;

const FUNCTIONS: [(&str, Function); 10] = [
    ("sqrt", f64::sqrt),
    ("abs", f64::abs),
    ("exp", f64::exp),
    ("log", f64::ln),
    ("sin", f64::sin),
    ("cos", f64::cos),
    ("tan", f64::tan),
    ("asin", f64::asin),
    ("acos", f64::acos),
    ("atan", f64::atan),
];

/// A number, or entries of a table row by row.
#[derive(Clone)]
pub(super) struct Value {
    pub entries: Vec<f64>,
    pub columns: usize,
}

impl Value {
    fn of(number: f64) -> Self {
        Self { entries: vec![number], columns: 1 }
    }

    pub fn number(&self) -> Option<f64> {
        if let [number] = self.entries[..] { Some(number) } else { None }
    }
}

/// Some columns of one row of a table, or of all its rows. All count from zero.
pub(super) struct Selection {
    pub row: Option<usize>,
    pub columns: Vec<usize>,
}

/// What the statements so far have defined.
#[derive(Default)]
pub(super) struct Scope<'a> {
    /// The name of the case's struct.
    pub case: &'a str,
    pub fields: Fields<'a>,
    pub names: BTreeMap<&'a str, f64>,
    pub entries: Cell<usize>,
}

/// Where an expression stands. Directly in a matrix, a blank ends it.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub depth: usize,
    pub is_cell: bool,
}

impl Place {
    pub const STATEMENT: Self = Self { depth: 0, is_cell: false };

    fn inner(self) -> Self {
        Self { depth: self.depth + 1, is_cell: false }
    }

    fn blanks(self, input: &str) -> IResult<&str, ()> {
        if self.is_cell { success(()).parse(input) } else { gap.map(drop).parse(input) }
    }
}

pub(super) fn name(input: &str) -> IResult<&str, &str> {
    take_while1(|c: char| c.is_ascii_alphanumeric() || c == '_').parse(input)
}

impl<'a> Scope<'a> {
    /// Counts work; false once it passes the limit.
    pub fn afford(&self, entries: usize) -> bool {
        self.entries.set(self.entries.get().saturating_add(entries));
        self.entries.get() <= MOST_ENTRIES
    }

    fn map(&self, value: Value, function: impl Fn(f64) -> f64) -> Option<Value> {
        self.afford(value.entries.len())
            .then(|| Value { entries: value.entries.into_iter().map(function).collect(), ..value })
    }

    /// Entry by entry. None where MATLAB would mean an operation on matrices, or refuse.
    fn combine(&self, left: Value, operator: &str, right: Value) -> Option<Value> {
        let (operation, is_entrywise): (fn(f64, f64) -> f64, bool) = match operator {
            "+" => (|a, b| a + b, true),
            "-" => (|a, b| a - b, true),
            "*" | ".*" => (|a, b| a * b, left.number().or(right.number()).is_some()),
            "/" | "./" => (|a, b| a / b, right.number().is_some()),
            _ => (f64::powf, left.number().and(right.number()).is_some()),
        };

        match (left.number(), right.number()) {
            _ if !(is_entrywise || operator.starts_with('.')) => None,
            (_, Some(right)) => self.map(left, |own| operation(own, right)),
            (Some(left), _) => self.map(right, |own| operation(left, own)),
            _ if (left.columns, left.entries.len()) != (right.columns, right.entries.len()) => None,
            _ => {
                let entries = left.entries.iter().zip(right.entries).map(|(&a, b)| operation(a, b)).collect();
                self.afford(left.entries.len()).then_some(Value { entries, ..left })
            }
        }
    }

    /// `first { operator next }`, from left to right.
    fn chain(
        &self,
        input: &'a str,
        place: Place,
        operators: &[&'static str],
        [first, next]: [&dyn Fn(&'a str) -> IResult<&'a str, Value>; 2],
    ) -> IResult<&'a str, Value> {
        let (mut input, mut value) = first(input)?;
        loop {
            let (after_blanks, ()) = place.blanks(input)?;
            let Some(operator) = operators.iter().find(|operator| after_blanks.starts_with(**operator))
            else {
                return Ok((input, value));
            };
            let (rest, right) = next(place.blanks(&after_blanks[operator.len()..])?.0)?;
            let Some(result) = self.combine(value, operator, right) else { return fail().parse(input) };
            (input, value) = (rest, result);
        }
    }

    /// `expression = term { ( "+" | "-" ) term }`, `term = factor { ( "*" | "/" ) factor }`,
    /// `factor = [ sign ] atom { "^" [ sign ] atom }`
    pub fn expression(&self, input: &'a str, place: Place) -> IResult<&'a str, Value> {
        if place.depth > MOST_DEPTH {
            return fail().parse(input);
        }
        let atom = |input| self.atom(input, place);
        let exponent = |input| self.signed(input, place, &atom);
        let power = |input| self.chain(input, place, &["^", ".^"], [&atom, &exponent]);
        let factor = |input| self.signed(input, place, &power);
        let term = |input| self.chain(input, place, &["*", "/", ".*", "./"], [&factor; 2]);
        self.chain(input, place, &["+", "-"], [&term; 2])
    }

    fn signed(
        &self,
        input: &'a str,
        place: Place,
        unsigned: &dyn Fn(&'a str) -> IResult<&'a str, Value>,
    ) -> IResult<&'a str, Value> {
        let sign = opt(terminated(one_of("+-"), |input| place.blanks(input)));
        let apply = |(sign, value)| if sign == Some('-') { self.map(value, |own| -own) } else { Some(value) };
        (sign, unsigned).map_opt(apply).parse(input)
    }

    fn in_brackets(&self, input: &'a str, place: Place) -> IResult<&'a str, Value> {
        delimited((char('('), gap), |input| self.expression(input, place.inner()), (gap, char(')')))
            .parse(input)
    }

    /// `atom = number | "(" expression ")" | function "(" expression ")" | field [ selection ] | name`
    fn atom(&self, input: &'a str, place: Place) -> IResult<&'a str, Value> {
        let number = preceded(not(one_of("+-")), recognize_float).map_res(str::parse).map(Value::of);
        let call = (name, |input| self.in_brackets(input, place)).map_opt(|(name, argument)| {
            self.map(argument, FUNCTIONS.iter().find(|function| function.0 == name)?.1)
        });
        let entries = (|input| self.field(input), opt(|input| self.selection(input, place)))
            .map_opt(|(field, selection)| self.read(field, selection));
        let named = name
            .map_opt(|name| self.names.get(name).copied().or((name == "pi").then_some(std::f64::consts::PI)));
        alt((number, |input| self.in_brackets(input, place), call, entries, named.map(Value::of)))
            .parse(input)
    }

    /// `field = case "." name { "." name }`
    pub fn field(&self, input: &'a str) -> IResult<&'a str, &'a str> {
        let dotted = recognize((name, many0_count((char('.'), name))));
        preceded((tag(self.case), char('.')), dotted).parse(input)
    }

    fn index(&self, input: &'a str, place: Place) -> IResult<&'a str, usize> {
        let whole = |value: Value| (value.number().filter(|own| own.fract() == 0.0)? as usize).checked_sub(1);
        (|input| self.expression(input, place)).map_opt(whole).parse(input)
    }

    /// `selection = "(" ( ":" | index ) "," ( index | "[" index { [ "," ] index } "]" ) ")"`
    pub fn selection(&self, input: &'a str, place: Place) -> IResult<&'a str, Selection> {
        let index = |input| self.index(input, place.inner());
        let listed = |input| self.index(input, Place { is_cell: true, ..place.inner() });
        let row = alt((char(':').map(|_| None), index.map(Some)));
        let list =
            delimited((char('['), space0), many1(terminated(listed, (gap, opt(char(',')), gap))), char(']'));
        let columns = alt((list, index.map(|column| vec![column])));

        let both = (terminated(row, (gap, char(','), gap)), columns)
            .map(|(row, columns)| Selection { row, columns });
        delimited((char('('), gap), both, (gap, char(')'))).parse(input)
    }

    /// Without a selection, the field must be one number.
    fn read(&self, field: &str, selection: Option<Selection>) -> Option<Value> {
        let table = self.fields.get(field)?;
        let Some(Selection { row, columns }) = selection else {
            let [(_, row)] = &table[..] else { return None };
            return (row.len() == 1).then(|| Value::of(row[0]));
        };

        let rows = row.map_or(Some(&table[..]), |row| table.get(row..=row))?;
        let entries = rows.iter().flat_map(|(_, row)| columns.iter().map(|&column| row.get(column).copied()));
        self.afford(rows.len().saturating_mul(8 * columns.len())).then_some(())?;
        Some(Value { entries: entries.collect::<Option<_>>()?, columns: columns.len() })
    }

    /// Assigns a number, or as many entries as are selected. None if those do not fit.
    pub fn write(&mut self, field: &str, Selection { row, columns }: Selection, value: &Value) -> Option<()> {
        self.afford(self.fields.get(field)?.len().saturating_mul(columns.len())).then_some(())?;
        let table = self.fields.get_mut(field)?;
        let rows = if let Some(row) = row { table.get_mut(row..=row)? } else { &mut table[..] };
        let fits = (value.columns, value.entries.len()) == (columns.len(), rows.len() * columns.len());

        let mut entries = value.entries.iter().cycle();
        for (_, row) in rows.iter_mut() {
            columns.iter().try_for_each(|&column| {
                row.get_mut(column).zip(entries.next()).map(|(old, new)| *old = *new)
            })?;
        }
        (fits || value.number().is_some()).then_some(())
    }
}
