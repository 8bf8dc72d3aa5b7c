//! What is given, and what is assumed about it: first as the user stated it, then as the readings correct it.

use std::borrow::Cow;

use super::{Sampling, Switch};
use crate::base::error::Result;
use crate::base::linalg::{C, mean, median};
use crate::estimation::RetrieveOptions;
use crate::exports::{Audit, Meter, Tally};
use crate::grid::flow::State;
use crate::readings::{CleanReadings, Forecaster, USUAL_KVAR_PER_KW};
use crate::with_feeder::placement::{Placements, TapChanger, tap_changers};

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

/// A complex number before the readings of a step, with the variance of each of its parts.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Expected {
    pub mean: C,
    pub variance: f64,
}

#[derive(Clone)]
pub(crate) struct Assumptions {
    pub placements: Placements,
    /// One for each meter.
    pub trims: Vec<Trim>,
    pub taps: Vec<TapChanger>,
    pub switches: Vec<Switch>,
    /// None where the voltages are means over the interval, or of the same instant as the powers.
    pub sampling: Option<Sampling>,
    /// Of the customers who read no kvar.
    pub kvar_per_kw: f64,
    /// For each meter: the step to which its volts are rounded, or zero.
    pub resolutions: Vec<f64>,
    /// How many times their stated noise the readings scatter.
    pub noise_factor: f64,
    /// The share of the usual lasting errors that the meters have, where the user states none.
    pub bias_share: f64,
    /// Whether the source has a negative sequence of its own to estimate.
    pub unbalanced_source: bool,
    /// For each time step, what the others say of that. It is empty unless they were asked.
    pub negative_sequences: Vec<Option<Expected>>,
    /// Nodes whose voltages are wanted, besides those of the meters.
    pub kept_nodes: Vec<usize>,
    /// For sums over time: powers weigh alike at every step, and the error of a load that has no meter counts as
    /// lasting for so many steps.
    pub steady_weights: Option<f64>,
}

/// So many of a meter's readings show how it rounds.
const READINGS_FOR_RESOLUTION: usize = 64;

/// No meter rounds to a larger share of its volts. Readings that jump by more are of something else, such as a tap.
const COARSEST_RESOLUTION: f64 = 0.01;

/// Customers within this factor in size are of one kind. A works says little about a house.
const LIKE_SIZE: f64 = 3.0;

/// The usual power factor counts as so many customers, so that a few odd ones do not decide.
const USUAL_AS_PEERS: usize = 4;

/// The least distance between two of some volts, if most of them are repeats; or else zero.
fn resolution(volts: &[f64]) -> f64 {
    let sample = volts.iter().step_by(1 + volts.len() / READINGS_FOR_RESOLUTION);
    let mut sorted = Vec::from_iter(sample.copied().filter(|volts| *volts > 0.0));
    sorted.sort_by(f64::total_cmp);

    let gaps = Vec::from_iter(sorted.windows(2).map(|pair| pair[1] - pair[0]).filter(|gap| *gap > 0.0));
    let least = gaps.iter().copied().fold(f64::INFINITY, f64::min);
    let is_rounded = 2 * gaps.len() < sorted.len() && least <= COARSEST_RESOLUTION * sorted[sorted.len() / 2];
    if is_rounded { least } else { 0.0 }
}

/// The kvar per kW of customers who read none, as those of a like size show it who do.
fn kvar_per_kw_of_peers(inputs: Inputs<'_>, placements: &Placements) -> f64 {
    let (meters, size) = (inputs.meters(), |meter: usize| inputs.forecaster.usual_kva(meter));
    let customers = (0..meters.len()).filter(|&meter| !placements.meters[meter].injections.is_empty());
    let (without, with): (Vec<usize>, Vec<usize>) = customers.partition(|&own| meters[own].kvar.is_empty());

    let usual_size = median(without.into_iter().map(size));
    let peers = with.into_iter().filter(|&own| (size(own) / usual_size).ln().abs() < LIKE_SIZE.ln());
    let ratio = |own: usize| {
        mean(meters[own].kvar.iter().copied())
            / mean(meters[own].kw.iter().map(|&kw| if kw < 0.0 { 0.0 } else { kw }))
    };
    median(peers.map(ratio).chain([USUAL_KVAR_PER_KW; USUAL_AS_PEERS]))
}

impl Assumptions {
    /// As the user stated them.
    pub fn stated(inputs: Inputs<'_>, audit: &mut Audit) -> Result<Self> {
        let placements = Placements::new(inputs.state, inputs.meters(), audit)?;
        audit.count(Tally::UnmeteredDevices, placements.unmetered.len());
        let taps =
            tap_changers(inputs.state, &placements, &inputs.options.taps, inputs.readings.timeline(), audit)?;

        Ok(Self {
            kvar_per_kw: kvar_per_kw_of_peers(inputs, &placements),
            placements,
            trims: vec![Trim::NONE; inputs.meters().len()],
            taps,
            switches: Vec::new(),
            sampling: None,
            resolutions: inputs.meters().iter().map(|meter| resolution(&meter.volts)).collect(),
            noise_factor: 1.0,
            bias_share: 0.0,
            unbalanced_source: false,
            negative_sequences: Vec::new(),
            kept_nodes: Vec::new(),
            steady_weights: None,
        })
    }

    /// The same with each tap estimated whose log is silent at one of these steps. It is still held where the log speaks.
    pub fn for_steps(&self, steps: impl Iterator<Item = usize> + Clone) -> Cow<'_, Self> {
        let mut covering = Cow::Borrowed(self);
        for (index, tap) in
            self.taps.iter().enumerate().filter(|(_, tap)| !(tap.estimated || tap.log.is_empty()))
        {
            if steps.clone().any(|t| tap.logged_at(t).is_none()) {
                covering.to_mut().taps[index].estimated = true;
            }
        }
        covering
    }

    /// Whether some regulator or switched bank is held where its log or the script's solution puts it.
    pub fn holds_controls(&self) -> bool {
        self.taps.iter().any(|tap| !tap.estimated || !tap.log.is_empty())
    }
}
