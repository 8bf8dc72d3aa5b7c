//! Fits the structure, round by round, until the angles settle.
//!
//! ```text
//! repeat:  solve the first block, with the others held
//!          solve the others, with the first held
//!          sin θ = Im(G I) / v; fit the no-load voltages; screen the readings; measure the noise
//! ```

use std::ops::{Range, RangeInclusive};

use faer::Mat;
use rayon::prelude::*;

use super::Structure;
use super::connections::{Connection, connections};
use super::halves::halves;
use super::layout::Layout;
use super::moments::Moments;
use super::noise::Noise;
use super::prior::{Kind, Scatter, Shapes};
use super::terms::{Plan, Terms};
use crate::base::error::Undetermined;
use crate::base::linalg::{mean, product};
use crate::estimation::{EstimationError, RetrieveOptions};
use crate::model_free::regression::algebra::take_out;
use crate::model_free::regression::shared_noise::acquit_powers;
use crate::model_free::regression::unbalance::{COLUMNS, Unbalance};
use crate::model_free::regression::{Fit, LearnedNetwork, Regressors, Samples, Screen, power_factor};

/// Changes are the root mean square of those of `sin θ`, and spreads are per unit.
struct Settings {
    /// A first fit has this many rounds. It need only show the angles roughly, and the gross errors.
    rough_rounds: usize,
    /// Long readings have this many rounds of the final layout on an excerpt.
    excerpt_rounds: usize,
    /// Each half of the readings has this many, from the angles of the whole.
    half_rounds: usize,
    /// The prior variances are learned this often in a round, since that costs less than another pass over the readings.
    updates: usize,
    /// Terms are added in these rounds. The first has no residuals to go by.
    adding_rounds: Range<usize>,
    /// After this many, the prior and the noise are held, so that the rest can settle.
    learning_rounds: usize,
    /// It usually settles in under ten. What moves after this is screening that changes its mind.
    max_rounds: usize,
    /// A change under this share of the residuals' spread is far inside the sigmas.
    tolerance_per_spread: f64,
    /// So is one under this share of the angles, since no meter's power is so exact.
    tolerance_per_angle: f64,
    /// Once the sigmas are known, a change under this share of them will do. The next would be smaller still.
    tolerance_per_sigma: f64,
    /// Readings that are finer than this are for the dense regression, and it need not settle further.
    finest_spread: f64,
    /// In the last round a change of this size, 0.06 degrees, is accepted, as is one within the sigmas.
    last_tolerance: f64,
    /// A no-load voltage stays in this range, per unit of the usual one, however poor the fit.
    scales: RangeInclusive<f64>,
    /// Some term must have this score, or noise hides the loads. Of a thousand, chance gives none so much.
    least_score: f64,
    /// With so many steps for each current, a regulator is looked for beside all of them, and not only the patterns'.
    rows_per_current: usize,
}

const SETTINGS: Settings = Settings {
    rough_rounds: 3,
    excerpt_rounds: 3,
    half_rounds: 4,
    updates: 2,
    adding_rounds: 1..6,
    learning_rounds: 7,
    max_rounds: 14,
    tolerance_per_spread: 0.1,
    tolerance_per_angle: 4e-3,
    tolerance_per_sigma: 0.25,
    finest_spread: 3e-5,
    last_tolerance: 1e-3,
    scales: 0.7..=1.5,
    least_score: 25.0,
    rows_per_current: 20,
};

/// What a round does besides solving: learn the prior anew, size the errors, or both.
#[derive(Clone, Copy, PartialEq)]
enum Round {
    Learns,
    Sizes,
    LearnsAndSizes,
}

/// A fit of the structure, with all that carries over from one round to the next.
pub(crate) struct StructuredFit<'a> {
    pub fit: Fit,
    options: &'a RetrieveOptions,
    screen: Screen,
    layout: Layout,
    /// For each block.
    terms: Vec<Terms>,
    shapes: Shapes,
    noise: Noise,
    /// Rounds since it was laid out.
    rounds: usize,
    last_change: f64,
}

fn first_terms(network: &LearnedNetwork, layout: &Layout) -> Vec<Terms> {
    let Structure { blocks, unmetered, .. } = &network.structure;
    let trusts_angles = (power_factor::fixed_axis(&network.regressors).is_none()
        || layout.phases.are_from_head)
        && layout.phases.are_sure();
    let of_feeder = Terms::of_feeder(&blocks[0], layout, unmetered.len(), trusts_angles);
    [of_feeder]
        .into_iter()
        .chain(blocks[1..].iter().map(|block| Terms::of_groups(block, Kind::Local)))
        .collect()
}

/// Gives the structure of a fit a new layout, with the noise and the terms that it starts from.
fn lay_out(fit: &mut Fit, samples: &Samples, options: &RetrieveOptions) -> (Layout, Noise, Vec<Terms>) {
    options.progress.report("grouping the meters");
    let Fit { network, spreads, residuals } = fit;
    *residuals = Mat::new();

    let LearnedNetwork { regressors, structure, .. } = network;
    structure.measure_unmetered(regressors, samples, options.power_noise);
    let layout = structure.lay_out(regressors, samples, spreads);
    if !structure.unmetered.is_empty() {
        structure.share_supplies(regressors, samples, &layout.phases);
    }

    let (noise, terms) =
        (Noise::independent(structure, spreads, samples.rows()), first_terms(network, &layout));
    (layout, noise, terms)
}

impl<'a> StructuredFit<'a> {
    /// A first fit, on a layout from the readings as they come.
    pub fn rough(
        regressors: Regressors,
        samples: &mut Samples,
        options: &'a RetrieveOptions,
        screen: Screen,
    ) -> Result<Self, EstimationError> {
        let stated = |head: bool| if head { options.head_noise } else { options.voltage_noise };
        let spreads: Vec<f64> = regressors
            .voltmeters
            .iter()
            .map(|meter| stated(meter.head).max(SETTINGS.finest_spread))
            .collect();

        let shapes = regressors.assumed_ratio.map_or_else(Shapes::unknown, Shapes::assumed);
        let no_load =
            Mat::from_fn(regressors.first_current(), spreads.len(), |source, _| f64::from(source == 0));
        let network =
            LearnedNetwork { regressors, no_load, structure: Structure::empty(spreads.len()), dense: None };

        let mut rough =
            Self::laid_out(Fit { network, residuals: Mat::new(), spreads }, shapes, samples, options, screen);
        for _ in 0..SETTINGS.rough_rounds {
            rough.round(samples, Round::Learns)?;
        }
        Ok(rough)
    }

    /// Before its first round.
    fn laid_out(
        mut fit: Fit,
        shapes: Shapes,
        samples: &Samples,
        options: &'a RetrieveOptions,
        screen: Screen,
    ) -> Self {
        let (layout, noise, terms) = lay_out(&mut fit, samples, options);
        Self { fit, options, screen, layout, terms, shapes, noise, rounds: 0, last_change: f64::INFINITY }
    }

    /// Sizes the errors of a settled fit by how its [halves](super::halves) differ.
    pub fn measure_errors(&mut self, samples: &Samples) {
        let fit_to = |runs: &Vec<Range<usize>>| {
            let (mut own, Fit { network, spreads, .. }) = (samples.only(runs), &self.fit);
            let fit = Fit { network: network.clone(), residuals: Mat::new(), spreads: spreads.clone() };

            // The whole has been screened.
            let mut half = Self::laid_out(fit, self.shapes.clone(), &own, self.options, |_, _, _| 0);
            for _ in 1..SETTINGS.half_rounds {
                half.round(&mut own, Round::Learns).ok()?;
            }
            half.round(&mut own, Round::LearnsAndSizes).ok()?;
            Some(half.fit.network.structure)
        };

        // One after the other, since each takes about half the memory of the whole.
        let fits = halves(samples.rows()).each_ref().map(fit_to);

        let LearnedNetwork { regressors, structure, .. } = &mut self.fit.network;
        structure.widen_by_halves(fits, regressors, samples);
    }

    /// Takes the powers as read that only shared noise speaks against.
    pub fn acquit_powers(&mut self, samples: &mut Samples) {
        let Fit { network, residuals, spreads } = &mut self.fit;
        if acquit_powers(network, samples, residuals, spreads) {
            network.update_angles(samples, residuals);
        }
    }

    /// With no head meter: moves the head's voltage by what all residuals share, so that a layout is free of the source.
    /// The terms must not be fitted to that, or they would keep what the last fit had wrong in common.
    pub fn take_source_from_residuals(&mut self, samples: &mut Samples) {
        for (head, mut residuals) in samples.head.iter_mut().zip(self.fit.residuals.row_iter_mut()) {
            let shared = mean(residuals.as_ref().iter().copied());
            *head += shared;
            residuals.as_mut().iter_mut().for_each(|residual| *residual -= shared);
        }
        self.fit.measure_spreads(samples, self.fit.network.structure.leverage * samples.rows() as f64);
    }

    /// Lets the head stand in for unmetered load, if it shows some, from the next layout on. Gives its share.
    pub fn allow_for_unmetered(&mut self, samples: &Samples) -> Option<f64> {
        let LearnedNetwork { regressors, structure, .. } = &mut self.fit.network;
        let share = structure.unmetered_share(regressors, samples);
        if share.is_some() {
            structure.share_supplies(regressors, samples, &self.layout.phases);
        } else {
            regressors.supplies.clear();
        }
        share
    }

    /// Lays the structure out anew, with the angles, the taps and the sound readings as they now are.
    pub fn lay_out(&mut self, samples: &Samples) {
        (self.layout, self.noise, self.terms) = lay_out(&mut self.fit, samples, self.options);
        self.rounds = 0;
    }

    /// Whether the head's residuals show a source that is unbalanced.
    pub fn shows_unbalance(&self, samples: &Samples) -> bool {
        Unbalance::find(&self.fit, samples, self.options).is_some()
    }

    /// Adds the columns of the source's unbalance, if it has one, and fits again on a layout that is free of it.
    pub fn allow_for_unbalance(&mut self, samples: &mut Samples) -> Result<(), EstimationError> {
        let Some((unbalance, series)) = Unbalance::find(&self.fit, samples, self.options) else {
            return Ok(());
        };
        let Fit { network, residuals, .. } = &mut self.fit;
        (network.regressors.unbalance, samples.unbalance) = (Some(unbalance), series);

        let (head, taps) = network.no_load.as_ref().split_at_row(COLUMNS[0]);
        network.no_load = faer::concat![[head], [Mat::<f64>::zeros(COLUMNS.len(), head.ncols())], [taps]];
        network.no_load += take_out(&samples.sources(&network.regressors), residuals.as_mut());
        self.fit.measure_spreads(samples, self.fit.network.regressors.first_current() as f64);

        self.lay_out(samples);
        (0..SETTINGS.rough_rounds).try_for_each(|_| self.round(samples, Round::Learns).map(drop))
    }

    /// Brings the turns of the source's unbalance up to date, and the source itself where the head does not give it.
    fn follow_unbalance(&mut self, samples: &mut Samples) {
        let noise = self.fit.usual_spread();
        let Fit { network, residuals, .. } = &mut self.fit;
        let Some(unbalance) = &network.regressors.unbalance else { return };
        unbalance.follow_customers(network, samples, residuals, noise);

        let mut angles = vec![0.0; network.structure.order.len()];
        for (place, &voltmeter) in network.structure.order.iter().enumerate() {
            angles[voltmeter] = self.layout.phases.angle(place..place + 1);
        }
        let angles = network.regressors.assumed_ratio.is_none().then_some(&angles[..]);
        network.regressors.unbalance = Some(unbalance.measured(network, samples, angles, self.options));
    }

    /// Adds a regulator with these steps at each row, and fits again.
    pub fn add_regulator(
        &mut self,
        name: String,
        steps: Vec<f64>,
        samples: &mut Samples,
    ) -> Result<(), EstimationError> {
        let LearnedNetwork { regressors, no_load, .. } = &mut self.fit.network;
        regressors.regulators.push(name);
        samples.taps.push(steps);
        no_load.resize_with(regressors.first_current(), regressors.voltmeters.len(), |_, _| 0.0);

        self.rounds = 0;
        (0..SETTINGS.rough_rounds).try_for_each(|_| self.round(samples, Round::Learns).map(drop))
    }

    /// Goes on with other samples of the same meters, which have no angles yet.
    pub fn move_to(&mut self, samples: &mut Samples) -> Result<(), EstimationError> {
        self.fit.residuals = Mat::new();
        self.follow_terms(samples)
    }

    /// Has the first rounds of a new layout on an excerpt. The whole is left one round in which it adds terms, and
    /// teaches the prior and the noise.
    pub fn start_on(&mut self, mut excerpt: Samples) -> Result<(), EstimationError> {
        for _ in 0..SETTINGS.excerpt_rounds {
            self.round(&mut excerpt, Round::Learns)?;
        }
        self.rounds = SETTINGS.adding_rounds.end - 1;
        Ok(())
    }

    /// As [`Self::settle`], after a start on an excerpt of these samples. One round is mostly enough.
    pub fn settle_on_whole(&mut self, samples: &mut Samples) -> Result<(), EstimationError> {
        self.round(samples, Round::LearnsAndSizes)?;
        self.rounds = SETTINGS.learning_rounds;
        if self.last_change < self.usual_sigma() { self.verdict() } else { self.settle(samples) }
    }

    /// That of the angles, from the last round that sized the errors.
    fn usual_sigma(&self) -> f64 {
        mean(self.fit.network.structure.usual_angle_variances()).sqrt()
    }

    /// Repeats until the angles settle, and then sizes their errors.
    pub fn settle(&mut self, samples: &mut Samples) -> Result<(), EstimationError> {
        let mut must_be_last = false;
        loop {
            // A round that learns nothing sizes the errors, and so can be the last.
            let is_held = must_be_last || self.rounds >= SETTINGS.learning_rounds;
            let has_grown = self.round(samples, if is_held { Round::Sizes } else { Round::Learns })?;

            let spread = self.fit.usual_spread().max(SETTINGS.finest_spread);
            let tolerance = (SETTINGS.tolerance_per_spread * spread)
                .max(SETTINGS.tolerance_per_angle * samples.usual_angle());
            let has_settled =
                self.last_change < tolerance && !has_grown && self.rounds > SETTINGS.adding_rounds.start;
            let is_within_sigmas = || self.last_change < SETTINGS.tolerance_per_sigma * self.usual_sigma();
            if must_be_last || (is_held && (has_settled || is_within_sigmas())) {
                break;
            }
            must_be_last = has_settled || self.rounds >= SETTINGS.max_rounds;
        }
        self.verdict()
    }

    /// Whether the last round gave a result.
    fn verdict(&self) -> Result<(), EstimationError> {
        if self.terms.iter().all(|terms| terms.best_score < SETTINGS.least_score) {
            Err(Undetermined::NoiseHidesLoads.into())
        } else if self.last_change < SETTINGS.last_tolerance.max(self.usual_sigma()) {
            Ok(())
        } else {
            Err(Undetermined::AnglesDoNotSettle.into())
        }
    }

    /// Solves the first block, and then the others. Gives what they say of the shapes, and whether terms were added.
    fn solve(&mut self, samples: &Samples, plan: Plan) -> Result<(Scatter, bool), EstimationError> {
        let moments = Moments::of_feeder(&self.fit.network, samples, &self.noise);
        let (terms, block) = (&mut self.terms[0], &mut self.fit.network.structure.blocks[0]);
        let may_grow = plan.updates > 0 && SETTINGS.adding_rounds.contains(&self.rounds);
        let has_grown = may_grow && terms.extend(block, &self.layout.angles, &moments);
        let of_feeder = terms.solve(block, &moments, &self.shapes, plan)?;

        let moments = Moments::of_neighbours(&self.fit.network, samples, &self.noise);
        let blocks = &mut self.fit.network.structure.blocks[1..];
        let each = self.terms[1..].par_iter_mut().zip(blocks).zip(&moments);
        let scatters: Result<Vec<Scatter>, _> =
            each.map(|((terms, block), moments)| terms.solve(block, moments, &self.shapes, plan)).collect();
        Ok((scatters?.into_iter().fold(of_feeder, Scatter::merged), has_grown))
    }

    /// Gives whether terms were added.
    fn round(&mut self, samples: &mut Samples, round: Round) -> Result<bool, EstimationError> {
        self.options.progress.report(&format!("fitting impedances, round {}", self.rounds + 1));
        let LearnedNetwork { regressors, structure, no_load, .. } = &mut self.fit.network;
        let bounded = |scale: &f64| scale.max(*SETTINGS.scales.start()).min(*SETTINGS.scales.end());
        structure.scales = no_load.row(0).iter().map(bounded).collect();
        structure.measure_unmetered(regressors, samples, self.options.power_noise);

        let updates = if round == Round::Sizes { 0 } else { SETTINGS.updates };
        let plan = Plan { updates, sized_over: (round != Round::Learns).then_some(samples.rows()) };
        let (scatter, has_grown) = self.solve(samples, plan)?;
        if updates > 0 {
            self.shapes.learn(scatter);
        }
        self.follow_terms(samples)?;

        let Fit { network, residuals, spreads } = &self.fit;
        if self.rounds < SETTINGS.learning_rounds {
            self.noise = Noise::measured(&network.structure, spreads, residuals, samples);
        }
        self.rounds += 1;
        Ok(has_grown)
    }

    /// Brings all that follows from the terms up to date: the angles, the no-load voltages, the outliers and the spreads.
    fn follow_terms(&mut self, samples: &mut Samples) -> Result<(), EstimationError> {
        let Fit { network, residuals, .. } = &mut self.fit;
        let change = network.update_angles(samples, residuals);
        network.no_load += take_out(&samples.sources(&network.regressors), residuals.as_mut());
        if !change.is_finite() {
            return Err(Undetermined::AnglesDoNotSettle.into());
        }

        // The first round after a new layout lacks some of its terms, and so would make outliers of sound readings.
        if self.rounds > 0 || self.last_change.is_infinite() {
            self.follow_unbalance(samples);
            self.fit.screen(samples, self.screen, self.last_change, self.options);
        }
        let fitted = self.terms.iter().map(|terms| terms.fitted).sum::<f64>() / self.fit.spreads.len() as f64;
        let unknowns = self.fit.network.regressors.first_current() as f64 + fitted;
        self.fit.measure_spreads(samples, unknowns);
        self.fit.network.structure.leverage = unknowns / samples.rows() as f64;
        self.last_change = change;
        Ok(())
    }

    /// A few columns that give the voltages of some voltmeters: the sources, and pairs of currents.
    pub fn predictors(&self, samples: &Samples, voltmeters: &[usize]) -> Mat<f64> {
        let LearnedNetwork { regressors, structure, .. } = &self.fit.network;
        let (sources, wide) = (regressors.first_current(), &structure.blocks[0]);
        let mut mean = Mat::zeros(structure.order.len(), 1);
        voltmeters.iter().for_each(|&voltmeter| mean[(voltmeter, 0)] = 1.0 / voltmeters.len() as f64);

        // The voltages' own rise as it is fitted stands for the groups.
        let unmetered = wide.inputs() - structure.unmetered.len()..wide.inputs();
        let currents = structure.order.len() + structure.unplaced(regressors);
        let takes_each = SETTINGS.rows_per_current * currents <= samples.rows();
        let inputs: Vec<usize> = if takes_each {
            (0..currents).collect()
        } else {
            (0..wide.smooth.ncols()).chain(unmetered).collect()
        };
        let mut predictors = Mat::zeros(samples.rows(), sources + 2 * (inputs.len() + 1));
        for run in samples.runs() {
            let design = samples.design(regressors, run.clone());
            let currents = structure.currents(regressors, &design);
            let rises = product(structure.rises_for(&currents), &mean);
            let of_patterns = if takes_each { currents } else { wide.currents(&currents) };

            let entry = |row: usize, column: usize| {
                let Some(part) = column.checked_sub(sources) else { return design[(row, column)] };
                let row = row + part % 2 * run.len();
                inputs.get(part / 2).map_or(rises[(row, 0)], |&input| of_patterns[(row, input)])
            };
            let own = Mat::from_fn(run.len(), predictors.ncols(), entry);
            predictors.subrows_mut(run.start, run.len()).copy_from(own);
        }
        predictors
    }

    /// Which meters share a phase, and which a transformer or a lateral.
    pub fn connections(&self, samples: &Samples) -> Vec<Connection> {
        self.options.progress.report("checking the groups");
        let Fit { network, spreads, .. } = &self.fit;
        connections(&network.structure, &self.layout, &network.regressors, samples, spreads)
    }
}
