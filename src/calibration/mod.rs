//! A feeder's model, corrected from many time steps of readings.
//!
//! Each time step is solved by [weighted least squares](crate::estimation::wls), which takes care of what changes
//! from step to step: the source, noise, moving taps and unmetered load. What is left over tells of what does not
//! change: phases, impedances, fixed taps and the meters' own errors.
//!
//! | Step | Modules |
//! |---|---|
//! | does the model fit? | [`verdict`], and [`scales`] for a factor that changes on some date |
//! | what could be wrong? | [`tree`], [`sections`], [`shunts`], [`phases`], [`layout`], [`unknowns`] |
//! | what would each change do? | [`series`], [`transfer`], [`parts`] |
//! | what do the readings say? | [`survey`], [`patterns`], [`evidence`] |
//! | decide | [`search`], which calls [`moves`], [`posterior`], [`voltmeters`], [`taps`], [`regulators`] and [`source`] |
//! | hand on | [`model`], [`doubt`], [`findings`], [`summary`], [`script`] |

mod doubt;
mod evidence;
mod findings;
mod layout;
mod model;
mod moves;
mod parts;
mod patterns;
mod phases;
mod posterior;
mod regulators;
pub(crate) mod scales;
mod script;
mod search;
mod sections;
mod series;
mod shunts;
mod source;
mod summary;
mod survey;
mod taps;
mod transfer;
mod tree;
mod unknowns;
mod verdict;
mod voltmeters;

pub(crate) use doubt::Doubt;
use doubt::Draw;
pub use findings::{ModelFault, ModelFinding};
use layout::Layout;
use model::Model;
pub(crate) use model::scale_impedance;
use rustc_hash::FxHashMap;
use scales::Rescaling;
use search::Search;
pub use summary::CalibrationSummary;
use survey::{Plan, spread_over, survey};
use unknowns::Unknowns;
pub(crate) use verdict::fits;
use voltmeters::Voltmeters;

use crate::error::Result;
use crate::estimation::RetrieveOptions;
use crate::estimation::wls::{Assumptions, Correction, Inputs};
use crate::flow::State;
use crate::linalg::rms;

/// In fewer time steps not even a perfect correlation passes what chance gives among thousands of tests.
pub(crate) const LEAST_STEPS: usize = 48;

struct Settings {
    /// The steps that are used, evenly spread. More would halve no error that matters, and cost memory.
    most_steps: usize,
    /// One of them in this many is fitted only after it has tested the result; but no more than give each meter's
    /// error to a tenth.
    steps_per_held_out: usize,
    most_held_out: usize,
    /// Seconds for which the error of a load that has no meter is taken to last: about one appliance's run.
    lasting_seconds: f64,
    /// And the most steps, which is also what steps without a clock get.
    most_lasting_steps: f64,
    /// Weights are steady here and so fit spiky powers only roughly. A smaller factor on their noise is not kept.
    least_power_noise: f64,
}

const SETTINGS: Settings = Settings {
    most_steps: 4096,
    steps_per_held_out: 12,
    most_held_out: 48,
    lasting_seconds: 7200.0,
    most_lasting_steps: 24.0,
    least_power_noise: 2.0,
};

/// What was found for one meter.
#[derive(Clone, Debug)]
pub(crate) struct CalibratedMeter {
    pub correction: Correction,
    /// The phases by which it has moved, and its port then.
    pub turn: usize,
    pub port: Option<String>,
    /// Relative; none if its voltage is not used.
    pub voltage_noise: Option<f64>,
}

/// What a calibrated feeder knows beyond its circuit. Meters go by name, so that it serves later readings too.
#[derive(Clone, Debug, Default)]
pub(crate) struct Carried {
    pub meters: FxHashMap<String, CalibratedMeter>,
    unbalanced_source: bool,
    pub doubt: Doubt,
}

impl Carried {
    /// Puts it into the assumptions of the meters as stated.
    pub fn apply(&self, inputs: Inputs<'_>, assumptions: &mut Assumptions) {
        assumptions.unbalanced_source |= self.unbalanced_source;
        for (index, meter) in inputs.meters().iter().enumerate() {
            let Some(known) = self.meters.get(&meter.name) else { continue };
            assumptions.corrections[index].trim = known.correction.trim;
            phases::turn_meter(inputs.state, &mut assumptions.placements.meters[index], known.turn);
        }
    }
}

pub(crate) struct Calibrated {
    pub state: State,
    pub carried: Carried,
    /// The most harmful first.
    pub findings: Vec<ModelFinding>,
    pub summary: CalibrationSummary,
    /// The OpenDSS commands that turn the recorded feeder into this one.
    pub edits: String,
    /// Changes of scale that it shows in single meters. With those mended, it should be made again.
    pub rescalings: Vec<Rescaling>,
}

/// The relative error of the fitted voltages at some steps, root mean square.
fn voltage_error(inputs: Inputs<'_>, assumptions: &Assumptions, steps: &[usize]) -> Option<f64> {
    let error = |survey: survey::Survey<'_>| {
        let usual = survey.usual_snapshot();
        let of_meters = voltmeters::voltages(survey.solver.problem()).map(|(index, _)| {
            survey.scatters[index].mean.hypot(survey.scatters[index].spread) / usual.measurements[index].value
        });
        rms(of_meters)
    };
    let plan = Plan { subjects: &[], steps, screened: false, exact_moves: false };
    survey(inputs, assumptions, plan, error).ok().filter(|error| error.is_finite())
}

/// The assumptions for sums over time: steady weights, and every regulator without a log an unknown,
/// as is every switched bank.
fn for_many_steps(inputs: Inputs<'_>, assumptions: &Assumptions) -> Assumptions {
    let lasting_steps =
        (SETTINGS.lasting_seconds / inputs.readings.timeline().step()).min(SETTINGS.most_lasting_steps);
    let mut steady = Assumptions { steady_weights: Some(lasting_steps.max(1.0)), ..assumptions.clone() };
    steady.taps.iter_mut().for_each(|tap| tap.estimated = tap.moves_unlogged());
    steady
}

/// Calibrates the feeder of `inputs`, which may carry an `earlier` calibration that `assumptions` include.
pub(crate) fn calibrate(
    inputs: Inputs<'_>,
    assumptions: &Assumptions,
    earlier: Option<&Carried>,
) -> Result<Calibrated> {
    let used = spread_over(&Vec::from_iter(0..inputs.readings.steps()), SETTINGS.most_steps);
    let held_out = spread_over(&used, (used.len() / SETTINGS.steps_per_held_out).min(SETTINGS.most_held_out));
    let fitted: Vec<usize> = used.iter().copied().filter(|t| held_out.binary_search(t).is_err()).collect();

    let layout = Layout::new(inputs, assumptions);
    let movers = layout.movers(inputs, assumptions);
    let kept_nodes = layout.nodes(inputs.state, &movers);
    // Lasting errors are unknowns here, and so no part of a step's noise.
    let without_bias = RetrieveOptions { voltage_bias: None, power_bias: None, ..inputs.options.clone() };
    let mut search = Search {
        inputs: Inputs { options: &without_bias, ..inputs },
        layout: &layout,
        base: Assumptions { kept_nodes, ..for_many_steps(inputs, assumptions) },
        unknowns: Unknowns::new(inputs, assumptions, &layout),
        movers,
        meters: Voltmeters::new(inputs, assumptions),
        taps: FxHashMap::default(),
        draws: Vec::new(),
    };
    search.run(&fitted, &used)?;

    let tested = search.model()?;
    let errors = [
        voltage_error(inputs, assumptions, &held_out),
        voltage_error(tested.inputs(search.inputs), &tested.assumptions, &held_out),
    ];

    inputs.options.progress.report("calibrating: what is still unknown");
    search.finish(&used)?;
    let mut model = search.model()?;
    let rescalings = scales::of_meters(model.inputs(search.inputs), &model.assumptions);

    model.assumptions.steady_weights = None;
    for trim in model.assumptions.corrections.iter_mut().map(|correction| &mut correction.trim) {
        trim.power_noise = if trim.power_noise < SETTINGS.least_power_noise { 1.0 } else { trim.power_noise };
    }
    let doubtful: Vec<_> = search.movers.iter().filter(|mover| !mover.rivals().is_empty()).collect();
    let phase_chance =
        |name: &str, node| phases::chance_elsewhere(inputs, &layout.tree, &doubtful, name, node);
    let doubt = Doubt::new(model.inputs(inputs), &model.assumptions, &layout, &search.draws, phase_chance)?;

    Ok(Calibrated {
        carried: Carried {
            meters: meters(&search, &model, earlier),
            unbalanced_source: search.base.unbalanced_source,
            doubt,
        },
        findings: findings::list(&search, &model),
        summary: CalibrationSummary::new(&search, [fitted.len(), held_out.len()], errors),
        edits: script::edits(&search, &model),
        state: model.state,
        rescalings,
    })
}

fn meters(
    search: &Search<'_>,
    model: &Model,
    earlier: Option<&Carried>,
) -> FxHashMap<String, CalibratedMeter> {
    let mut turns = vec![0; search.inputs.meters().len()];
    for mover in &search.movers {
        mover.customer().into_iter().for_each(|meter| turns[meter] = mover.turn);
    }

    let calibrated = search.inputs.meters().iter().zip(turns).enumerate().map(|(index, (meter, turn))| {
        let turn = (turn + earlier.and_then(|own| own.meters.get(&meter.name)).map_or(0, |own| own.turn)) % 3;
        let (placement, correction) =
            (&model.assumptions.placements.meters[index], model.assumptions.corrections[index]);
        let port =
            placement.single_port().filter(|_| turn != 0).map(|port| model.state.topology().port_name(port));

        let stated_noise = search.inputs.options.voltage_noise_of(meter, placement.on_source_bus);
        let voltage_noise =
            (!search.meters.error(index).is_nan()).then_some(stated_noise * correction.trim.voltage_noise);
        (meter.name.clone(), CalibratedMeter { correction, turn, port, voltage_noise })
    });
    calibrated.collect()
}

/// What a model that is as wrong as stated does to the angles, for readings too few to test it.
pub(crate) fn doubt_before_readings(inputs: Inputs<'_>, assumptions: &Assumptions) -> Option<Doubt> {
    let layout = Layout::new(inputs, assumptions);
    let assumptions = Assumptions { kept_nodes: layout.nodes(inputs.state, &[]), ..assumptions.clone() };
    let draws = Draw::before_readings(&Unknowns::new(inputs, &assumptions, &layout));
    Doubt::new(inputs, &assumptions, &layout, &draws, |_, _| 0.0).ok()
}
