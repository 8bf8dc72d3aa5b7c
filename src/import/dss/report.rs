//! The files that were read, and the errors and warnings about places in them.

use std::panic::Location as CallSite;

use rustc_hash::{FxHashMap, FxHashSet};

use super::limits;
pub(super) use crate::base::error::Span;
use crate::base::error::{Diagnostic, Remedy, Severity, Source};

/// A mistake, before it has a place.
#[derive(Debug)]
pub(super) struct Problem {
    pub message: String,
    pub help: Option<String>,
    pub remedy: Option<Remedy>,
}

pub(super) type Outcome<T = ()> = Result<T, Problem>;

impl<T: Into<String>> From<T> for Problem {
    fn from(message: T) -> Self {
        Self { message: message.into(), help: None, remedy: None }
    }
}

impl Problem {
    pub fn helped(message: String, help: impl Into<Option<String>>) -> Self {
        Self { message, help: help.into(), remedy: None }
    }
}

#[derive(Default)]
pub(super) struct Report {
    pub sources: Vec<Source>,
    pub diagnostics: Vec<Diagnostic>,
    /// Errors so far, repeats included.
    pub errors: usize,
    /// Warnings from one place in this code are of one kind, and are folded into the first.
    kinds: FxHashMap<&'static CallSite<'static>, usize>,
    seen: FxHashSet<(&'static CallSite<'static>, Span)>,
}

impl Report {
    /// The span of a slice of a file's text; the start of the file for any other text.
    pub fn span(&self, file: u32, part: &str) -> Span {
        let text = &self.sources[file as usize].text;
        let start = part.as_ptr().addr().wrapping_sub(text.as_ptr().addr());
        if start > text.len() {
            return Span { file, start: 0, end: 0 };
        }
        Span { file, start: start as u32, end: (start + part.len()) as u32 }
    }

    fn push(&mut self, mut diagnostic: Diagnostic, span: Span) {
        // A value may be a whole file long.
        diagnostic.message.truncate(diagnostic.message.floor_char_boundary(600));
        self.diagnostics.push(diagnostic.within(&self.sources, span));
    }

    pub fn error(&mut self, span: Span, problem: Problem) {
        self.errors += 1;
        let same =
            |known: &&mut Diagnostic| known.severity == Severity::Error && known.message == problem.message;
        if let Some(known) = self.diagnostics.iter_mut().find(same) {
            known.repeats += 1;
        } else if !self.is_full() {
            self.push(Diagnostic::error(problem.message).help(problem.help).remedy(problem.remedy), span);
        }
    }

    pub fn is_full(&self) -> bool {
        self.errors >= limits::ERRORS
    }

    /// A warning that is not folded into others, since each names something different.
    pub fn warn_apart(&mut self, span: Span, message: String) {
        if self.diagnostics.len() < limits::ERRORS {
            self.push(Diagnostic::warning(message), span);
        } else {
            self.warn(span, || message);
        }
    }

    /// The message is made only for the first of its kind.
    #[track_caller]
    pub fn warn<P: Into<Problem>>(&mut self, span: Span, problem: impl FnOnce() -> P) {
        let kind = CallSite::caller();
        if !self.seen.insert((kind, span)) {
            return;
        }
        match self.kinds.get(&kind) {
            Some(&index) => self.diagnostics[index].repeats += 1,
            None => {
                self.kinds.insert(kind, self.diagnostics.len());
                let Problem { message, help, remedy } = problem().into();
                self.push(Diagnostic::warning(message).help(help).remedy(remedy), span);
            }
        }
    }
}
