//! A feeder as equations: its elements, its admittance matrix, its Jacobian and its power flow.

pub(crate) mod circuit;
pub(crate) mod flow;
pub(crate) mod jacobian;
pub(crate) mod network;
