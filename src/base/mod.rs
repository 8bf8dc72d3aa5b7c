//! What is not about power systems: errors, files, tables, and the few matrix operations that `faer` lacks.

pub(crate) mod error;
pub(crate) mod files;
pub(crate) mod frame;
pub(crate) mod linalg;
pub(crate) mod manifest;
pub(crate) mod matrix;
pub(crate) mod random;
pub(crate) mod text;
mod undetermined;
