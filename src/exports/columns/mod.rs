//! Which columns of a table give the time, the meter and the values.

pub(crate) mod channels;
pub(crate) mod day_columns;
pub(crate) mod day_lines;
pub(crate) mod header;
pub(crate) mod layout;
pub(crate) mod naming;
pub(crate) mod role;
pub(crate) mod stated;
pub(crate) mod time_columns;
pub(crate) mod usage;
