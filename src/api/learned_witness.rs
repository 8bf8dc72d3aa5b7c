//! Learning as a witness to the channels: it learns anew each time that one is mended.

use rustc_hash::FxHashMap;

use super::learning::{Connections, Learning, Lesson};
use crate::base::error::Undetermined;
use crate::base::linalg::mean;
use crate::estimation::diagnosis::Diagnosis;
use crate::estimation::{EstimationError, RetrieveOptions};
use crate::exports::Audit;
use crate::model_free::contradictions::hold_against_map;
use crate::model_free::diagnosis::{OwnSign, testimony};
use crate::model_free::regression::Connection;
use crate::readings::CleanReadings;
use crate::readings::faults::ModelFinding;
use crate::readings::faults::channels::{
    self, Channel, ChannelFault, Expectation, Role, Standing, Testimony, Witness,
};
use crate::readings::faults::gate::{self, Weight};

/// A meter that reads like any other must explain this share of the changes of its own voltage to be called reversed.
/// Nothing else that ties a voltage to a load gives as much. Such ties act through kW, so kvar is free of them.
const LEAST_EXPLAINED: f64 = 0.25;

/// The steps on either side of a date that are learned from, to try a change of the whole export there.
const STEPS_BESIDE_A_DATE: usize = 336;

struct LearnedWitness<'a> {
    options: &'a RetrieveOptions,
    wanted: Connections,
    /// That of reading and cleaning.
    audit: Audit,
    roles: Vec<Role>,
    learning: Result<Learning, EstimationError>,
    /// For each meter: of its power, and of its kvar.
    own_signs: Vec<[OwnSign; 2]>,
}

impl LearnedWitness<'_> {
    fn own_sign(&self, meter: usize, channel: Channel) -> Option<OwnSign> {
        let [of_power, of_kvar] = self.own_signs.get(meter)?;
        match channel {
            Channel::Power => Some(*of_power),
            Channel::Kvar => Some(*of_kvar),
            Channel::Kw | Channel::Volts => None,
        }
    }

    /// All meters fit one network as well with the other sign, so their own voltages vote. The head has the same
    /// fault if it rises and falls with them.
    fn weigh_sign(&self, readings: &CleanReadings, fault: &ChannelFault) -> Weight {
        let total = |flows: bool, t: usize| {
            let meters =
                readings.meters().iter().zip(&self.roles).filter(|(_, role)| role.is_flow() == flows);
            let sum = meters
                .map(|(meter, _)| fault.channel.of(meter.power_or_zero(t)))
                .sum::<crate::base::linalg::C>();
            if fault.channel == Channel::Kvar { sum.im } else { sum.re }
        };
        let steps = 1..readings.steps().min(2 * STEPS_BESIDE_A_DATE);
        let together = mean(
            steps.map(|t| (total(true, t) - total(true, t - 1)) * (total(false, t) - total(false, t - 1))),
        );
        if together != 0.0
            && (together > 0.0) != fault.meters.iter().any(|&meter| self.roles[meter].is_flow())
        {
            return Weight::default();
        }

        let signs = fault.meters.iter().filter_map(|&meter| self.own_sign(meter, fault.channel));
        Weight::of(&Vec::from_iter(signs.map(|sign| 2.0 * sign.weight.log_odds)))
    }

    /// The cost of each step of some readings, on the network that is learned from them.
    fn costs(&self, readings: &CleanReadings) -> Vec<f64> {
        let mut costs = vec![gate::cost(1e4) * readings.meters().len() as f64; readings.steps()];
        let lesson = Lesson::new(readings, self.options, Audit::default());
        let Ok(Learning { learned, mut samples, .. }) =
            lesson.and_then(|own| own.learn(self.options, Connections::NotWanted))
        else {
            return costs;
        };

        let residuals = learned.network.predict(&mut samples, None);
        for (row, &t) in samples.steps.iter().enumerate() {
            let cost = |k: usize| {
                gate::cost(samples.residual_as_read(&residuals, row, k) / self.options.voltage_noise)
            };
            costs[t] = (0..residuals.ncols()).map(cost).filter(|cost| !cost.is_nan()).sum();
        }
        costs
    }
}

impl Witness for LearnedWitness<'_> {
    fn expectation(&self, meter: usize) -> Expectation {
        Expectation { role: self.roles[meter], ..Expectation::default() }
    }

    /// The impedances take up any factor that never changes, and the angles are right all the same.
    fn least_factor(&self) -> f64 {
        f64::INFINITY
    }

    fn standing(&self) -> Standing {
        Standing::Exact
    }

    fn hear(&mut self, readings: &CleanReadings) {
        // What was learned before is let go first.
        self.learning = Err(Undetermined::NothingToLearnFrom.into());
        let lesson = Lesson::new(readings, self.options, self.audit.clone());
        self.learning = lesson.and_then(|lesson| lesson.learn(self.options, self.wanted));

        let of_loads = self
            .learning
            .iter()
            .flat_map(|own| own.learned.network.regressors.loads.iter().zip(&own.own_signs));
        let by_name: FxHashMap<&str, [OwnSign; 2]> =
            of_loads.map(|(load, signs)| (load.name.as_str(), *signs)).collect();
        let of_meter = |name: &str| by_name.get(name).copied().unwrap_or_default();
        self.own_signs = readings.meters().iter().map(|meter| of_meter(&meter.name)).collect();
    }

    fn testify(&self, readings: &CleanReadings, steps: &[usize]) -> Testimony {
        let Ok(Learning { learned, samples, .. }) = &self.learning else { return Testimony::default() };
        testimony(&learned.network, samples, readings, self.options, steps)
    }

    /// Either side of a date may be the wrong one for all that learning can tell, so only the shorter is tried.
    fn weigh(&self, readings: &CleanReadings, faults: &[ChannelFault]) -> Vec<Weight> {
        let (count, mut as_read) = (readings.steps(), None);
        let weigh = |fault: &ChannelFault| {
            if fault.steps.len() == count {
                return self.weigh_sign(readings, fault);
            } else if fault.steps != faults[0].steps {
                return Weight::default();
            }

            let date = if fault.steps.start > 0 { fault.steps.start } else { fault.steps.end };
            let steps = Vec::from_iter(
                date.saturating_sub(STEPS_BESIDE_A_DATE)..count.min(date + STEPS_BESIDE_A_DATE),
            );
            let excerpt = readings.excerpt(&steps);
            let before = as_read.get_or_insert_with(|| self.costs(&excerpt));
            Weight::of_costs(before, &self.costs(&fault.applied_to_excerpt(&excerpt, &steps)))
        };
        faults.iter().map(weigh).collect()
    }

    fn weigh_own_sign(&self, meter: usize, channel: Channel, is_suspect: bool) -> Option<Weight> {
        let sign = self.own_sign(meter, channel)?;
        (is_suspect || channel == Channel::Kvar || sign.explained > LEAST_EXPLAINED).then_some(sign.weight)
    }
}

/// A network that is learned from readings once their channels are mended.
pub(super) struct Heard {
    pub learning: Learning,
    /// Those readings, if any channel needed it.
    pub mended: Option<CleanReadings>,
    pub findings: Vec<ModelFinding>,
}

/// Mends what is plainly wrong with the channels, which needs no network.
pub(super) fn screen_channels(
    readings: &mut CleanReadings,
    audit: &mut Audit,
    options: &RetrieveOptions,
) -> Vec<ModelFinding> {
    let are_heads = Vec::from_iter(readings.meters().iter().map(|meter| options.is_head(meter)));
    channels::screen(readings, audit, |meter| are_heads[meter])
}

pub(super) fn learn(
    readings: &CleanReadings,
    audit: Audit,
    options: &RetrieveOptions,
    wanted: Connections,
) -> Result<Heard, EstimationError> {
    let role = |meter: &crate::exports::Meter| match options.is_head(meter) {
        true => Role::Supply,
        false if crate::model_free::regression::reads_flow(meter) => Role::Branch,
        false => Role::Unknown,
    };
    let roles = Vec::from_iter(readings.meters().iter().map(role));

    let learning = Err(Undetermined::NothingToLearnFrom.into());
    let mut witness = LearnedWitness { options, wanted, audit, roles, learning, own_signs: Vec::new() };
    let (mended, faults) = channels::mend(readings, &mut witness).into_parts();
    let (readings, mut learning) = (mended.as_ref().unwrap_or(readings), witness.learning?);

    let (learned, mut findings) = (&mut learning.learned, Vec::new());
    for fault in &faults {
        fault.mark(readings, &mut learned.audit);
        findings.extend(fault.findings(readings));
        learned.channels.extend(fault.lasting(readings));
    }

    hold_against_map(&mut learned.connections, readings.meters());
    let contradicted =
        |own: &Connection| Some([own.meter.clone(), own.recorded.clone()?, own.found.clone()?]);
    let contradicted = Vec::from_iter(learned.connections.iter().filter_map(contradicted));
    if !contradicted.is_empty() {
        Diagnosis::MapContradicted(contradicted).record(&mut learned.audit);
    }
    Ok(Heard { learning, mended, findings })
}
