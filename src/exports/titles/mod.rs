//! What the title or the code of a channel says: its quantity, its unit, its direction and its phase.

pub(crate) mod meaning;
pub(crate) mod measure;
pub(crate) mod obis;
pub(crate) mod phase;
pub(crate) mod reading_type;
pub(crate) mod title;
pub(crate) mod unit;
pub(crate) mod words;
