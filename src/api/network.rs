//! What is known of the network, and the method that follows from it. The command and Python both choose here.

use std::path::Path;

use super::{Angles, Learned, Solution};
use crate::base::error::Result;
use crate::estimation::RetrieveOptions;
use crate::exports::{Audit, ReadOptions, Readings};
use crate::paper::linear::Sensitivities;
use crate::readings::Inspection;

/// What is known of the network that some readings come from.
///
/// ```
/// use phaseless::study::{Simulation, SimulationOptions};
/// use phaseless::{Feeder, Network};
///
/// let solution = Feeder::example("three-bus")?.solve()?;
/// let meters = Simulation::new(&solution, &SimulationOptions::default())?;
/// let angles = Network::new(Some(&solution), None).retrieve(meters.readings(), &meters.retrieve_options())?;
/// assert_eq!(angles.times(), meters.readings().times());
/// # Ok::<(), phaseless::Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Network<'a> {
    /// Its model.
    Feeder(&'a Solution),
    /// What was learned from earlier readings.
    Learned(&'a Learned),
    /// Nothing. It is learned from the readings themselves.
    Unknown,
}

impl<'a> Network<'a> {
    /// The most values of a file that are handed on at a time. It is near the most that can be held, 100 million.
    pub const WINDOW: usize = 79_000_000;

    /// The best of what is given.
    pub fn new(feeder: Option<&'a Solution>, learned: Option<&'a Learned>) -> Self {
        feeder.map(Self::Feeder).or(learned.map(Self::Learned)).unwrap_or(Self::Unknown)
    }

    /// Reads files, and hands their readings to `take` in the parts that this method retrieves by themselves, so that a long file
    /// in time order is not held whole. With a feeder those are windows of [`Network::WINDOW`] values, and otherwise seasons of up to 12,000 time steps.
    ///
    /// # Errors
    /// As [`Readings::open`], and whatever `take` returns.
    pub fn read_in_parts(
        self,
        paths: &[impl AsRef<Path>],
        options: &ReadOptions,
        mut take: impl FnMut(&Readings) -> Result<()>,
    ) -> Result<()> {
        match self {
            Self::Feeder(_) => Readings::windows(paths, options, Self::WINDOW, |window| take(&window)),
            Self::Learned(_) | Self::Unknown => Readings::each_season_of(paths, options, take),
        }
    }

    /// Retrieves the angles.
    ///
    /// # Errors
    /// As [`Solution::retrieve`], [`Learned::retrieve`] or [`Readings::retrieve`].
    pub fn retrieve(self, readings: &Readings, options: &RetrieveOptions) -> Result<Angles> {
        match self {
            Self::Feeder(solution) => solution.retrieve(readings, options),
            Self::Learned(learned) => learned.retrieve(readings, options),
            Self::Unknown => readings.retrieve(options),
        }
    }

    /// The same angles, handed to `take` in as many parts as suits the method. Gives the audit of all.
    ///
    /// # Errors
    /// As [`Network::retrieve`], and whatever `take` returns.
    pub fn retrieve_in_parts(
        self,
        readings: &Readings,
        options: &RetrieveOptions,
        mut take: impl FnMut(Angles) -> Result<()>,
    ) -> Result<Audit> {
        if let Self::Feeder(solution) = self {
            return solution.retrieve_in_parts(readings, options, take);
        }
        let angles = self.retrieve(readings, options)?;
        let audit = angles.audit().clone();
        take(angles).map(|()| audit)
    }

    /// For the linear method: the sensitivities between the meters of these readings, at their mean.
    ///
    /// # Errors
    /// As [`Solution::port_model`] or [`Learned::port_model`].
    pub fn sensitivities(self, readings: &Readings, options: &RetrieveOptions) -> Result<Sensitivities> {
        let model = match self {
            Self::Feeder(solution) => solution.port_model(readings),
            Self::Learned(learned) => learned.port_model(Some(readings)),
            Self::Unknown => Learned::fit(readings, options)?.port_model(Some(readings)),
        };
        model?.sensitivities()
    }

    /// What was understood of the readings. The cause of a failure is often there.
    pub fn inspect(self, readings: &Readings) -> Inspection {
        match self {
            Self::Feeder(solution) => solution.inspect(readings),
            Self::Learned(_) | Self::Unknown => readings.inspect(),
        }
    }
}
