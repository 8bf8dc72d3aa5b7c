//! The experiments of Talkington and Grijalva, *Phase Retrieval via Model-Free Power Flow Jacobian Recovery*.

mod delayed;
mod noise;

use std::path::{Path, PathBuf};

use serde::Serialize;

use super::{Figure, Page, Style};
use crate::api::{Feeder, Solution};
use crate::base::error::{Error, Result};
use crate::base::text::short;
use crate::grid::flow::NewtonStep;
use crate::grid::jacobian::PhaseLemma;
use crate::report::page::row;

/// From the paper's two tables: a case's PQ buses, its share and worst radius under Theorem 1, and its share
/// and largest norm under Theorem 2.
const CASES: [(&str, [f64; 5]); 9] = [
    ("case14", [9.0, 100.0, 0.0, 100.0, 0.876]),
    ("case24_ieee_rts", [13.0, 100.0, 0.0, 100.0, 0.401]),
    ("case_ieee30", [24.0, 95.83, 1.4e-14, 95.83, 1.437]),
    ("case_RTS_GMLC", [40.0, 100.0, 0.0, 100.0, 0.444]),
    ("case118", [64.0, 100.0, 0.0, 100.0, 0.473]),
    ("case89pegase", [77.0, 94.81, 8.32, 100.0, 0.954]),
    ("case_ACTIVSg200", [162.0, 96.91, 0.088, 100.0, 0.698]),
    ("case_ACTIVSg500", [444.0, 94.37, 3.014, 99.77, 1.090]),
    ("case_ACTIVSg2000", [1608.0, 84.83, 28.31, 99.69, 1.180]),
];

/// Its table of Newton's iterates on RTS-GMLC, in units of 1e-16: angles, currents, dp/dθ and dq/dθ.
const NEWTON: [[f64; 4]; 6] = [
    [4.922, 1.513, 2.407, 5.096],
    [5.324, 1.907, 2.525, 3.381],
    [7.444, 1.979, 3.020, 5.118],
    [4.377, 1.514, 2.066, 3.001],
    [4.681, 1.497, 2.904, 6.780],
    [3.530, 1.182, 2.973, 5.583],
];

const RTS: &str = "case_RTS_GMLC";
const UNBALANCED: &str = "case3_unbalanced.dss";
const LOAD: &str = "rts_gmlc_hourly_load.csv";

/// One figure of an experiment.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct PaperRow {
    /// The table or figure that it belongs to.
    pub experiment: &'static str,
    /// The network.
    pub case: String,
    /// What is measured, and at which setting.
    pub quantity: String,
    /// Our value; over repeats, their mean.
    pub ours: f64,
    /// The standard deviation over the repeats.
    pub spread: Option<f64>,
    /// The paper's value, where its text has one.
    pub paper: Option<f64>,
}

/// The paper's experiments, done again.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Paper {
    /// Every figure.
    pub rows: Vec<PaperRow>,
    /// The files that were not found, whose experiments are left out.
    pub missing: Vec<String>,
    /// What a reader must know about the method.
    pub notes: Vec<String>,
    #[serde(skip)]
    figures: Vec<Figure>,
}

/// The first file of this name in a folder, or up to `depth` folders below it.
fn find(folder: &Path, name: &str, depth: usize) -> Option<PathBuf> {
    let mut inside: Vec<PathBuf> = folder.read_dir().ok()?.flatten().map(|entry| entry.path()).collect();
    inside.sort();
    let here = inside
        .iter()
        .find(|path| path.file_name().is_some_and(|own| own.eq_ignore_ascii_case(name)))
        .cloned();
    here.or_else(|| {
        inside.iter().filter(|path| depth > 0 && path.is_dir()).find_map(|path| find(path, name, depth - 1))
    })
}

impl Paper {
    fn add(
        &mut self,
        experiment: &'static str,
        case: &str,
        quantity: impl Into<String>,
        ours: f64,
        paper: impl Into<Option<f64>>,
    ) {
        self.rows.push(PaperRow {
            experiment,
            case: case.into(),
            quantity: quantity.into(),
            ours,
            spread: None,
            paper: paper.into(),
        });
    }

    fn theorems(
        &mut self,
        case: &str,
        solution: &Solution,
        [buses, first, radius, second, norm]: [f64; 5],
    ) -> Result<()> {
        let found = solution.certify()?;
        let percent = |count: usize| 100.0 * count as f64 / found.nodes as f64;
        self.add("theorem-1", case, "PQ buses", found.nodes as f64, buses);
        self.add(
            "theorem-1",
            case,
            "% certified, sound form",
            percent(found.theorem1_p.certified_nodes.len()),
            None,
        );
        self.add(
            "theorem-1",
            case,
            "% satisfying, as printed",
            percent(found.theorem1_p.printed_nodes),
            first,
        );
        self.add("theorem-1", case, "worst radius, as printed", found.theorem1_p.printed_shortfall, radius);
        self.add("theorem-2", case, "assumption 1 holds", f64::from(found.assumption1), 1.0);
        self.add("theorem-2", case, "% certified, sound form", percent(found.theorem2_nodes.len()), second);
        if let Some(norms) = &found.norms {
            self.add("theorem-2", case, "largest norm, sound form", norms.rows[0].max(norms.rows[1]), None);
            self.add(
                "theorem-2",
                case,
                "largest norm, as printed",
                norms.printed_rows[0].max(norms.printed_rows[1]),
                norm,
            );
        }
        Ok(())
    }

    fn newton(&mut self, case: &str, solution: &Solution) -> Result<()> {
        let steps = solution.compare_newton()?;
        for (k, step) in steps.iter().enumerate() {
            let errors = [
                ("angles", step.angles),
                ("currents", step.currents),
                ("dp/dθ", step.dp_dtheta),
                ("dq/dθ", step.dq_dtheta),
            ];
            for (column, (name, error)) in errors.into_iter().enumerate() {
                let paper = NEWTON.get(k).filter(|_| case == RTS).map(|row| row[column] * 1e-16);
                self.add(
                    "newton",
                    case,
                    format!("iteration {}: error in {name}", step.iteration),
                    error,
                    paper,
                );
            }
        }
        let mut figure = Figure::new(
            format!("Newton's method on {case}"),
            "With the lemma's angle blocks it takes the classical steps, to rounding.",
            ["iteration", "size (per unit)"],
        );
        figure.logarithmic[1] = true;
        let line = |size: fn(&NewtonStep) -> f64| {
            steps.iter().map(move |step| [step.iteration as f64, size(step).max(1e-17), 0.0])
        };
        self.figures.push(figure.with("step", Style::Line, line(|step| step.step)).with(
            "difference in the angles",
            Style::Line,
            line(|step| step.angles),
        ));
        Ok(())
    }

    /// Runs the experiments on the files found in `folder` or up to three folders below it: the nine MATPOWER
    /// cases, `rts_gmlc_hourly_load.csv` and `case3_unbalanced.dss`.
    ///
    /// # Errors
    /// [`Error::Input`] if none of them is there, and any error of reading or solving one.
    pub fn run(folder: impl AsRef<Path>, seed: u64) -> Result<Self> {
        let (folder, mut paper, mut missing) = (folder.as_ref(), Self::default(), Vec::new());
        let mut locate = |name: &str| {
            let found = find(folder, name, 3);
            missing.extend(found.is_none().then(|| name.to_owned()));
            found
        };

        paper.newton("two-bus", &Feeder::example("two-bus")?.solve()?)?;
        for (case, published) in CASES {
            let Some(path) = locate(&format!("{case}.m")) else { continue };
            let solution = Feeder::open(&path)?.solve()?;
            paper.theorems(case, &solution, published)?;
            if CASES[1..4].iter().any(|(name, _)| *name == case) {
                paper.by_noise(case, &solution, seed)?;
            }
            if case == RTS {
                paper.newton(case, &solution)?;
                paper.baseline(case, &solution, seed)?;
                locate(LOAD).map_or(Ok(()), |load| paper.delayed(&path, &solution, &load, seed))?;
            }
        }

        if let Some(path) = locate(UNBALANCED) {
            let phases = Feeder::open(path)?.solve()?.lemma().phases;
            let worst = |error: fn(&PhaseLemma) -> f64| phases.iter().map(error).fold(0.0, f64::max);
            paper.add(
                "unbalanced",
                "case3_unbalanced",
                "error in dp/dθ, worst phase",
                worst(|phase| phase.lemma.dp_dtheta),
                2.510e-8,
            );
            paper.add(
                "unbalanced",
                "case3_unbalanced",
                "error in dq/dθ, worst phase",
                worst(|phase| phase.lemma.dq_dtheta),
                1.725e-7,
            );
            paper.add(
                "unbalanced",
                "case3_unbalanced",
                "error in dp/dθ, misprinted form",
                worst(|phase| phase.misprinted.dp_dtheta),
                None,
            );
        }

        if missing.len() > CASES.len() {
            return Err(Error::input(format!(
                "{} holds none of the paper's cases, such as case14.m",
                folder.display()
            )));
        }

        const ORDER: [&str; 8] =
            ["theorem-1", "theorem-2", "newton", "angles", "blocks", "delayed", "baseline", "unbalanced"];
        paper.rows.sort_by_key(|row| ORDER.iter().position(|name| *name == row.experiment));
        Ok(Self { missing, ..paper })
    }

    /// The experiments as a report.
    pub fn page(&self) -> Page {
        let mut table = vec![row(["experiment", "case", "quantity", "ours", "spread", "paper"])];
        table.extend(self.rows.iter().map(|r| {
            vec![
                r.experiment.into(),
                r.case.clone(),
                r.quantity.clone(),
                short(r.ours),
                short(r.spread),
                short(r.paper),
            ]
        }));
        let worst =
            self.rows.iter().filter(|row| row.experiment == "newton").map(|row| row.ours).fold(0.0, f64::max);
        let verdict = std::iter::once(format!(
            "With the lemma's angle blocks, Newton's method matches the classical one to {worst:.0e}."
        ))
        .chain(self.notes.clone())
        .collect();
        let warnings = self
            .missing
            .iter()
            .map(|name| format!("{name} was not found, so its experiments are left out."))
            .collect();
        Page {
            title: "The paper's experiments".into(),
            verdict,
            warnings,
            table,
            figures: self.figures.clone(),
            ..Page::default()
        }
    }
}
