"""Tables of covariates: a location, and what was measured there."""

from typing import Any

import numpy as np
import pandas as pd

from epgraph import limits
from epgraph.errors import DataError
from epgraph.io.geo.events import located
from epgraph.io.geo.geometry import CRSLike
from epgraph.io.tables.numbers import is_numeric, read_numbers
from epgraph.io.tables.sources import open_table
from epgraph.io.tables.table import Dialect, RawTable


def read_covariates(
    source: Any,
    *,
    x: str | None = None,
    y: str | None = None,
    crs: CRSLike | None = None,
    **dialect: Any,
) -> pd.DataFrame:
    """Read covariates as a frame of numbers with the columns x and y, as `lgcp` takes them.

    A column of labels becomes one indicator for each label but the commonest. Columns that cannot
    explain anything (constants, row numbers) are left out, and `frame.attrs["notes"]` says so.
    The arguments are those of `read_events`.
    """
    table = open_table(source, Dialect(**dialect))
    xy, pair, _ = located(table, x, y, crs)
    if (unplaced := np.isnan(xy).any(axis=1)).any():
        raise DataError(
            f"{table.name}, row {table.rows[unplaced][0]}: covariates need both coordinates; "
            "fill them in, or delete the row"
        )
    found = {"x": xy[:, 0], "y": xy[:, 1]}
    for column in (i for i in range(len(table.labels)) if i not in pair):
        for name, values in _covariates(table, column).items():
            if name in found:
                raise DataError(f"{table.name}: the name {name!r} is taken; rename that column")
            found[name] = values
    if len(found) == 2:
        raise DataError(f"{table.name} has no covariate that varies: {table.listing()}")
    frame = pd.DataFrame(found)
    frame.attrs["notes"] = table.notes
    return frame


def _covariates(table: RawTable, column: int) -> dict[str, np.ndarray]:
    label = table.labels[column]
    if is_numeric(table, column):
        values = read_numbers(table, column)
        found = {label: values} if len(np.unique(values[~np.isnan(values)])) > 1 else {}
        if label.lower() in ("", "column 1", "id", "fid", "index") and (np.diff(values) == 1).all():
            found = {}
    else:
        found = _indicators(table, column)
    if not found:
        table.notes.append(f"{table.describe(column)} is constant or a row number: left out")
    return found


def _indicators(table: RawTable, column: int) -> dict[str, np.ndarray]:
    labels = table.text(column).to_pandas()
    counts = labels.value_counts().sort_index().sort_values(ascending=False, kind="stable")
    name = table.describe(column)
    limits.require_input(len(counts), limits.MAX_CATEGORIES, "labels", name, "group or drop it")
    if len(counts) > 1:
        table.notes.append(f"{name}: each label is compared with {counts.index[0]!r}")
    return {
        f"{table.labels[column]}: {label}": np.where(labels.isna(), np.nan, labels == label)
        for label in counts.index[1:]
    }
