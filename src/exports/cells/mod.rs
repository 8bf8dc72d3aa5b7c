//! From rows of cells to numbers, without the markers and flags that stand for no reading.

pub(crate) mod ids;
pub(crate) mod keys;
pub(crate) mod marks;
pub(crate) mod number;
pub(crate) mod quality;
pub(crate) mod routine;
pub(crate) mod rows;
pub(crate) mod sentinels;
pub(crate) mod sheet;
pub(crate) mod wrapped;
