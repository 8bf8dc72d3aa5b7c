//! One written value, read as the type that its property needs.

use std::borrow::Cow;

use super::report::{Outcome, Problem, Span};
use super::script::Script;
use super::store::{BusSpec, Entry, class_named, lower};
use super::syntax::{Parameters, Quote};
use super::{limits, rpn};
use crate::base::error::did_you_mean;
use crate::base::linalg::{C, Square};

pub(super) struct Value<'a> {
    pub script: &'a mut Script,
    /// The object being edited; meaningless for an option of `set`.
    pub entry: usize,
    /// The property's full name.
    pub property: &'static str,
    pub text: &'a str,
    pub quoted: bool,
    pub span: Span,
}

/// Metres in each unit of length; `None` for no unit.
const UNITS: [(&str, Option<f64>); 11] = [
    ("none", None),
    ("m", Some(1.0)),
    ("mi", Some(1609.344)),
    ("kft", Some(304.8)),
    ("km", Some(1000.0)),
    ("ft", Some(0.3048)),
    ("in", Some(0.0254)),
    ("cm", Some(0.01)),
    ("mm", Some(0.001)),
    ("meter", Some(1.0)),
    ("miles", Some(1609.344)),
];

impl<'a> Value<'a> {
    pub fn own(&mut self) -> &mut Entry {
        &mut self.script.store.entries[self.entry]
    }

    /// Warns about this value. The message follows the object's name.
    #[track_caller]
    pub fn warn(&mut self, message: &str) {
        let Script { report, store, .. } = &mut *self.script;
        report.warn(self.span, || match store.entries.get(self.entry) {
            Some(entry) => format!("{}: {message}", entry.full_name()),
            None => message.into(),
        });
    }

    pub fn invalid(&self, expected: &str) -> Problem {
        format!("`{}` must be {expected}, not `{}`", self.property, self.text).into()
    }

    /// For a property in a class's table that its setter does not know; a test rules that out.
    pub fn unhandled(&self) -> Problem {
        format!("`{}` is not handled", self.property).into()
    }

    /// Reads a part of this value, such as an item of an array.
    pub fn part<T>(
        &mut self,
        text: &str,
        quoted: bool,
        read: impl FnOnce(&mut Value<'_>) -> Outcome<T>,
    ) -> Outcome<T> {
        let text = self.script.substitute(text)?;
        let quoted = quoted || matches!(text, Cow::Owned(_));
        read(&mut Value {
            script: self.script,
            entry: self.entry,
            property: self.property,
            text: &text,
            quoted,
            span: self.span,
        })
    }

    pub fn number(&mut self) -> Outcome<f64> {
        if let Some(number) = rpn::number(self.text) {
            return Ok(number);
        }
        if !self.quoted {
            return Err(self.invalid("a number"));
        }
        let words = Parameters::of(self.text)
            .map(|word| self.script.substitute(word.value))
            .collect::<Outcome<Vec<_>>>()?;
        rpn::evaluate(words.into_iter()).map_err(|cause| format!("in `{}`: {cause}", self.property).into())
    }

    pub fn number_that(&mut self, expected: &str, holds: impl Fn(f64) -> bool) -> Outcome<f64> {
        Some(self.number()?).filter(|&x| holds(x)).ok_or_else(|| self.invalid(expected))
    }

    pub fn positive(&mut self) -> Outcome<f64> {
        self.number_that("above zero", |x| x > 0.0)
    }

    pub fn not_negative(&mut self) -> Outcome<f64> {
        self.number_that("zero or more", |x| x >= 0.0)
    }

    pub fn percent(&mut self) -> Outcome<f64> {
        Ok(self.number()? / 100.0)
    }

    /// A time in seconds, which may end in `s`, `m` or `h`.
    pub fn seconds(&mut self) -> Outcome<f64> {
        let with_unit = [('s', 1.0), ('m', 60.0), ('h', 3600.0)].into_iter().find_map(|(unit, seconds)| {
            Some(rpn::number(self.text.strip_suffix([unit, unit.to_ascii_uppercase()])?)? * seconds)
        });
        let seconds =
            with_unit.or_else(|| self.number().ok()).filter(|seconds| (0.0..f64::MAX).contains(seconds));
        seconds.ok_or_else(|| self.invalid("a time such as `30`, `15m` or `1h`"))
    }

    pub fn power_factor(&mut self) -> Outcome<f64> {
        self.number_that("from -1 to 1, and not zero", |x| x != 0.0 && x.abs() <= 1.0)
    }

    pub fn whole(&mut self, range: std::ops::RangeInclusive<usize>) -> Outcome<usize> {
        let x = self.number()?;
        if x.fract() == 0.0 && x >= 0.0 && range.contains(&(x as usize)) {
            return Ok(x as usize);
        }
        Err(self.invalid(&format!("a whole number from {} to {}", range.start(), range.end())))
    }

    pub fn conductors(&mut self) -> Outcome<usize> {
        let count = self.whole(1..=limits::CONDUCTORS)?;
        self.script.charge_matrix(count)?;
        Ok(count)
    }

    /// A position counted from 1, as an index.
    pub fn index(&mut self, count: usize) -> Outcome<usize> {
        Ok(self.whole(1..=count)? - 1)
    }

    pub fn flag(&mut self) -> Outcome<bool> {
        match self.text.bytes().next().map(|first| first.to_ascii_lowercase()) {
            Some(b'y' | b't') => Ok(true),
            Some(b'n' | b'f') => Ok(false),
            _ => {
                self.warn(&format!("`{}={}` means no; only yes and true mean yes", self.property, self.text));
                Ok(false)
            }
        }
    }

    /// The choice that the value names, or abbreviates without doubt.
    ///
    /// OpenDSS reads no further than the letters that single a choice out, among those at least as long as the word.
    /// So `charge` is `charging`, with a warning.
    pub fn choice<T: Copy + PartialEq>(&mut self, choices: &[(&str, T)]) -> Outcome<T> {
        let word = lower(self.text);
        let begun_by = |start: &str| {
            let mut begun =
                choices.iter().filter(|(name, _)| name.len() >= word.len() && name.starts_with(start));
            begun.next().filter(|first| begun.all(|other| other.1 == first.1))
        };
        if let Some(&(_, choice)) = choices.iter().find(|(name, _)| *name == word).or_else(|| begun_by(&word))
        {
            return Ok(choice);
        }

        let longest = choices.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
        if let Some(&(name, choice)) = (1..longest).find_map(|length| begun_by(word.get(..length)?)) {
            self.warn(&format!(
                "`{}={}` is read as `{name}`, by its first letters",
                self.property, self.text
            ));
            return Ok(choice);
        }

        let names: Vec<&str> = choices.iter().map(|&(name, _)| name).collect();
        let problem = self.invalid(&format!("one of {}", names.join(", ")));
        Err(Problem { help: did_you_mean(self.text, names), ..problem })
    }

    /// Refuses this value, or warns if the user chose to go on without it.
    pub fn unsupported(&mut self) {
        let what = format!(
            "`{}={}` on {}",
            self.property,
            self.text,
            self.script.store.entries[self.entry].full_name()
        );
        self.script.unsupported(self.span, &what);
    }

    /// Whether a connection is delta.
    pub fn delta(&mut self) -> Outcome<bool> {
        self.choice(&[("wye", false), ("delta", true), ("y", false), ("ln", false), ("ll", true)])
    }

    pub fn unit(&mut self) -> Outcome<Option<f64>> {
        self.choice(&UNITS)
    }

    /// Each item of an array, up to the `most` that the property has room for.
    pub fn each<T>(
        &mut self,
        most: usize,
        mut read: impl FnMut(&mut Value<'_>) -> Outcome<T>,
    ) -> Outcome<Vec<T>> {
        let mut items = Parameters::of(self.text).take_while(|item| !item.value.is_empty());
        let read = |item: super::syntax::Parameter<'_>| match item.name {
            Some(name) => Err(format!("`{name}=` cannot stand inside the array `{}`", self.property).into()),
            None => self.part(item.value, item.quote != Quote::Bare, &mut read),
        };
        let values = items.by_ref().take(most).map(read).collect::<Outcome<_>>()?;
        if items.next().is_some() {
            self.warn(&format!(
                "`{}` has room for {most} values here, and the rest are dropped",
                self.property
            ));
        }
        Ok(values)
    }

    pub fn complex(&mut self) -> Outcome<C> {
        match self.each(2, |item| item.number())?[..] {
            [re, im] => Ok(C::new(re, im)),
            _ => Err(self.invalid("a pair such as [0.1 0.4]")),
        }
    }

    /// A symmetric matrix from its lower triangle or its full rows, with `|` between the rows.
    /// OpenDSS takes what is left out for zero.
    pub fn matrix(&mut self, order: usize) -> Outcome<Square> {
        self.script.charge_matrix(order)?;
        if order > 1 && !self.text.contains('|') && Parameters::of(self.text).nth(order).is_some() {
            return Err(Problem::helped(
                format!("`{}` has one row, which is too long for {order} conductors", self.property),
                "put `|` between the rows".to_owned(),
            ));
        }

        let (mut matrix, mut rows, mut first_short) = (Square::zeros(order), self.text.split('|'), None);
        for i in 0..order {
            let row = self
                .part(rows.next().unwrap_or_default(), true, |row| row.each(order, |item| item.number()))?;
            if row.len() <= i {
                first_short.get_or_insert((i + 1, row.len()));
            }
            row.iter()
                .enumerate()
                .for_each(|(k, &x)| (matrix[(i, k)], matrix[(k, i)]) = (x.into(), x.into()));
        }

        if let Some((row, given)) = first_short {
            self.warn(&format!(
                "`{}` is too small for {order} conductors: row {row} has {given} of {row} values, and the rest are zero",
                self.property
            ));
        }
        if rows.any(|row| !row.trim().is_empty()) {
            self.warn(&format!(
                "`{}` has more rows than the {order} conductors, and the rest are dropped",
                self.property
            ));
        }
        Ok(matrix)
    }

    /// A bus and its node numbers. OpenDSS stops at the first word after a dot.
    pub fn bus(&mut self) -> Outcome<BusSpec> {
        let mut parts = self.text.split(['.']).map(str::trim);
        let mut bus = BusSpec { name: lower(parts.next().unwrap_or_default()), ..BusSpec::default() };
        let invalid = |v: &Self| v.invalid("a bus name with node numbers, such as `far.1.2`");
        if bus.name.is_empty() {
            return Err(invalid(self));
        }

        for part in parts.take_while(|part| !part.is_empty()).take(limits::BUS_NODES) {
            match part.parse() {
                Ok(node) => bus.nodes.push(node),
                Err(_) if rpn::number(part).is_some() => return Err(invalid(self)),
                Err(_) => {
                    self.warn(&format!(
                        "`{part}` in `{}` is no node number, so it is dropped with all after it: the bus is `{}`",
                        self.text, bus.name
                    ));
                    break;
                }
            }
        }
        Ok(bus)
    }

    /// Connects a terminal of the object to this bus.
    pub fn connect(&mut self, terminal: usize) -> Outcome {
        let bus = self.bus()?;
        self.own().connect(terminal, bus);
        Ok(())
    }

    /// The object of this name in a class.
    pub fn object(&mut self, class: &str) -> Outcome<usize> {
        let (class, store) = (class_named(class)?, &self.script.store);
        store.find(class, self.text).ok_or_else(|| store.missing(class, self.text))
    }

    /// As [`Value::object`], where `none` clears the reference.
    pub fn optional(&mut self, class: &str) -> Outcome<Option<usize>> {
        if self.text.eq_ignore_ascii_case("none") { Ok(None) } else { self.object(class).map(Some) }
    }

    /// The object named `class.name`.
    pub fn element(&mut self) -> Outcome<usize> {
        let (class, name) = self
            .text
            .split_once('.')
            .ok_or_else(|| self.invalid("a class and a name, such as `line.trunk`"))?;
        self.part(name, false, |name| name.object(class))
    }
}
