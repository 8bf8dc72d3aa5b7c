//! Runs the commands of a script, and follows its redirects.

use std::borrow::Cow;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use compact_str::CompactString;
use rustc_hash::FxHashMap;

use super::options::Settings;
use super::report::{Outcome, Problem, Report, Span};
use super::solves::Deferred;
use super::store::{Store, lower};
use super::syntax::{Line, Lines, Parameter, Parameters, Quote, abbreviated};
use super::value::Value;
use super::{Wanted, classes, limits, rpn};
use crate::base::error::{Diagnostic, Error, Remedy, Result, Source, did_you_mean};
use crate::base::files::{Files, decode, identity};
use crate::grid::circuit::Series;

/// In OpenDSS's order, which abbreviations depend on. Those that `run_line` does not name only report.
static COMMANDS: LazyLock<Vec<&str>> = LazyLock::new(|| {
    "new edit more m ~ select save show solve enable disable plot reset compile set dump open close redirect help \
     quit ? next panel sample clear about calcvoltagebases setkvbase buildy get init export fileedit voltages \
     currents powers seqvoltages seqcurrents seqpowers losses phaselosses cktlosses allocateloads formedit totals \
     capacity classes userclasses zsc zsc10 zscrefresh ysc puvoltages varvalues varnames buscoords makebuslist \
     makeposseq reduce interpolate alignfile top rotate vdiff summary distribute di_plot comparecases yearlycurves \
     cd visualize closedi doscmd estimate reconductor _initsnap _solvenocontrol _samplecontrols _docontrolactions \
     _showcontrolqueue _solvedirect _solvepflow addbusmarker uuids setloadandgenkv cvrtloadshapes nodediff rephase \
     setbusxy updatestorage obfuscate latlongcoords batchedit pstcalc variable reprocessbuses clearbusmarkers \
     relcalc var cleanup finishtimestep nodelist connect disconnect remove calcincmatrix calcincmatrix_o \
     refine_buslevels calclaplacian exportoverloads exportvviolations zsc012 allpceatbus allpdeatbus totalpowers \
     giscoords clearall comhelp newactor wait solveall abort clone guids"
        .split_whitespace()
        .collect()
});

/// The command that a word stands for.
fn command_named(word: &str) -> Option<&'static str> {
    abbreviated(word, COMMANDS.iter().copied()).map(|index| COMMANDS[index])
}

/// Whether a text starts with no command and defines nothing. An error for each of its lines would hide that.
fn is_another_kind_of_file(text: &str) -> bool {
    let mut commands = Lines::of(text).filter_map(|line| match line {
        Line::Command(line) => Parameters::of(line).next().map(|first| command_named(first.value)),
        Line::Swallowed(_) => None,
    });
    commands.next() == Some(None)
        && !commands.any(|command| matches!(command, Some("new" | "redirect" | "compile")))
}

pub(super) struct Script {
    pub files: Arc<dyn Files>,
    pub skip_unsupported: bool,
    pub wanted: Wanted,
    /// The default frequency of a second run, and the one that asks for a second run.
    pub forced_frequency: Option<f64>,
    pub late_frequency: Option<f64>,
    pub report: Report,
    pub store: Store,
    pub settings: Settings,
    pub circuit_name: Option<String>,
    /// The object that `~` goes on editing.
    pub active: Option<usize>,
    /// The last object that was made `like` another, and that other.
    pub copy: Option<(usize, usize)>,
    pub deferred: Deferred,
    /// What relative file names start from.
    pub folder: PathBuf,
    /// The files being run, outermost first: each one's identity and its index in the report.
    running: Vec<(String, u32)>,
    texts: FxHashMap<PathBuf, Arc<str>>,
    variables: FxHashMap<CompactString, String>,
    work: usize,
}

impl Script {
    pub fn new(
        files: Arc<dyn Files>,
        skip_unsupported: bool,
        wanted: Wanted,
        forced_frequency: Option<f64>,
    ) -> Self {
        let mut script = Self {
            files,
            skip_unsupported,
            wanted,
            forced_frequency,
            late_frequency: None,
            report: Report::default(),
            store: Store::default(),
            settings: Settings::new(forced_frequency.unwrap_or(60.0)),
            circuit_name: None,
            active: None,
            copy: None,
            deferred: Deferred::default(),
            folder: PathBuf::new(),
            running: Vec::new(),
            texts: FxHashMap::default(),
            variables: FxHashMap::default(),
            work: 0,
        };
        script.clear();
        script
    }

    pub fn clear(&mut self) {
        self.settings = Settings::new(self.settings.default_frequency);
        (self.deferred, self.circuit_name, self.active, self.copy) = Default::default();
        self.store = classes::built_in(&self.settings);
    }

    pub fn run_master(&mut self, path: &Path) -> Result<()> {
        let bytes = self.files.read(path).map_err(|error| Error::io(path, error))?;
        let text: Arc<str> = decode(&bytes).into();
        if is_another_kind_of_file(&text) {
            let message = format!(
                "{} is not an OpenDSS script: no line starts with `new`, `redirect` or `compile`",
                path.display()
            );
            let help =
                "a feeder is a script or a MATPOWER `.m` case; meter readings go to `inspect` or `retrieve`";
            return Err(Diagnostic::error(message).advise(help).into());
        }

        self.run_file(path, text, None);
        Ok(())
    }

    fn run_file(&mut self, path: &Path, text: Arc<str>, parent: Option<Span>) {
        self.running.push((identity(path), self.report.sources.len() as u32));
        self.report.sources.push(Source { path: path.display().to_string(), text: text.clone(), parent });
        self.folder = path.parent().unwrap_or(path).into();
        let mut lines = Lines::of(&text);
        for line in lines.by_ref() {
            match line {
                _ if self.is_stopped() => break,
                Line::Command(line) => match self.charge(line.len() + limits::WORK_PER_LINE) {
                    Ok(()) => self.run_line(line),
                    Err(problem) => self.fail(line, problem),
                },
                Line::Swallowed(text) => {
                    self.report.warn(self.span(text), || "text after `*/` is still part of the comment")
                }
            }
        }
        if let Some(line) = lines.open_block.filter(|_| !self.is_stopped()) {
            self.report.warn(
                self.span(line),
                || "this block comment is never closed, so the rest of the file is skipped",
            );
        }
        self.running.pop();
    }

    pub fn is_stopped(&self) -> bool {
        self.report.is_full()
            || self.late_frequency.is_some()
            || (self.work > limits::WORK && self.report.errors > 0)
    }

    pub fn charge(&mut self, work: usize) -> Outcome {
        self.work = self.work.saturating_add(work);
        if self.work > limits::WORK {
            let help =
                "look for files that include each other many times over; docs/opendss.md lists the limits";
            return Err(Problem::helped("the script passes the limit on total work".into(), help.to_owned()));
        }
        Ok(())
    }

    /// The work that is left before the limit.
    pub fn work_left(&self) -> usize {
        limits::WORK.saturating_sub(self.work)
    }

    /// Charges for matrices of this order that are too large to be stored inline.
    pub fn charge_matrix(&mut self, order: usize) -> Outcome {
        self.charge(if order > 3 { 32 * order * order } else { 0 })
    }

    /// Reads a series now.
    pub fn load<'a>(&mut self, series: &'a Series) -> Outcome<&'a [f64]> {
        let first_time = !series.is_loaded();
        let values = series.values()?;
        self.charge(if first_time { limits::WORK_PER_FILE + 8 * values.len() } else { 0 })?;
        Ok(values)
    }

    /// The span of a slice of the file being run.
    pub fn span(&self, part: &str) -> Span {
        self.report.span(self.running.last().map_or(0, |&(_, file)| file), part)
    }

    pub fn fail(&mut self, part: &str, problem: Problem) {
        self.report.error(self.span(part), problem);
    }

    /// Refuses something that would change the solution, or warns if the user chose to go on without it.
    pub fn unsupported(&mut self, span: Span, what: &str) {
        if self.skip_unsupported {
            self.report.warn_apart(span, format!("{what} is not supported, and is left out"));
        } else {
            let message = format!("{what} is not supported, and would change the solution");
            self.report.error(span, Problem { message, help: None, remedy: Some(Remedy::SkipUnsupported) });
        }
    }

    pub fn resolve(&self, name: &str) -> PathBuf {
        self.folder.join(name.trim().replace('\\', "/"))
    }

    /// Replaces a leading `@variable`.
    #[inline]
    pub fn substitute<'a>(&self, text: &'a str) -> Outcome<Cow<'a, str>> {
        if !text.starts_with('@') || text.len() == 1 {
            return Ok(text.into());
        }
        let (name, rest) = text.split_at(text.find('^').or(text.find('.')).unwrap_or(text.len()));
        let value = self.variables.get(&lower(name)).ok_or_else(|| {
            let known = self.variables.keys().map(CompactString::as_str);
            Problem::helped(format!("the variable `{name}` is not defined"), did_you_mean(name, known))
        })?;
        Ok(format!("{value}{rest}").into())
    }

    /// Hands a parameter to `read` as a value of `property`, and reports any mistake at its place.
    pub fn with_value<T>(
        &mut self,
        entry: usize,
        property: &'static str,
        parameter: Parameter<'_>,
        read: impl FnOnce(&mut Value<'_>) -> Outcome<T>,
    ) -> Option<T> {
        let span = self.span(parameter.value);
        let mut value = Value { script: self, entry, property, text: parameter.value, quoted: false, span };
        let outcome = match parameter.quote {
            Quote::Unclosed if parameter.value.contains('=') => {
                Err(format!("unclosed bracket or quote in `{property}`").into())
            }
            quote => {
                if quote == Quote::Unclosed {
                    value.warn(&format!(
                        "the bracket or quote in `{property}` is not closed, and runs to the end of the line"
                    ));
                }
                value.part(parameter.value, quote != Quote::Bare, read)
            }
        };
        let positional = parameter.name.is_none() && entry != usize::MAX;
        let report = |mut problem: Problem| {
            let hint = || {
                format!(
                    "a value with no name goes to the next property, `{property}`. Is there a decimal comma, or a missing `=`?"
                )
            };
            problem.help = problem.help.or_else(|| positional.then(hint));
            self.report.error(span, problem);
        };
        outcome.map_err(report).ok()
    }

    /// Reads the next argument of a command.
    pub fn argument<T>(
        &mut self,
        name: &'static str,
        parameters: &mut Parameters<'_>,
        read: impl FnOnce(&mut Value<'_>) -> Outcome<T>,
    ) -> Option<T> {
        let Some(parameter) = parameters.next().filter(|parameter| !parameter.value.is_empty()) else {
            self.fail(parameters.rest(), format!("the command needs its `{name}`").into());
            return None;
        };
        self.with_value(usize::MAX, name, parameter, read)
    }

    fn run_line(&mut self, line: &str) {
        if let Some(rest) = line.trim_start().strip_prefix('~') {
            return self.more(line, Parameters::of(rest));
        }

        let mut rest = Parameters::of(line);
        let Some(first) = rest.next() else { return };
        if first.name.is_some() {
            return self.assign(first, rest);
        }

        let word = first.value;
        let Some(command) = command_named(word) else {
            let help = did_you_mean(word, COMMANDS.iter().copied());
            // What follows with `~` belongs to this line, not to the object before it.
            self.active = None;
            return self.fail(word, Problem::helped(format!("unknown command `{word}`"), help));
        };

        match command {
            "new" => self.create(rest),
            "edit" | "select" => self.edit_named(rest, command == "edit"),
            "more" | "m" => self.more(word, rest),
            "batchedit" => self.batch_edit(rest),
            "enable" | "disable" => self.enable(rest, command == "enable"),
            "open" | "close" => self.switch(rest, command == "open"),
            "redirect" | "compile" => drop(
                self.argument("file", &mut rest, |v| v.script.redirect(v.text, v.span, command == "compile")),
            ),
            "cd" => {
                self.folder =
                    self.argument("folder", &mut rest, |v| Ok(v.script.resolve(v.text))).unwrap_or_default()
            }
            "clear" | "clearall" => self.clear(),
            "var" => rest.for_each(|parameter| self.define(parameter)),
            "set" => self.set_options(rest),
            "solve" | "solveall" | "calcvoltagebases" | "allocateloads" if self.circuit_name.is_none() => {
                self.fail(word, "there is no circuit yet; put `new circuit` first".into());
            }
            "solve" | "solveall" => {
                self.set_options(rest);
                self.defer_solve(self.span(word));
            }
            "calcvoltagebases" => self.defer_bases(self.span(word)),
            "setkvbase" => drop(self.set_base(rest)),
            "buscoords" | "latlongcoords" => {
                _ = self.argument("file", &mut rest, |v| read_positions(v, command != "buscoords"))
            }
            "setbusxy" => drop(self.set_position(rest)),
            "buildy" if self.deferred.stale.is_some() => self.before_element_change(),
            "allocateloads" => self.allocate_loads(self.span(word)),
            "finishtimestep" | "cleanup" => self.finish_time_step(self.span(word), command),
            "reset" if rest.next().is_none_or(|what| what.value.starts_with(['c', 'C'])) => {
                self.reset_controls()
            }
            "capacity" | "makeposseq" | "reduce" | "estimate" | "reconductor" | "setloadandgenkv"
            | "rephase" | "obfuscate" | "remove" | "connect" | "disconnect" | "_docontrolactions"
            | "updatestorage" | "next" => {
                self.unsupported(self.span(word), &format!("the command `{command}`"));
            }
            _ => {}
        }
    }

    fn define(&mut self, parameter: Parameter<'_>) {
        const LONGEST: usize = 1000;
        let Some(name) = parameter.name else { return };
        let defined = self.with_value(usize::MAX, "var", parameter, |v| match v.text.len() {
            _ if !name.starts_with('@') => {
                Err(format!("a variable's name starts with `@`, unlike `{name}`").into())
            }
            length if length > LONGEST => {
                Err(format!("a variable is limited to {LONGEST} characters").into())
            }
            length => v.script.charge(length + 100).map(|()| v.text.to_owned()),
        });
        self.variables.extend(defined.map(|value| (lower(name), value)));
    }

    /// Runs another file. After `compile`, relative names keep starting from that file's folder.
    fn redirect(&mut self, name: &str, span: Span, stay_there: bool) -> Outcome {
        let mut path = self.resolve(name);
        if path.extension().is_none() && !self.files.exists(&path) {
            path.set_extension("dss");
        }
        if self.running.iter().any(|(running, _)| *running == identity(&path)) {
            return Err(format!("`{name}` is already being read, so this redirect would never end").into());
        }
        if self.running.len() >= limits::DEPTH {
            return Err(
                format!("`{name}` passes the limit of {} redirects within redirects", limits::DEPTH).into()
            );
        }
        let text = self.text(&path).map_err(|error| format!("cannot read `{name}`: {error}"))?;
        self.charge(limits::WORK_PER_FILE + text.len())?;
        let folder = self.folder.clone();
        self.run_file(&path, text, Some(span));
        if !stay_there {
            self.folder = folder;
        }
        Ok(())
    }

    fn text(&mut self, path: &Path) -> std::io::Result<Arc<str>> {
        if !self.texts.contains_key(path) {
            self.texts.insert(path.into(), decode(&self.files.read(path)?).into());
        }
        Ok(self.texts[path].clone())
    }

    fn set_position(&mut self, mut rest: Parameters<'_>) -> Option<()> {
        let bus = self.argument("bus", &mut rest, |v| v.bus())?;
        let position =
            [self.argument("x", &mut rest, |v| v.number())?, self.argument("y", &mut rest, |v| v.number())?];
        self.deferred.positions.push((bus.name, position));
        Some(())
    }
}

/// Coordinates only draw the map, so trouble with them is no error.
fn read_positions(v: &mut Value<'_>, latitude_first: bool) -> Outcome {
    let Ok(text) = v.script.text(&v.script.resolve(v.text)) else {
        v.warn(&format!("cannot read the bus coordinates in `{}`; the solution does not need them", v.text));
        return Ok(());
    };
    v.script.charge(limits::WORK_PER_FILE + 8 * text.len())?;
    for mut fields in text.lines().map(|line| Parameters::of(line).map(|field| field.value)) {
        match (fields.next(), fields.next().and_then(rpn::number), fields.next().and_then(rpn::number)) {
            (Some(bus), Some(x), Some(y)) => {
                v.script.deferred.positions.push((lower(bus), if latitude_first { [y, x] } else { [x, y] }))
            }
            (Some(_), ..) => {
                v.warn(&format!("`{}` has rows that are not `bus, x, y`; the map leaves them out", v.text))
            }
            _ => {}
        }
    }
    Ok(())
}
