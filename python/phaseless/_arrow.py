"""Arrow tables to the columns of the compiled module, and back. Numbers and time stamps never become text."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ._errors import InputError

Columns: TypeAlias = list[tuple[str, str, NDArray[Any], Any]]

NO_TIME = np.iinfo(np.int64).min
NO_TEXT = np.iinfo(np.uint32).max

# What Arrow calls an index of pandas that has no name.
UNNAMED_INDEX = "__index_level_"


def as_arrow(name: str, table: object) -> pa.Table:
    if not hasattr(table, "__arrow_c_stream__"):
        raise TypeError(f"`{name}` is a path or a table of pandas, polars or Arrow, and not {type(table).__name__}")
    try:
        return pa.table(table)
    except (pa.ArrowException, ValueError, TypeError) as error:
        raise InputError(f"`{name}` is no table with one type in each column: {error}") from error


def _texts(title: str, cells: pa.Array) -> tuple[str, str, NDArray[Any], Any]:
    if not pa.types.is_dictionary(cells.type):
        cells = cells.cast(pa.large_string()).dictionary_encode()
    texts = [text or "" for text in cells.dictionary.cast(pa.large_string()).to_pylist()]
    return title, "texts", cells.indices.cast(pa.uint32()).fill_null(NO_TEXT).to_numpy(), texts


def _column(title: str, cells: pa.Array) -> tuple[str, str, NDArray[Any], Any]:
    kind = cells.type
    if pa.types.is_dictionary(kind) and (pa.types.is_temporal(kind.value_type) or pa.types.is_floating(kind.value_type)):
        return _column(title, cells.dictionary_decode())

    if pa.types.is_timestamp(kind):
        microseconds = cells.cast(pa.timestamp("us", kind.tz), safe=False).cast(pa.int64())
        return title, "times", microseconds.fill_null(NO_TIME).to_numpy(), kind.tz is not None
    if pa.types.is_floating(kind) or (pa.types.is_decimal(kind) and kind.scale > 0):
        return title, "numbers", cells.cast(pa.float64()).to_numpy(zero_copy_only=False), None
    if pa.types.is_boolean(kind) or (pa.types.is_integer(kind) and kind != pa.uint64()):
        is_valid = cells.is_valid().to_numpy(zero_copy_only=False)
        return title, "integers", cells.cast(pa.int64()).fill_null(0).to_numpy(), is_valid
    if pa.types.is_duration(kind):
        raise InputError(f"the column `{title}` holds durations; add a date to them, or drop it")

    try:
        return _texts(title, cells)
    except pa.ArrowException:
        # A list or bytes. Its cells are empty, and the reader reports the column as not used.
        return _texts(title, pa.nulls(len(cells), pa.string()))


def to_columns(table: pa.Table) -> Columns:
    columns = []
    for title, cells in zip(table.column_names, table.columns, strict=True):
        if title.startswith(UNNAMED_INDEX):
            if not pa.types.is_timestamp(cells.type) or "time" in table.column_names:
                continue
            title = "time"
        columns.append(_column(title, cells.combine_chunks()))
    return columns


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


def from_columns(columns: Columns, zone: str | None = None) -> pa.Table:
    arrays = {}
    for title, kind, values, extra in columns:
        if kind == "times":
            arrays[title] = pa.array(values, mask=values == NO_TIME).view(pa.timestamp("us", (zone or "UTC") if extra else None))
        elif kind == "counts":
            arrays[title] = pa.array(values)
        else:
            arrays[title] = repeating(extra, values) if kind == "texts" else numbers(values)
    return pa.table(arrays)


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
