//! What a feeder says about the channels of its meters. It is asked about a copy of a few time steps.

use rayon::prelude::*;

use super::carried::Records;
use super::search::for_many_steps;
use super::survey::{solve_as_read, typical_step};
use super::switching::SwitchLog;
use super::trial::Trial;
use crate::base::error::Result;
use crate::base::linalg::{C, Phasor, Real2, abs, mean};
use crate::estimation::RetrieveOptions;
use crate::exports::Audit;
use crate::grid::flow::State;
use crate::readings::faults::channels::{
    ChannelFault, Expectation, PowerTestimony, Role, Standing, Testimony, VoltageTestimony, Witness,
};
use crate::readings::faults::gate::{LEAST_SPAN, Weight};
use crate::readings::faults::spans::{sample_of, spread_over};
use crate::readings::{CleanReadings, Forecaster};
use crate::with_feeder::placement::{Placement, Placements};
use crate::with_feeder::wls::{
    Assumptions, Batch, Given, Inputs, MeasurementKind, Precision, Problem, Regulators, Solved, Solver,
    Workspace,
};

/// The least wrong ratio of a current transformer is a quarter off.
const LEAST_FACTOR: f64 = 1.25;

/// While the impedances are untested, a smaller factor may be theirs: that of one customer's own service.
const LEAST_FACTOR_UNTESTED: f64 = 5.0;

/// The steps at which a fault of many meters is tried, and as many again within its dates.
const TRIED_STEPS: usize = 48;

/// A reading is checked by the others if its residual keeps this share of its noise.
const LEAST_REDUNDANCY: f64 = 0.01;

/// A power that needs a smaller factor than this has had no weight in the fit.
const LEAST_BELIEVED: f64 = 0.01;

const NOT_HEARD: C = C::new(f64::NAN, f64::NAN);

#[derive(Clone)]
pub(crate) struct FeederWitness<'a> {
    records: Records<'a>,
    options: &'a RetrieveOptions,
    expectations: Vec<Expectation>,
    standing: Standing,
}

/// What a feeder expects of a meter that has this place.
pub(crate) fn expectation(state: &State, placement: &Placement) -> Expectation {
    let devices = || placement.devices.iter().map(|&index| &state.circuit().devices[index]);
    let generates =
        |device: &crate::grid::circuit::Device| device.generates && !device.name.starts_with("storage.");
    let role = match &placement.flow {
        Some(flow) if state.circuit().branches[flow.branch].is_source() => Role::Supply,
        Some(_) => Role::Branch,
        None if placement.devices.is_empty() => Role::Unknown,
        None if devices().all(|device| !device.generates && device.power.re > 0.0) => Role::Load,
        None if devices().all(|device| generates(device) && device.power.re < 0.0) => Role::Generator,
        None => Role::Unknown,
    };

    let port = placement.ports.first().filter(|_| !placement.voltage_unused);
    let rating = (placement.rated_power(state) / 1e3, placement.rated_size(state) / 1e3);
    Expectation {
        role,
        volts: port.map(|port| abs(port.across(&state.voltages))),
        rating: (!placement.devices.is_empty()).then_some(rating),
    }
}

/// What the other readings of one step say about a meter.
#[derive(Clone, Copy)]
struct Said {
    /// As in a [`PowerTestimony`].
    gradient: C,
    information: Real2,
    /// As in a [`VoltageTestimony`].
    residual: f64,
    noise: f64,
}

const NOTHING_SAID: Said =
    Said { gradient: NOT_HEARD, information: Real2([[0.0; 2]; 2]), residual: f64::NAN, noise: f64::NAN };

/// At the `steps` in the lanes of a solution. The weights and the covariances are those of the `usual` step.
fn said_at<'a, G: Given>(
    solved: &Solved<'a, '_, G>,
    steps: &[usize],
    usual: &Workspace<'a>,
) -> Vec<Vec<Said>> {
    let (solver, problem) = (solved.solver, solved.solver.problem());
    let (meters, trims) = (problem.inputs.meters(), &solver.assumptions().trims);
    let mut said = vec![vec![NOTHING_SAID; trims.len()]; steps.len()];
    let per_kva = |meter: usize| 1e3 * trims[meter].power;

    for (group, meter) in
        problem.groups.iter().enumerate().filter_map(|(index, own)| Some((index, own.meter?)))
    {
        let (gradient, information) = (solved.group_gradient(group), solver.power_information(group, usual));
        for lane in (0..steps.len()).filter(|&lane| !meters[meter].power(steps[lane]).re.is_nan()) {
            said[lane][meter].gradient = gradient.get(lane) * per_kva(meter);
            said[lane][meter].information = information * per_kva(meter).powi(2);
        }
    }

    let measurements = problem.measurements.iter().zip(&usual.snapshot.measurements).enumerate();
    for (index, (measurement, measured)) in measurements.filter(|(_, (_, measured))| measured.used) {
        let (residuals, values) = (solved.residual(index), solved.given.reading(index));
        let redundancy = 1.0 - solver.fitted_variance(measurement, usual) / measured.variance;
        for (lane, said) in said.iter_mut().enumerate().filter(|(lane, _)| !values.get(*lane).is_nan()) {
            let (own, residual) = (&mut said[measurement.meter], residuals.get(lane).re);
            match measurement.kind {
                MeasurementKind::Magnitude(_) if redundancy > LEAST_REDUNDANCY => {
                    own.residual = residual / redundancy / values.get(lane).re;
                    own.noise = (measured.variance / redundancy).sqrt() / measured.value;
                }
                MeasurementKind::Magnitude(_) => {}
                MeasurementKind::Flow { along, .. } => {
                    let part = C::new(along.re.abs(), along.im.abs()) * per_kva(measurement.meter);
                    let so_far = if own.gradient.is_nan() { C::ZERO } else { own.gradient };
                    own.gradient = so_far + part * (residual / measured.variance);
                    own.information += Real2::outer(part, part) * (redundancy / measured.variance);
                }
            }
        }
    }
    said
}

/// From what is said of each meter at each of some steps.
fn testimony(steps: Vec<usize>, said: &[Vec<Said>], meters: usize) -> Testimony {
    let of_meter = |meter: usize| {
        let own = || said.iter().map(move |step| step[meter]);
        let heard = own().filter(|said| !said.gradient.is_nan()).count() as f64;
        let information = own().fold(Real2::default(), |sum, said| sum + said.information) * heard.recip();
        let noise = mean(own().map(|said| said.noise));

        let power = PowerTestimony::new(own().map(|said| said.gradient).collect(), information);
        let voltage = VoltageTestimony { residuals: own().map(|said| said.residual).collect(), noise };
        (power, noise.is_normal().then_some(voltage))
    };
    let (powers, voltages) = (0..meters).into_par_iter().map(of_meter).unzip();
    Testimony { steps, powers, voltages }
}

impl<'a> FeederWitness<'a> {
    pub fn new(records: Records<'a>, readings: &CleanReadings, options: &'a RetrieveOptions) -> Result<Self> {
        let placements = Placements::new(records.state, readings.meters(), &mut Audit::default())?;
        let expectations =
            placements.meters.iter().map(|placement| expectation(records.state, placement)).collect();
        Ok(Self { records, options, expectations, standing: Standing::Untested })
    }

    /// The same meters on other records, or on the same ones once they are tested.
    pub(super) fn with(&self, records: Records<'a>, standing: Standing) -> Self {
        // Lines that carry load only while something is switched are not tested.
        let is_switched =
            records.carried.is_some_and(|own| own.switches.iter().any(|log| log.reroutes(records.state)));
        let standing = if standing == Standing::Exact && is_switched { Standing::Untested } else { standing };
        Self { records, standing, ..self.clone() }
    }

    /// Hands `work` all that solves these readings. Each meter is taken as read, but for the errors of a sound one.
    fn on<R>(&self, readings: &CleanReadings, work: impl FnOnce(Inputs<'_>, &Assumptions) -> R) -> Option<R> {
        let forecaster = Forecaster::new(readings);
        let inputs =
            Inputs { state: self.records.state, readings, forecaster: &forecaster, options: self.options };
        let mut assumptions =
            for_many_steps(inputs, &self.records.assumptions(inputs, &mut Audit::default()).ok()?);
        for trim in &mut assumptions.trims {
            trim.voltage = 1.0;
            trim.power = if trim.power.ln().abs() < LEAST_FACTOR.ln() { trim.power } else { 1.0 };
        }
        Some(work(inputs, &assumptions))
    }
}

impl Witness for FeederWitness<'_> {
    fn expectation(&self, meter: usize) -> Expectation {
        self.expectations[meter]
    }

    fn least_factor(&self) -> f64 {
        if self.standing == Standing::Exact { LEAST_FACTOR } else { LEAST_FACTOR_UNTESTED }
    }

    fn standing(&self) -> Standing {
        self.standing
    }

    fn switchings(&self, readings: &CleanReadings) -> Vec<usize> {
        let logs = self.records.carried.iter().flat_map(|own| &own.switches);
        let of_log = |log: &SwitchLog| {
            let is_moved = log.over(readings.timeline()).is_moved;
            (1..is_moved.len()).filter(move |&t| is_moved[t] != is_moved[t - 1])
        };
        logs.flat_map(of_log).collect()
    }

    fn testify(&self, readings: &CleanReadings, steps: &[usize]) -> Testimony {
        let hear = |inputs: Inputs<'_>, assumptions: &Assumptions| {
            let problem = Problem::new(inputs, assumptions, Regulators::AsAssumed).ok()?;
            let solver = Solver::new(&problem, assumptions);
            let places = Vec::from_iter(0..steps.len());
            let typical =
                typical_step(&solver, &places, |t, workspace| solve_as_read(&solver, t, workspace))?;

            let together = |batch: &Batch<'_, '_>| {
                let said = said_at(&batch.solved(), &batch.steps, batch.usual());
                ((), batch.steps.iter().zip(said).map(|(&t, said)| Some((steps[t], said))).collect())
            };
            let (_, said) = solver.each_step(&places, &typical, Precision::Rough, together, |t, own| {
                solve_as_read(&solver, t, own).then(|| solver.find_covariances(own))?;
                Some((steps[t], said_at(&solver.solved(own), &[t], own).pop()?))
            });
            let (steps, mut said): (Vec<usize>, Vec<Vec<Said>>) = said.into_iter().unzip();

            // The zero that stands for a meter out of service is no reading.
            for (&t, of_step) in steps.iter().zip(&mut said) {
                let out = of_step.iter_mut().zip(readings.meters()).filter(|(_, own)| !own.is_in_service(t));
                out.for_each(|(said, _)| *said = NOTHING_SAID);
            }
            Some(testimony(steps, &said, inputs.meters().len()))
        };
        self.on(&readings.excerpt(steps), hear).flatten().unwrap_or_default()
    }

    fn weigh(&self, readings: &CleanReadings, faults: &[ChannelFault]) -> Vec<Weight> {
        let mut steps = sample_of(readings.steps(), TRIED_STEPS);
        for fault in faults {
            steps.extend(spread_over(&Vec::from_iter(fault.steps.clone()), TRIED_STEPS));
        }
        steps.sort_unstable();
        steps.dedup();

        let (excerpt, all) = (readings.excerpt(&steps), Vec::from_iter(0..steps.len()));
        let trial = |readings: &CleanReadings| {
            self.on(readings, |inputs, assumptions| Trial::new(inputs, assumptions, &all))
        };
        let as_read = trial(&excerpt);

        // Steady offsets may be taps, and swings may be too small to tell. So both must speak for it.
        let weigh = |fault: &ChannelFault| {
            let (before, after) = (as_read.as_ref()?, trial(&fault.applied_to_excerpt(&excerpt, &steps))?);
            let whole = Weight::of_costs(&before.whole, &after.whole);
            let varying = if steps.len() < LEAST_SPAN {
                whole
            } else {
                Weight::of_costs(&before.varying, &after.varying)
            };

            // A reading in watts is so wide that it ties nothing down, and then the others swing as they please.
            if fault.factor.is_some_and(|factor| factor.abs() < LEAST_BELIEVED)
                && whole.gain + varying.gain > 0.0
            {
                return Some(whole);
            }
            Some(Weight { log_odds: whole.log_odds.min(varying.log_odds), gain: whole.gain + varying.gain })
        };
        faults.iter().map(|fault| weigh(fault).unwrap_or_default()).collect()
    }
}
