//! `expcontrol`.

use super::members::Members;
use crate::grid::flow::controls::adaptive::{AdaptiveControl, Member};
use crate::import::dss::build::Builder;
use crate::import::dss::report::Outcome;
use crate::import::dss::script::Script;
use crate::import::dss::store::Object;
use crate::import::dss::value::Value;

#[derive(Clone)]
pub(super) struct ExpControl {
    members: Members,
    /// As written, and as it was when the control took its PV systems, which is what they start from.
    reference: f64,
    first_reference: f64,
    control: AdaptiveControl,
}

impl Default for ExpControl {
    fn default() -> Self {
        let control = AdaptiveControl {
            name: "".into(),
            members: Vec::new(),
            seeks_reference: false,
            reference_range: [0.95, 1.05],
            slope: 50.0,
            bias: 0.0,
            var_limits: [0.44; 2],
            tau: 1200.0,
            response: 0.0,
            damping: 0.7,
            prefers_vars: false,
        };
        Self { members: Members::of(&["pvsystem"]), reference: 1.0, first_reference: f64::NAN, control }
    }
}

impl Object for ExpControl {
    fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        let control = &mut self.control;
        match v.property {
            "pvsystemlist" | "derlist" => {
                self.members.list(v)?;
                self.first_reference = f64::NAN;
            }
            "vreg" => {
                self.reference = v.not_negative()?;
                if self.reference > 0.0 && (self.reference - self.first_reference).abs() > 0.0 {
                    v.warn("`vreg` counts only in the command that gives the control its PV systems");
                }
            }
            "slope" => control.slope = v.positive()?,
            "vregtau" => control.tau = v.not_negative()?,
            "qbias" => control.bias = v.number()?,
            "vregmin" => control.reference_range[0] = v.positive()?,
            "vregmax" => control.reference_range[1] = v.positive()?,
            "qmaxlag" => control.var_limits[0] = v.not_negative()?,
            "qmaxlead" => control.var_limits[1] = v.not_negative()?,
            "deltaq_factor" => control.damping = v.number()?,
            "preferq" => control.prefers_vars = v.flag()?,
            "tresponse" => control.response = v.not_negative()?,
            _ => return Err(v.unhandled()),
        }
        Ok(())
    }

    fn finish(&mut self, script: &mut Script, _: usize) -> Outcome {
        self.members.gather(script, |_, _| true)?;
        if self.first_reference.is_nan() && !self.members.entries.is_empty() {
            self.first_reference = self.reference;
        }
        Ok(())
    }

    fn after_like(&mut self, before: &dyn std::any::Any) -> Option<&'static str> {
        let own: &Self = before.downcast_ref()?;
        (self.members, self.first_reference) = (own.members.clone(), own.first_reference);
        (std::mem::replace(&mut self.control.response, own.control.response) != own.control.response)
            .then_some("`tresponse`")
    }

    fn heap_size(&self) -> usize {
        self.members.heap_size()
    }

    fn build(&mut self, b: &mut Builder<'_>) -> Outcome {
        self.finish(b.script, b.index)?;
        let resources = self.members.resources(b)?;
        let member = |(k, resource): (usize, usize)| {
            Member::new(
                b.script.store.entries[self.members.entries[k]].full_name(),
                resource,
                self.first_reference,
            )
        };

        let (name, members) = (b.entry().name.clone(), resources.into_iter().map(member).collect());
        b.add_control(AdaptiveControl {
            name,
            members,
            seeks_reference: self.reference == 0.0,
            ..self.control.clone()
        });
        Ok(())
    }
}
