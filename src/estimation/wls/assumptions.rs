//! What is given, and what is assumed about it: first as the user stated it, then as the readings correct it.

use crate::error::Result;
use crate::estimation::RetrieveOptions;
use crate::flow::State;
use crate::meters::{Audit, CleanReadings, Forecaster, Meter, Tally};
use crate::placement::{Placements, TapChanger, tap_changers};

#[derive(Clone, Copy)]
pub(crate) struct Inputs<'a> {
    /// The feeder, solved as its script has it.
    pub state: &'a State,
    pub readings: &'a CleanReadings,
    pub forecaster: &'a Forecaster<'a>,
    pub options: &'a RetrieveOptions,
}

impl<'a> Inputs<'a> {
    pub fn meters(&self) -> &'a [Meter] {
        self.readings.meters()
    }
}

/// What calibration finds for a meter that is sound: small factors on its readings, and on its stated noise.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Trim {
    pub voltage: f64,
    pub power: f64,
    pub voltage_noise: f64,
    pub power_noise: f64,
}

impl Trim {
    pub const NONE: Self = Self { voltage: 1.0, power: 1.0, voltage_noise: 1.0, power_noise: 1.0 };
}

#[derive(Clone)]
pub(crate) struct Assumptions {
    pub placements: Placements,
    /// One for each meter.
    pub trims: Vec<Trim>,
    pub taps: Vec<TapChanger>,
    /// How many times their stated noise the readings scatter.
    pub noise_factor: f64,
    /// The share of the usual lasting errors that the meters have, where the user states none.
    pub bias_share: f64,
    /// Whether the source has a negative sequence of its own to estimate.
    pub unbalanced_source: bool,
    /// Nodes whose voltages are wanted, besides those of the meters.
    pub kept_nodes: Vec<usize>,
    /// For sums over time: powers weigh alike at every step, and the error of a load that has no meter counts as
    /// lasting for so many steps.
    pub steady_weights: Option<f64>,
}

impl Assumptions {
    /// As the user stated them.
    pub fn stated(inputs: Inputs<'_>, audit: &mut Audit) -> Result<Self> {
        let placements = Placements::new(inputs.state, inputs.meters(), audit)?;
        audit.count(Tally::UnmeteredDevices, placements.unmetered.len());
        let taps =
            tap_changers(inputs.state, &placements, &inputs.options.taps, inputs.readings.timeline(), audit)?;

        Ok(Self {
            placements,
            trims: vec![Trim::NONE; inputs.meters().len()],
            taps,
            noise_factor: 1.0,
            bias_share: 0.0,
            unbalanced_source: false,
            kept_nodes: Vec::new(),
            steady_weights: None,
        })
    }

    /// Whether some regulator or switched bank is held where its log or the script's solution puts it.
    pub fn holds_controls(&self) -> bool {
        self.taps.iter().any(|tap| !tap.estimated || !tap.log.is_empty())
    }
}
