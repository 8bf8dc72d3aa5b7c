//! One simulation at one setting, with every estimator held against its truth.

use super::parameter::FINE_MINUTES;
use super::score::{METHODS, MethodOutcome};
use super::{Method, Parameter, Simulation, SimulationOptions, Stage, corrupt, figures};
use crate::api::{Angles, Solution};
use crate::base::error::{Error, Result};
use crate::base::random::Random;
use crate::paper::linear::{LinearRows, Sensitivities};
use crate::report::figures::along_feeder;
use crate::report::{Figure, Layout};

/// Unweighted, or with errors in ds/dv, the linear method is dense, and its work grows with the cube of this.
const MAX_DENSE_METERS: usize = 700;

/// Why a method has no result, in one line.
type Failure = String;

pub(super) struct Outcome {
    /// One for each of [`METHODS`].
    pub methods: Vec<Result<MethodOutcome, Failure>>,
    pub meters: usize,
    pub steps: usize,
    pub figures: Vec<Figure>,
}

impl Outcome {
    /// Of a setting that could not be simulated.
    pub fn failed(error: &Error) -> Self {
        let methods = METHODS.iter().map(|_| Err(failure(error))).collect();
        Self { methods, meters: 0, steps: 0, figures: Vec::new() }
    }
}

fn failure(error: &Error) -> Failure {
    match error {
        Error::Input(diagnostics) => {
            diagnostics.iter().take(1).map(|diagnostic| diagnostic.message.as_str()).collect()
        }
        other => other.to_string(),
    }
}

fn check_dense_size(simulation: &Simulation) -> Result<(), Failure> {
    if simulation.readings().meters.len() > MAX_DENSE_METERS {
        return Err(format!("it is dense, so a study leaves it out beyond {MAX_DENSE_METERS} meters"));
    }
    Ok(())
}

pub(super) struct Trial<'a> {
    pub solution: &'a Solution,
    pub layout: &'a Layout,
    pub options: SimulationOptions,
    /// The parameter that is swept, and its value.
    pub setting: Option<(Parameter, f64)>,
    pub draws_figures: bool,
}

impl Trial<'_> {
    /// Tells `begin` of each stage as it starts.
    pub fn run(&self, begin: impl Fn(Stage)) -> Result<Outcome> {
        begin(Stage::Simulating);
        let mut simulation = self.simulate()?;
        let wrong_model = self.wrong_model(&mut simulation);
        let model = wrong_model.as_ref().map_or(Ok(self.solution), |model| model.as_ref().map_err(failure));

        let (readings, options) = (simulation.readings(), simulation.retrieve_options());
        let sensitivities = std::cell::LazyCell::new(|| self.sensitivities(model.clone()?, &simulation));
        let retrieve = |method: Method| {
            let angles = match method {
                Method::WithFeeder => model.clone()?.retrieve(readings, &options),
                Method::ModelFree => readings.retrieve(&options),
                Method::Linear => sensitivities.as_ref()?.retrieve(readings, LinearRows::Weighted, &options),
                Method::LinearUnweighted => {
                    check_dense_size(&simulation)?;
                    sensitivities.as_ref()?.retrieve(readings, LinearRows::Both, &options)
                }
            };
            angles.map_err(|error| failure(&error))
        };

        let (mut methods, mut figures) = (Vec::new(), Vec::new());
        for method in METHODS {
            begin(Stage::Retrieving(method));
            methods.push(retrieve(method).map(|angles| {
                figures.extend(self.figures(&simulation, &angles, method));
                MethodOutcome::new(&simulation, &angles, self.layout)
            }));
        }
        Ok(Outcome { methods, meters: readings.meters.len(), steps: readings.steps(), figures })
    }

    /// The meters, with what the setting does to them.
    fn simulate(&self) -> Result<Simulation> {
        let mut options = self.options.clone();
        match self.setting {
            Some((Parameter::VoltageNoise, value)) => options.voltage_noise = value,
            Some((Parameter::PowerNoise, value)) => options.power_noise = value,
            Some((Parameter::Bias, value)) => options.bias = value,
            Some((Parameter::Metered, value)) => options.metered = value,
            Some((Parameter::Days, value)) => options.days = value,
            Some((Parameter::TapError, value)) => options.tap_error = value,
            Some((Parameter::Solar, value)) => options.solar = value,
            Some((Parameter::SampledVolts, value)) => {
                (options.averaged, options.sampled_volts) = (true, value)
            }
            Some((Parameter::Resolution, value)) => options.resolution = value,
            Some((Parameter::Kvar, value)) => options.kvar = value,
            Some((Parameter::Voltmeters, value)) => options.voltmeters = value,
            Some((Parameter::NoHead, value)) => options.no_head = value > 0.0,
            Some((Parameter::Unbalance, value)) => options.unbalance = value,
            Some((Parameter::TransformerError, value)) => options.transformer_error = value,
            Some((Parameter::SwitchDays, days)) => {
                options.switch_days =
                    Some([(options.days - days).max(0.0) / 2.0, (options.days + days) / 2.0])
            }
            Some((Parameter::Subsample | Parameter::Average, _)) => {
                (options.step_minutes, options.averaged, options.sampled_volts) = (FINE_MINUTES, false, 0.0)
            }
            _ => {}
        }

        let mut simulation = Simulation::new(self.solution, &options)?;
        match self.setting {
            Some((Parameter::Delay, value)) => simulation.delay(value),
            Some((kind @ (Parameter::Subsample | Parameter::Average), minutes)) => simulation
                .coarsen((minutes / f64::from(FINE_MINUTES)) as usize, kind == Parameter::Average)?,
            _ => {}
        }
        Ok(simulation)
    }

    /// The model that the estimators get, if the setting makes it differ from the truth.
    fn wrong_model(&self, simulation: &mut Simulation) -> Option<Result<Solution>> {
        let state = &self.solution.state;
        match self.setting? {
            (Parameter::ImpedanceError, spread) => {
                Some(corrupt::wrong_impedances(state, spread, self.options.seed))
            }
            (Parameter::PhaseError, share) => Some(simulation.wrong_phases(state, share)),
            _ => None,
        }
    }

    fn sensitivities(&self, model: &Solution, simulation: &Simulation) -> Result<Sensitivities, Failure> {
        let ports = model.port_model(simulation.readings());
        let mut sensitivities =
            ports.and_then(|ports| ports.sensitivities()).map_err(|error| failure(&error))?;

        if let Some((Parameter::SensitivityError, spread)) = self.setting {
            // The stream's name is part of what a seed means.
            let mut random = Random::new(self.options.seed, "blur", 0);
            check_dense_size(simulation)?;
            sensitivities.add_errors(|| spread * random.complex()).map_err(|error| failure(&error.into()))?;
        }
        Ok(sensitivities)
    }

    fn figures(&self, simulation: &Simulation, angles: &Angles, method: Method) -> Vec<Figure> {
        let mut figures = Vec::new();
        if self.draws_figures && method <= Method::ModelFree {
            figures.extend(figures::against_truth(simulation, angles, self.layout, method));
        }
        if self.draws_figures && method == Method::WithFeeder {
            figures.extend(along_feeder(self.solution, self.layout, angles));
        }
        figures
    }
}
