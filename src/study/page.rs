//! The report of a study.

use super::{Method, Score, Study};
use crate::base::text::{counted, short};
use crate::report::Page;
use crate::report::page::row;

impl Study {
    /// Which method to use, going by the error that all of them give.
    fn advice(&self) -> String {
        let error = |method: Method| {
            let is_overall = |score: &&Score| score.parameter.is_none() && score.phase.is_none();
            let score = self.scores.iter().filter(is_overall).find(|score| score.method == method)?;
            // Taking every shift as zero would do better otherwise.
            score.shift_rms_deg.filter(|&error| Some(error) < score.true_shift_deg)
        };
        match (error(Method::WithFeeder), error(Method::ModelFree)) {
            (Some(with), Some(without)) if without < with => {
                "Use `retrieve --head`, with no model: it does better here."
            }
            (Some(_), Some(_)) => {
                "Use `retrieve --feeder`. If there is no model, `retrieve --head` works too, less exactly."
            }
            (Some(_), None) => "Use `retrieve --feeder`. With no model these readings give no useful angles.",
            (None, Some(_)) => {
                "Use `retrieve --head`, with no model. With the feeder these readings give no useful angles."
            }
            (None, None) => "Neither method gives useful angles from these readings.",
        }
        .into()
    }

    /// The study as a report.
    pub fn page(&self) -> Page {
        let plain = || self.scores.iter().filter(|score| score.parameter.is_none());
        let overall = |method: Method, how: &str| {
            let score = plain().find(|score| score.method == method && score.phase.is_none())?;
            let Some(error) = score.rms_deg else {
                return Some(format!("{how} there is no result: {}.", score.failure.as_ref()?));
            };
            Some(format!(
                "{how} the angles are right to {}° rms, with {:.0} % of errors within two sigma.",
                short(error),
                100.0 * score.within_two_sigma?
            ))
        };

        let shift = short(plain().find_map(|score| score.true_shift_deg));
        let lemma = self
            .lemma
            .phases
            .iter()
            .map(|phase| phase.lemma.dp_dtheta.max(phase.lemma.dq_dtheta))
            .fold(0.0, f64::max);
        let mut verdict: Vec<String> =
            [overall(Method::WithFeeder, "With the feeder"), overall(Method::ModelFree, "With no model")]
                .into_iter()
                .flatten()
                .collect();
        verdict.insert(0, self.advice());
        verdict.push(format!(
            "This is a simulation of {} over {}, in which the true angles move {shift}° rms.",
            counted(self.meters, "meter"),
            counted(self.steps, "step")
        ));
        verdict.push(format!(
            "The identity behind the linear method (the lemma) holds to a relative error of {lemma:.0e}."
        ));
        verdict.extend(self.certificate.as_ref().map(|certificate| {
            format!(
                "The paper's test proves the Jacobian invertible on {} of {}. It is cautious, and the results above do not rest on it.",
                certificate.theorem2_nodes.len(),
                counted(certificate.nodes, "node")
            )
        }));

        let mut table =
            vec![row(["method", "phase", "error (° rms)", "error of the shift (° rms)", "within two sigma"])];
        table.extend(plain().filter(|score| score.rms_deg.is_some()).map(|score| {
            let (phase, covered) = (
                score.phase.map_or("all".into(), |phase| phase.to_string()),
                100.0 * score.within_two_sigma.unwrap_or(0.0),
            );
            vec![
                score.method.to_string(),
                phase,
                short(score.rms_deg),
                short(score.shift_rms_deg),
                format!("{covered:.1} %"),
            ]
        }));

        let warnings = plain()
            .filter(|score| score.phase.is_none() && score.warned > 0)
            .map(|score| format!("The {} method warned about these readings.", score.method));
        Page {
            title: format!("Study of {}", self.feeder),
            verdict,
            warnings: warnings.collect(),
            table,
            figures: self.figures.clone(),
            ..Page::default()
        }
    }
}
