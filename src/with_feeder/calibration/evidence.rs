//! What a survey says about the changes: the slope of half the chi-square, and its curvature.
//!
//! Errors differ in how they average out over time, so the steps are split into three bands, each with weights of
//! its own:
//!
//! | Band | Holds | Its errors |
//! |---|---|---|
//! | lasting | the mean over time | the meters' lasting errors, and the mean of unmetered load |
//! | common | the [patterns](super::patterns) that customers share | how far unmetered load follows them |
//! | passing | all the rest, step by step | noise |

use std::ops::Range;
use std::sync::OnceLock;

use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, Par};
use num_complex::Complex32;
use rayon::prelude::*;

use super::parts::{Parts, Row, narrow, wide};
use super::patterns;
use super::survey::{Step, Survey};
use crate::base::linalg::{C, ZERO};
use crate::base::random::Random;
use crate::readings::faults::gate::{BLOCKS, blocks_of};
use crate::with_feeder::wls::{Disturbance, Effect, MeasurementKind, Origin, Response, Site, Snapshot};

struct Settings {
    /// The spread of an unmetered load along one common pattern, as a share of that of its mean.
    common_share: f64,
    /// The lasting error of a branch's power in units of its noise. It allows for losses in cores, which no
    /// change here can mend.
    lasting_flow_error: f64,
}

const SETTINGS: Settings = Settings { common_share: 0.5, lasting_flow_error: 0.3 };

/// Rows that one thread sums at a time. It is fixed, so that sums do not depend on the number of threads.
pub(super) const ROWS_PER_TASK: usize = 32;

/// The columns whose products over time are held at once, so that those stay in the cache.
const PANEL: usize = 96;

pub(super) struct Band<'a> {
    pub response: Response<'a>,
    pub rows: Vec<Row>,
}

/// How far the readings lie from the fitted values along one pattern.
#[derive(Clone)]
pub(super) struct Departures {
    pub residuals: Vec<f64>,
    offsets: Vec<C>,
    swings: Vec<C>,
}

impl Departures {
    fn along(survey: &Survey<'_>, pattern: &[f64]) -> Self {
        let first = &survey.steps[0];
        let mut sums = Self {
            residuals: vec![0.0; first.residuals.len()],
            offsets: vec![ZERO; first.offsets.len()],
            swings: vec![ZERO; first.swings.len()],
        };
        for (step, weight) in survey.steps.iter().zip(pattern) {
            let weight = weight / pattern.len() as f64;
            for ((sum, &residual), scatter) in
                sums.residuals.iter_mut().zip(&step.residuals).zip(&survey.scatters)
            {
                let known = if residual.is_nan() { scatter.mean } else { scatter.clipped(residual.into()) };
                *sum += if known.is_nan() { 0.0 } else { known * weight };
            }
            let offsets =
                sums.offsets.iter_mut().zip(&step.offsets).chain(sums.swings.iter_mut().zip(&step.swings));
            offsets.for_each(|(sum, &offset)| *sum += wide(offset) * weight);
        }
        sums
    }

    pub fn disturb(&self, disturbance: &mut Disturbance<'_>) {
        self.residuals.iter().enumerate().for_each(|(index, &by)| disturbance.raise_reading(index, by));
        self.offsets.iter().enumerate().for_each(|(index, &by)| disturbance.raise_power(index, -by));
        self.swings.iter().enumerate().for_each(|(index, &by)| disturbance.raise_swing(index, -by));
    }
}

/// Takes a pattern out of the steps' perturbations, and gives the perturbations along it.
fn take_out(steps: &mut [Step], pattern: &[f64]) -> Vec<Complex32> {
    let mut along = vec![ZERO; steps[0].row.perturbations.len()];
    for (step, weight) in steps.iter().zip(pattern) {
        let weight = weight / pattern.len() as f64;
        along
            .iter_mut()
            .zip(&step.row.perturbations)
            .for_each(|(sum, &perturbation)| *sum += wide(perturbation) * weight);
    }

    let along: Vec<Complex32> = along.into_iter().map(narrow).collect();
    steps.par_iter_mut().zip(pattern).for_each(|(step, &weight)| {
        step.row
            .perturbations
            .iter_mut()
            .zip(&along)
            .for_each(|(perturbation, along)| *perturbation -= along * weight as f32)
    });
    along
}

/// The weights of a mean over all steps, in which unmetered load keeps this share of its spread.
fn averaged(survey: &Survey<'_>, unmetered_share: f64) -> Snapshot {
    let (mut snapshot, steps) = (survey.usual_snapshot(), survey.steps.len() as f64);
    let lasting_steps = survey.solver.assumptions().steady_weights.unwrap_or(1.0);
    snapshot.measurements.iter_mut().for_each(|measured| measured.variance /= steps);
    snapshot.swings.iter_mut().for_each(|swing| swing.variance /= steps);
    for pseudo in &mut snapshot.pseudo_measurements {
        *pseudo = pseudo.widened(match pseudo.origin {
            Origin::Meter => steps.recip(),
            Origin::Forecast => unmetered_share.powi(2),
            Origin::WidePrior => unmetered_share.powi(2) / lasting_steps,
        });
    }
    snapshot
}

/// A voltmeter's lasting error, relative: what has been taken off its readings, and its variance before any.
#[derive(Clone, Copy, Default)]
pub(super) struct Bias {
    pub applied: f64,
    pub variance: f64,
}

pub(super) struct Evidence<'a> {
    pub parts: &'a Parts<'a>,
    pub passing: Band<'a>,
    /// None if every power is read.
    pub common: Option<Band<'a>>,
    pub lasting: Band<'a>,
    /// The response of that band if no steady power at all speaks for a voltage. A capacitor that is not as recorded could
    /// else be made up for by any error in all voltmeters.
    pub of_voltages: Response<'a>,
    /// With the meters' lasting errors back in.
    pub mean: Departures,
    /// That of each other state of the switches, which loads lines that may else carry next to nothing.
    pub other_states: Vec<Evidence<'a>>,
    slopes_by_blocks: OnceLock<[Vec<Vec<f64>>; 2]>,
}

/// Takes the common patterns and the mean out of the perturbations; gives each with the perturbations along it.
fn centre(survey: &mut Survey<'_>) -> Vec<(Vec<f64>, Vec<Complex32>)> {
    let with_perturbations = |pattern: Vec<f64>, steps: &mut [Step]| {
        let perturbations = take_out(steps, &pattern);
        (pattern, perturbations)
    };
    patterns::find(survey).into_iter().map(|pattern| with_perturbations(pattern, &mut survey.steps)).collect()
}

impl<'a> Evidence<'a> {
    /// Takes the rows out of a survey. There is a bias for each meter. The shunts could still draw so many `vars` more.
    pub fn new(survey: &'a mut Survey<'_>, biases: &[Bias], vars: [f64; 2]) -> Self {
        let mut patterns = centre(survey).into_iter();
        let mut rows: Vec<Row> = survey.steps.iter_mut().map(|step| std::mem::take(&mut step.row)).collect();
        rows.iter_mut().for_each(|row| survey.parts.keep_varying(row));
        let survey = &*survey;
        let (solver, parts) = (survey.solver, &survey.parts);
        let row = |response: &Response<'_>, departures: &Departures, perturbations| {
            let mut disturbance = response.disturbance();
            departures.disturb(&mut disturbance);
            disturbance.solve();
            Row { perturbations, pulls: parts.pulls(&disturbance) }
        };

        let (constant, mean_perturbations) = patterns.next().unwrap_or_default();
        let (mut mean, mut weights) = (Departures::along(survey, &constant), averaged(survey, 1.0));
        for (index, measurement) in solver.problem().measurements.iter().enumerate() {
            let (measured, bias) = (&mut weights.measurements[index], biases[measurement.meter]);
            let residual = &mut mean.residuals[index];
            match measurement.kind {
                MeasurementKind::Magnitude(_) => {
                    *residual += bias.applied * measured.value;
                    measured.variance += bias.variance * measured.value.powi(2);
                }
                // Steady power that no shunt can draw is load that the script lacks, and says nothing of an impedance.
                MeasurementKind::Flow { along, .. } => {
                    let of_shunts = if along.im == 0.0 { 0.0 } else { residual.clamp(vars[0], vars[1]) };
                    measured.variance *= constant.len() as f64 * SETTINGS.lasting_flow_error.powi(2);
                    measured.variance += (*residual - of_shunts).powi(2);
                }
            }
        }
        let mut loosened = weights.clone();
        for (index, own) in solver.problem().measurements.iter().enumerate() {
            if matches!(own.kind, MeasurementKind::Flow { .. }) {
                loosened.measurements[index].variance += mean.residuals[index].powi(2);
            }
        }
        let [response, of_voltages] = [weights, loosened].map(|own| solver.response(&survey.typical, own));
        let lasting = Band { rows: vec![row(&response, &mean, mean_perturbations)], response };

        let passing = Band { rows, response: solver.response(&survey.typical, survey.usual_snapshot()) };
        let common = (patterns.len() > 0).then(|| {
            let response = solver.response(&survey.typical, averaged(survey, SETTINGS.common_share));
            let rows = patterns.map(|(pattern, perturbations)| {
                row(&response, &Departures::along(survey, &pattern), perturbations)
            });
            Band { rows: rows.collect(), response }
        });
        Self {
            parts,
            passing,
            common,
            lasting,
            of_voltages,
            mean,
            other_states: Vec::new(),
            slopes_by_blocks: OnceLock::new(),
        }
    }

    /// How fast half the chi-square of the passing rows rises with each change: in each block of time, and in as many sets
    /// of steps that are drawn by lot.
    pub fn slopes_by_blocks(&self) -> &[Vec<Vec<f64>>; 2] {
        self.slopes_by_blocks.get_or_init(|| {
            let in_time = Vec::from_iter(0..self.passing.rows.len());
            let (mut by_lot, lots) =
                (in_time.clone(), Random::new(0, "blocks", 0).wander(in_time.len(), 0.0));
            by_lot.sort_by(|&a, &b| lots[a].total_cmp(&lots[b]));

            [in_time, by_lot].map(|order| {
                let of_block = |block: Range<usize>| {
                    self.parts.slopes(order[block].iter().map(|&own| &self.passing.rows[own]))
                };
                Vec::from_iter(blocks_of(order.len(), BLOCKS)).into_par_iter().map(of_block).collect()
            })
        })
    }

    /// The same of all rows of all bands.
    pub fn slopes(&self) -> Vec<f64> {
        let mut slopes =
            self.parts.slopes(self.lasting.rows.iter().chain(self.common.iter().flat_map(|own| &own.rows)));
        let of_other_states = Vec::from_iter(self.other_states.iter().map(Self::slopes));
        for block in self.slopes_by_blocks()[0].iter().chain(&of_other_states) {
            slopes.iter_mut().zip(block).for_each(|(sum, more)| *sum += more);
        }
        slopes
    }

    pub fn all(&self) -> Bands<'_> {
        Bands::new(self.parts, [&self.passing, &self.lasting].into_iter().chain(&self.common).collect())
    }

    /// Those, and the bands of each other state.
    fn by_state(&self) -> impl Iterator<Item = Bands<'_>> {
        [self].into_iter().chain(&self.other_states).map(Self::all)
    }

    /// As [`Bands::curvature`], in all states.
    pub fn curvature(&self, amounts: &[f64]) -> Vec<f64> {
        let mut total = vec![0.0; self.parts.changes];
        for bands in self.by_state() {
            total.iter_mut().zip(bands.curvature(amounts)).for_each(|(total, more)| *total += more);
        }
        total
    }

    /// As [`Bands::information`], in all states.
    pub fn information(&self, members: &[usize], is_free: &[bool]) -> Mat<f64> {
        let each = self.by_state().map(|bands| bands.information(members, is_free));
        each.reduce(|sum, more| sum + more).unwrap_or_else(Mat::new)
    }
}

/// Some bands, taken together.
pub(super) struct Bands<'a> {
    parts: &'a Parts<'a>,
    bands: Vec<&'a Band<'a>>,
}

impl<'a> Bands<'a> {
    pub fn new(parts: &'a Parts<'a>, bands: Vec<&'a Band<'a>>) -> Self {
        Self { parts, bands }
    }

    /// How the slopes move with so much of each change: the information times `amounts`, at one solve for each row.
    pub fn curvature(&self, amounts: &[f64]) -> Vec<f64> {
        let tasks = self
            .bands
            .iter()
            .flat_map(|band| band.rows.chunks(ROWS_PER_TASK).map(|rows| (&band.response, rows)));
        let sums = Vec::from_iter(tasks)
            .into_par_iter()
            .map(|(response, rows)| self.parts.curvature(response, rows, amounts));

        let mut total = vec![0.0; self.parts.changes];
        for sum in sums.collect::<Vec<_>>() {
            total.iter_mut().zip(sum).for_each(|(total, more)| *total += more);
        }
        total
    }

    /// The information among the free changes of some parts, in their order. One response serves all rows of a band, so
    /// it is a sum of products of two factors, one over the network and one over time:
    ///
    /// ```text
    /// N[i, k] = sum over sites a, b of  (pull at a for a perturbation at b) (sum over rows of perturbation[i, a] perturbation[k, b])
    /// ```
    pub fn information(&self, members: &[usize], is_free: &[bool]) -> Mat<f64> {
        let (mut sites, mut columns, mut changes) = (Vec::<&Site>::new(), Vec::new(), 0);
        for part in members.iter().map(|&member| &self.parts.parts[member]) {
            for own in part.changes.clone().filter(|&own| is_free[own]) {
                for site in 0..part.sites.len() {
                    let (change, perturbation) = (changes, part.index(own - part.changes.start, site));
                    let site = sites.len() + site;
                    columns.extend([false, true].map(|imaginary| Column {
                        change,
                        site,
                        perturbation,
                        imaginary,
                    }));
                }
                changes += 1;
            }
            sites.extend(&self.parts.sites[part.sites.clone()]);
        }

        // Columns are in the order of their changes, so this fills the lower triangle.
        let mut information = Mat::<f64>::zeros(changes, changes);
        for band in &self.bands {
            let (pulls, values) =
                (band.response.among(&sites, Effect::Pull), values_by_row(&band.rows, &columns));
            let mut products = Mat::zeros(columns.len(), PANEL.min(columns.len()));
            for (first, panel) in (0..).step_by(PANEL).zip(columns.chunks(PANEL)) {
                let (later, own) = (values.get(first.., ..), values.subrows(first, panel.len()));
                let products_there = products.get_mut(first.., ..panel.len());
                matmul(products_there, Accum::Replace, later, own.transpose(), 1.0, Par::rayon(0));

                for (k, driven) in panel.iter().enumerate() {
                    let pulls = pulls.col_as_slice(2 * driven.site + usize::from(driven.imaginary));
                    let products = &products.col_as_slice(k)[first + k..];
                    add_terms(
                        &columns[first + k..],
                        pulls,
                        products,
                        information.col_as_slice_mut(driven.change),
                    );
                }
            }
        }
        Mat::from_fn(changes, changes, |i, k| information[(i.max(k), i.min(k))])
    }
}

/// Adds the terms between the first of some columns and each of them to the `sums` of their changes.
fn add_terms(columns: &[Column], pulls: &[C], products: &[f64], sums: &mut [f64]) {
    let (own, mut products) = (&columns[0], products.iter());
    sums[own.change] -= own.of(pulls[own.site]) * products.as_slice()[0];
    for alike in columns.chunk_by(|a, b| a.change == b.change) {
        let sum: f64 =
            alike.iter().zip(&mut products).map(|(own, product)| own.of(pulls[own.site]) * product).sum();

        // Within one change, each pair of columns stands for both of its orders.
        sums[alike[0].change] += if alike[0].change == own.change { 2.0 * sum } else { sum };
    }
}

/// The real or the imaginary part of one perturbation.
struct Column {
    change: usize,
    site: usize,
    perturbation: usize,
    imaginary: bool,
}

impl Column {
    fn of(&self, z: C) -> f64 {
        if self.imaginary { z.im } else { z.re }
    }
}

fn values_by_row(rows: &[Row], columns: &[Column]) -> Mat<f64> {
    let value = |k: usize, t: usize| columns[k].of(wide(rows[t].perturbations[columns[k].perturbation]));
    Mat::from_fn(columns.len(), rows.len(), value)
}
