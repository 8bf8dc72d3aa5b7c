//! From a meter's channels to its volts, kW and kvar.

pub(crate) mod accumulation;
pub(crate) mod combine;
pub(crate) mod convert;
pub(crate) mod energy;
pub(crate) mod group;
pub(crate) mod register;
pub(crate) mod track;
