//! Angles from readings alone, by learning the network.

pub(crate) mod contradictions;
pub(crate) mod diagnosis;
pub(crate) mod regression;
pub(crate) mod screen;
