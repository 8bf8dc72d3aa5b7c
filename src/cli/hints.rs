//! The flag for each remedy that the library names.

use phaseless::{Diagnostic, Error, Finding, Remedy};

fn hint(remedy: Remedy) -> Option<&'static str> {
    Some(match remedy {
        Remedy::SkipUnsupported => "`--skip-unsupported` solves the circuit without it",
        Remedy::DateOrder => "say which with `--date-order`",
        Remedy::Decimal => "say which with `--decimal`",
        Remedy::Timezone => "`--timezone` places times that have no offset",
        Remedy::PowerUnit => "`--power-unit` gives it for all meters",
        Remedy::VoltageUnit => "`--voltage-unit` gives it for all meters",
        Remedy::Map => "`inspect --draft-map FILE` writes a map for `--map`",
        Remedy::Feeder => "use `--feeder`",
        Remedy::Head => "use `--head`",
        Remedy::Taps => "use `--taps`; `--estimated-taps FILE` writes those that were estimated",
        Remedy::Noise => "use `--voltage-noise`, `--voltage-bias` and their like for power",
        Remedy::XOverR => "use `--x-over-r`",
        Remedy::Between => "use `--between BUS BUS`",
        Remedy::Residuals => "`--residuals FILE` writes them",
        Remedy::PortModel => "`matrix FEEDER --at READINGS` writes them",
        Remedy::Columns => {
            "say what a column holds with `--column 'TITLE=MEANING'`, or in a file for `--columns`"
        }
        Remedy::Calibrate => "`calibrate` lists all findings and writes the corrected feeder",
        _ => return None,
    })
}

/// What the library says, and then the flag.
fn with_hint(text: Option<&str>, hint: Option<&str>) -> Option<String> {
    let parts: Vec<&str> = text.into_iter().chain(hint).collect();
    (!parts.is_empty()).then(|| parts.join("; "))
}

/// A diagnostic as the command shows it.
pub fn diagnostic(diagnostic: &Diagnostic) -> String {
    let mut shown = diagnostic.clone();
    shown.help = with_hint(diagnostic.help.as_deref(), diagnostic.remedy.and_then(hint));
    shown.to_string()
}

/// An error that has no place for a remedy, with the flag that settles it.
pub fn error(error: Error, hint: &str) -> Error {
    Error::Undetermined(with_hint(Some(&error.to_string()), Some(hint)).unwrap_or_default())
}

/// A finding as the command shows it.
pub fn finding(finding: &Finding) -> String {
    let mut shown = finding.clone();
    shown.help = with_hint(Some(&finding.help), finding.remedy.and_then(hint)).unwrap_or_default();
    shown.to_string()
}
