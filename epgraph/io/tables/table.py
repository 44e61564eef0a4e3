"""A table as it was found: named columns whose cells have not yet been given a meaning."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from epgraph.errors import DataError, DataWarning, warn
from epgraph.io.tables import headings

SAMPLE_ROWS = 1000  # enough to tell what kind most of a column's cells are
MISSING = frozenset(
    {"", "-", "--", "---", "–", "—", ".", "..", "?", "na", "n/a", "n.a.", "n.a", "#n/a", "#na"}
    | {"<na>", "nan", "-nan", "nat", "null", "(null)", "\\n", "none", "nil", "missing", "unknown"}
    | {"nd", "n.d.", "nodata", "no data"}
)


@dataclass(frozen=True)
class Dialect:
    """Settings for what a file cannot say about itself. Each is found out when left as None.

    Attributes:
        encoding: The code page of a text file that is not Unicode, such as "cp1251".
        decimal: "point" or "comma".
        dates: The order of day, month and year: "dmy", "mdy" or "ymd".
        sheet: The sheet of a workbook, by name.
        missing: More spellings of a missing value.
    """

    encoding: str | None = None
    decimal: str | None = None
    dates: str | None = None
    sheet: str | None = None
    missing: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.decimal not in (None, "point", "comma"):
            raise DataError(f"decimal must be 'point' or 'comma', not {self.decimal!r}")
        if self.dates not in (None, "dmy", "mdy", "ymd"):
            raise DataError(f"dates must be 'dmy', 'mdy' or 'ymd', not {self.dates!r}")
        spellings = [self.missing] if np.isscalar(self.missing) else self.missing
        object.__setattr__(self, "missing", tuple(str(s).strip().lower() for s in spellings))


@dataclass
class RawTable:
    """Columns are addressed by position, because headings may repeat. There is at least one row."""

    name: str
    labels: list[str]
    columns: list[pa.Array]
    rows: np.ndarray  # each row's number in the file, as a spreadsheet would show it
    dialect: Dialect
    separator: str | None = None
    geometry: np.ndarray | None = None
    crs: Any = None
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if not len(self.rows):
            raise DataError(f"{self.name} is empty: it has no rows under its headings")

    def is_text(self, column: int) -> bool:
        return pa.types.is_large_string(self.columns[column].type)

    def text(self, column: int) -> pa.Array:
        """The column as trimmed text, null where a value is missing."""
        try:
            cells = pc.utf8_trim_whitespace(self.columns[column].cast(pa.large_string()))
        except pa.ArrowException:
            kind = self.columns[column].type
            raise DataError(f"{self.describe(column)} holds {kind}, not plain values") from None
        spellings = pa.array([*MISSING, *self.dialect.missing], pa.large_string())
        return pc.if_else(pc.is_in(pc.utf8_lower(cells), spellings), None, cells)

    def named(self, heading: str) -> int:
        """The column that the user asked for, however its case and spacing were typed."""
        for simplify in (str, headings.words, headings.key):
            found = [i for i, h in enumerate(self.labels) if simplify(h) == simplify(heading)]
            if found:
                return self._only(found)
        raise DataError(f"{self.name} has no column {heading!r}: {self.listing()}")

    def find(self, names: Sequence[str], within: bool = False) -> int | None:
        """The column with the first of these names or, `within`, with it among other words."""
        spellings = [headings.words(h) if within else [headings.key(h)] for h in self.labels]
        for name in names:
            if found := [i for i, words in enumerate(spellings) if name in words]:
                return self._only(found)
        return None

    def _only(self, found: list[int]) -> int:
        if any(not self.columns[i].equals(self.columns[found[0]]) for i in found[1:]):
            rivals = " and ".join(repr(self.labels[i]) for i in found)
            raise DataError(
                f"{self.name}: the columns {rivals} could each be meant. Rename one, or choose "
                "with --x, --y or --time (in Python, x=, y=, time=)"
            )
        return found[0]

    def listing(self) -> str:
        shown = ", ".join(repr(label[:40]) for label in self.labels[:30])
        return f"its columns are {shown}{', ...' if len(self.labels) > 30 else ''}"

    def describe(self, column: int) -> str:
        return f"{self.name}, column {self.labels[column]!r}"

    def fault(self, column: int, bad: np.ndarray, problem: str) -> DataError:
        """An error that points at the first of the `bad` cells and counts the rest."""
        first, count = int(np.argmax(bad)), int(np.sum(bad))
        value = str(self.columns[column][first].as_py())[:60]
        others = f" (the first of {count:,} such rows)" if count > 1 else ""
        place = f"{self.describe(column)}, row {self.rows[first]}{others}"
        return DataError(f"{place}: {value!r} {problem}")

    def warn(self, column: int, reading: str) -> None:
        """Tell the user of a reading that is likely, but not certain."""
        warn(f"{self.describe(column)}: {reading}", DataWarning)


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    """Which cells match the pattern as a whole. Missing cells do not."""
    found = pc.match_substring_regex(cells, f"^(?:{pattern})$")
    return found.fill_null(False).to_numpy(zero_copy_only=False)


def present(cells: pa.Array) -> np.ndarray:
    return cells.is_valid().to_numpy(zero_copy_only=False)


def plain_characters(cells: pa.Array) -> pa.Array:
    """Full-width digits, typographic minus signs and unusual spaces, as ASCII."""
    if pc.all(pc.string_is_ascii(cells)).as_py() is not False:
        return cells
    cells = pc.replace_substring_regex(pc.utf8_normalize(cells, "NFKC"), "[−–‐]", "-")
    return pc.replace_substring(cells, "’", "'")
