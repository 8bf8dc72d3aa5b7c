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

use std::sync::OnceLock;

use faer::Mat;
use num_complex::Complex32;
use rayon::prelude::*;

use super::information::Columns;
use super::parts::Parts;
use super::patterns;
use super::rows::{Half, Pack, Row, Rows, wide};
use super::survey::Survey;
use crate::base::linalg::{C, LANES, ZERO, vectorized};
use crate::base::random::Random;
use crate::readings::faults::gate::{BLOCKS, blocks_of};
use crate::with_feeder::wls::{Disturbance, MeasurementKind, Origin, Response, Snapshot};

struct Settings {
    /// The spread of an unmetered load along one common pattern, as a share of that of its mean.
    common_share: f64,
    /// The lasting error of a branch's power in units of its noise. It allows for losses in cores, which no
    /// change here can mend.
    lasting_flow_error: f64,
}

const SETTINGS: Settings = Settings { common_share: 0.5, lasting_flow_error: 0.3 };

/// Packs of rows that one thread sums at a time. It is fixed, so that sums do not depend on the number of threads.
const PACKS_PER_TASK: usize = 3;

pub(super) struct Band<'a> {
    pub response: Response<'a>,
    pub rows: Rows,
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
        vectorized(
            #[inline(always)]
            || {
                for (step, weight) in survey.steps.iter().zip(pattern) {
                    let weight = weight / pattern.len() as f64;
                    let residuals = step.residuals.iter().zip(&survey.scatters);
                    for (sum, (&residual, scatter)) in sums.residuals.iter_mut().zip(residuals) {
                        let known =
                            if residual.is_nan() { scatter.mean } else { scatter.clipped(residual.into()) };
                        *sum += if known.is_nan() { 0.0 } else { known * weight };
                    }
                    for (sums, own) in [(&mut sums.offsets, &step.offsets), (&mut sums.swings, &step.swings)]
                    {
                        for (sum, &offset) in sums.iter_mut().zip(own) {
                            *sum += wide(offset) * weight;
                        }
                    }
                }
            },
        );
        sums
    }

    pub fn disturb(&self, disturbance: &mut Disturbance<'_>) {
        self.residuals.iter().enumerate().for_each(|(index, &by)| disturbance.raise_reading(index, by));
        self.offsets.iter().enumerate().for_each(|(index, &by)| disturbance.raise_power(index, -by));
        self.swings.iter().enumerate().for_each(|(index, &by)| disturbance.raise_swing(index, -by));
    }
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
    pub mean_perturbations: Vec<Complex32>,
    /// That of each other state of the switches, which loads lines that may else carry next to nothing.
    pub other_states: Vec<Evidence<'a>>,
    slopes_by_blocks: OnceLock<[Vec<Vec<f64>>; 2]>,
}

impl<'a> Evidence<'a> {
    /// Takes the rows out of a survey. There is a bias for each meter. The shunts could still draw so many `vars` more.
    pub fn new(survey: &'a mut Survey<'_>, biases: &[Bias], vars: [f64; 2]) -> Self {
        let mut rows = std::mem::take(&mut survey.rows);
        let take_out = |pattern: Vec<f64>| (rows.take_out(Half::Perturbations, &pattern), pattern);
        let mut patterns = Vec::from_iter(patterns::find(survey).into_iter().map(take_out)).into_iter();
        survey.parts.keep_varying(&mut rows);
        let survey = &*survey;
        let (solver, parts) = (survey.solver, &survey.parts);
        let row = |response: &Response<'_>, departures: &Departures, perturbations| {
            let mut disturbance = response.disturbance();
            departures.disturb(&mut disturbance);
            disturbance.solve();
            Row { perturbations, pulls: parts.pulls(&disturbance) }
        };

        let (mean_perturbations, constant) = patterns.next().unwrap_or_default();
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
        let lasting =
            Band { rows: Rows::of_each([row(&response, &mean, mean_perturbations.clone())]), response };

        let passing = Band { rows, response: solver.response(&survey.typical, survey.usual_snapshot()) };
        let common = (patterns.len() > 0).then(|| {
            let response = solver.response(&survey.typical, averaged(survey, SETTINGS.common_share));
            let rows = patterns.map(|(perturbations, pattern)| {
                row(&response, &Departures::along(survey, &pattern), perturbations)
            });
            Band { rows: Rows::of_each(rows), response }
        });
        Self {
            parts,
            passing,
            common,
            lasting,
            of_voltages,
            mean,
            mean_perturbations,
            other_states: Vec::new(),
            slopes_by_blocks: OnceLock::new(),
        }
    }

    /// How fast half the chi-square of the passing rows rises with each change: in each block of time, and in as many sets
    /// of steps that are drawn by lot.
    pub fn slopes_by_blocks(&self) -> &[Vec<Vec<f64>>; 2] {
        self.slopes_by_blocks.get_or_init(|| {
            let rows = &self.passing.rows;
            let in_time = Vec::from_iter(0..rows.len());
            let (mut by_lot, lots) = (in_time.clone(), Random::new(0, "blocks", 0).wander(rows.len(), 0.0));
            by_lot.sort_by(|&a, &b| lots[a].total_cmp(&lots[b]));

            let blocks_of_places = [in_time, by_lot].map(|order| {
                let mut blocks = vec![0; order.len()];
                for (block, own) in blocks_of(order.len(), BLOCKS).enumerate() {
                    order[own].iter().for_each(|&place| blocks[place] = block);
                }
                blocks
            });
            let of_pack = |pack: &Pack| {
                blocks_of_places
                    .each_ref()
                    .map(|blocks| pack.places.map(|own| blocks[own.unwrap_or_default()]))
            };
            let blocks_of_lanes = Vec::from_iter(rows.packs.iter().map(of_pack));

            let add = |sums: &mut [[f64; BLOCKS]; 2], pack: usize, slopes: [f64; LANES]| {
                for (sums, blocks) in sums.iter_mut().zip(&blocks_of_lanes[pack]) {
                    (0..LANES).for_each(|lane| sums[blocks[lane]] += slopes[lane]);
                }
            };
            let sums = self.parts.sum_slopes(rows, |pack| &rows.packs[pack].row.pulls, add);
            [0, 1].map(|order| {
                let of_block = |block: usize| sums.iter().map(|own| own[order][block]).collect();
                (0..BLOCKS.min(rows.len())).map(of_block).collect()
            })
        })
    }

    /// The same of all rows of all bands.
    pub fn slopes(&self) -> Vec<f64> {
        let steady = self.common.iter().chain([&self.lasting]).map(|band| self.parts.slopes(&band.rows));
        let of_other_states = self.other_states.iter().map(Self::slopes);
        self.total(steady.chain(self.slopes_by_blocks()[0].iter().cloned()).chain(of_other_states))
    }

    /// The sum of some terms, each with a value for every change.
    fn total(&self, terms: impl IntoIterator<Item = Vec<f64>>) -> Vec<f64> {
        let mut total = vec![0.0; self.parts.changes];
        for term in terms {
            total.iter_mut().zip(term).for_each(|(total, more)| *total += more);
        }
        total
    }

    /// Each band of each state of the switches, with the parts as they then are.
    fn bands(&self) -> impl Iterator<Item = (&Parts<'a>, &Band<'a>)> {
        [self].into_iter().chain(&self.other_states).flat_map(|state| {
            [&state.passing, &state.lasting].into_iter().chain(&state.common).map(|band| (state.parts, band))
        })
    }

    /// How the slopes move with so much of each change: the information times `amounts`, at one solve for each row.
    pub fn curvature(&self, amounts: &[f64]) -> Vec<f64> {
        let of_band = |(parts, band): (&Parts<'_>, &Band<'_>)| {
            let tasks = band.rows.packs.par_chunks(PACKS_PER_TASK);
            let sums = tasks
                .map_init(|| band.response.disturbance(), |room, own| parts.curvature(own, amounts, room));
            self.total(sums.collect::<Vec<_>>())
        };
        self.total(self.bands().map(of_band))
    }

    /// The information among the free changes of some parts, in their order.
    pub fn information(&self, members: &[usize], is_free: &[bool]) -> Mat<f64> {
        let free =
            |member: &usize| self.parts.parts[*member].changes.clone().filter(|&own| is_free[own]).count();
        let changes = members.iter().map(free).sum();

        let mut information = Mat::zeros(changes, changes);
        for (parts, band) in self.bands() {
            Columns::new(parts, members, is_free).add_information(
                &band.response,
                &band.rows,
                &mut information,
            );
        }
        for k in 0..changes {
            (0..k).for_each(|i| information[(i, k)] = information[(k, i)]);
        }
        information
    }
}
