"""Text tables: find the separator, then split the rows."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.csv

from epgraph import limits
from epgraph.errors import DataError
from epgraph.io.tables.layout import HEAD_ROWS, Row, is_value, tabulate
from epgraph.io.tables.table import Dialect, RawTable
from epgraph.runtime.settings import shared_setting

_SEPARATORS = "\t;|,"
_DECLARATION = re.compile(r'"?sep=(.)"?[ \t,;]*(?=\n)', re.IGNORECASE)
_HEAD_CHARACTERS = 100_000  # to find the separator in: under the csv module's limit on a field
_BYTES_PER_CHARACTER = 6.0  # the text, its bytes and Arrow's columns are all held at once


def read_delimited(text: str, name: str, dialect: Dialect) -> RawTable:
    if text.lstrip()[:1] in ("{", "<"):
        raise DataError(f"{name} holds JSON or XML, not a table: save it as CSV, xlsx or Parquet")
    fewest_rows = max(0, text.count("\n") - HEAD_ROWS)  # the headings may be that far down
    limits.require_shape(fewest_rows, 0, name)
    limits.require_memory(_BYTES_PER_CHARACTER * len(text), f"reading {name}", limits.FEWER_COLUMNS)
    if declared := _DECLARATION.match(text):
        separator, text = declared[1], text[declared.end() :]
    else:
        separator = _find_separator(text[:_HEAD_CHARACTERS])
    content = text.encode()

    def shortcut(start: int, width: int) -> list | None:
        limits.require_shape(fewest_rows, width, name)
        return _even_columns(content, separator, start, width)

    with _long_cells():
        table = tabulate(_rows(content, separator, name), name, dialect, shortcut=shortcut)
    table.separator = separator
    return table


@shared_setting
def _long_cells() -> Iterator[None]:
    usual_limit = csv.field_size_limit(limits.MAX_FILE_BYTES)  # one cell may hold a whole polygon
    try:
        yield
    finally:
        csv.field_size_limit(usual_limit)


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


def _even_columns(content: bytes, separator: str, start: int, width: int) -> list | None:
    """Arrow's fast parser, where it must agree with `_rows`: on even rows without quotes."""
    *above, body = content.split(b"\n", start)
    spans_lines = any(line.count(b'"') % 2 for line in above)
    if separator not in _SEPARATORS or b'"' in body or spans_lines or len(above) < start:
        return None
    names = [str(i) for i in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    return [column.combine_chunks() for column in table.columns]


def _rows(content: bytes, separator: str, name: str) -> Iterator[Row]:
    lines = io.TextIOWrapper(io.BytesIO(content), encoding="utf-8")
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
