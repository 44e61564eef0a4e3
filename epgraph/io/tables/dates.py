"""Cells as dates and times of day, in the usual spellings.

The order of day and month is taken from the whole column: 25/03/2020 settles 01/02/2020. Where
both orders fit every row, the reader stops and asks. Times with an offset become UTC.
"""

import contextlib
import datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from epgraph.io.files import option
from epgraph.io.tables import headings
from epgraph.io.tables.numbers import is_numeric, read_numbers, single_precision
from epgraph.io.tables.table import SAMPLE_ROWS, RawTable, matches, plain_characters, present
from epgraph.resolution import check_times
from epgraph.times import DATE, duration

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august"),
    *("september", "october", "november", "december"),
)
_MONTH_NUMBERS = {name[:n]: i + 1 for i, name in enumerate(_MONTHS) for n in (3, 4, 9)}
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* +)?"
_FIELD = r"(?P<{}>\d{{1,4}}|[a-z]{{3,9}})(?:st|nd|rd|th)?"
_GAP = r"[-/., 年月]+"
CLOCK = (
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))? *(?P<half>[ap]\.?m\.?)?"
    r" *(?P<zone>(?:z|utc|gmt)?(?:(?P<sign>[-+])(?P<east>\d\d?):?(?P<east_minutes>\d\d)?)?)"
)
_DATETIME = (
    f"^{_WEEKDAY}{_FIELD.format('a')}{_GAP}{_FIELD.format('b')}(?:{_GAP}(?P<c>\\d{{1,4}}))?[.日]?"
    f"(?:(?:t|_|,? +(?:at )?){CLOCK})?$"
)
_ORDERS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}  # fields of year, month, day
_NO_TIME = np.datetime64("NaT", "us")
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "us")
_SPREADSHEET_DAYS = 10_000, 80_000  # 1927 to 2119: smaller numbers may be years or days of a study


def is_dated(table: RawTable, column: int) -> bool:
    """Whether most of the column's values are spelled as dates."""
    if not table.is_text(column):
        kind = table.columns[column].type
        return pa.types.is_timestamp(kind) or pa.types.is_date(kind)
    sample = pc.utf8_lower(plain_characters(table.text(column).drop_null()[:SAMPLE_ROWS]))
    dated = matches(sample, _DATETIME) & matches(sample, r".*(\d{4}|\d\D+\w+\D+\d).*")
    return 2 * dated.sum() > len(sample) and not is_numeric(table, column)


def read_times(table: RawTable, column: int) -> np.ndarray:
    """The column as datetime64[us] if it holds dates, and as float64 if it holds numbers."""
    cells = table.columns[column]
    if is_numeric(table, column):
        if (stored := single_precision(table, column)).size and (span := float(np.ptp(stored))):
            check_times(stored, f"the times in {table.describe(column)}", span)
        return _numbers_or_dates(read_numbers(table, column), table, column)
    if not table.is_text(column) and is_dated(table, column):
        return cells.to_numpy(zero_copy_only=False).astype(DATE)
    return parse_dates(table.text(column), table, column)


def parse_dates(cells: pa.Array, table: RawTable, column: int) -> np.ndarray:
    for zone in (None, "UTC"):  # ISO 8601 throughout needs no inference
        with contextlib.suppress(pa.ArrowInvalid):
            cells[:100].cast(pa.timestamp("us", zone))  # failing on a whole column is slow
            return cells.cast(pa.timestamp("us", zone)).to_numpy(zero_copy_only=False)
    found = pc.extract_regex(pc.utf8_lower(plain_characters(cells)), _DATETIME)
    known = present(cells)
    if (unread := known & ~present(found)).any():
        advice = f"write it as 2024-03-25, or declare it missing with {option('missing', 'TEXT')}"
        raise table.fault(column, unread, f"is not a date: {advice}")
    parts = dict(zip((field.name for field in found.type), found.flatten(), strict=True))
    dates = _days(parts, known, table, column) + _time_of_day(parts, table, column)
    zoned = matches(parts["zone"], ".+")
    if zoned.any() and (known & ~zoned).any():
        table.warn(column, "only some times state their zone, and the others were taken as UTC")
    return dates


def calendar_days(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Midnight of each date, and NaT where the calendar has no such day."""
    valid = (year >= 1) & (year <= 9999) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    valid &= (year % 1 == 0) & (month % 1 == 0) & (day % 1 == 0)
    months = np.where(valid, 12 * (year - 1970) + month - 1, 0).astype(int).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + np.where(valid, day - 1, 0).astype(int)
    return np.where(valid & (days.astype("datetime64[M]") == months), days, _NO_TIME)


def _days(
    parts: dict[str, pa.Array], known: np.ndarray, table: RawTable, column: int
) -> np.ndarray:
    readings, short_year = _readings(parts, table.dialect.dates)
    failures = {order: known & np.isnat(days) for order, days in readings.items()}
    best = min(failures, key=lambda order: failures[order].sum())
    if failures[best].any():
        problem = f"is not a day of the calendar, with dates in the order {best}"
        raise table.fault(column, failures[best], f"{problem}: {option('dates', 'ORDER')} sets it")
    for order, days in readings.items():
        differs = known & (days != readings[best])
        if differs.any() and not failures[order].any():
            raise table.fault(
                column,
                differs,
                "is ambiguous, for no row shows whether the day or the month comes first: "
                f"give --dates dmy or {option('dates', 'mdy')}",
            )
    if short_year:
        first, last = (np.datetime_as_string(f(readings[best][known]), "D") for f in (min, max))
        table.warn(column, f"two-digit years, in the order {best}, gave {first} to {last}")
    return readings[best]


def _readings(parts: dict[str, pa.Array], stated: str | None) -> tuple[dict[str, np.ndarray], bool]:
    """The dates under each order that is allowed. A cell that shows its own order keeps it."""
    fields = np.array([_number(parts[name]) for name in "abc"])
    digits = np.array([pc.utf8_length(parts[name]).fill_null(0).to_numpy() for name in "abc"])
    named = np.array([matches(parts[name], "[a-z]+") for name in "ab"])
    year_first = (digits[0] == 4) & ~named[0]
    month_only = (digits[2] == 0) & (year_first | (digits[1] == 4) & ~named[1])
    swap = month_only & ~year_first  # "March 2020" becomes 2020, March, 1
    fields[:2, swap] = fields[1::-1, swap]
    fields[2, month_only] = 1
    year_first |= month_only
    short = ~year_first & (digits[2] == 2)
    fields[:, ~year_first & ~short & (digits[2] != 4)] = np.nan
    readings = {}
    for order in [stated] if stated else ["dmy", "mdy"]:
        shown = [year_first, named[0], named[1] & (order != "ymd"), (order == "ymd") & ~short]
        which = np.select(shown, [2, 1, 0, 0], list(_ORDERS).index(order))
        positions = np.array(list(_ORDERS.values()))[which].T
        year, month, day = np.take_along_axis(fields, positions, axis=0)
        latest = datetime.date.today().year + 1
        year = np.where(short, latest - (latest - year) % 100, year)
        readings[order] = calendar_days(year, month, day)
    return readings, bool(short.any())


def _number(cells: pa.Array) -> np.ndarray:
    """Digits or the name of a month as a number, and NaN for anything else."""
    distinct = cells.fill_null("").dictionary_encode()
    values = [
        float(word.replace(",", ".")) if word[:1].isdigit() else _MONTH_NUMBERS.get(word, np.nan)
        for word in distinct.dictionary.to_pylist()
    ]
    return np.array(values, dtype=float)[distinct.indices.to_numpy()]


def _time_of_day(parts: dict[str, pa.Array], table: RawTable, column: int) -> np.ndarray:
    hour, minute, second, east, east_minutes = (
        np.nan_to_num(_number(parts[name]))
        for name in ("hour", "minute", "second", "east", "east_minutes")
    )
    twelve_hour = matches(parts["half"], ".+")
    bad = (hour > np.where(twelve_hour, 12, 24)) | (minute > 59) | (second >= 61) | (east > 14)
    if bad.any():
        raise table.fault(column, bad, "is not a time of day: correct it")
    hour = np.where(twelve_hour, hour % 12 + 12 * matches(parts["half"], "p.*"), hour)
    offset = np.where(matches(parts["sign"], "-"), -1, 1) * (60 * east + east_minutes)
    return duration(60 * (60 * hour + minute - offset) + second)


def _numbers_or_dates(values: np.ndarray, table: RawTable, column: int) -> np.ndarray:
    """Numbers stay numbers, unless the heading says 'date' and they are coded dates."""
    known = values[~np.isnan(values)]
    if "date" not in headings.key(table.labels[column]) or not len(known):
        return values
    compact = calendar_days(values // 10_000, values // 100 % 100, values % 100)
    if known.min() > 1e7 and (np.isnat(compact) == np.isnan(values)).all():  # as 20240325
        return compact
    if known.min() > _SPREADSHEET_DAYS[0] and known.max() < _SPREADSHEET_DAYS[1]:
        days = _SPREADSHEET_EPOCH + duration(86_400 * values)
        first = np.datetime_as_string(np.nanmin(days), "D")
        table.warn(column, f"numbers were read as a spreadsheet's dates, the first being {first}")
        return days
    return values
