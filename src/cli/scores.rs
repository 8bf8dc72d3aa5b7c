//! Writing a study's scores.

use crate::Result;
use crate::study::{self, Method, Score};

use super::output::{Format, Output};
use super::rows::Cell::{self, Count, Empty, Text};
use super::rows::Rows;
use super::text_formats::printable;

fn parameter_of(score: &Score) -> String {
    score.parameter.map(|parameter| parameter.to_string()).unwrap_or_default()
}

fn push_score(rows: &mut Rows<'_>, score: &Score) {
    let (parameter, method) = (parameter_of(score), score.method.to_string());
    let phase = score.phase.map_or("all".into(), |phase| phase.to_string());
    let errors: [Cell<'_>; 5] = [
        score.rms_deg,
        score.shift_rms_deg,
        score.shift_spread_deg,
        score.true_shift_deg,
        score.within_two_sigma,
    ]
    .map(Into::into);
    let ends = [Count(score.repeats), Count(score.warned), score.failure.as_deref().map_or(Empty, Text)];
    rows.push(
        &[&[Text(&parameter), score.value.into(), Text(&method), Text(&phase)][..], &errors, &ends].concat(),
    );
}

/// A row for each method, over all phases.
fn by_method(scores: &[Score]) -> String {
    let mut rows =
        Rows::new(Format::Table, &["method", "phase", "rms_deg", "true_shift_deg", "within_two_sigma"])
            .digits(3);
    for score in scores.iter().filter(|score| score.phase.is_none() && score.rms_deg.is_some()) {
        let [error, shift, within] =
            [score.rms_deg, score.true_shift_deg, score.within_two_sigma].map(Into::into);
        rows.push(&[Text(&score.method.to_string()), Text("all"), error, shift, within]);
    }
    rows.text()
}

/// A row for each value that is swept, with each method's error.
fn by_setting(scores: &[Score]) -> String {
    const METHODS: [Method; 3] = [Method::WithFeeder, Method::ModelFree, Method::Linear];

    let mut rows =
        Rows::new(Format::Table, &["parameter", "value", "with-feeder", "model-free", "linear"]).digits(3);
    let settings = scores.chunk_by(|a, b| (a.parameter, a.value) == (b.parameter, b.value));
    for setting in settings.filter(|setting| setting[0].parameter.is_some()) {
        let of_all_phases =
            |method| setting.iter().find(|score| score.method == method && score.phase.is_none());
        let [feeder, free, linear] =
            METHODS.map(|method| of_all_phases(method).and_then(|score| score.shift_rms_deg).into());
        rows.push(&[Text(&parameter_of(&setting[0])), setting[0].value.into(), feeder, free, linear]);
    }
    format!("The error of each method's shifts, in degrees rms:\n{}", rows.text())
}

pub fn write_scores(study: &study::Study, output: &Output) -> Result<()> {
    const COLUMNS: [&str; 12] = [
        "parameter",
        "value",
        "method",
        "phase",
        "rms_deg",
        "shift_rms_deg",
        "shift_spread_deg",
        "true_shift_deg",
        "within_two_sigma",
        "repeats",
        "warned",
        "failure",
    ];

    if output.format() == Format::Json {
        return output.write_json(study);
    } else if output.format() != Format::Table {
        let mut rows = Rows::new(output.format(), &COLUMNS);
        study.scores.iter().for_each(|score| push_score(&mut rows, score));
        return rows.write(output);
    }

    let mut text = format!("{}: {} nodes\n", printable(&study.feeder), study.nodes);
    study.page().verdict.iter().for_each(|line| text += &(printable(line) + "\n"));
    let table =
        if study.options.sweep.is_empty() { by_method(&study.scores) } else { by_setting(&study.scores) };
    text += &format!("\n{table}");

    // The verdict has told of the first two methods; any other reason is given once.
    let told = |s: &Score| s.parameter.is_none() && s.method <= Method::ModelFree;
    let mut said = Vec::new();
    for (score, failure) in study.scores.iter().filter_map(|s| Some((s, s.failure.as_ref()?))) {
        if !said.contains(&(score.method, failure)) && !told(score) {
            let setting =
                score.parameter.zip(score.value).map(|(parameter, value)| format!(" at {parameter} {value}"));
            text += &format!(
                "No {} result{}: {}.\n",
                score.method,
                setting.unwrap_or_default(),
                printable(failure)
            );
        }
        said.push((score.method, failure));
    }
    output.write(&text)
}
