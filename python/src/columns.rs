//! Frames as lists of `(title, kind, values, extra)`, whose values are NumPy arrays. `_arrow.py` is the other side.

use numpy::{Element, IntoPyArray, PyReadonlyArray1};
use phaseless::{Column, Frame};
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;

use crate::errors::{misuse, raise};

pub type Columns<'py> = Vec<(String, String, Bound<'py, PyAny>, Bound<'py, PyAny>)>;

fn copied<T: Element + Copy>(array: &Bound<'_, PyAny>) -> PyResult<Vec<T>> {
    Ok(array.extract::<PyReadonlyArray1<'_, T>>()?.as_array().to_vec())
}

pub fn to_frame(columns: Columns<'_>) -> PyResult<Frame> {
    let mut all = Vec::new();
    for (title, kind, values, extra) in columns {
        let cells = match kind.as_str() {
            "numbers" => Column::Numbers(copied(&values)?),
            "integers" => {
                let with_validity = copied::<i64>(&values)?.into_iter().zip(copied::<bool>(&extra)?);
                Column::Integers(with_validity.map(|(value, is_valid)| is_valid.then_some(value)).collect())
            }
            "texts" => Column::Texts { texts: extra.extract()?, rows: copied(&values)? },
            "times" => Column::Times { microseconds: copied(&values)?, is_utc: extra.extract()? },
            _ => return Err(misuse(&format!("the column `{title}` is of no known kind"))),
        };
        all.push((title, cells));
    }
    Frame::new(all).map_err(raise)
}

/// The arrays take over the frame's memory.
pub fn from_frame(py: Python<'_>, frame: Frame) -> PyResult<Columns<'_>> {
    let convert = |(title, cells): (String, Column)| {
        let (kind, values, extra) = match cells {
            Column::Numbers(numbers) => {
                ("numbers", numbers.into_pyarray(py).into_any(), py.None().into_bound(py))
            }
            Column::Integers(counts) => {
                let counts = Vec::from_iter(counts.into_iter().map(Option::unwrap_or_default));
                ("counts", counts.into_pyarray(py).into_any(), py.None().into_bound(py))
            }
            Column::Texts { texts, rows } => {
                ("texts", rows.into_pyarray(py).into_any(), texts.into_bound_py_any(py)?)
            }
            Column::Times { microseconds, is_utc } => {
                ("times", microseconds.into_pyarray(py).into_any(), is_utc.into_bound_py_any(py)?)
            }
            _ => return Err(misuse(&format!("the column `{title}` is of no known kind"))),
        };
        Ok((title, kind.into(), values, extra))
    };
    frame.into_columns().into_iter().map(convert).collect()
}
