"""Cells as numbers, with a decimal point or a decimal comma.

"1,234" can be either. The rest of its column settles which, or else the rest of the table; where
nothing does, the reader stops and asks.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from epgraph.io.files import option
from epgraph.io.tables.table import SAMPLE_ROWS, RawTable, matches, plain_characters, present


def _grammar(mark: str, grouping: str) -> str:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{grouping} ']\d{{3}})+)"
    return rf"[-+]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"


_GRAMMARS = {"point": _grammar(".", ","), "comma": _grammar(",", ".")}
_SENTINELS = (-999.0, -9999.0, -99999.0, -999999.0)


def is_numeric(table: RawTable, column: int) -> bool:
    """Whether most of the column's values are numbers: the rest are then faults, not labels."""
    if not table.is_text(column):
        kind = table.columns[column].type
        return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    cells = table.text(column).drop_null()
    sample = plain_characters(cells.take(np.arange(0, len(cells), len(cells) // SAMPLE_ROWS + 1)))
    return 2 * matches(sample, "|".join(_GRAMMARS.values())).sum() >= len(sample)


def read_numbers(table: RawTable, column: int) -> np.ndarray:
    """The column in float64, NaN where a value is missing."""
    if is_numeric(table, column) and not table.is_text(column) and not table.dialect.missing:
        cells = table.columns[column].cast(pa.float64(), safe=False)
    else:
        cells = _parse(table, column)
    values = np.array(cells.to_numpy(zero_copy_only=False), dtype=float)
    if np.isinf(values).any():
        raise table.fault(column, np.isinf(values), "is not finite: correct it, or leave it empty")
    return _without_sentinels(values, table, column)


def single_precision(table: RawTable, column: int) -> np.ndarray:
    """The column's finite values as they are stored, if that is in float32; otherwise none."""
    if table.columns[column].type != pa.float32():
        return np.empty(0)
    values = table.columns[column].to_numpy(zero_copy_only=False)
    return values[np.isfinite(values)]


def _parse(table: RawTable, column: int) -> pa.Array:
    cells = plain_characters(table.text(column))
    if _decimal_mark(cells, table, column) == "comma":
        cells = pc.replace_substring(pc.replace_substring(cells, ".", ""), ",", ".")
    try:
        return cells.cast(pa.float64())
    except pa.ArrowInvalid:
        return pc.replace_substring_regex(cells, "[, ']", "").cast(pa.float64())


def _misfits(cells: pa.Array) -> dict[str, np.ndarray]:
    return {mark: present(cells) & ~matches(cells, rule) for mark, rule in _GRAMMARS.items()}


def _decimal_mark(cells: pa.Array, table: RawTable, column: int) -> str:
    misfits = _misfits(cells)
    stated = table.dialect.decimal if table.is_text(column) else "point"
    best = stated or min(misfits, key=lambda mark: misfits[mark].sum())
    if (neither := misfits["point"] & misfits["comma"]).any():
        advice = f"correct it, or declare it missing with {option('missing', 'TEXT')}"
        raise table.fault(column, neither, f"is not a number: {advice}")
    if misfits[best].any():
        problem = f"does not fit the decimal {best} of the column: use one mark throughout"
        raise table.fault(column, misfits[best], problem)
    if stated or any(bad.any() for bad in misfits.values()):
        return best
    commas, points = matches(cells, ".*,.*"), matches(cells, r".*\..*")
    if not (commas.any() or points.any()):
        return "point"
    marks = _marks_in_use(table)
    if len(marks) == 1:
        return marks.pop()
    # Those who group thousands with points separate their cells with semicolons.
    if not commas.any() and table.separator != ";":
        return "point"
    raise table.fault(
        column,
        commas | points,
        "is ambiguous, for its mark may start the decimals or group the thousands: say which "
        f"mark is the decimal one, with --decimal point or {option('decimal', 'comma')}",
    )


def _marks_in_use(table: RawTable) -> set[str]:
    """The decimal marks that some column of the table settles."""
    marks = set()
    for column in filter(table.is_text, range(len(table.columns))):
        misfits = _misfits(plain_characters(table.text(column)))
        fitting = [mark for mark, bad in misfits.items() if not bad.any()]
        if len(fitting) == 1:
            marks.add(fitting[0])
    return marks


def _without_sentinels(values: np.ndarray, table: RawTable, column: int) -> np.ndarray:
    """Loggers and GIS tools write -9999 for no value. It is one when far below all the rest."""
    suspect = np.isin(values, _SENTINELS)
    rest = values[~suspect & ~np.isnan(values)]
    if not suspect.any() or len(rest) < 2:
        return values
    suspect &= values < rest.min() - (np.ptp(rest) if rest.min() < 0 else 0)
    if suspect.any():
        code = values[suspect][0]
        table.warn(column, f"{code:.0f} was read as a missing value ({suspect.sum():,} of them)")
        values[suspect] = np.nan
    return values
