//! The experiments at one operating point. As in the paper, the readings are made from the very Jacobian that
//! then inverts them, `Δg = J x + noise`, so they show how noise passes through it and nothing of accuracy.

use faer::Mat;
use faer::linalg::solvers::Solve;

use super::{Figure, Paper, PaperRow, Style};
use crate::api::Solution;
use crate::base::error::Result;
use crate::base::linalg::{C, ZERO, abs, mean, rms};
use crate::base::random::Random;
use crate::grid::jacobian::{self, lemma_entry, real_jacobian, relative_error};
use crate::paper::BASE_VA;
use crate::paper::linear::{LinearRows, angle_operator};
use crate::report::heat_map;

const REPEATS: usize = 20;
const LEVELS: [f64; 5] = [0.001, 0.01, 0.03, 0.1, 0.3];

/// The PQ buses at the solution, per unit on 100 MVA.
struct Point {
    ds_dv: Mat<C>,
    ds_dtheta: Mat<C>,
    volts: Vec<f64>,
    angles: Vec<f64>,
    powers: Vec<C>,
}

impl Point {
    fn new(solution: &Solution) -> Self {
        let (state, nodes) = (&solution.state, solution.pq_nodes());
        let (y, u, scales, n) = (&state.network.y, &state.voltages, state.scales(), nodes.len());
        let (by_volts, by_angle, s) =
            (jacobian::ds_dv(y, u), jacobian::ds_dtheta(y, u), jacobian::injections(y, u));
        Self {
            ds_dv: Mat::from_fn(n, n, |i, k| by_volts.get(nodes[i], nodes[k]) * scales[nodes[k]] / BASE_VA),
            ds_dtheta: Mat::from_fn(n, n, |i, k| by_angle.get(nodes[i], nodes[k]) / BASE_VA),
            volts: nodes.iter().map(|&node| abs(u[node]) / scales[node]).collect(),
            angles: nodes.iter().map(|&node| u[node].arg()).collect(),
            powers: nodes.iter().map(|&node| s[node] / BASE_VA).collect(),
        }
    }

    /// The angles, and the angle blocks that gave them. Without `blur` on ds/dv those are the model's own.
    fn retrieve(&self, noise: f64, blur: Option<f64>, random: &mut Random) -> Result<(Vec<f64>, Mat<C>)> {
        let n = self.volts.len();
        let (jacobian, errors): (_, Vec<C>) = (
            real_jacobian(self.ds_dtheta.as_ref(), self.ds_dv.as_ref()),
            (0..n).map(|_| noise * random.complex()).collect(),
        );
        let state = Mat::from_fn(2 * n, 1, |i, _| if i < n { self.angles[i] } else { self.volts[i - n] });
        let read = &jacobian * state
            + Mat::from_fn(2 * n, 1, |i, _| if i < n { errors[i].re } else { errors[i - n].im });
        let seen = jacobian.partial_piv_lu().solve(&read);
        let ds_dv = Mat::from_fn(n, n, |i, k| self.ds_dv[(i, k)] + blur.unwrap_or(0.0) * random.complex());
        let rebuilt = |i: usize, k: usize| {
            lemma_entry(ds_dv[(i, k)], self.volts[k], if i == k { self.powers[i] + errors[i] } else { ZERO })
        };
        let ds_dtheta = if blur.is_some() { Mat::from_fn(n, n, rebuilt) } else { self.ds_dtheta.clone() };
        let steps = Mat::from_fn(3 * n, 1, |i, _| if i < 2 * n { read[(i, 0)] } else { seen[(i - n, 0)] });
        let angles = angle_operator(ds_dv.as_ref(), ds_dtheta.as_ref(), LinearRows::Both, &[])? * steps;
        Ok((angles.col_as_slice(0).into(), ds_dtheta))
    }

    /// The mean and the spread over the repeats of the relative errors in the angles, dp/dθ and dq/dθ.
    fn errors(&self, noise: f64, blur: Option<f64>, seed: u64) -> Result<[(f64, f64); 3]> {
        let once = |repeat: usize| {
            let (angles, blocks) = self.retrieve(noise, blur, &mut Random::new(seed, "paper", repeat))?;
            let pairs =
                || blocks.col_iter().zip(self.ds_dtheta.col_iter()).flat_map(|(a, b)| a.iter().zip(b.iter()));
            let of_angles = relative_error(angles.into_iter().zip(self.angles.iter().copied()));
            Ok([
                of_angles,
                relative_error(pairs().map(|(a, b)| (a.re, b.re))),
                relative_error(pairs().map(|(a, b)| (a.im, b.im))),
            ])
        };
        let all = (0..REPEATS).map(once).collect::<Result<Vec<_>>>()?;
        let usual = |k: usize| mean(all.iter().map(|errors| errors[k]));
        Ok([0, 1, 2].map(|k| (usual(k), rms(all.iter().map(|errors| errors[k] - usual(k))))))
    }
}

impl Paper {
    fn add_repeated(
        &mut self,
        experiment: &'static str,
        case: &str,
        quantity: String,
        (ours, spread): (f64, f64),
    ) {
        self.rows.push(PaperRow {
            experiment,
            case: case.into(),
            quantity,
            ours,
            spread: Some(spread),
            paper: None,
        });
    }

    pub(super) fn by_noise(&mut self, case: &str, solution: &Solution, seed: u64) -> Result<()> {
        let (point, caption) = (
            Point::new(solution),
            "One draw at each noise level, in per unit. Bands are twice the error, as in the paper.",
        );
        let mut figure =
            Figure::new(format!("Angles by noise level on {case}"), caption, ["PQ bus", "angle (°)"]);

        for noise in [0.01, 0.1, 0.3] {
            let [angles, dp, dq] = point.errors(noise, Some(0.0), seed)?;
            self.add_repeated("angles", case, format!("relative error at noise {noise}"), angles);
            self.add_repeated("blocks", case, format!("error in dp/dθ at noise {noise}"), dp);
            self.add_repeated("blocks", case, format!("error in dq/dθ at noise {noise}"), dq);
            let found = point
                .retrieve(noise, Some(0.0), &mut Random::new(seed, "paper", 0))?
                .0
                .into_iter()
                .zip(&point.angles)
                .enumerate();
            figure = figure.with(
                format!("noise {noise}"),
                Style::Line,
                found.map(|(k, (x, truth))| {
                    [k as f64 + 1.0, x.to_degrees(), 2.0 * (x - truth).abs().to_degrees()]
                }),
            );
        }
        self.figures.push(figure.with_truth(
            point.angles.iter().enumerate().map(|(k, angle)| [k as f64 + 1.0, angle.to_degrees(), 0.0]),
        ));

        let (blocks, n) =
            (point.retrieve(0.1, Some(0.0), &mut Random::new(seed, "paper", 0))?.1, point.volts.len());
        for (name, part) in [("dp/dθ", 0), ("dq/dθ", 1)] {
            let entries = (0..n * n)
                .map(|at| (at / n, at % n, [blocks[(at / n, at % n)].re, blocks[(at / n, at % n)].im][part]));
            self.figures.push(heat_map(
                &format!("Recovered {name} on {case} at noise 0.1"),
                "per unit",
                n,
                entries,
            ));
        }

        let note = "In `angles`, `blocks` and `baseline` the readings come from the Jacobian that inverts them, as in the paper; they do not measure accuracy.";
        self.notes.extend(self.notes.is_empty().then(|| note.into()));
        Ok(())
    }

    pub(super) fn baseline(&mut self, case: &str, solution: &Solution, seed: u64) -> Result<()> {
        let (point, axes) =
            (Point::new(solution), ["noise on the powers (per unit)", "relative error of the angles"]);
        let mut figure = Figure::new(
            format!("Against a known topology on {case}"),
            format!("Bands are one standard deviation over {REPEATS} draws."),
            axes,
        );
        figure.logarithmic = [true; 2];
        for blur in [None, Some(0.001), Some(0.01), Some(0.1)] {
            let (name, mut points) =
                (blur.map_or("known topology".into(), |blur| format!("ds/dv ± {blur}")), Vec::new());
            for noise in LEVELS {
                let [angles, ..] = point.errors(noise, blur, seed)?;
                self.add_repeated(
                    "baseline",
                    case,
                    format!("{name}: relative error at noise {noise}"),
                    angles,
                );
                points.push([noise, angles.0, angles.1]);
            }
            figure = figure.with(name, Style::Line, points);
        }
        self.figures.push(figure);
        Ok(())
    }
}
