//! `swtcontrol`, and `fuse`, `recloser` and `relay`, which count only by their state.

use crate::dss::build::Builder;
use crate::dss::limits;
use crate::dss::report::Outcome;
use crate::dss::script::Script;
use crate::dss::store::{Object, Store};
use crate::dss::value::Value;
use crate::flow::controls::switch::SwitchOrder;

fn is_open(v: &mut Value<'_>) -> Outcome<bool> {
    v.choice(&[("open", true), ("closed", false), ("trip", true)])
}

#[derive(Clone, Default)]
pub(super) struct SwitchControl {
    element: Option<usize>,
    terminal: usize,
    locked: bool,
    delay: Option<f64>,
    /// Each is true for open.
    present: bool,
    wanted: bool,
    normal: Option<bool>,
}

impl SwitchControl {
    fn throw(&mut self, v: &mut Value<'_>) {
        self.present = self.wanted;
        match self.element {
            Some(index) => v.script.store.entries[index].switch(self.terminal, None, self.present),
            None => v.warn(&format!("`{}` before `switchedobj` has no effect", v.property)),
        }
    }
}

impl Object for SwitchControl {
    fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        let property = v.property;
        match property {
            "switchedobj" => self.element = Some(v.element()?),
            "switchedterm" => self.terminal = v.index(limits::PARTS)?,
            "delay" => self.delay = Some(v.number()?),
            "lock" => self.locked = v.flag()?,
            "action" | "normal" | "state" if self.locked => {
                v.warn(&format!("it is locked, so `{}` has no effect", v.property))
            }
            "action" | "normal" | "state" => {
                self.wanted = is_open(v)?;
                self.normal = self.normal.filter(|_| v.property != "normal").or(Some(self.wanted));
                if v.property == "state" {
                    self.throw(v);
                }
            }
            "reset" if v.flag()? => {
                (self.locked, self.wanted) = (false, self.normal.unwrap_or(false));
                self.throw(v);
            }
            "reset" => {}
            _ => return Err(v.unhandled()),
        }
        Ok(())
    }

    fn build(&mut self, b: &mut Builder<'_>) -> Outcome {
        let element = self.element.ok_or("it needs a `switchedobj`")?;
        if self.wanted == self.present || !b.script.store.entries[element].enabled {
            return Ok(());
        }
        if self.locked || !b.circuit.controls_act {
            b.warn(
                "it is locked or controls are off, so its `action` is not carried out; `state` acts at once",
            );
            return Ok(());
        }
        match b.branch_of(element) {
            Some((_, branch)) if self.terminal >= branch.connection.terminals => {
                Err(format!("{} has no such terminal", branch.name).into())
            }
            Some((branch, _)) => {
                let order = SwitchOrder {
                    name: b.entry().full_name().into(),
                    branch,
                    terminal: self.terminal,
                    open: self.wanted,
                    delay: self.delay.or(Some(120.0)),
                };
                b.add_control(order);
                Ok(())
            }
            None => b.unsupported("an `action` on a load or a generator"),
        }
    }

    fn solved(&mut self) {
        self.present = self.wanted;
    }

    fn reset(&mut self, store: &mut Store) {
        if let Some(index) = self.element.filter(|_| !self.locked) {
            self.wanted = self.normal.unwrap_or(false);
            self.present = self.wanted;
            store.entries[index].switch(self.terminal, None, self.present);
        }
    }
}

#[derive(Clone, Default)]
pub(super) struct Protection {
    element: Option<usize>,
    terminal: usize,
    /// Whether it is open: as a whole, or for a fuse's `state` phase by phase.
    state: Vec<bool>,
    by_phase: bool,
}

impl Object for Protection {
    fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        match v.property {
            "monitoredobj" | "switchedobj" => self.element = Some(v.element()?),
            "monitoredterm" | "switchedterm" => self.terminal = v.index(limits::PARTS)?,
            "action" | "state" => {
                self.state = v.each(limits::CONDUCTORS, is_open)?;
                self.by_phase = v.property == "state" && super::CLASSES[v.own().class].name == "fuse";
            }
            _ => return Err(v.unhandled()),
        }
        Ok(())
    }

    fn finish(&mut self, script: &mut Script, index: usize) -> Outcome {
        let Some(element) = self.element.filter(|_| script.store.entries[index].enabled) else {
            return Ok(());
        };
        let entry = &mut script.store.entries[element];
        if self.state.is_empty() {
            entry.switch(self.terminal, None, false);
        }
        for (phase, &open) in self.state.iter().enumerate() {
            entry.switch(self.terminal, self.by_phase.then_some(phase), open);
        }
        Ok(())
    }
}
