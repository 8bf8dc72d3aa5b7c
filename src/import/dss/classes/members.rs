//! The PV systems and batteries that a control commands.

use super::CLASSES;
use super::pvsystem::PvSystem;
use super::storage::Storage;
use crate::grid::circuit::Inverter;
use crate::import::dss::build::Builder;
use crate::import::dss::limits;
use crate::import::dss::report::Outcome;
use crate::import::dss::script::Script;
use crate::import::dss::store::Store;
use crate::import::dss::value::Value;

/// Those that the script lists, or else all that there are when the control is defined.
#[derive(Clone)]
pub(super) struct Members {
    /// What they may be.
    classes: &'static [&'static str],
    pub entries: Vec<usize>,
    is_listed: bool,
}

pub(super) fn inverter_of(store: &mut Store, index: usize) -> Option<&mut Inverter> {
    match store.get::<PvSystem>(index).is_ok() {
        true => Some(&mut store.get_mut::<PvSystem>(index)?.properties.inverter),
        false => Some(&mut store.get_mut::<Storage>(index)?.properties.inverter),
    }
}

impl Members {
    pub fn of(classes: &'static [&'static str]) -> Self {
        Self { classes, entries: Vec::new(), is_listed: false }
    }

    /// Reads a list of `class.name`, or of bare names of the first class.
    pub fn list(&mut self, v: &mut Value<'_>) -> Outcome {
        let member = |item: &mut Value<'_>| {
            let with_class = item.text.split_once('.').filter(|_| item.property == "derlist");
            match with_class.unwrap_or((self.classes[0], item.text)) {
                (class, name) if self.classes.iter().any(|own| own.eq_ignore_ascii_case(class)) => {
                    item.part(name, false, |name| name.object(class))
                }
                _ => Err(item.invalid(&format!("a list of {}", self.classes.join(" or ")))),
            }
        };
        (self.entries, self.is_listed) = (v.each(limits::MEMBERS, member)?, true);
        v.script.charge(self.heap_size())
    }

    pub fn heap_size(&self) -> usize {
        size_of_val(&self.entries[..])
    }

    fn all(&self, store: &Store) -> impl Iterator<Item = usize> {
        let is_one = |&index: &usize| {
            store.entries[index].enabled && self.classes.contains(&CLASSES[store.entries[index].class].name)
        };
        (0..store.entries.len()).filter(is_one)
    }

    /// Takes all that are `free`, unless it has some already.
    pub fn gather(&mut self, script: &mut Script, is_free: impl Fn(&Store, usize) -> bool) -> Outcome {
        if self.entries.is_empty() {
            self.entries = self.all(&script.store).filter(|&index| is_free(&script.store, index)).collect();
            script.charge(8 * script.store.entries.len())?;
        }
        script.charge(self.heap_size())
    }

    /// Each one that is in the circuit, by its place in the list, with the resource that it became.
    pub fn resources(&self, b: &mut Builder<'_>) -> Outcome<Vec<(usize, usize)>> {
        b.script.charge(8 * b.script.store.entries.len() + limits::WORK_PER_OBJECT * self.entries.len())?;
        let last = self.entries.last().copied().unwrap_or_default();
        let late = self.all(&b.script.store).find(|&index| !self.is_listed && index > last.max(b.index));
        if let Some(name) = late.map(|index| b.script.store.entries[index].full_name()) {
            b.warn(&format!("it does not command {name}, which is defined after it"));
        }
        Ok(self
            .entries
            .iter()
            .enumerate()
            .filter_map(|(k, &index)| Some((k, b.resource_of(index)?)))
            .collect())
    }
}
