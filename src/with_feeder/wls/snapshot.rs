//! One time step's readings as measurements and pseudo-measurements, in volts and VA.

use super::problem::InjectionGroup;
use super::{Expected, Problem, Swing};
use crate::base::linalg::{C, Phasor, Real2, ZERO};

/// The relative spread of one phase about a third of a total, for a load. A three-phase customer's circuits are one-phase.
const LOAD_UNBALANCE: f64 = 0.3;

/// The same for a generator, which is one three-phase machine or inverter.
const GENERATOR_UNBALANCE: f64 = 0.03;

/// The value of a [`Measurement`].
#[derive(Clone, Copy, Default)]
pub(crate) struct Measured {
    /// NaN if there is none.
    pub value: f64,
    pub variance: f64,
    pub used: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Origin {
    Meter,
    Forecast,
    /// Little more than its size is known.
    WidePrior,
}

/// The total power of an [`InjectionGroup`], before the voltages have had their say.
#[derive(Clone, Copy)]
pub(crate) struct PseudoMeasurement {
    pub mean: C,
    pub origin: Origin,
    pub(super) covariance: Real2,
    /// The variance of each injection about its even share.
    pub(super) share_variance: f64,
}

impl PseudoMeasurement {
    pub fn new(group: &InjectionGroup, mean: C, covariance: Real2, origin: Origin) -> Self {
        let unbalance = if group.generates { GENERATOR_UNBALANCE } else { LOAD_UNBALANCE };
        let mean_square = mean.norm_sqr() + covariance.0[0][0];
        let share_variance = (unbalance / group.injections.len() as f64).powi(2) * mean_square;
        Self { mean, origin, covariance, share_variance }
    }

    /// The standard deviation of its kW and of its kvar, taken as alike.
    pub fn spread(&self) -> f64 {
        (0.5 * (self.covariance.0[0][0] + self.covariance.0[1][1])).sqrt()
    }

    /// The same for the instant at which the voltages are sampled.
    pub fn swung(self, swing: Swing) -> Self {
        Self { mean: self.mean + swing.mean, covariance: self.covariance + swing.covariance(), ..self }
    }

    /// Two independent errors that make up that of its total, and the standard deviation of an uneven share.
    pub(super) fn roots(&self) -> ([C; 2], f64) {
        let [[of_kw, mixed], [_, of_kvar]] = self.covariance.0;
        let with_kw = if of_kw > 0.0 { mixed / of_kw.sqrt() } else { 0.0 };
        let alone = (of_kvar - with_kw * with_kw).max(0.0).sqrt();
        ([C::new(of_kw.sqrt(), with_kw), C::new(0.0, alone)], self.share_variance.sqrt())
    }

    /// The same with the variance of its total times a factor.
    pub fn widened(self, factor: f64) -> Self {
        Self { covariance: self.covariance * factor, ..self }
    }

    /// The covariance between two of `count` injections, or of one with itself. Shares that are uneven still add up.
    #[inline(always)]
    pub(super) fn covariance_between(&self, count: usize, same: bool) -> Real2 {
        if count == 1 {
            return self.covariance;
        }
        let share = (count as f64).recip();
        self.covariance * (share * share)
            + Real2::IDENTITY * (self.share_variance * (f64::from(same) - share))
    }
}

/// Where the assumed switches and taps are at one time step.
#[derive(Clone, Default, PartialEq, PartialOrd)]
pub(crate) struct Positions {
    /// Whether each switch is in its other position.
    pub switched: Vec<bool>,
    pub taps: Vec<f64>,
    /// Whether a log gives each of those.
    pub logged: Vec<bool>,
}

/// What an iteration needs of one time step, or of several side by side.
pub(crate) trait Given {
    type Phasor: Phasor;

    /// `z`, as a real part; NaN if there is none.
    fn reading(&self, measurement: usize) -> Self::Phasor;

    fn leaves_out(&self, measurement: usize) -> bool;

    /// `m` of a group, and the mean of its swing.
    fn power(&self, group: usize) -> Self::Phasor;
    fn swing(&self, group: usize) -> Self::Phasor;

    /// What is expected of the source's.
    fn negative_sequence(&self) -> Self::Phasor;

    fn positions(&self, lane: usize) -> &Positions;
}

/// The numbers of one time step, in the order of the problem's measurements and groups.
#[derive(Clone, Default)]
pub(crate) struct Snapshot {
    pub measurements: Vec<Measured>,
    pub pseudo_measurements: Vec<PseudoMeasurement>,
    /// One for each group; empty unless the voltages are samples.
    pub swings: Vec<Swing>,
    pub positions: Positions,
    /// What the other steps say of the source's negative sequence, if they were asked.
    pub negative_sequence: Option<Expected>,
    /// How many meters' powers are missing, and were filled in.
    pub filled: usize,
}

impl Given for Snapshot {
    type Phasor = C;

    #[inline(always)]
    fn reading(&self, measurement: usize) -> C {
        self.measurements[measurement].value.into()
    }

    #[inline(always)]
    fn leaves_out(&self, measurement: usize) -> bool {
        !self.measurements[measurement].used
    }

    #[inline(always)]
    fn power(&self, group: usize) -> C {
        self.pseudo_measurements[group].mean
    }

    #[inline(always)]
    fn swing(&self, group: usize) -> C {
        self.swings[group].mean
    }

    fn negative_sequence(&self) -> C {
        self.negative_sequence.map_or(ZERO, |own| own.mean)
    }

    fn positions(&self, _lane: usize) -> &Positions {
        &self.positions
    }
}

impl Snapshot {
    /// Whether every power is that of one injection, and is read.
    pub fn has_all_powers(&self, problem: &Problem<'_>) -> bool {
        let mut groups = problem.groups.iter().zip(&self.pseudo_measurements);
        groups.all(|(group, pseudo)| pseudo.origin == Origin::Meter && group.injections.len() == 1)
    }

    /// With its powers alone, as for a plain power flow.
    pub fn without_measurements(&self) -> Self {
        let mut blind = self.clone();
        blind.measurements.iter_mut().for_each(|measured| measured.used = false);
        blind
    }
}
