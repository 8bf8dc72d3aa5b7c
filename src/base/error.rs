//! Errors and warnings, with the place in the user's file where there is one.

use std::fmt;

use annotate_snippets::{AnnotationKind, Group, Level, Renderer, Snippet};
use serde::{Deserialize, Serialize};

pub use super::undetermined::Undetermined;

/// The result of anything in this crate that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why there is no result.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The input has mistakes. Holds every one found, and the warnings found on the way.
    #[error("{}", .0.iter().map(ToString::to_string).collect::<Vec<_>>().join("\n"))]
    Input(Vec<Diagnostic>),
    /// A file could not be read or written.
    #[error("{path}: {source}")]
    #[non_exhaustive]
    Io {
        /// The file, as the user named it.
        path: String,
        /// What the operating system said.
        source: std::io::Error,
    },
    /// The power flow found no solution.
    #[error(
        "the power flow did not converge; the worst node is {node}. Look for a load beyond what the \
         network can carry, one in the wrong unit, or one whose model jumps at its `vminpu` or `vmaxpu`"
    )]
    #[non_exhaustive]
    NotConverged {
        /// The node that was furthest from settling, as `bus.k`.
        node: String,
    },
    /// The input is well formed but does not determine a trustworthy result.
    #[error(transparent)]
    Undetermined(#[from] Undetermined),
}

impl Error {
    pub(crate) fn input(message: impl Into<String>) -> Self {
        Diagnostic::error(message).into()
    }

    /// An [`Error::Io`] about `path`.
    pub fn io(path: impl AsRef<std::path::Path>, source: std::io::Error) -> Self {
        Self::Io { path: path.as_ref().display().to_string(), source }
    }
}

impl From<Diagnostic> for Error {
    fn from(diagnostic: Diagnostic) -> Self {
        Self::Input(vec![diagnostic])
    }
}

/// Whether a [`Diagnostic`] stops the work.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Severity {
    /// There is a result, and the user should know this about it.
    Warning,
    /// There is no result.
    Error,
}

/// What the caller can give, or ask for, to settle a [`Diagnostic`] or a [`Finding`](crate::Finding).
/// A program turns it into its own words, as the command does into a flag.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Remedy {
    /// Set [`FeederOptions::skip_unsupported`](crate::FeederOptions::skip_unsupported).
    SkipUnsupported,
    /// Set [`ReadOptions::date_order`](crate::ReadOptions::date_order).
    DateOrder,
    /// Set [`ReadOptions::decimal`](crate::ReadOptions::decimal).
    Decimal,
    /// Set [`ReadOptions::timezone`](crate::ReadOptions::timezone).
    Timezone,
    /// Set [`ReadOptions::power_unit`](crate::ReadOptions::power_unit).
    PowerUnit,
    /// Set [`ReadOptions::voltage_unit`](crate::ReadOptions::voltage_unit).
    VoltageUnit,
    /// Set [`ReadOptions::map`](crate::ReadOptions::map).
    Map,
    /// Do the same with the feeder's [`Solution`](crate::Solution).
    Feeder,
    /// Set [`RetrieveOptions::head`](crate::RetrieveOptions::head).
    Head,
    /// Set [`RetrieveOptions::taps`](crate::RetrieveOptions::taps).
    Taps,
    /// Set the noise and the bias in [`RetrieveOptions`](crate::RetrieveOptions).
    Noise,
    /// Set [`RetrieveOptions::x_over_r`](crate::RetrieveOptions::x_over_r).
    XOverR,
    /// Set [`TieOptions::between`](crate::TieOptions::between).
    Between,
    /// Read [`Angles::fits`](crate::Angles::fits).
    Residuals,
    /// Take the matrix from [`Solution::port_model`](crate::Solution::port_model).
    PortModel,
    /// Set [`ReadOptions::columns`](crate::ReadOptions::columns).
    Columns,
    /// Read [`Calibration::findings`](crate::Calibration::findings), or set
    /// [`RetrieveOptions::trust_feeder`](crate::RetrieveOptions::trust_feeder).
    Calibrate,
}

/// A place in a text file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Location {
    /// The file's path.
    pub file: String,
    /// The line, counted from 1.
    pub line: usize,
    /// The text of that line; of a very long line, the part around the span.
    pub text: String,
    /// The bytes of `text` that are meant.
    pub span: std::ops::Range<usize>,
}

impl Location {
    /// The place of `span`, a byte range of the whole `source`.
    pub(crate) fn within(file: &str, source: &str, span: std::ops::Range<usize>) -> Self {
        const CONTEXT: usize = 160;
        let start = source.floor_char_boundary(span.start);
        let line_start = source[..start].rfind('\n').map_or(0, |at| at + 1);
        let line_end = source[start..].find('\n').map_or(source.len(), |at| start + at);
        let from = source.floor_char_boundary(line_start.max(start.saturating_sub(CONTEXT)));
        let to = source.floor_char_boundary(line_end.min(start + CONTEXT));
        let end = source.floor_char_boundary(span.end.clamp(start, to));
        Self {
            file: file.into(),
            line: memchr::memchr_iter(b'\n', &source.as_bytes()[..start]).count() + 1,
            text: source[from..to].into(),
            span: start - from..end - from,
        }
    }

    /// The whole of one line.
    pub(crate) fn line(file: &str, line: usize, text: &str) -> Self {
        Self { line, ..Self::within(file, text, 0..text.len()) }
    }
}

/// Bytes of one of several texts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Span {
    pub file: u32,
    pub start: u32,
    pub end: u32,
}

/// A file's text, kept to show places in it.
#[derive(Clone, Debug)]
pub(crate) struct Source {
    pub path: String,
    pub text: std::sync::Arc<str>,
    /// The redirect that led here.
    pub parent: Option<Span>,
}

/// An error or a warning. `Display` renders it as a compiler would.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Diagnostic {
    /// Error or warning.
    pub severity: Severity,
    /// One sentence that names the culprit and the cause.
    pub message: String,
    /// Where it is, if it is in one place.
    pub location: Option<Location>,
    /// The `file:line` of each redirect that led there, innermost first.
    pub trace: Vec<String>,
    /// What to do about it.
    pub help: Option<String>,
    /// The option that settles it, if there is one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub remedy: Option<Remedy>,
    /// How many more of the same kind were folded into this one.
    pub repeats: usize,
}

impl Diagnostic {
    pub(crate) fn error(message: impl Into<String>) -> Self {
        Self {
            severity: Severity::Error,
            message: message.into(),
            location: None,
            trace: Vec::new(),
            help: None,
            remedy: None,
            repeats: 0,
        }
    }

    pub(crate) fn warning(message: impl Into<String>) -> Self {
        Self { severity: Severity::Warning, ..Self::error(message) }
    }

    pub(crate) fn at(self, location: Location) -> Self {
        Self { location: Some(location), ..self }
    }

    /// At a span of `sources`, with the redirects that led there.
    pub(crate) fn within(self, sources: &[Source], span: Span) -> Self {
        let locate = |span: Span| {
            let source = sources.get(span.file as usize)?;
            Some(Location::within(&source.path, &source.text, span.start as usize..span.end as usize))
        };
        let parent = |span: &Span| sources.get(span.file as usize)?.parent;
        let chain = std::iter::successors(parent(&span), parent).filter_map(locate);
        Self {
            location: locate(span),
            trace: chain.take(8).map(|at| format!("{}:{}", at.file, at.line)).collect(),
            ..self
        }
    }

    pub(crate) fn help(self, help: impl Into<Option<String>>) -> Self {
        Self { help: help.into(), ..self }
    }

    pub(crate) fn advise(self, help: &str) -> Self {
        self.help(help.to_owned())
    }

    pub(crate) fn remedy(self, remedy: impl Into<Option<Remedy>>) -> Self {
        Self { remedy: remedy.into(), ..self }
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let level = if self.severity == Severity::Error { Level::ERROR } else { Level::WARNING };
        let mut group = Group::with_title(level.primary_title(self.message.as_str()));
        if let Some(at) = self.location.as_ref().filter(|at| at.text.get(at.span.clone()).is_some()) {
            let snippet = Snippet::source(&at.text).line_start(at.line).path(&at.file).fold(false);
            group = group.element(snippet.annotation(AnnotationKind::Primary.span(at.span.clone())));
        }
        for step in &self.trace {
            group = group.element(Level::NOTE.message(format!("reached from {step}")));
        }
        if self.repeats > 0 {
            group = group.element(Level::NOTE.message(format!("and {} more like this", self.repeats)));
        }
        if let Some(help) = &self.help {
            group = group.element(Level::HELP.message(help.as_str()));
        }
        f.write_str(&Renderer::plain().render(&[group]))
    }
}

/// "did you mean ...?" for the candidate nearest to `word`, if one is near.
pub(crate) fn did_you_mean<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<String> {
    let word = word.to_lowercase();
    let reach = (word.len() / 3).clamp(1, 3);
    let near = candidates.into_iter().filter(|c| word.len() < 80 && c.len().abs_diff(word.len()) <= reach);
    let (distance, best) = near.take(20_000).map(|c| (strsim::osa_distance(&word, c), c)).min()?;
    (distance <= reach).then(|| format!("did you mean `{best}`?"))
}

/// The first few names and a count of the rest.
pub(crate) fn some_of<T: fmt::Display>(names: impl IntoIterator<Item = T>) -> String {
    let mut names = names.into_iter();
    let shown = names.by_ref().take(12).map(|name| name.to_string()).collect::<Vec<_>>().join(", ");
    match names.count() {
        0 => shown,
        more => format!("{shown} and {more} more"),
    }
}
