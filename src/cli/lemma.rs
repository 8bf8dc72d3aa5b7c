//! `lemma`.

use std::path::PathBuf;

use crate::{LemmaErrors, Result};
use clap::Args;

use super::feeder::Import;
use super::output::{Format, Output};
use super::rows::Cell::{Count, Number, Text};
use super::rows::Rows;

#[derive(Args, Debug)]
pub struct Lemma {
    /// An OpenDSS script, a MATPOWER case, or example:NAME
    feeder: PathBuf,
    /// Instead, compare Newton's iterates with the lemma's angle blocks against the classical ones
    #[arg(long)]
    newton: bool,
    #[command(flatten)]
    import: Import,
    #[command(flatten)]
    pub output: Output,
}

impl Lemma {
    pub fn run(&self) -> Result<()> {
        let (solution, format) = (self.import.solve(&self.feeder)?, self.output.format());
        if self.newton {
            let mut rows =
                Rows::new(format, &["iteration", "step", "angles", "currents", "dp_dtheta", "dq_dtheta"])
                    .digits(3);
            for s in solution.compare_newton()? {
                rows.push(&[
                    Count(s.iteration),
                    Number(s.step),
                    Number(s.angles),
                    Number(s.currents),
                    Number(s.dp_dtheta),
                    Number(s.dq_dtheta),
                ]);
            }
            return rows.write(&self.output);
        }

        let report = solution.lemma();
        if format == Format::Json {
            return self.output.write_json(&report);
        }

        let mut rows = Rows::new(
            format,
            &["phase", "nodes", "form", "dp_dtheta", "dq_dtheta", "worst_row", "worst_node"],
        )
        .digits(3);
        for phase in &report.phases {
            for (form, errors) in [
                ("lemma", &phase.lemma),
                ("load_powers", &phase.load_powers),
                ("misprinted", &phase.misprinted),
            ] {
                let LemmaErrors { dp_dtheta, dq_dtheta, worst_row, worst_node, .. } = errors;
                let (number, nodes) = (Count(phase.phase as usize), Count(phase.nodes));
                rows.push(&[
                    number,
                    nodes,
                    Text(form),
                    Number(*dp_dtheta),
                    Number(*dq_dtheta),
                    Number(*worst_row),
                    Text(worst_node),
                ]);
            }
        }
        rows.write(&self.output)
    }
}
