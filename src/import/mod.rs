//! Text to a circuit. It comes after [`grid`](crate::grid) because scripts solve as they run.

pub(crate) mod dss;
pub(crate) mod matpower;
