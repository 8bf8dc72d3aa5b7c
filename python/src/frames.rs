//! Frames as `pyarrow`'s record batches, with no copy.

use arrow_pyarrow::PyArrowType;
use phaseless::Frame;
use phaseless::arrow_array::RecordBatch;

pub type Batch = PyArrowType<RecordBatch>;

pub fn batch_of(frame: &Frame) -> Batch {
    PyArrowType(frame.arrow().clone())
}
