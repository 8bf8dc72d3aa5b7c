//! From times as written to the time steps that all meters share.

pub(crate) mod align;
pub(crate) mod calendar;
pub(crate) mod common_interval;
pub(crate) mod interval_ends;
pub(crate) mod intervals;
pub(crate) mod repeated_hour;
pub(crate) mod time;
pub(crate) mod time_of_day;
pub(crate) mod timeline;
pub(crate) mod windows;
