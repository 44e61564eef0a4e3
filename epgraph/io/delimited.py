"""Text tables: find the separator, then split the rows."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

from epgraph.errors import DataError
from epgraph.io import ceilings
from epgraph.io.layout import HEAD_ROWS, Row, is_value, tabulate
from epgraph.io.table import Dialect, Table

_SEPARATORS = "\t;|,"
_DECLARATION = re.compile(r'"?sep=(.)"?[ \t,;]*(?=\n)', re.IGNORECASE)
_HEAD_CHARACTERS = 100_000


def read_delimited(text: str, name: str, dialect: Dialect) -> Table:
    ceilings.require_shape(text.count("\n"), 0, name)
    if declared := _DECLARATION.match(text):
        separator, text = declared[1], text[declared.end() :]
    else:
        separator = _find_separator(text[:_HEAD_CHARACTERS])
    usual_limit = csv.field_size_limit(ceilings.FILE_BYTES)  # one cell may hold a whole polygon
    try:
        table = tabulate(_rows(text, separator, name), name, dialect)
    finally:
        csv.field_size_limit(usual_limit)
    table.separator = separator
    return table


def _find_separator(head: str) -> str:
    """The separator that yields the most numbers and dates, and then the most even rows."""

    def merit(separator: str) -> tuple[int, int]:
        reader = csv.reader(io.StringIO(head), delimiter=separator, skipinitialspace=True)
        rows = [row for row in itertools.islice(reader, HEAD_ROWS) if len(row) > 1]
        widths = Counter(map(len, rows))
        return sum(sum(map(is_value, row)) for row in rows), max(widths.values(), default=0)

    merits = {separator: merit(separator) for separator in _SEPARATORS}
    best = max(merits, key=merits.__getitem__)
    if merits[best][0] == 0:
        lines = head.strip().splitlines() or [""]
        if merit(" ")[0] and " " in lines[0] and merits[best][1] < len(lines[:HEAD_ROWS]) / 2:
            return " "
    return best


def _rows(text: str, separator: str, name: str) -> Iterator[Row]:
    lines = io.TextIOWrapper(io.BytesIO(text.encode()), encoding="utf-8")  # StringIO takes 4x
    source = (line.strip() for line in lines) if separator == " " else lines
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True, strict=True)
    finished = 0
    try:
        for row in reader:
            finished = reader.line_num
            yield row
    except csv.Error:
        raise DataError(
            f"{name}, line {finished + 1}: a quotation mark opens a value and does not close it "
            "at the value's end. Close it, or double a mark that belongs to the text"
        ) from None
