//! The flag for each remedy that the library names.

use crate::{Diagnostic, Finding, Remedy, Undetermined};

use super::idle::is_useful;

/// It names a flag alone only if this run can use it, and otherwise with the command that has it.
fn hint(remedy: Remedy) -> Option<&'static str> {
    Some(match remedy {
        Remedy::SkipUnsupported => "`--skip-unsupported` solves the circuit without it",
        Remedy::DateOrder => "say which with `--date-order`",
        Remedy::Decimal => "say which with `--decimal`",
        Remedy::Timezone => "`--timezone` places times that have no offset",
        Remedy::PowerUnit => "`--power-unit` gives it for all meters",
        Remedy::VoltageUnit => "`--voltage-unit` gives it for all meters",
        Remedy::Map => "`inspect --draft-map FILE` writes a map for `--map`",
        Remedy::Feeder if is_useful("feeder") => "use `--feeder`",
        Remedy::Feeder => "`retrieve --feeder` takes it",
        Remedy::Head if is_useful("head") => "use `--head`",
        Remedy::Head => "`learn --head` takes it",
        Remedy::Taps if is_useful("estimated-taps") => {
            "use `--taps`; `--estimated-taps FILE` writes those that were estimated"
        }
        Remedy::Taps if is_useful("taps") => "use `--taps`",
        Remedy::Noise if is_useful("voltage-bias") && is_useful("power-bias") => {
            "use `--voltage-noise`, `--voltage-bias` and their like for power"
        }
        Remedy::Noise if is_useful("power-noise") => "use `--voltage-noise` and `--power-noise`",
        Remedy::Noise => "`learn --voltage-noise` takes it",
        Remedy::XOverR if is_useful("x-over-r") => "use `--x-over-r`",
        Remedy::XOverR => "`learn --x-over-r` takes it",
        Remedy::Between => "use `--between BUS BUS`",
        Remedy::Residuals if is_useful("residuals") => "`--residuals FILE` writes them",
        Remedy::Residuals => "`retrieve --residuals FILE` writes them",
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

/// The cause in words, with the flag that settles it.
pub fn undetermined(cause: &Undetermined) -> String {
    let hint = match cause {
        Undetermined::DenseSensitivities => Some("name their readings with `--at`"),
        Undetermined::DependentPorts { .. } if is_useful("without") => Some("`--without` leaves meters out"),
        _ => None,
    };
    with_hint(Some(&cause.to_string()), hint).unwrap_or_default()
}

pub fn finding(finding: &Finding) -> String {
    let mut shown = finding.clone();
    shown.help = with_hint(Some(&finding.help), finding.remedy.and_then(hint)).unwrap_or_default();
    shown.to_string()
}
