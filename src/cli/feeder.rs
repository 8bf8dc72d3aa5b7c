//! The commands that need only a feeder: `solve`, `lemma` and `certify`.

use std::path::{Path, PathBuf};

use clap::Args;
use phaseless::{Diagnostic, Dominance, Feeder, FeederOptions, LemmaErrors, Result, Solution};

use super::batch::Batch;
use super::output::{Format, Output, say};
use super::table::Cell::{Count, Number, Text};
use super::table::Rows;

#[derive(Args, Clone, Copy, Debug)]
pub struct Import {
    /// Go on without the elements and commands that are not supported
    #[arg(long)]
    pub skip_unsupported: bool,
}

pub fn warn(warnings: &[Diagnostic]) {
    warnings.iter().for_each(say);
}

pub fn example_name(path: &Path) -> Option<&str> {
    path.to_str()?.strip_prefix("example:")
}

impl Import {
    /// Reads a feeder; `example:NAME` is an embedded one.
    pub fn read(self, path: &Path, mut options: FeederOptions) -> Result<Feeder> {
        if let Some(name) = example_name(path) {
            return Feeder::example(name);
        }

        options.skip_unsupported = self.skip_unsupported;
        Feeder::open_with(path, &options)
    }

    pub fn read_and_solve(self, path: &Path) -> Result<(Feeder, Solution)> {
        let feeder = self.read(path, FeederOptions::default())?;
        warn(feeder.warnings());
        let solution = feeder.solve()?;
        warn(solution.warnings());
        Ok((feeder, solution))
    }

    pub fn solve(self, path: &Path) -> Result<Solution> {
        self.read_and_solve(path).map(|(_, solution)| solution)
    }
}

#[derive(Args, Debug)]
pub struct Solve {
    /// An OpenDSS script, a MATPOWER case, or example:NAME
    #[arg(required_unless_present = "manifest", conflicts_with = "manifest")]
    feeder: Option<PathBuf>,
    #[command(flatten)]
    batch: Batch,
    #[command(flatten)]
    import: Import,
    #[command(flatten)]
    pub output: Output,
}

impl Solve {
    pub fn run(&self) -> Result<()> {
        match &self.feeder {
            // The process ends next, so freeing the feeder piece by piece would be wasted.
            Some(feeder) => {
                write_voltages(&std::mem::ManuallyDrop::new(self.import.solve(feeder)?), &self.output)
            }
            None => self.batch.run("solve", self.import, &self.output, write_voltages),
        }
    }
}

fn write_voltages(solution: &Solution, output: &Output) -> Result<()> {
    let mut rows = Rows::new(output.format(), &["node", "volts", "angle_deg", "base_volts", "pu"]);
    for node in solution.nodes() {
        rows.push(&[
            Text(&node.node),
            Number(node.volts),
            Number(node.angle_deg),
            node.base_volts.into(),
            node.pu.into(),
        ]);
    }
    rows.write(output)
}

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
