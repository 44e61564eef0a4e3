"""Find the table in a sheet of cells: under its titles, above its totals, between empty rows."""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from epgraph import limits
from epgraph.errors import DataError
from epgraph.io.tables import headings
from epgraph.io.tables.table import MISSING, Dialect, RawTable

Row = Sequence[str]

HEAD_ROWS = 300  # searched for the headings: a longer preamble is missed, but each row is slow
_BLOCK_CELLS, _LEAST_BLOCK_ROWS = 20_000, 500
"""Transposed at a time: larger blocks hold more Python objects, smaller ones call Arrow more."""
_VALUE = re.compile(r"[-+−(]?[.,]?\d[\d.,'/: \xa0\u202f+\-eETZ]*\)?")
_UNIT = re.compile(
    r"[(\[].*[)\]]|units?|[kcm]?m|met(er|re)s?|ft|°.?|deg.*|dd|%|utc|s|sec|min|h|d|"
    r"(second|minute|hour|day|week|year|count|molecule)s?|[ymd]{2,4}([-/.][ymd]{2,4}){2}.*",
    re.IGNORECASE,
)
_TOTAL = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|average|mean):?", re.IGNORECASE)


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number or a date, in any convention."""
    return _VALUE.fullmatch(cell.strip()) is not None


def familiar_headings(row: Row) -> int:
    return sum(headings.key(cell) in headings.FAMILIAR for cell in row if len(cell) < 60)


def tabulate(
    rows: Iterator[Row],
    name: str,
    dialect: Dialect,
    ragged: bool = False,
    shortcut: Callable[[int, int], list[pa.Array] | None] = lambda start, width: None,
) -> RawTable:
    """The table that these rows hold. If `ragged`, cells may lie beyond the last heading.

    `shortcut(start, width)` may give the columns from row `start` on, faster than `rows` would.
    """
    head = [[cell.strip() for cell in row] for row in itertools.islice(rows, HEAD_ROWS)]
    if not any(map(any, head)):
        raise DataError(f"{name} is empty")
    limits.require_shape(0, max(map(len, head)), name)
    labels, start, notes = _heading(head)
    if ragged:
        labels += [""] * (max(map(len, head)) - len(labels))
    body = itertools.chain(head[start:], rows)
    columns = shortcut(start, len(labels)) or _columns(body, len(labels), start, name, ragged)
    columns = [pc.utf8_trim_whitespace(column) for column in columns]
    table = RawTable(name, labels, columns, start + 1 + np.arange(len(columns[0])), dialect)
    table.notes += [f"{name}: {note}" for note in notes]
    table = _trimmed(table)
    limits.require_shape(len(table.rows), len(table.labels), name)
    return table


def _heading(head: list[list[str]]) -> tuple[list[str], int, list[str]]:
    """The headings, the index of the first row of data, and what was passed over."""
    filled = [i for i, row in enumerate(head) if any(row)]
    numeric = _numeric_columns([head[i] for i in filled[len(filled) // 2 :]])
    at = _heading_row(head, filled, numeric)
    if at is None:
        width = max(len(head[i]) for i in filled)
        return [str(i + 1) for i in range(width)], 0, ["no headings, so columns are numbered"]
    labels, start = list(head[at]), at + 1
    labels[0] = labels[0].lstrip("# ") or labels[0]
    notes = [f"the headings are in row {at + 1}"] if at > filled[0] else []
    if start < len(head) and _is_units(head[start], numeric):
        notes.append(f"row {start + 1} was passed over as a row of units")
        start += 1
    body = [row for row in head[start:] if any(row)]
    if body and all(len(r) == len(labels) + 1 and r[0] == str(i + 1) for i, r in enumerate(body)):
        labels.insert(0, "")  # R writes row numbers without a heading
    return labels, start, notes


def _numeric_columns(rows: Sequence[Row]) -> list[int]:
    columns = itertools.zip_longest(*rows, fillvalue="")
    known = ([cell for cell in column if cell.lower() not in MISSING] for column in columns)
    return [i for i, cells in enumerate(known) if 2 * sum(map(is_value, cells)) > len(cells)]


def _heading_row(head: list[list[str]], filled: list[int], numeric: list[int]) -> int | None:
    def values_in(row: Row) -> int:
        return sum(is_value(row[i]) for i in numeric if i < len(row))

    def merit(i: int) -> tuple[int, int, bool, int]:
        row = head[i]
        named = sum(cell.lower() not in MISSING for cell in row)
        return familiar_headings(row), named, not _is_units(row, numeric), i

    if not numeric:
        return max(filled, key=lambda i: (sum(map(bool, head[i])), -i))
    full = max(values_in(head[i]) for i in filled)
    data = next(i for i in filled if values_in(head[i]) == full)
    textual = [i for i in filled if not values_in(head[i])]
    familiar = [i for i in textual if familiar_headings(head[i]) > 1]
    # A line of metadata above the headings, such as "Year,2020", can pass for data.
    candidates = [i for i in textual if i < data] or familiar
    if set(candidates).isdisjoint(familiar):
        candidates = candidates + familiar[:1]
    candidates = [i for i in candidates if any(c.lower() not in MISSING for c in head[i])]
    if not candidates and familiar_headings(head[filled[0]]):
        return filled[0]  # some headings are themselves numbers
    return max(candidates, key=merit, default=None)


def _is_units(row: Row, numeric: list[int]) -> bool:
    if set("".join(row)) == {"-"}:  # a rule, or "no unit" throughout
        return True
    cells = [row[i] for i in numeric if i < len(row) and row[i].lower() not in MISSING]
    units = sum(_UNIT.fullmatch(cell) is not None for cell in cells)
    return 2 * units >= len(cells) > 0 and not any(map(is_value, cells))


def _columns(rows: Iterator[Row], width: int, skipped: int, name: str, ragged: bool) -> list:
    """Transpose block by block, so that few cells are Python objects at any one time."""
    blocks: list[list[pa.Array]] = [[pa.array([], pa.large_string())] for _ in range(width)]
    while block := list(itertools.islice(rows, max(_LEAST_BLOCK_ROWS, _BLOCK_CELLS // width))):
        for i, row in enumerate(block):
            if len(row) == width:
                continue
            if not ragged and "".join(row[width:]).strip():
                raise DataError(
                    f"{name}, row {skipped + i + 1}: {len(row)} cells under {width} headings. Put "
                    "quotes around any value that holds the separator, such as a decimal comma"
                )
            block[i] = [*row[:width], *[""] * (width - len(row))]
        skipped += len(block)
        limits.require_shape(max(0, skipped - HEAD_ROWS), width, name)  # headings are no rows
        for column, cells in zip(blocks, zip(*block, strict=True), strict=True):
            column.append(pa.array(cells, pa.large_string()))
    return [pa.concat_arrays(column) for column in blocks]


def _trimmed(table: RawTable) -> RawTable:
    """The table without empty rows, footers, and columns with neither a heading nor a value."""
    used = [pc.not_equal(column, "").to_numpy(zero_copy_only=False) for column in table.columns]
    kept = np.flatnonzero(np.any(used, axis=0))
    while len(kept) > 1 and _is_footer(table, kept):
        table.notes.append(f"{table.name}: row {table.rows[kept[-1]]} was passed over as a footer")
        kept = kept[:-1]
    wanted = [i for i, label in enumerate(table.labels) if label or used[i].any()]
    columns = [table.columns[i].take(kept) for i in wanted]
    labels = [" ".join(table.labels[i].split()) or f"column {i + 1}" for i in wanted]
    return RawTable(table.name, labels, columns, table.rows[kept], table.dialect, notes=table.notes)


def _is_footer(table: RawTable, kept: np.ndarray) -> bool:
    """Whether the last row is a total, or a remark where the rows above have numbers."""
    last = [(column, cell) for column in table.columns if (cell := column[kept[-1]].as_py())]
    for column, cell in last:
        if _TOTAL.fullmatch(cell) and pc.sum(pc.equal(column, cell)).as_py() == 1:
            return True
    column, cell = last[0]
    remark = len(last) == 1 < len(table.columns) and not is_value(cell)
    return remark and cell.lower() not in MISSING and is_value(column[kept[0]].as_py())
