//! What is known of the network, and the method of retrieval that follows from it. The Python package chooses here too.

use phaseless::{
    Angles, Answer, HostingOptions, Inspection, Learned, Readings, Result, RetrieveOptions, Sensitivities,
    Solution,
};

use super::readings::summarize;

#[derive(Clone, Copy)]
pub enum Network<'a> {
    Feeder(&'a Solution),
    Learned(&'a Learned),
    /// It is learned from the readings themselves.
    Unknown,
}

impl<'a> Network<'a> {
    pub fn new(feeder: Option<&'a Solution>, learned: Option<&'a Learned>) -> Self {
        feeder.map(Self::Feeder).or(learned.map(Self::Learned)).unwrap_or(Self::Unknown)
    }

    pub fn retrieve(self, readings: &Readings, options: &RetrieveOptions) -> Result<Angles> {
        match self {
            Self::Feeder(solution) => solution.retrieve(readings, options),
            Self::Learned(learned) => learned.retrieve(readings, options),
            Self::Unknown => readings.retrieve(options),
        }
    }

    pub fn hosting(
        self,
        readings: &Readings,
        options: &RetrieveOptions,
        wanted: &HostingOptions,
    ) -> Result<Answer> {
        match self {
            Self::Feeder(solution) => solution.hosting(readings, options, wanted),
            Self::Learned(learned) => learned.hosting(readings, options, wanted),
            Self::Unknown => readings.hosting(options, wanted),
        }
    }

    /// For the linear method: between the meters of these readings, at their mean.
    pub fn sensitivities(self, readings: &Readings, options: &RetrieveOptions) -> Result<Sensitivities> {
        let model = match self {
            Self::Feeder(solution) => solution.port_model(readings),
            Self::Learned(learned) => learned.port_model(Some(readings)),
            Self::Unknown => Learned::fit(readings, options)?.port_model(Some(readings)),
        };
        model?.sensitivities()
    }

    pub fn inspect(self, readings: &Readings) -> Inspection {
        match self {
            Self::Feeder(solution) => solution.inspect(readings),
            Self::Learned(_) | Self::Unknown => readings.inspect(),
        }
    }

    /// Says what `inspect` would, where there is no result to carry it. The cause of a failure is often there.
    pub(super) fn tell_what_was_read(self, readings: &Readings) {
        let found = self.inspect(readings);
        summarize(&found.audit, found.meters.len(), found.steps);
    }
}
