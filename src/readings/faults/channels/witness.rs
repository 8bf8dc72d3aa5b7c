//! What a network says about the channels of its meters.

use super::{Channel, ChannelFault};
use crate::base::linalg::{C, Real2, ZERO, abs, median};
use crate::readings::faults::gate::Weight;
use crate::readings::{CleanReadings, OUTLIER};

/// Of the information about a power, a direction with under this share shows nothing but rounding.
const LEAST_SHARE: f64 = 0.01;

/// What a meter reads, as far as the records say.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Role {
    Load,
    Generator,
    /// What the source delivers.
    Supply,
    /// The flow in a line or a transformer.
    Branch,
    #[default]
    Unknown,
}

impl Role {
    pub fn is_flow(self) -> bool {
        matches!(self, Self::Supply | Self::Branch)
    }
}

/// What the records expect of a meter.
#[derive(Clone, Copy, Default)]
pub(crate) struct Expectation {
    pub role: Role,
    pub volts: Option<f64>,
    /// kW + j kvar, and their size without letting generation cancel load.
    pub rating: Option<(C, f64)>,
}

/// How far a witness has been tested against the readings.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Standing {
    /// Its phases and impedances are known to be right.
    Exact,
    Untested,
    /// It fits nowhere, even after a search.
    Refuted,
}

/// A feeder or a learned network, as it judges readings.
pub(crate) trait Witness: Sync {
    fn expectation(&self, meter: usize) -> Expectation;

    /// The least factor on a power that it can tell from an error of its own impedances, if that never changes.
    fn least_factor(&self) -> f64;

    fn standing(&self) -> Standing;

    /// The steps of these readings at which a line is switched.
    fn switchings(&self, _readings: &CleanReadings) -> Vec<usize> {
        Vec::new()
    }

    /// Is given the readings as they now are, before it is asked about them.
    fn hear(&mut self, _readings: &CleanReadings) {}

    /// What it says of each meter at those of these steps that it can solve.
    fn testify(&self, readings: &CleanReadings, steps: &[usize]) -> Testimony;

    /// What it says for each of some faults that are too large, or of too many meters, for a testimony.
    fn weigh(&self, readings: &CleanReadings, faults: &[ChannelFault]) -> Vec<Weight>;

    /// The same for a channel's sign, from the meter's own voltage, if the network has been learned with that sign.
    /// Less proof is needed if its own readings already make it a suspect.
    fn weigh_own_sign(&self, _meter: usize, _channel: Channel, _is_suspect: bool) -> Option<Weight> {
        None
    }
}

/// For each meter of the readings.
#[derive(Default)]
pub(crate) struct Testimony {
    pub steps: Vec<usize>,
    pub powers: Vec<Option<PowerTestimony>>,
    pub voltages: Vec<Option<VoltageTestimony>>,
}

/// A voltage less what the other readings predict for it, as a share of itself; NaN where there is none.
pub(crate) struct VoltageTestimony {
    pub residuals: Vec<f64>,
    /// Their standard deviation if all is as stated.
    pub noise: f64,
}

/// What all other readings say about one meter's power. Were it larger by `d` kVA at a step, chi-square would rise by
/// `2 <gradient, d> + <d, information d>`. A lasting offset may be anyone's bias, so means do not count.
pub(crate) struct PowerTestimony {
    /// NaN where the meter gives no power.
    pub(super) gradients: Vec<C>,
    pub(super) information: Real2,
}

pub(super) fn inner(a: C, b: C) -> f64 {
    a.re * b.re + a.im * b.im
}

/// The mean of the numbers among some phasors; zero if there are none.
pub(super) fn mean_phasor(values: impl Iterator<Item = C>) -> C {
    let (sum, count) =
        values.filter(|z| !z.is_nan()).fold((ZERO, 0.0), |(sum, count), z| (sum + z, count + 1.0));
    sum / f64::max(count, 1.0)
}

impl PowerTestimony {
    /// None if it shows nothing. A step that alone is far off has a gross error somewhere, and is not heard.
    pub fn new(mut gradients: Vec<C>, information: Real2) -> Option<Self> {
        let usual =
            C::new(median(gradients.iter().map(|own| own.re)), median(gradients.iter().map(|own| own.im)));
        let sizes = Vec::from_iter(gradients.iter().map(|gradient| abs(gradient - usual)));
        let most = OUTLIER * median(sizes.iter().copied());
        for (place, gradient) in gradients.iter_mut().enumerate().filter(|(place, _)| sizes[*place] > most) {
            let beside =
                [place.wrapping_sub(1), place + 1].map(|other| sizes.get(other).copied().unwrap_or(0.0));
            if !beside.iter().any(|&size| 3.0 * size > sizes[place]) {
                *gradient = C::new(f64::NAN, f64::NAN);
            }
        }

        let centre = mean_phasor(gradients.iter().copied());
        gradients.iter_mut().for_each(|gradient| *gradient -= centre);
        (information.trace().is_normal() && information.trace() > 0.0)
            .then_some(Self { gradients, information })
    }

    /// What it says for these changes of the power, one at each step.
    pub(super) fn weigh(&self, changes: &[C]) -> Weight {
        let heard = || changes.iter().zip(&self.gradients).filter(|(_, gradient)| !gradient.is_nan());
        let centre = mean_phasor(heard().map(|(&change, _)| change));
        let of_step = |(change, &gradient): (&C, &C)| {
            (self.gain(gradient, change - centre), self.information.quadratic(change - centre))
        };
        let (gains, expected): (Vec<f64>, Vec<f64>) = heard().map(of_step).unzip();
        Weight::beside(&gains, &expected)
    }

    /// What it would say once these changes are made.
    pub(super) fn after(&self, changes: &[C]) -> Self {
        let heard = changes.iter().zip(&self.gradients).filter(|(_, gradient)| !gradient.is_nan());
        let centre = mean_phasor(heard.map(|(&change, _)| change));
        let moved = |(gradient, change): (&C, &C)| gradient + self.information * (change - centre);
        Self { gradients: self.gradients.iter().zip(changes).map(moved).collect(), ..*self }
    }

    /// The fall of chi-square at one step.
    pub(super) fn gain(&self, gradient: C, change: C) -> f64 {
        -2.0 * inner(gradient, change) - self.information.quadratic(change)
    }

    /// The chi-square that freeing the power at every step would gain, beyond what noise gives.
    pub(super) fn misfit(&self) -> f64 {
        let inverse =
            (self.information + Real2::IDENTITY * (LEAST_SHARE * self.information.trace())).inverse();
        let of_noise = (inverse * self.information).trace();
        let heard = self.gradients.iter().filter(|gradient| !gradient.is_nan());
        heard.map(|&gradient| inverse.quadratic(gradient) - of_noise).sum()
    }
}
