"""The largest input that the readers take. Anything larger is refused before it is parsed."""

from epgraph.errors import DataError

FILE_BYTES = 2_000_000_000
ROWS = 20_000_000
COLUMNS = 20_000
CELLS = 500_000_000
VERTICES = 2_000_000
NESTING = 32
CATEGORIES = 50


def require_at_most(count: int, ceiling: int, what: str, name: str, way_out: str) -> None:
    """Refuse the input called `name` if its `count` of `what` is above the ceiling."""
    if count > ceiling:
        raise DataError(f"{name} is over the limit of {ceiling:,} {what}: {way_out}")


def require_shape(rows: int, columns: int, name: str) -> None:
    require_at_most(rows, ROWS, "rows", name, "split it by region or by period")
    require_at_most(columns, COLUMNS, "columns", name, "keep only the columns that you need")
    require_at_most(rows * columns, CELLS, "cells", name, "keep only the columns that you need")
