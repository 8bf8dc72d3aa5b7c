//! `swtcontrol`, and the states of a switch's poles, which protection has too.

use crate::grid::flow::controls::switch::SwitchOrder;
use crate::import::dss::build::Builder;
use crate::import::dss::limits;
use crate::import::dss::report::Outcome;
use crate::import::dss::store::{Entry, Object, Store};
use crate::import::dss::value::Value;

/// Each word of a state such as `open` or `[open closed closed]`; true for open.
pub(super) fn states(v: &mut Value<'_>) -> Outcome<Vec<bool>> {
    let states =
        v.each(limits::CONDUCTORS, |item| item.choice(&[("open", true), ("closed", false), ("trip", true)]))?;
    if states.is_empty() { Err(v.invalid("open or closed")) } else { Ok(states) }
}

/// Which poles of a switch are open.
#[derive(Clone, Default)]
pub(super) struct Poles {
    /// The first poles, one by one.
    first: Vec<bool>,
    others: bool,
}

impl Poles {
    pub fn all(open: bool) -> Self {
        Self { first: Vec::new(), others: open }
    }

    /// As they stand at a terminal of an element.
    pub fn of(entry: &Entry, terminal: usize) -> Self {
        let mut poles = Self::default();
        for &(_, conductor, open) in entry.switched.iter().filter(|&&(own, ..)| own == terminal) {
            match conductor {
                Some(pole) => poles.set_one(pole, open),
                None => poles = Self::all(open),
            }
        }
        poles
    }

    fn set_one(&mut self, pole: usize, open: bool) {
        self.first.resize(self.first.len().max(pole + 1), self.others);
        self.first[pole] = open;
    }

    /// Sets as many as there are states, and leaves the others.
    pub fn set_first(&mut self, states: &[bool]) {
        states.iter().enumerate().for_each(|(pole, &open)| self.set_one(pole, open));
    }

    /// One state is that of all poles.
    pub fn set(&mut self, states: &[bool]) {
        match *states {
            [open] => *self = Self::all(open),
            _ => self.set_first(states),
        }
    }

    pub fn is_open(&self, pole: usize) -> bool {
        self.first.get(pole).copied().unwrap_or(self.others)
    }

    /// Opens and closes the conductors of a terminal to match.
    pub fn impose(&self, entry: &mut Entry, terminal: usize) {
        entry.switch(terminal, None, self.others);
        for (pole, &open) in self.first.iter().enumerate().filter(|&(_, &open)| open != self.others) {
            entry.switch(terminal, Some(pole), open);
        }
    }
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
    normal: Option<Poles>,
}

impl SwitchControl {
    /// Moves the switch at once, which leaves no action waiting.
    fn throw(&mut self, poles: &Poles, store: &mut Store) {
        (self.present, self.wanted) = (poles.is_open(0), poles.is_open(0));
        if let Some(index) = self.element {
            poles.impose(&mut store.entries[index], self.terminal);
        }
    }

    /// `action`, `normal` or `state`. A list, with a state for each phase, is OpenDSS 10's, where nothing waits.
    fn order(&mut self, v: &mut Value<'_>) -> Outcome {
        let states = states(v)?;
        let mut poles = self
            .element
            .map(|index| Poles::of(&v.script.store.entries[index], self.terminal))
            .unwrap_or_default();
        poles.set(&states);
        if v.property == "normal" || self.normal.is_none() {
            self.normal = Some(poles.clone());
        }

        match (v.property, &states[..]) {
            ("action" | "normal", &[open]) => self.wanted = open,
            ("normal", _) => {}
            _ if self.element.is_none() => {
                self.throw(&poles, &mut v.script.store);
                v.warn(&format!("`{}` before `switchedobj` has no effect", v.property));
            }
            _ => self.throw(&poles, &mut v.script.store),
        }
        Ok(())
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
            "action" | "normal" | "state" => self.order(v)?,
            "reset" if v.flag()? => {
                self.locked = false;
                self.reset(&mut v.script.store);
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
        if !self.locked {
            self.throw(&self.normal.clone().unwrap_or_default(), store);
        }
    }
}
