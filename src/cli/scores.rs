//! Writing a study's scores.

use phaseless::Result;
use phaseless::study::{self, Score};

use crate::output::{Format, Output};
use crate::table::Cell::{self, Count, Empty, Text};
use crate::table::{Rows, printable};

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

    let fill = |rows: &mut Rows<'_>, s: &Score, shown: &[usize]| {
        let (parameter, method) =
            (s.parameter.map(|parameter| parameter.to_string()).unwrap_or_default(), s.method.to_string());
        let phase = s.phase.map_or("all".into(), |phase| phase.to_string());
        let errors: [Cell<'_>; 5] =
            [s.rms_deg, s.shift_rms_deg, s.shift_spread_deg, s.true_shift_deg, s.within_two_sigma]
                .map(Into::into);
        let ends = [Count(s.repeats), Count(s.warned), s.failure.as_deref().map_or(Empty, Text)];
        let cells =
            [&[Text(&parameter), s.value.into(), Text(&method), Text(&phase)][..], &errors, &ends].concat();
        rows.push(&shown.iter().map(|&k| cells[k]).collect::<Vec<_>>());
    };

    if output.format() == Format::Json {
        return output.write_json(study);
    } else if output.format() != Format::Table {
        let mut rows = Rows::new(output.format(), &COLUMNS);
        study.scores.iter().for_each(|score| fill(&mut rows, score, &Vec::from_iter(0..COLUMNS.len())));
        return rows.write(output);
    }

    let table = |shown: &[usize], swept: bool| {
        let columns: Vec<&str> = shown.iter().map(|&k| COLUMNS[k]).collect();
        let (mut rows, chosen) = (
            Rows::new(Format::Table, &columns).digits(3),
            study.scores.iter().filter(|s| s.parameter.is_some() == swept && s.rms_deg.is_some()),
        );
        chosen.for_each(|score| fill(&mut rows, score, shown));
        rows.text()
    };

    let mut text = format!("{}: {} nodes\n", printable(&study.feeder), study.nodes);
    study.page().verdict.iter().for_each(|line| text += &(printable(line) + "\n"));
    text += &format!("\n{}", table(&[2, 3, 4, 7, 8], false));
    if !study.options.sweep.is_empty() {
        text += &format!("\n{}", table(&[0, 1, 2, 3, 5, 6, 8, 10], true));
    }

    // The verdict has told of the first two methods; any other reason is given once.
    let told = |s: &Score| s.parameter.is_none() && s.method <= study::Method::ModelFree;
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
