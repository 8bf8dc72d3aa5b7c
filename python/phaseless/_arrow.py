"""Tables to and from the compiled module, which takes and gives Arrow's record batches."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ._errors import InputError

# What Arrow calls an index of pandas that has no name.
UNNAMED_INDEX = "__index_level_"


def as_arrow(name: str, table: object) -> pa.Table:
    if not hasattr(table, "__arrow_c_stream__"):
        raise TypeError(f"`{name}` is a path or a table of pandas, polars or Arrow, and not {type(table).__name__}")
    try:
        return pa.table(table)
    except (pa.ArrowException, ValueError, TypeError) as error:
        raise InputError(f"`{name}` is no table with one type in each column: {error}") from error


def _readable(title: str, cells: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(cells.type) and pa.types.is_string_view(cells.type.value_type):
        # So polars gives its categories, and Arrow cannot decode them.
        cells = pa.DictionaryArray.from_arrays(cells.indices, cells.dictionary.cast(pa.string()))
    elif pa.types.is_dictionary(cells.type) and not pa.types.is_string(cells.type.value_type):
        cells = cells.dictionary_decode()
    if pa.types.is_duration(cells.type):
        raise InputError(f"the column `{title}` holds durations; add a date to them, or drop it")
    return cells


def to_batch(table: pa.Table) -> pa.RecordBatch:
    """An unnamed index of pandas is the time if it has time stamps, and is left out otherwise."""
    titles, arrays = [], []
    for title, cells in zip(table.column_names, table.columns, strict=True):
        if title.startswith(UNNAMED_INDEX):
            if not pa.types.is_timestamp(cells.type) or "time" in table.column_names:
                continue
            title = "time"
        titles.append(title)
        arrays.append(_readable(title, cells.combine_chunks()))
    return pa.record_batch(arrays, names=titles)


def zone_of(table: pa.Table) -> str | None:
    """That of its first column of time stamps that has one."""
    return next((kind.tz for kind in table.schema.types if pa.types.is_timestamp(kind) and kind.tz), None)


def numbers(values: NDArray[np.float64]) -> pa.Array:
    """With null for NaN."""
    is_valid = ~np.isnan(values)
    validity = None if is_valid.all() else pa.py_buffer(np.packbits(is_valid, bitorder="little"))
    return pa.Array.from_buffers(pa.float64(), len(values), [validity, pa.py_buffer(np.ascontiguousarray(values))])


def repeating(texts: Sequence[str], rows: NDArray[Any]) -> pa.Array:
    """Each row's text from its index, which pandas and polars show as a category."""
    indices = pa.array(rows.astype(np.int32), mask=rows >= len(texts))
    return pa.DictionaryArray.from_arrays(indices, pa.array(texts, pa.string()), safe=False)


def from_batch(batch: pa.RecordBatch, zone: str | None = None) -> pa.Table:
    """With times that count in UTC shown in this zone."""
    arrays = [
        cells.view(pa.timestamp("us", zone)) if zone and pa.types.is_timestamp(cells.type) and cells.type.tz else cells
        for cells in batch.columns
    ]
    return pa.table(arrays, names=batch.schema.names)


def from_records(records: Sequence[dict[str, Any]], **kinds: type) -> pa.Table:
    """The named fields, whose types are the same with no rows or no values."""
    types = {str: pa.string(), float: pa.float64(), int: pa.int64(), bool: pa.bool_()}
    return pa.Table.from_pylist(list(records), pa.schema([(title, types[kind]) for title, kind in kinds.items()]))


def findings_table(findings: Sequence[dict[str, Any]]) -> pa.Table:
    """Their times stay as the readings write them."""
    words = dict.fromkeys(("kind", "element", "recorded", "found"), str)
    return from_records(findings, **words, confidence=float, **dict.fromkeys(("from", "until"), str))


def tap_log(per_meter: pa.Table, series: Sequence[dict[str, Any]]) -> pa.Table:
    """`time`, `regulator` and `tap`, at the times of a table that has a row for each meter at each of them."""
    steps = len(series[0]["steps"]) if series else 0
    first_rows = np.arange(steps) * (per_meter.num_rows // max(steps, 1))
    return pa.table(
        {
            "time": pc.take(per_meter["time"], np.repeat(first_rows, len(series))),
            "regulator": pa.array([own["regulator"] for own in series] * steps, pa.string()),
            "tap": np.array([own["steps"] for own in series], dtype=np.float64).T.ravel(),
        }
    )
