//! The commands that create and change objects.

use super::classes::CLASSES;
use super::condition::{self, Condition};
use super::limits;
use super::report::{Outcome, Problem};
use super::script::Script;
use super::store::{Effect, Object, Role, class_named, lower};
use super::syntax::{Parameter, Parameters};
use super::value::Value;
use crate::base::error::did_you_mean;

/// How the properties begin whose values may be bare digits that are not quantities.
const NAMES: [&str; 3] = ["bus", "linecode", "geometry"];
const COUNTS: [&str; 7] = ["phases", "nphases", "wdg", "winding", "cond", "model", "terminal"];

/// Whether `name=3,5` was split into a named whole number and an unnamed one.
fn is_decimal_comma(whole: Parameter<'_>, fraction: Parameter<'_>) -> bool {
    let digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    let adjacent = whole.value.as_ptr().addr() + whole.value.len() + 1 == fraction.value.as_ptr().addr();
    whole.name.is_some()
        && whole.comma
        && adjacent
        && digits(whole.value.trim_start_matches('-'))
        && digits(fraction.value)
}

/// Whether objects of a class change no solution, so that one which was put off can wait.
fn only_watches(class: &str) -> bool {
    ["monitor", "energymeter"].iter().any(|meter| meter.eq_ignore_ascii_case(class))
}

/// Splits `class.name`.
fn class_and_name<'a>(v: &Value<'a>) -> Outcome<(usize, &'a str)> {
    let split = v.text.split_once('.').filter(|(_, name)| !name.is_empty());
    let (class, name) = split.ok_or_else(|| v.invalid("a class and a name, such as `line.trunk`"))?;
    Ok((class_named(class)?, name))
}

/// The object that a command names. OpenDSS passes over one that does not exist, so that is a warning.
fn existing(v: &mut Value<'_>) -> Outcome<Option<usize>> {
    if v.text.split('.').next().is_some_and(|class| class.eq_ignore_ascii_case("circuit")) {
        v.warn("a circuit cannot be edited, so this is skipped; its source is `vsource.source`");
        return Ok(None);
    }
    let ((class, name), Script { store, report, .. }) = (class_and_name(v)?, &mut *v.script);
    let found = store.find(class, name);
    if found.is_none() {
        report.warn(v.span, || {
            let problem = store.missing(class, name);
            Problem { message: format!("{}, so this command has no effect", problem.message), ..problem }
        });
    }
    Ok(found)
}

impl Script {
    pub fn create(&mut self, mut rest: Parameters<'_>) {
        if !rest
            .clone()
            .next()
            .and_then(|object| object.value.split_once('.'))
            .is_some_and(|(class, _)| only_watches(class))
        {
            self.before_change();
        }
        let (mut properties, mut first) = (true, 0);
        self.active = self.argument("object", &mut rest, |v| {
            v.script.charge(limits::WORK_PER_OBJECT)?;
            if let Some((_, name)) =
                v.text.split_once('.').filter(|(class, _)| class.eq_ignore_ascii_case("circuit"))
            {
                // The source's bus is given already, so a value with no name is its kV.
                first = 1;
                return create_circuit(v, name);
            }
            let (class, name) = class_and_name(v)?;
            if v.script.circuit_name.is_none() && CLASSES[class].role != Role::Data {
                return Err("there is no circuit yet; put `new circuit` first".into());
            }
            match v.script.store.find(class, name) {
                Some(index) if CLASSES[class].role == Role::Data => Ok(index),
                Some(index) if !v.script.settings.allow_duplicates => {
                    properties = false;
                    v.warn(&format!(
                        "{} is defined twice; the first definition stands, and this line is dropped",
                        v.text
                    ));
                    Ok(index)
                }
                _ => Ok(v.script.store.add(class, lower(name), v.span, &v.script.settings)),
            }
        });
        if let Some(index) = self.active.filter(|_| properties) {
            self.edit_from(index, first, rest);
        }
    }

    pub fn edit_named(&mut self, mut rest: Parameters<'_>, change: bool) {
        self.copy = None;
        self.active = self.argument("object", &mut rest, existing).flatten();
        if let Some(index) = self.active.filter(|_| change) {
            self.edit(index, rest);
        }
    }

    pub fn more(&mut self, word: &str, rest: Parameters<'_>) {
        match self.active {
            Some(index) => {
                if let Some(copy) = self.copy.filter(|&(_, original)| original == index).map(|(copy, _)| copy)
                {
                    let [copy, original] = [copy, index].map(|index| self.store.entries[index].full_name());
                    let message =
                        format!("after `like`, this line changes {original} and not {copy}, as in OpenDSS");
                    self.report.warn(self.span(word), || {
                        Problem::helped(
                            message,
                            format!("join the lines, or start this one with `edit {copy}`"),
                        )
                    });
                }
                self.edit(index, rest);
            }
            None if self.report.errors > 0 => {}
            None => {
                self.report.warn(self.span(word), || "no object is being edited, so this line has no effect")
            }
        }
    }

    /// `class.name.property=value`; with fewer parts, the class or object that was last edited.
    pub fn assign(&mut self, first: Parameter<'_>, rest: Parameters<'_>) {
        let path = first.name.unwrap_or_default();
        let (object, property) = path.rsplit_once('.').unwrap_or(("", path));
        let target = Parameter { name: None, value: object, quote: super::syntax::Quote::Bare, comma: false };
        self.active = match self.active {
            _ if object.contains('.') => self.with_value(usize::MAX, "object", target, existing).flatten(),
            Some(index) if object.is_empty() => Some(index),
            Some(index) => {
                let class = CLASSES[self.store.entries[index].class].name;
                self.with_value(usize::MAX, "object", target, |v| v.object(class))
            }
            None => {
                return self
                    .fail(path, format!("no object is being edited that `{path}` could belong to").into());
            }
        };
        if let Some(index) = self.active {
            self.edit(index, std::iter::once(Parameter { name: Some(property), ..first }).chain(rest));
        }
    }

    /// The objects of a class whose names `matches` accepts.
    fn matching(&mut self, class: usize, cost: usize, matches: impl Fn(&str) -> bool) -> Outcome<Vec<usize>> {
        self.charge(self.store.entries.len())?;
        let own: Vec<usize> =
            (0..self.store.entries.len()).filter(|&i| self.store.entries[i].class == class).collect();
        self.charge(own.iter().map(|&i| cost * (self.store.entries[i].name.len() + 8) / 8).sum())?;
        Ok(own.into_iter().filter(|&i| matches(&self.store.entries[i].name)).collect())
    }

    pub fn batch_edit(&mut self, mut rest: Parameters<'_>) {
        let length = rest.rest().len();
        let chosen = self.argument("object", &mut rest, |v| {
            let (class, pattern) = class_and_name(v)?;
            let regex =
                regex_lite::RegexBuilder::new(pattern).case_insensitive(true).size_limit(1 << 16).build();
            let regex = regex.map_err(|error| format!("`{pattern}` is not a regular expression: {error}"))?;
            let chosen = v.script.matching(class, length, |name| regex.is_match(name))?;
            if chosen.is_empty() {
                v.warn(&format!("`{}` matches nothing, so this command has no effect", v.text));
            }
            Ok(chosen)
        });
        let Some(mut chosen) = chosen else { return };

        let (changes, condition) = condition::split(rest.clone());
        if let Some(text) = condition {
            // A condition may ask for a tap or a stored energy that a solution changes.
            self.before_change();
            match self.meeting(&chosen, text) {
                Ok(meeting) => chosen = meeting,
                Err(problem) => return self.fail(text, problem),
            }
        }

        for index in chosen {
            self.active = Some(index);
            self.edit(index, rest.clone().take(changes));
        }
    }

    /// Those of some objects that meet a condition.
    fn meeting(&mut self, objects: &[usize], text: &str) -> Outcome<Vec<usize>> {
        let Some(&first) = objects.first() else { return Ok(Vec::new()) };
        let condition = Condition::read(text, &CLASSES[self.store.entries[first].class])?;

        let mut meeting = Vec::new();
        for &index in objects {
            meeting.extend(condition.holds_for(index, &self.store)?.then_some(index));
        }
        if meeting.is_empty() {
            self.report
                .warn(self.span(text), || "nothing meets this condition, so the command has no effect");
        }
        Ok(meeting)
    }

    pub fn enable(&mut self, mut rest: Parameters<'_>, enabled: bool) {
        self.before_element_change();
        let chosen = self.argument("object", &mut rest, |v| match class_and_name(v)? {
            (class, "*") => v.script.matching(class, 1, |_| true),
            _ => Ok(existing(v)?.into_iter().collect()),
        });
        for index in chosen.unwrap_or_default() {
            self.active = Some(index);
            self.store.entries[index].enabled = enabled;
        }
    }

    /// `open object terminal conductor`; without a conductor, every phase.
    pub fn switch(&mut self, mut rest: Parameters<'_>, open: bool) {
        self.before_element_change();
        let Some(index) = self.argument("object", &mut rest, existing).flatten() else { return };
        let mut number = |name, most| {
            rest.next().and_then(|given| self.with_value(usize::MAX, name, given, |v| v.whole(0..=most)))
        };
        let (terminal, conductor) =
            (number("terminal", limits::PARTS), number("conductor", limits::CONDUCTORS + 1));
        self.active = Some(index);
        self.store.entries[index].switch(
            terminal.unwrap_or(1).max(1) - 1,
            conductor.and_then(|c| c.checked_sub(1)),
            open,
        );
    }

    /// Sets properties of an object in the order written. A value with no name takes the next property.
    pub fn edit<'a>(&mut self, index: usize, parameters: impl Iterator<Item = Parameter<'a>>) {
        self.edit_from(index, 0, parameters);
    }

    /// The same, with `next` as the property that a first value with no name takes.
    fn edit_from<'a>(
        &mut self,
        index: usize,
        mut next: usize,
        mut parameters: impl Iterator<Item = Parameter<'a>>,
    ) {
        match &CLASSES[self.store.entries[index].class] {
            class if class.role == Role::Data => self.before_change(),
            class if only_watches(class.name) => self.deferred.stale = None,
            _ => self.before_element_change(),
        }
        let Some(mut object) = self.store.entries[index].object.take() else { return };
        let (class, errors) = (&CLASSES[self.store.entries[index].class], self.report.errors);
        let mut previous = None;
        while let Some(parameter) = parameters.next() {
            if parameter.value.is_empty() {
                if parameter.name.is_some() || parameters.any(|later| !later.value.is_empty()) {
                    self.report.warn(
                        self.span(parameter.value),
                        || "an empty value ends the command; the rest of the line is dropped",
                    );
                }
                break;
            }

            let found = parameter.name.map_or(Some(next), |name| class.find(name));
            let known = found.filter(|&at| at < class.properties.len());
            if class.role == Role::Unsupported
                && !parameter.name.is_some_and(|name| name.eq_ignore_ascii_case("enabled"))
            {
                continue;
            }
            let Some(at) = known else {
                let problem = match parameter.name {
                    Some(name) => Problem::helped(
                        format!("a {} has no property `{name}`", class.name),
                        did_you_mean(name, class.names()),
                    ),
                    None => {
                        format!("`{}` comes after the last property of a {}", parameter.value, class.name)
                            .into()
                    }
                };
                self.fail(parameter.name.unwrap_or(parameter.value), problem);
                continue;
            };
            next = at + 1;
            let (property, effect) = class.properties[at];
            if let Some((before, whole)) = previous
                .replace((property, parameter))
                .filter(|&(_, whole)| is_decimal_comma(whole, parameter))
                && !NAMES.iter().chain(&COUNTS).any(|start| before.starts_with(start))
                && !NAMES.iter().any(|start| property.starts_with(start))
            {
                let (whole, fraction) = (whole.value, parameter.value);
                let message = format!(
                    "`{before}={whole},{fraction}` has a decimal comma; OpenDSS would read it as `{property}={fraction}`"
                );
                self.fail(
                    fraction,
                    Problem::helped(message, format!("write `{whole}.{fraction}`, or name the second value")),
                );
                continue;
            }
            self.with_value(index, property, parameter, |v| match (effect, property) {
                (Effect::InertNumber, _) if property == CLASSES[v.own().class].rating_property() => {
                    v.number().map(|rating| v.own().rating = (rating > 0.0).then_some(rating))
                }
                (Effect::InertNumber, _) => v.number().map(drop),
                (Effect::Inert, _) => Ok(()),
                (_, "enabled") => v.flag().map(|enabled| v.own().enabled = enabled),
                (_, "like") => copy_like(&mut object, index, v),
                _ => object.set(v),
            });
        }
        // After a mistake in a value, a complaint about the whole would only repeat it.
        if let Some(problem) = object.finish(self, index).err().filter(|_| self.report.errors == errors) {
            self.fail_object(index, problem);
        }
        self.store.entries[index].object = Some(object);
    }

    pub fn fail_object(&mut self, index: usize, problem: Problem) {
        let entry = &self.store.entries[index];
        self.report.error(
            entry.span,
            Problem { message: format!("{}: {}", entry.full_name(), problem.message), ..problem },
        );
    }
}

fn create_circuit(v: &mut Value<'_>, name: &str) -> Outcome<usize> {
    if v.script.circuit_name.is_some() {
        return Err("a second circuit needs `clear` before it".into());
    }
    v.script.circuit_name = Some(name.to_lowercase());
    let index = v.script.store.add(class_named("vsource")?, "source".into(), v.span, &v.script.settings);
    v.script.edit(index, Parameters::of("bus1=sourcebus"));
    Ok(index)
}

fn copy_like(object: &mut Box<dyn Object>, index: usize, v: &mut Value<'_>) -> Outcome {
    let class = CLASSES[v.own().class].name;
    let other = v.object(class)?;
    let Some(original) = &v.script.store.entries[other].object else { return Ok(()) };
    let (mut copy, size) = (original.copy(), original.heap_size());
    v.script.charge(size)?;
    if let Some(lost) = copy.after_like(&**object) {
        v.warn(&format!("`like` does not copy {lost}"));
    }
    (*object, v.own().enabled) = (copy, true);
    v.own().rating = v.script.store.entries[other].rating;
    // Looking the original up makes it the object that `~` goes on with.
    (v.script.active, v.script.copy) = (Some(other), Some((index, other)));
    Ok(())
}
