"""Write tables that a spreadsheet opens as data, never as formulas."""

import codecs
from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from numpy.typing import ArrayLike

from epgraph.errors import DataError
from epgraph.io.files import FilePath
from epgraph.posterior.atomic import replacing
from epgraph.times import coarsest

# A spreadsheet set to another separator starts a cell after a semicolon or a tab too.
_FORMULA = r"(^|[;\t\r\n])([\s\"]*[-=+@＝＋－＠])"


def write_csv(path: FilePath, columns: Mapping[str, ArrayLike]) -> None:
    """Write columns of one length (a dict or a data frame) as CSV, whole or not at all.

    Text that a spreadsheet would run as a formula gets a leading apostrophe. NaN is left empty.
    """
    names = _escaped(pa.array([str(name) for name, _ in columns.items()], pa.string()))
    cells = [_cells(values) for _, values in columns.items()]
    if len(lengths := {len(column) for column in cells}) > 1:
        raise DataError(f"the columns for {path} have different lengths: {sorted(lengths)}")
    texts = [names, *(column for column in cells if pa.types.is_string(column.type))]
    with replacing(path) as temporary, open(temporary, "wb") as file:
        if any(pc.all(pc.string_is_ascii(text)).as_py() is False for text in texts):
            file.write(codecs.BOM_UTF8)  # or Excel assumes a code page
        file.write(",".join(map(_quoted, names.to_pylist())).encode() + b"\n")
        options = pyarrow.csv.WriteOptions(include_header=False)
        pyarrow.csv.write_csv(pa.table(cells, names.to_pylist()), file, options)


def _cells(values: ArrayLike) -> pa.Array:
    array = np.asarray(values)
    if array.dtype.kind == "M":
        array = coarsest(array, ("D", "s", "us"))
    cells = pa.array(array, from_pandas=True)
    return _escaped(cells.cast(pa.string())) if array.dtype.kind in "OUST" else cells


def _escaped(text: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(text, _FORMULA, r"\1'\2")


def _quoted(name: str) -> str:
    return name if name.isidentifier() else '"' + name.replace('"', '""') + '"'
