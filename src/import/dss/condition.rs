//! The condition of a `batchedit`, such as `where kw > 500 and phases = 1`, which OpenDSS 10 has added.

use std::cmp::Ordering;
use std::sync::LazyLock;

use regex_lite::Regex;

use super::report::{Outcome, Problem};
use super::rpn;
use super::store::{Class, Store};
use super::syntax::{Parameters, Quote};
use crate::base::error::did_you_mean;

/// One comparison, and the word that joins it to the next or the end of the line.
static COMPARISON: LazyLock<Option<Regex>> = LazyLock::new(|| {
    Regex::new(r"(?i)^([\w%-]+)\s*(<=|>=|!=|=|<|>)\s*([^\s<>=!]+)(?:\s+(and|or)\s+|\s*$|\s*!.*|\s+//.*)").ok()
});

/// A property's present value.
pub(super) enum Shown {
    Number(f64),
    Count(usize),
    Text(String),
}

impl Shown {
    pub fn connection(is_delta: bool) -> Self {
        Self::Text(if is_delta { "delta" } else { "wye" }.into())
    }
}

struct Comparison<'a> {
    property: &'static str,
    operator: &'a str,
    value: &'a str,
}

/// It holds if all comparisons of any one of its alternatives do.
pub(super) struct Condition<'a> {
    alternatives: Vec<Vec<Comparison<'a>>>,
}

/// How many parameters come before `where`, and the text after it.
pub(super) fn split(mut parameters: Parameters<'_>) -> (usize, Option<&str>) {
    let found = parameters.position(|parameter| {
        parameter.name.is_none()
            && parameter.quote == Quote::Bare
            && parameter.value.eq_ignore_ascii_case("where")
    });
    (found.unwrap_or(usize::MAX), found.map(|_| parameters.rest()))
}

impl<'a> Condition<'a> {
    pub fn read(mut text: &'a str, class: &Class) -> Outcome<Self> {
        let (mut alternatives, mut together) = (Vec::new(), Vec::new());
        loop {
            let Some(found) = COMPARISON.as_ref().and_then(|pattern| pattern.captures(text)) else {
                return Err(Problem::helped(
                    format!("`{}` is not a condition that can be read", text.trim()),
                    "join comparisons such as `kw >= 500` or `conn = delta` with `and` or `or`".to_owned(),
                ));
            };
            let [whole, name, operator, value, joint] =
                [0, 1, 2, 3, 4].map(|group| found.get(group).map_or("", |part| part.as_str()));
            let place = class.find(name).ok_or_else(|| {
                let message = format!("a {} has no property `{name}`", class.name);
                Problem::helped(message, did_you_mean(name, class.names()))
            })?;
            together.push(Comparison { property: class.properties[place].0, operator, value });
            text = &text[whole.len()..];

            match joint.to_ascii_lowercase().as_str() {
                "and" if alternatives.is_empty() => {}
                "and" => return Err("`and` after `or` can be read in two ways; write two commands".into()),
                "or" => alternatives.push(std::mem::take(&mut together)),
                _ => {
                    alternatives.push(together);
                    return Ok(Self { alternatives });
                }
            }
        }
    }

    pub fn holds_for(&self, index: usize, store: &Store) -> Outcome<bool> {
        let mut any = false;
        for alternative in &self.alternatives {
            let mut all = true;
            for comparison in alternative {
                all &= comparison.holds_for(&shown(store, index, comparison.property)?)?;
            }
            any |= all;
        }
        Ok(any)
    }
}

fn shown(store: &Store, index: usize, property: &str) -> Outcome<Shown> {
    let entry = &store.entries[index];
    let bus = |terminal: usize| {
        let spec = entry.buses.get(terminal).cloned().flatten().unwrap_or_default();
        Shown::Text(spec.nodes.iter().fold(spec.name.into(), |text, node| format!("{text}.{node}")))
    };
    let found = match property {
        "bus1" => Some(bus(0)),
        "bus2" => Some(bus(1)),
        "enabled" => Some(Shown::Text(entry.enabled.to_string())),
        _ => entry.object.as_ref().and_then(|object| object.shown(property, store)),
    };
    found.ok_or_else(|| {
        let message = format!("a condition on the `{property}` of {} is not supported", entry.full_name());
        Problem::helped(message, "choose the objects by their names".to_owned())
    })
}

impl Comparison<'_> {
    fn holds_for(&self, shown: &Shown) -> Outcome<bool> {
        let Self { property, operator, value } = *self;
        let asks_equality = matches!(operator, "=" | "!=");
        let number =
            || rpn::number(value).ok_or_else(|| format!("`{property}` is a number, and `{value}` is not"));

        let order = match shown {
            Shown::Number(_) if asks_equality => {
                return Err(Problem::helped(
                    format!(
                        "OpenDSS compares `{property}{operator}{value}` as text, which an equal number may fail"
                    ),
                    "give a range with `>` and `<`".to_owned(),
                ));
            }
            Shown::Number(own) => own.partial_cmp(&number()?).unwrap_or(Ordering::Equal),
            Shown::Count(own) => (*own as f64).total_cmp(&number()?),
            Shown::Text(own) if asks_equality => own.cmp(&value.to_lowercase()),
            Shown::Text(_) => return Err(format!("`{property}` is text, so it takes `=` or `!=`").into()),
        };
        Ok(match operator {
            "<" => order.is_lt(),
            "<=" => order.is_le(),
            ">" => order.is_gt(),
            ">=" => order.is_ge(),
            "=" => order.is_eq(),
            _ => order.is_ne(),
        })
    }
}
