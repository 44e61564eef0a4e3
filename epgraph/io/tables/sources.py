"""Open anything that holds a table. A file's kind is told by its content, not by its name."""

import io
import json
import os
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import shapely

from epgraph import limits
from epgraph.errors import DataError
from epgraph.io.files import FilePath, decode, read_bytes
from epgraph.io.tables.delimited import read_delimited
from epgraph.io.tables.table import Dialect, RawTable


def open_table(source: Any, dialect: Dialect) -> RawTable:
    """The table in a file, a data frame or a dict of columns."""
    if not isinstance(source, str | os.PathLike):
        return _from_frame(source, dialect)
    found = read_file(source, dialect)
    return read_delimited(found, os.fspath(source), dialect) if isinstance(found, str) else found


def read_file(path: FilePath, dialect: Dialect) -> RawTable | str:
    """The table in a Parquet or xlsx file, and the text of any other."""
    content, name = read_bytes(path), os.fspath(path)
    if content.startswith(b"PAR1"):
        return _from_parquet(content, name, dialect)
    if content.startswith(b"PK\x03\x04"):
        from epgraph.io.tables.workbook import read_workbook  # openpyxl is slow to import

        return read_workbook(content, name, dialect)
    return decode(content, name, dialect.encoding)


def _from_parquet(content: bytes, name: str, dialect: Dialect) -> RawTable:
    try:
        file = pq.ParquetFile(io.BytesIO(content))
        rows, width = file.metadata.num_rows, file.metadata.num_columns
        limits.require_shape(rows, width, name)
        limits.require_memory(16.0 * rows * width, f"reading {name}", limits.FEWER_COLUMNS)
        stored = file.read()
    except (pa.ArrowException, OSError) as error:
        raise DataError(f"{name} is not a whole Parquet file ({error}): save it again") from None
    geometry = crs = None
    if description := (stored.schema.metadata or {}).get(b"geo"):
        try:
            geo = json.loads(description)
            column = geo["primary_column"]
            geometry = shapely.from_wkb(stored[column].to_numpy())
            crs = geo["columns"][column].get("crs", "OGC:CRS84")
        except (ValueError, KeyError, TypeError, shapely.errors.ShapelyError) as error:
            raise DataError(f"{name}: its geometry is not GeoParquet's WKB ({error})") from None
        stored = stored.drop_columns(column)
    columns = [_plain(column) for column in stored.columns]
    numbers = np.arange(1, rows + 1)
    return RawTable(name, stored.column_names, columns, numbers, dialect, None, geometry, crs)


def _from_frame(source: Any, dialect: Dialect) -> RawTable:
    try:
        frame = source if isinstance(source, pd.DataFrame) else pd.DataFrame(source)
    except (TypeError, ValueError) as error:
        kind = type(source).__name__
        raise DataError(f"expected a path or a data frame, not this {kind} ({error})") from None
    limits.require_shape(len(frame), len(frame.columns), "the table")
    if isinstance(frame.index, pd.DatetimeIndex) or any(frame.index.names):
        names = [name or "time" for name in frame.index.names]
        frame = frame.reset_index(names=names, allow_duplicates=True)
    table = RawTable("the table", [], [], np.arange(len(frame)), dialect)
    active = getattr(source, "active_geometry_name", None)
    for label, series in frame.items():
        if series.dtype.name != "geometry":
            table.labels.append(str(label).strip())
            table.columns.append(_from_series(series))
        elif active in (None, label):
            table.geometry, table.crs = np.asarray(series.array), series.array.crs
    return table


def _from_series(series: pd.Series) -> pa.Array:
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    try:
        return _plain(pa.array(series, from_pandas=True))
    except (pa.ArrowException, OverflowError):  # a mixture of kinds: parse it as text
        return _plain(pa.array(series.astype(object).map(str)))


def _plain(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if column.type in (pa.string(), pa.string_view(), pa.null()):
        column = column.cast(pa.large_string())
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
