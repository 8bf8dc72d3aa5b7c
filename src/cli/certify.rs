//! `certify`.

use std::path::PathBuf;

use crate::{Dominance, Result};
use clap::Args;

use super::feeder::Import;
use super::output::{Format, Output};
use super::rows::Cell::{Count, Number, Text};
use super::rows::Rows;

#[derive(Args, Debug)]
pub struct Certify {
    /// An OpenDSS script, a MATPOWER case, or example:NAME
    feeder: PathBuf,
    /// Only these buses or nodes [default: all PQ nodes]
    #[arg(long, value_delimiter = ',', value_name = "NAMES")]
    nodes: Vec<String>,
    #[command(flatten)]
    import: Import,
    #[command(flatten)]
    pub output: Output,
}

impl Certify {
    pub fn run(&self) -> Result<()> {
        let solution = self.import.solve(&self.feeder)?;
        let c = if self.nodes.is_empty() { solution.certify() } else { solution.certify_nodes(&self.nodes) }?;
        if self.output.format() == Format::Json {
            return self.output.write_json(&c);
        }

        let mut rows = Rows::new(self.output.format(), &["subject", "form", "quantity", "value"]);
        let mut add =
            |subject, form, quantity, value| rows.push(&[Text(subject), Text(form), Text(quantity), value]);
        let answer = |yes: bool| Text(if yes { "yes" } else { "no" });

        add("all", "sound", "nodes", Count(c.nodes));
        for (subject, theorem) in [("theorem1_p", &c.theorem1_p), ("theorem1_q", &c.theorem1_q)] {
            let Dominance {
                certified,
                dominant_rows,
                dominant_columns,
                certified_nodes,
                printed_nodes,
                printed_shortfall,
                ..
            } = theorem;
            add(subject, "sound", "certified", answer(*certified));
            add(subject, "sound", "dominant_rows", Count(*dominant_rows));
            add(subject, "sound", "dominant_columns", Count(*dominant_columns));
            add(subject, "sound", "certified_nodes", Count(certified_nodes.len()));
            add(subject, "printed", "nodes", Count(*printed_nodes));
            add(subject, "printed", "shortfall", Number(*printed_shortfall));
        }

        add("assumption1", "sound", "holds", answer(c.assumption1));
        add("theorem2", "sound", "certified", answer(c.theorem2));
        add("theorem2", "sound", "certified_nodes", Count(c.theorem2_nodes.len()));
        if let Some(n) = &c.norms {
            let pairs = [
                ("sound", ["|inv(A) B|", "|inv(D) C|"], n.rows),
                ("sound", ["|C inv(A)|", "|B inv(D)|"], n.columns),
                ("printed", ["|inv(A) B|", "|inv(D) C|"], n.printed_rows),
                ("printed", ["|inv(A) C|", "|inv(D) B|"], n.printed_columns),
            ];
            for (form, names, norms) in pairs {
                names
                    .into_iter()
                    .zip(norms)
                    .for_each(|(name, norm)| add("theorem2", form, name, Number(norm)));
            }
        }

        add("angle_blocks", "sound", "smallest_singular_value", Number(c.smallest_singular_value));
        add("angle_blocks", "sound", "degrees_per_kva", c.degrees_per_kva.into());

        if self.output.format() == Format::Table {
            let note = "Printed forms are the paper's, and prove nothing. Not certified does not mean not recoverable.";
            return self.output.write(&format!("{c}.\n\n{}\n{note}\n", rows.text()));
        }
        rows.write(&self.output)
    }
}
