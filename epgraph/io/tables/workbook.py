"""Excel workbooks: choose the sheet, and spell its cells as a text table would."""

import datetime
import io
import itertools
import zipfile
from collections.abc import Iterator

import openpyxl
from openpyxl.worksheet.worksheet import Worksheet

from epgraph.errors import DataError
from epgraph.io.files import option, require_size
from epgraph.io.tables.layout import HEAD_ROWS, Row, familiar_headings, is_value, tabulate
from epgraph.io.tables.table import Dialect, RawTable
from epgraph.runtime.ignoring import ignoring
from epgraph.runtime.settings import shared_setting


def read_workbook(content: bytes, name: str, dialect: Dialect) -> RawTable:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            require_size(sum(member.file_size for member in archive.infolist()), name)
        with _without_style_warnings():
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheet = _choose(book.worksheets, name, dialect.sheet)
            table = tabulate(_rows(sheet), name, dialect, ragged=True)
    except (DataError, MemoryError):
        raise
    except Exception as error:  # a damaged archive fails in zlib, in XML or anywhere in openpyxl
        raise DataError(f"{name} is not a whole xlsx workbook ({error}): save it again") from None
    if len(book.worksheets) > 1 and dialect.sheet is None:
        table.notes.append(
            f"{name}: read the sheet {sheet.title!r}, of {len(book.worksheets)}; "
            f"{option('sheet', 'NAME')} picks another"
        )
    return table


@shared_setting
def _without_style_warnings() -> Iterator[None]:
    with ignoring(r"openpyxl\.(?#for epgraph)", UserWarning):
        yield


def _choose(sheets: list[Worksheet], name: str, title: str | None) -> Worksheet:
    if title is None:
        return max(sheets, key=_merit)
    for sheet in sheets:
        if sheet.title.strip().casefold() == title.strip().casefold():
            return sheet
    titles = ", ".join(repr(sheet.title) for sheet in sheets)
    raise DataError(f"{name} has no sheet {title!r}: its sheets are {titles}")


def _merit(sheet: Worksheet) -> tuple[bool, int, int]:
    """The first visible sheet with familiar headings over numbers wins."""
    head = list(itertools.islice(_rows(sheet), HEAD_ROWS))
    numeric_rows = sum(any(map(is_value, row)) for row in head)
    familiar = max(map(familiar_headings, head), default=0) if numeric_rows else 0
    return sheet.sheet_state == "visible", min(familiar, 2), min(numeric_rows, 3)


def _rows(sheet: Worksheet) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs state a wrong size, which would cut rows off
    for row in sheet.iter_rows(values_only=True):
        yield [_spell(cell) for cell in row]


def _spell(cell: object) -> str:
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    return "" if cell is None else str(cell)
