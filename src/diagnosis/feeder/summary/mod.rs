//! What there is to tell the user after a retrieval with a feeder.

mod corrections;
mod totals;

pub(crate) use corrections::record_corrections;
pub(crate) use totals::Totals;
