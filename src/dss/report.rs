//! The files that were read, and the errors and warnings about places in them.

use std::panic::Location as CallSite;
use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::limits;
use crate::error::{Diagnostic, Location, Severity};

/// Bytes of one inclusion of a file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Span {
    pub file: u32,
    pub start: u32,
    pub end: u32,
}

pub(super) struct Source {
    pub path: String,
    pub text: Rc<str>,
    /// The redirect that led here.
    pub parent: Option<Span>,
}

/// A mistake, before it has a place.
#[derive(Debug)]
pub(super) struct Problem {
    pub message: String,
    pub help: Option<String>,
}

pub(super) type Outcome<T = ()> = Result<T, Problem>;

impl<T: Into<String>> From<T> for Problem {
    fn from(message: T) -> Self {
        Self { message: message.into(), help: None }
    }
}

impl Problem {
    pub fn helped(message: String, help: impl Into<Option<String>>) -> Self {
        Self { message, help: help.into() }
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

    fn locate(&self, span: Span) -> Location {
        let source = &self.sources[span.file as usize];
        Location::within(&source.path, &source.text, span.start as usize..span.end as usize)
    }

    fn push(&mut self, mut diagnostic: Diagnostic, span: Span) {
        let parent = |span: &Span| self.sources[span.file as usize].parent;
        let chain = std::iter::successors(parent(&span), parent).map(|span| self.locate(span));
        diagnostic.trace = chain.take(8).map(|at| format!("{}:{}", at.file, at.line)).collect();
        // A value may be a whole file long.
        diagnostic.message.truncate(diagnostic.message.floor_char_boundary(600));
        self.diagnostics.push(diagnostic.at(self.locate(span)));
    }

    pub fn error(&mut self, span: Span, problem: Problem) {
        self.errors += 1;
        let same = |known: &&mut Diagnostic| known.severity == Severity::Error && known.message == problem.message;
        if let Some(known) = self.diagnostics.iter_mut().find(same) {
            known.repeats += 1;
        } else if !self.is_full() {
            self.push(Diagnostic::error(problem.message).help(problem.help), span);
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
                let Problem { message, help } = problem().into();
                self.push(Diagnostic::warning(message).help(help), span);
            }
        }
    }
}
