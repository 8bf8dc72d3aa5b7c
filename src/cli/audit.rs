//! What a run warns of, for a program to read: the file of `--audit`, and the exit status of `--strict`.

use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};

use crate::{Audit, ModelFinding, Result};
use clap::Args;
use serde_json::json;

use super::output::Output;

const VERSION: u32 = 1;

/// The first line of each warning that has been printed.
static WARNINGS: Mutex<Vec<String>> = Mutex::new(Vec::new());

/// Remembers a message for the user, if it is a warning.
pub fn hear(message: &str) {
    let warning = message.lines().next().and_then(|line| line.strip_prefix("warning: "));
    WARNINGS.lock().unwrap_or_else(PoisonError::into_inner).extend(warning.map(String::from));
}

pub fn warnings() -> Vec<String> {
    WARNINGS.lock().unwrap_or_else(PoisonError::into_inner).clone()
}

#[derive(Args, Debug)]
pub struct AuditFile {
    /// Write the warnings and the findings as JSON, with stable codes
    #[arg(long, value_name = "FILE")]
    audit: Option<PathBuf>,
}

impl AuditFile {
    pub fn is_wanted(&self) -> bool {
        self.audit.is_some()
    }

    /// Comes last, once all warnings are printed. Those that are not the audit's are about the script or the command line.
    pub fn write(&self, audit: &Audit, findings: &[ModelFinding]) -> Result<()> {
        let Some(path) = &self.audit else { return Ok(()) };
        let printed = Vec::from_iter(audit.findings.iter().map(|own| own.to_string()));
        let is_other = |warning: &String| {
            !printed.iter().any(|own| own.lines().next().is_some_and(|line| line.ends_with(warning)))
        };

        let others = warnings()
            .into_iter()
            .filter(is_other)
            .map(|message| json!({ "code": "input", "meters": [], "message": message, "help": null }));
        let of_readings = audit.findings.iter().map(|own| json!({ "code": own.cause, "meters": own.meters, "message": own.message, "help": own.help }));
        Output::to(path).write_json(&json!({
            "format": "phaseless-audit",
            "version": VERSION,
            "warnings": Vec::from_iter(others.chain(of_readings)),
            "findings": findings,
            "notes": audit.notes,
            "counts": audit.counts,
        }))
    }
}
