//! Objects with no effect on a power flow, and those that are refused.

use crate::grid::circuit;
use crate::import::dss::build::Builder;
use crate::import::dss::limits;
use crate::import::dss::report::Outcome;
use crate::import::dss::store::{Object, class_named};
use crate::import::dss::value::Value;

/// A curve that only other kinds of study use. It also checks the element that a meter watches.
#[derive(Clone)]
pub(super) struct Passive;

impl Object for Passive {
    fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        if v.property != "element" {
            return Err(v.unhandled());
        }
        let known = v
            .text
            .split_once('.')
            .and_then(|(class, name)| v.script.store.find(class_named(class).ok()?, name));
        if known.is_none() {
            v.warn(&format!("it watches `{}`, which is not defined", v.text));
        }
        Ok(())
    }
}

#[derive(Clone, Default)]
pub(super) struct Monitor {
    element: String,
    terminal: usize,
}

impl Object for Monitor {
    fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        if v.property == "terminal" {
            self.terminal = (v.number()? as usize).saturating_sub(1).min(limits::PARTS);
            return Ok(());
        }
        self.element = v.text.to_lowercase();
        Passive.set(v)
    }

    fn build(&mut self, b: &mut Builder<'_>) -> Outcome {
        let name = b.entry().name.to_string();
        b.circuit.monitors.push(circuit::Monitor {
            name,
            element: self.element.clone(),
            terminal: self.terminal,
        });
        Ok(())
    }
}

#[derive(Clone)]
pub(super) struct Refused;

impl Object for Refused {
    fn set(&mut self, _: &mut Value<'_>) -> Outcome {
        Ok(())
    }

    fn build(&mut self, b: &mut Builder<'_>) -> Outcome {
        b.unsupported("")
    }
}
