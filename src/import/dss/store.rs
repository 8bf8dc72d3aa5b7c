//! The objects that a script has defined, and the tables of their classes.

use std::any::Any;

use compact_str::CompactString;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::build::Builder;
use super::classes::CLASSES;
use super::condition::Shown;
use super::options::Settings;
use super::report::{Outcome, Problem, Span};
use super::script::Script;
use super::syntax::abbreviated;
use super::value::Value;
use crate::base::error::did_you_mean;
use crate::grid::circuit::Resource;

/// The state of an object of one class.
pub(super) trait Object: Any + Like {
    /// Sets `value.property`, with its side effects on the others.
    fn set(&mut self, value: &mut Value<'_>) -> Outcome;

    /// Runs at the end of each command that edits the object, which is `script.store.entries[index]`.
    fn finish(&mut self, _script: &mut Script, _index: usize) -> Outcome {
        Ok(())
    }

    /// After `like=` has copied another object over `before`: restores what OpenDSS does not copy.
    /// Gives the names of any properties that are lost that way.
    fn after_like(&mut self, _before: &dyn Any) -> Option<&'static str> {
        None
    }

    /// For a control: runs after a solution in the middle of the script that has left it nothing to do.
    fn solved(&mut self) {}

    /// For protection: takes note of how a solution has found the switch that it works.
    fn sampled(&mut self, _store: &mut Store) {}

    /// The present value of a property, if the condition of a `batchedit` can ask for it.
    fn shown(&self, _property: &str, _store: &Store) -> Option<Shown> {
        None
    }

    /// For a PV system or a battery: takes over the state in which such a solution has left it.
    fn adopt(&mut self, _resource: &Resource) {}

    /// For a control: runs when the script resets the controls, as a change of mode does.
    fn reset(&mut self, _store: &mut Store) {}

    /// The bytes that a copy allocates, where that can be many.
    fn heap_size(&self) -> usize {
        0
    }

    /// Runs in place of [`Object::build`] while the object is disabled.
    fn pass_over(&mut self, _builder: &mut Builder<'_>) {}

    /// Adds the object to the circuit.
    fn build(&mut self, _builder: &mut Builder<'_>) -> Outcome {
        Ok(())
    }
}

pub(super) trait Like {
    fn copy(&self) -> Box<dyn Object>;
}

impl<T: Object + Clone> Like for T {
    fn copy(&self) -> Box<dyn Object> {
        Box::new(self.clone())
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Role {
    /// Codes, curves and shapes, which others refer to.
    Data,
    Element,
    /// Controls, meters and protection, which refer to elements.
    Control,
    /// Takes any property, and is refused if it is still enabled at the end.
    Unsupported,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Effect {
    Matters,
    /// No effect on a power flow, but it must be a number. Marked `#` in a table.
    InertNumber,
    /// No effect on a power flow. Marked `?` in a table.
    Inert,
}

pub(super) struct Class {
    pub name: &'static str,
    pub role: Role,
    /// In OpenDSS's order, which positional values and abbreviations depend on.
    pub properties: Vec<(&'static str, Effect)>,
    /// The names that OpenDSS 10 has given to some of them, each with its place in `properties`.
    renamed: Vec<(&'static str, usize)>,
    pub create: fn(&Settings) -> Box<dyn Object>,
}

impl Class {
    pub fn new(
        name: &'static str,
        role: Role,
        create: fn(&Settings) -> Box<dyn Object>,
        tables: &[&'static str],
    ) -> Self {
        Self { name, role, properties: marked(tables), renamed: Vec::new(), create }
    }

    /// Adds the properties of a later OpenDSS. They come last, so that no abbreviation changes its meaning.
    /// `new=old` is a new name for an old property.
    pub fn extend(&mut self, table: &'static str) {
        for (word, effect) in marked(&[table]) {
            match word.split_once('=') {
                Some((new, old)) => {
                    let place = self.properties.iter().position(|&(name, _)| name == old);
                    self.renamed.extend(place.map(|place| (new, place)));
                }
                None => self.properties.push((word, effect)),
            }
        }
    }

    /// The place of the property that a word names or abbreviates.
    pub fn find(&self, word: &str) -> Option<usize> {
        if self.renamed.is_empty() {
            return abbreviated(word, self.names());
        }
        let found = abbreviated(word, self.names().chain(self.renamed.iter().map(|&(name, _)| name)))?;
        Some(found.checked_sub(self.properties.len()).map_or(found, |later| self.renamed[later].1))
    }

    /// The property that says how much it may carry for good.
    pub fn rating_property(&self) -> &'static str {
        if matches!(self.name, "transformer" | "autotrans" | "xfmrcode") { "normhkva" } else { "normamps" }
    }

    pub fn names(&self) -> impl Iterator<Item = &'static str> + Clone {
        self.properties.iter().map(|&(name, _)| name)
    }
}

/// Splits tables such as `"bus1 normamps# linetype?"` into names and effects.
pub(super) fn marked(tables: &[&'static str]) -> Vec<(&'static str, Effect)> {
    let entry = |word: &'static str| match (word.strip_suffix('#'), word.strip_suffix('?')) {
        (Some(name), _) => (name, Effect::InertNumber),
        (_, Some(name)) => (name, Effect::Inert),
        _ => (word, Effect::Matters),
    };
    tables.iter().flat_map(|table| table.split_whitespace()).map(entry).collect()
}

/// A bus with the node numbers written after it.
#[derive(Clone, Debug, Default)]
pub(super) struct BusSpec {
    pub name: CompactString,
    pub nodes: SmallVec<[u32; 4]>,
}

pub(super) struct Entry {
    pub class: usize,
    pub name: CompactString,
    /// Where it was defined.
    pub span: Span,
    pub enabled: bool,
    pub buses: SmallVec<[Option<BusSpec>; 2]>,
    /// `(terminal, conductor, open)` in the order given; no conductor means every phase.
    pub switched: Vec<(usize, Option<usize>, bool)>,
    /// Its `normamps`, or a transformer's `normhkva`, if the script gives one.
    pub rating: Option<f64>,
    /// Absent while the object is being edited or built.
    pub object: Option<Box<dyn Object>>,
}

impl Entry {
    pub fn full_name(&self) -> CompactString {
        let mut name = CompactString::const_new(CLASSES[self.class].name);
        name.push('.');
        name.push_str(&self.name);
        name
    }

    pub fn connect(&mut self, terminal: usize, bus: BusSpec) {
        if self.buses.len() <= terminal {
            self.buses.resize(terminal + 1, None);
        }
        self.buses[terminal] = Some(bus);
    }

    /// Opens or closes a conductor, or with none every phase of the terminal.
    pub fn switch(&mut self, terminal: usize, conductor: Option<usize>, open: bool) {
        self.switched.retain(|&(t, c, _)| (t, c) != (terminal, conductor));
        self.switched.push((terminal, conductor, open));
    }
}

#[derive(Default)]
pub(super) struct Store {
    /// In order of creation.
    pub entries: Vec<Entry>,
    /// For each class.
    by_name: Vec<FxHashMap<CompactString, usize>>,
}

pub(super) fn lower(text: &str) -> CompactString {
    if !text.is_ascii() {
        return CompactString::from_str_to_lowercase(text);
    }
    let mut lower = CompactString::new(text);
    lower.make_ascii_lowercase();
    lower
}

pub(super) fn class_named(name: &str) -> Outcome<usize> {
    CLASSES.iter().position(|class| class.name.eq_ignore_ascii_case(name)).ok_or_else(|| {
        Problem::helped(
            format!("unknown class `{name}`"),
            did_you_mean(name, CLASSES.iter().map(|class| class.name)),
        )
    })
}

impl Store {
    pub fn add(&mut self, class: usize, name: CompactString, span: Span, settings: &Settings) -> usize {
        self.by_name.resize_with(CLASSES.len(), FxHashMap::default);
        self.by_name[class].entry(name.clone()).or_insert(self.entries.len());
        let object = Some((CLASSES[class].create)(settings));
        self.entries.push(Entry {
            class,
            name,
            span,
            enabled: true,
            buses: SmallVec::new(),
            switched: Vec::new(),
            rating: None,
            object,
        });
        self.entries.len() - 1
    }

    /// Adds an object that every circuit starts with.
    pub fn add_built_in(&mut self, class: &str, name: &str, object: impl Object, settings: &Settings) {
        if let Ok(class) = class_named(class) {
            let index = self.add(class, name.into(), Span::default(), settings);
            self.entries[index].object = Some(Box::new(object));
        }
    }

    /// Whether any enabled object is of one of these classes.
    pub fn has_any(&self, classes: &[&str]) -> bool {
        self.entries.iter().any(|entry| entry.enabled && classes.contains(&CLASSES[entry.class].name))
    }

    pub fn find(&self, class: usize, name: &str) -> Option<usize> {
        self.by_name.get(class)?.get(&lower(name)).copied()
    }

    pub fn missing(&self, class: usize, name: &str) -> Problem {
        let known = self.entries.iter().filter(|entry| entry.class == class).map(|entry| entry.name.as_str());
        let help = did_you_mean(name, known).unwrap_or_else(|| "it must be defined before it is used".into());
        Problem::helped(format!("{} `{name}` is not defined", CLASSES[class].name), help)
    }

    pub fn get<T: Object>(&self, index: usize) -> Outcome<&T> {
        let object =
            self.entries[index].object.as_deref().and_then(|object| (object as &dyn Any).downcast_ref());
        object.ok_or_else(|| format!("{} cannot be used here", self.entries[index].full_name()).into())
    }

    pub fn get_mut<T: Object>(&mut self, index: usize) -> Option<&mut T> {
        self.entries[index].object.as_deref_mut().and_then(|object| (object as &mut dyn Any).downcast_mut())
    }
}
