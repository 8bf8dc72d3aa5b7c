//! Objects with no effect on a snapshot, and those that are refused.

use crate::dss::build::Builder;
use crate::dss::report::Outcome;
use crate::dss::store::{Object, class_named};
use crate::dss::value::Value;

/// A meter, or a curve that only other kinds of study use.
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
