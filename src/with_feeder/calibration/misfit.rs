//! What a search leaves unexplained: where, since when, and how far the angles may be off for it.
//!
//! Noise is new at each step, so what two successive residuals share is misfit. Its cause is taken to act as load does.
//! Only the swings of that show, so a misfit `e` beside loads that swing by a share `c` may turn an angle by `e / c`,
//! though not by more than all loads do. A share of a branch's power that no meter accounts for turns it by as much.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::kinds::SIGNIFICANCE;
use super::model::Model;
use super::shared_errors::SharedErrors;
use super::survey::{Plan, Survey, survey};
use crate::base::linalg::{abs, mean, median, quantile, rms, robust_spread};
use crate::estimation::PortEstimate;
use crate::exports::Cause;
use crate::readings::OUTLIER;
use crate::readings::faults::gate::{self, LEAST_SPAN};
use crate::readings::faults::spans::{best_run, places_of, spread_over, steps_of};
use crate::readings::faults::{ModelFault, ModelFinding, Wording};
use crate::with_feeder::wls::{Inputs, MeasurementKind};

/// The pairs of successive steps that are solved. They show a misfit of half the noise.
const PAIRS: usize = 192;

/// A reading is near its noise up to this many times that, since few users know their noise better.
const NEAR_NOISE: f64 = 2.0;

const VOLTAGES: Wording = Wording {
    kind: ModelFault::Unsure,
    cause: Cause::Misfit,
    warning: "voltages that do not fit the feeder, for a cause that is unknown; nothing is blamed there, and the \
              sigmas are widened",
    help: "look for a switch or a capacitor that is not as recorded, or a customer who is connected elsewhere",
    remedy: None,
};

const FLOWS: Wording = Wording {
    kind: ModelFault::Unsure,
    cause: Cause::Misfit,
    warning: "powers that the loads behind them do not add up to, for a cause that is unknown; the records are kept, \
              and the sigmas widened",
    help: "look for load that the script lacks, or for meters that do not read at the same instant",
    remedy: None,
};

/// One reading's residuals at the steps of the pairs, as shares of its size.
struct Residuals {
    meter: usize,
    is_flow: bool,
    is_sampled: bool,
    /// With the swings of sampled voltages left in, since those could take up any misfit.
    values: Vec<f64>,
    /// The spread of what is new at each step in those, with the long tails of any swings.
    white: f64,
    /// The spread of what is new at each step, without the swings.
    scatter: f64,
    /// As stated, or as the usual voltmeter has it if that is more.
    noise: f64,
}

/// The spread of what is new at each step of some pairs.
fn white(values: &[f64]) -> f64 {
    robust_spread(values.chunks_exact(2).map(|pair| pair[1] - pair[0])) / std::f64::consts::SQRT_2
}

impl Residuals {
    /// The spread of what successive steps share over some pairs, beyond chance. A voltage's usual residual is a bias.
    fn lasting(&self, pairs: &Range<usize>) -> f64 {
        let others = self.values[..2 * pairs.start].iter().chain(&self.values[2 * pairs.end..]).copied();
        let centre = match self.is_flow {
            true => 0.0,
            false if 2 * pairs.len() == self.values.len() => mean(self.values.iter().copied()),
            false => median(others),
        };

        // Of the two, the smaller counts, so that a single gross error weighs little.
        let reach = OUTLIER * self.white;
        let shared = |pair: &[f64]| {
            let (a, b) = (pair[0] - centre, pair[1] - centre);
            let most = a.abs().min(b.abs()) + reach;
            a.clamp(-most, most) * b.clamp(-most, most)
        };
        let read = self.values[2 * pairs.start..2 * pairs.end].chunks_exact(2);
        let products =
            Vec::from_iter(read.filter(|pair| !(pair[0] + pair[1] + centre + reach).is_nan()).map(shared));

        // A load that is high for some hours swings far at each step of them. So a few pairs prove nothing, however large.
        let of_few =
            if self.is_sampled { (LEAST_SPAN as f64).sqrt() * rms(products.iter().copied()) } else { 0.0 };
        let by_chance = (SIGNIFICANCE * self.white.powi(2)).max(of_few) / (products.len() as f64).sqrt();
        (mean(products) - by_chance).max(0.0).sqrt()
    }

    /// Its misfit over some pairs: what lasts, and any noise far beyond the others'.
    fn unexplained(&self, pairs: &Range<usize>) -> f64 {
        self.lasting(pairs).hypot(if self.scatter > NEAR_NOISE * self.noise { self.scatter } else { 0.0 })
    }

    fn is_unexplained(&self, pairs: &Range<usize>) -> bool {
        self.unexplained(pairs) > if self.is_flow { NEAR_NOISE * self.noise } else { self.noise }
    }
}

/// Those of a survey of these `steps`.
fn residuals(survey: &Survey<'_>, steps: &[usize]) -> Vec<Residuals> {
    let (problem, assumptions) = (survey.solver.problem(), survey.solver.assumptions());
    let (inputs, usual) = (problem.inputs, survey.usual_snapshot());
    let solved =
        Vec::from_iter(steps.iter().map(|t| survey.steps.binary_search_by_key(t, |step| step.t).ok()));

    let of_measurement = |(index, measurement): (usize, &crate::with_feeder::wls::Measurement)| {
        let (own, placement) = (measurement.meter, &assumptions.placements.meters[measurement.meter]);
        let meter = &inputs.meters()[own];
        let residual =
            |solved: &Option<usize>| solved.map_or(f64::NAN, |k| survey.steps[k].residuals[index].into());

        if let MeasurementKind::Magnitude(_) = measurement.kind {
            let volts = usual.measurements[index].value;
            let swung =
                |solved: &Option<usize>| solved.and_then(|k| survey.steps[k].swung.get(index).copied());
            let values: Vec<f64> = solved
                .iter()
                .map(|own| (residual(own) + f64::from(swung(own).unwrap_or(0.0))) / volts)
                .collect();
            let changes = values.chunks_exact(2).map(|pair| pair[1] - pair[0]);
            let with_swings = assumptions.sampling.map(|_| rms(changes) / std::f64::consts::SQRT_2);
            let scatter = white(&Vec::from_iter(solved.iter().map(|own| residual(own) / volts)));
            let noise = inputs
                .options
                .voltage_noise_of(meter, placement.on_source_bus)
                .max(inputs.options.voltage_noise);
            return Residuals {
                meter: own,
                is_flow: false,
                is_sampled: with_swings.is_some(),
                values,
                white: with_swings.unwrap_or(scatter),
                scatter,
                noise,
            };
        }
        let size = rms(steps.iter().map(|&t| abs(meter.power_or_zero(t))));
        let values = Vec::from_iter(solved.iter().map(|solved| residual(solved) / 1e3 / size));
        let noise = inputs.options.power_noise_of(meter).hypot(inputs.options.biases_of(meter, false, 1.0).1);
        Residuals {
            meter: own,
            is_flow: true,
            is_sampled: false,
            white: white(&values),
            scatter: white(&values),
            values,
            noise,
        }
    };
    let mut all: Vec<Residuals> = problem.measurements.iter().enumerate().map(of_measurement).collect();

    let usual_noise = median(all.iter().filter(|own| !own.is_flow).map(|own| own.scatter));
    all.iter_mut().filter(|own| !own.is_flow).for_each(|own| own.noise = own.noise.max(usual_noise));
    all
}

/// The pairs over which these readings do not fit, if they fit at the others; or else all.
fn dates(unfit: &[&Residuals], pairs: usize) -> Range<usize> {
    dates_about(
        unfit,
        pairs,
        &Vec::from_iter(unfit.iter().map(|own| median(own.values.iter().copied()))),
        0.5,
    )
}

/// The same for records that may fit only at one end of the readings, and there but for each meter's bias.
fn dates_of_change(unfit: &[&Residuals], pairs: usize) -> Range<usize> {
    let end = 2 * (pairs / 8).max(1);
    let centres = |first: usize| {
        Vec::from_iter(unfit.iter().map(|own| median(own.values[first..first + end].iter().copied())))
    };
    let [early, late] = [centres(0), centres(2 * pairs - end)];
    let is_early_nearer = rms(early.iter().copied()) < rms(late.iter().copied());
    dates_about(unfit, pairs, if is_early_nearer { &early } else { &late }, 0.125)
}

/// From each reading's usual residual while it fits, which it does for at least this `share` of the time.
fn dates_about(unfit: &[&Residuals], pairs: usize, centres: &[f64], share: f64) -> Range<usize> {
    let cost = |pair: usize| {
        let of = |(own, centre): (&&Residuals, &f64)| {
            let off = (own.values[2 * pair] + own.values[2 * pair + 1]) / 2.0 - centre;
            gate::cost(off / own.noise.max(own.white))
        };
        mean(unfit.iter().zip(centres).map(of))
    };
    let costs = Vec::from_iter((0..pairs).map(cost));

    // A model that was fitted to both spans fits neither, so the split lies between their two levels.
    let mut span = best_run(&Vec::from_iter(
        costs.iter().map(|cost| cost - 1.5 * quantile(costs.iter().copied(), share).max(1.0)),
    ));
    span.start = if span.start < LEAST_SPAN { 0 } else { span.start };
    span.end = if span.end + LEAST_SPAN > pairs { pairs } else { span.end };

    let outside = mean(costs[..span.start].iter().chain(&costs[span.end..]).copied());
    let stands_out = mean(costs[span.clone()].iter().copied()) > NEAR_NOISE * NEAR_NOISE * outside;
    if stands_out { span } else { 0..pairs }
}

/// The first steps of a sample of pairs among some steps, but for those `skipped`.
fn first_steps(among: Range<usize>, skipped: &Range<usize>) -> Vec<usize> {
    let is_kept = |t: &usize| t + 1 < among.end && !skipped.contains(t) && !skipped.contains(&(t + 1));
    spread_over(&Vec::from_iter(among.clone().step_by(2).filter(is_kept)), PAIRS)
}

/// The share by which the sum of the metered loads swings.
fn load_swing(inputs: Inputs<'_>, survey: &Survey<'_>) -> f64 {
    let meters = || survey.solver.problem().groups.iter().filter_map(|group| group.meter);
    let total = |t: usize| meters().map(|meter| abs(inputs.meters()[meter].power_or_zero(t))).sum::<f64>();
    let totals = Vec::from_iter(survey.steps.iter().map(|step| total(step.t)));
    let usual = mean(totals.iter().copied());
    rms(totals.iter().map(|total| total / usual - 1.0))
}

/// A meter whose voltage or flow does not fit, with the size of that as a share of the reading.
#[derive(Clone, Debug)]
struct Unfit {
    meter: usize,
    is_flow: bool,
    size: f64,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Misfit {
    steps: Range<usize>,
    unfit: Vec<Unfit>,
    /// Whether it is of a flow or of most voltages, so that no part of the feeder is clear of it.
    is_general: bool,
    /// The misfit of each voltage by its meter's name, also where that is small; and of any other node.
    by_meter: FxHashMap<String, f64>,
    elsewhere: f64,
    load_swing: f64,
}

impl Misfit {
    /// At all steps but those `passed_over`.
    pub(super) fn beside(inputs: Inputs<'_>, model: &Model, passed_over: &Range<usize>) -> Self {
        let firsts = first_steps(0..inputs.readings.steps(), passed_over);
        Self::new(inputs, model, &firsts, |unfit| dates(unfit, firsts.len()))
    }

    /// The steps from which, or until which, a model that was not fitted to them does not fit, if it does at the others.
    /// One that is fitted to a change near the middle fits neither side, and cannot date it.
    pub(super) fn dates_of_change(inputs: Inputs<'_>, model: &Model) -> Option<Range<usize>> {
        let steps = inputs.readings.steps();
        let firsts = first_steps(0..steps, &(0..0));
        let misfit = Self::new(inputs, model, &firsts, |unfit| dates_of_change(unfit, firsts.len()));

        let is_one_change = !misfit.is_empty() && (misfit.steps.start == 0) != (misfit.steps.end == steps);
        let leaves_enough = misfit.steps.len() + 2 * LEAST_SPAN <= steps;
        (is_one_change && leaves_enough && Self::beside(inputs, model, &misfit.steps).is_empty())
            .then_some(misfit.steps)
    }

    /// At some steps that the model was not fitted to. The others give each voltage's bias.
    pub(super) fn within(inputs: Inputs<'_>, model: &Model, steps: &Range<usize>) -> Self {
        let mut firsts = first_steps(0..inputs.readings.steps(), steps);
        firsts.extend(first_steps(steps.clone(), &(0..0)));
        firsts.sort_unstable();

        let inside = places_of(steps, &firsts);
        let span = |unfit: &[&Residuals]| {
            let found = dates(unfit, firsts.len());
            let common = found.start.max(inside.start)..found.end.min(inside.end);
            if common.is_empty() { inside.clone() } else { common }
        };
        Self::new(inputs, model, &firsts, span)
    }

    /// From the pairs of steps that begin at `firsts`. `span` gives the pairs that some readings do not fit at.
    fn new(
        inputs: Inputs<'_>,
        model: &Model,
        firsts: &[usize],
        span: impl Fn(&[&Residuals]) -> Range<usize>,
    ) -> Self {
        let steps = Vec::from_iter(firsts.iter().flat_map(|&t| [t, t + 1]));
        if firsts.len() < LEAST_SPAN {
            return Self::default();
        }

        // The small gains of several meters could together hide power that is missing.
        let mut as_read = model.assumptions.clone();
        as_read.trims.iter_mut().for_each(|trim| trim.power = 1.0);

        let plan = Plan { subjects: &[], steps: &steps, screened: false, exact_moves: false };
        let surveyed = survey(model.inputs(inputs), &as_read, plan, |survey| {
            (residuals(&survey, &steps), load_swing(inputs, &survey))
        });
        let Ok((all, load_swing)) = surveyed else { return Self::default() };
        let unfit_over =
            |pairs: &Range<usize>| Vec::from_iter(all.iter().filter(|own| own.is_unexplained(pairs)));

        let unfit = unfit_over(&(0..firsts.len()));
        if unfit.is_empty() {
            return Self::default();
        }
        let pairs = span(&unfit);
        let mut unfit: Vec<Unfit> = (unfit_over(&pairs).into_iter())
            .map(|own| Unfit { meter: own.meter, is_flow: own.is_flow, size: own.unexplained(&pairs) })
            .collect();
        unfit.sort_by(|a, b| (a.meter, a.is_flow).cmp(&(b.meter, b.is_flow)).then(b.size.total_cmp(&a.size)));
        unfit.dedup_by_key(|own| (own.meter, own.is_flow));

        let voltages = || all.iter().filter(|own| !own.is_flow);
        let named = |own: &Residuals| (inputs.meters()[own.meter].name.clone(), own.unexplained(&pairs));
        let steps = steps_of(&pairs, firsts, inputs.readings.steps());
        Self {
            is_general: unfit.iter().any(|own| own.is_flow) || 2 * unfit.len() > voltages().count(),
            by_meter: voltages().map(named).collect(),
            elsewhere: rms(voltages().map(|own| own.lasting(&pairs))).max(0.0),
            steps,
            unfit,
            load_swing,
        }
    }

    /// One that is steady, and so turns the angles by its own size. It is empty unless some meters surely share an error.
    pub(super) fn of_shared(inputs: Inputs<'_>, SharedErrors { meters, usual }: SharedErrors) -> Self {
        if meters.is_empty() {
            return Self::default();
        }
        Self {
            steps: 0..inputs.readings.steps(),
            by_meter: meters
                .iter()
                .map(|&(meter, size)| (inputs.meters()[meter].name.clone(), size))
                .collect(),
            unfit: meters.into_iter().map(|(meter, size)| Unfit { meter, is_flow: false, size }).collect(),
            is_general: false,
            elsewhere: usual,
            load_swing: 1.0,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.unfit.is_empty()
    }

    /// Its dates with a margin for their error, if enough steps are left beside them to search.
    pub(super) fn dates_to_pass_over(&self, steps: usize) -> Option<Range<usize>> {
        let margin = steps.div_ceil(PAIRS);
        let dates = self.steps.start.saturating_sub(margin)..steps.min(self.steps.end + margin);
        (!self.is_empty() && dates.len() + super::LEAST_STEPS <= steps).then_some(dates)
    }

    /// Whether it may have bent all that was fitted.
    pub(super) fn spoils_all(&self) -> bool {
        self.is_general
    }

    /// Whether the voltages of most of these meters fit.
    pub(super) fn fits_most_of(&self, meters: &[usize]) -> bool {
        let is_unfit = |meter: &&usize| self.unfit.iter().any(|own| own.meter == **meter && !own.is_flow);
        2 * meters.iter().filter(is_unfit).count() <= meters.len()
    }

    /// Whether the model fits near the noise at these meters, so that a fault there may be named.
    pub(super) fn is_clear_of(&self, meters: impl IntoIterator<Item = usize>) -> bool {
        self.is_empty() || (!self.spoils_all() && self.fits_most_of(&Vec::from_iter(meters)))
    }

    /// Whether none of these meters has any.
    pub(super) fn spares_all(&self, mut meters: impl Iterator<Item = usize>) -> bool {
        !self.spoils_all() && meters.all(|meter| self.unfit.iter().all(|own| own.meter != meter))
    }

    /// The flows that do not fit, each with its meter and the share that is not accounted for.
    pub(super) fn flows(&self) -> impl Iterator<Item = (usize, f64)> {
        self.unfit.iter().filter(|own| own.is_flow).map(|own| (own.meter, own.size))
    }

    /// `bus_of` gives a meter's.
    pub(super) fn findings(
        &self,
        inputs: Inputs<'_>,
        bus_of: impl Fn(usize) -> Option<usize>,
    ) -> Vec<ModelFinding> {
        let finding = |&Unfit { meter, is_flow, size }: &Unfit| {
            let (wording, what) = if is_flow { (&FLOWS, "power") } else { (&VOLTAGES, "voltage") };
            let values =
                [format!("{what} as the feeder gives it"), format!("{:.2} % unexplained", 100.0 * size)];
            let name = &inputs.meters()[meter].name;
            let finding = ModelFinding::new(wording, name, values, 1.0).of_meters(vec![name.clone()]);
            ModelFinding { bus: bus_of(meter), harm: size, ..finding }
                .during(&self.steps, inputs.readings.times())
        };
        self.unfit.iter().map(finding).collect()
    }

    /// Adds it to the sigmas of these outputs, whose estimates are given time by time from the step `first`.
    pub fn widen(&self, names: &[String], first: usize, estimates: &mut [PortEstimate]) {
        let own =
            |name: &String| self.by_meter.get(name).map_or(self.elsewhere, |own| own.max(self.elsewhere));
        let misfits = Vec::from_iter(names.iter().map(|name| own(name).to_degrees()));
        let of_flows = self.flows().map(|(_, share)| share).fold(0.0, f64::max);

        let by_step = (first..).zip(estimates.chunks_mut(names.len().max(1)));
        for (_, at_step) in by_step.filter(|(t, _)| self.steps.contains(t)) {
            for (estimate, misfit) in at_step.iter_mut().zip(&misfits) {
                let of_voltage = (misfit / self.load_swing).min(estimate.shift.abs()).max(*misfit);
                estimate.widen(of_voltage.hypot(of_flows * estimate.shift));
            }
        }
    }
}
