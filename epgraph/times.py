"""Units of time, lengths of time and dates, as users write them.

A time is a float, or a date: a `datetime64` in microseconds, in UTC. NaN or NaT is a missing one.
"""

import contextlib
import datetime
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from epgraph.errors import DataError, ModelError

Time = float | str | datetime.date | np.datetime64
Length = float | str | datetime.timedelta | np.timedelta64
Times = ArrayLike | Time | Sequence[Time]

DATE = "datetime64[us]"
SECONDS_IN = {
    "day": 86_400, "week": 604_800, "year": 31_557_600, "hour": 3600, "minute": 60, "second": 1
}  # fmt: skip
"""A year is 365.25 days. Headings are tried as a table's time in this order."""
MICROSECONDS_IN = {"W": 604_800e6, "D": 86_400e6, "h": 3600e6, "m": 60e6, "s": 1e6, "ms": 1e3}
"""By NumPy's codes for the units."""
ABBREVIATIONS = {"s": "second", "sec": "second", "min": "minute", "h": "hour", "d": "day"}
_MONTHS_IN = {"M": 1, "MS": 1, "ME": 1, "mo": 1, "month": 1, "Q": 3, "Y": 12, "y": 12, "year": 12}
_MEAN_MONTH = np.timedelta64(2_629_746, "s").astype("timedelta64[us]")  # of the Gregorian calendar


def seconds_in(unit: str) -> float | None:
    """The length of a unit such as "h", "Days" or "M" (a twelfth of a year); None if unknown."""
    word = unit.lower().removesuffix("s") or unit.lower()
    if unit == "M" or word in ("mo", "month"):
        return SECONDS_IN["year"] / 12
    return SECONDS_IN.get((ABBREVIATIONS | {"w": "week", "y": "year"}).get(word, word))


def duration(seconds: np.ndarray) -> np.ndarray:
    """Seconds as lengths of time that can be added to dates."""
    return np.round(1e6 * seconds).astype("timedelta64[us]")


def calendar_length(step: Length) -> tuple[np.timedelta64, int]:
    """The mean length of a step such as "12h" or "1M", and how many calendar months it has."""
    import pandas as pd

    calendar = re.fullmatch(r"\s*([1-9]\d{0,3})?\s*([A-Za-z]+?)s?\s*", str(step))
    if calendar and calendar[2] in _MONTHS_IN:
        months = int(calendar[1] or 1) * _MONTHS_IN[calendar[2]]
        return months * _MEAN_MONTH, months
    text = f"1{step}" if calendar and not calendar[1] else step
    if isinstance(text, str):  # pandas is dropping these two spellings
        text = re.sub(r"(?<![A-Za-z])[dw]\b", lambda unit: unit[0].upper(), text)
    with contextlib.suppress(ValueError, OverflowError):
        length = pd.Timedelta(text).to_timedelta64().astype("timedelta64[us]")
        if re.search("[A-Za-z:]", str(text)) and length > np.timedelta64(0, "us"):
            return length, 0
    raise ModelError(
        f'the times are dates, so step must be a length of time such as "12h", "7D", "1M" '
        f'or "1Y", not {step!r}'
    )


def is_dated(times: Times) -> bool:
    """Whether these are dates, or text that should be, rather than numbers."""
    array = np.asarray(times)
    dated = (str, datetime.date, np.datetime64)
    return array.dtype.kind == "M" or (array.size > 0 and isinstance(array.flat[0], dated))


def iso_dates(values: np.ndarray) -> np.ndarray:
    """Dates from date objects or ISO 8601 text, with NaT for anything else."""
    import pandas as pd

    dates = pd.to_datetime(values.reshape(-1), utc=True, format="ISO8601", errors="coerce")
    return dates.tz_localize(None).to_numpy(DATE).reshape(values.shape)


def as_times(times: Times) -> np.ndarray:
    """A column of floats or of dates, in which some may be missing."""
    values = np.atleast_1d(np.asarray(times))
    if values.ndim != 1:
        raise DataError(f"times must be one column, not an array of shape {values.shape}")
    if values.dtype.kind == "M":
        return values.astype(DATE)
    if values.dtype.kind == "m":
        raise DataError("times are durations: add the starting date, or divide by a unit of time")
    if values.dtype.kind in "iuf":
        return np.where(np.isfinite(values), values, np.nan).astype(float)
    import pandas as pd

    column = pd.Series(values, dtype=object).replace("", None)
    if pd.api.types.infer_dtype(column) in ("integer", "floating", "mixed-integer-float", "empty"):
        return as_times(column.to_numpy(dtype=float, na_value=np.nan))
    dates = iso_dates(column.to_numpy())
    if (unread := np.flatnonzero(np.isnat(dates) & column.notna())).size:
        raise DataError(
            f"{unread.size:,} times are not dates like 2004-01-31; the first is row {unread[0]}, "
            f"{column[unread[0]]!r}. Convert them to dates or numbers first"
        )
    return dates


def coarsest(dates: np.ndarray, units: Sequence[str]) -> np.ndarray:
    """The dates in the first of NumPy's `units` that loses nothing, or else as they are."""
    rounded = (dates.astype(f"datetime64[{unit}]") for unit in units)
    return next((each for each in rounded if np.array_equal(each, dates, equal_nan=True)), dates)
