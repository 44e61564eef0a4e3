"""Whole tables, and tables of measurements over time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from epgraph.io.tables import columns
from epgraph.io.tables.dates import is_dated, read_times
from epgraph.io.tables.numbers import is_numeric, read_numbers
from epgraph.io.tables.sources import open_table
from epgraph.io.tables.table import Dialect, RawTable


def read_table(source: Any, **dialect: Any) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx or Parquet file, however it was saved.

    A column that is mostly numbers becomes float64, and one that is mostly dates becomes
    datetime64; a cell that does not fit its column is an error. `frame.attrs["notes"]` lists what
    the reader passed over. The keywords are the settings of `Dialect`.
    """
    table = open_table(source, Dialect(**dialect))
    frame = pd.DataFrame({i: _values(table, i) for i in range(len(table.labels))})
    frame.columns = table.labels
    if table.geometry is not None:
        frame["geometry"] = table.geometry
    frame.attrs["notes"] = table.notes
    return frame


def _values(table: RawTable, column: int) -> np.ndarray | pd.Series:
    if is_numeric(table, column):
        return read_numbers(table, column)
    if is_dated(table, column):
        return read_times(table, column)
    return (table.text(column) if table.is_text(column) else table.columns[column]).to_pandas()


@dataclass(frozen=True)
class Measurements:
    """A table with a column of times. `measurements["prey"]` is a column, NaN where missing.

    Attributes:
        times: Dates (datetime64, UTC) or numbers, one for each row.
        time_heading: The heading that the times were read from.
        headings: The other headings.
    """

    times: np.ndarray
    time_heading: str
    headings: tuple[str, ...]
    _table: RawTable

    @property
    def notes(self) -> tuple[str, ...]:
        """What the reader chose, in sentences."""
        return tuple(self._table.notes)

    def __getitem__(self, heading: str) -> np.ndarray:
        return read_numbers(self._table, self._table.named(heading))


def read_measurements(source: Any, *, time: str | None = None, **dialect: Any) -> Measurements:
    """Read a table with one row for each time; `time` is that column's heading, if unfamiliar."""
    table = open_table(source, Dialect(**dialect))
    times, used = columns.times(table, time)
    others = tuple(label for i, label in enumerate(table.labels) if i not in used)
    return Measurements(times, " + ".join(table.labels[i] for i in used), others, table)
