"""Small real data sets that ship with the package. Their terms are in `data/README.md`."""

import csv
from importlib import resources

import numpy as np
from numpy.typing import DTypeLike


def brambles() -> np.ndarray:
    """Positions of 823 bramble canes in the unit square (1 = 9 m), shape (823, 2).

    From Hutchings (1979) and Diggle (1983), by way of the R package boot.
    """
    table = _read("brambles")
    return np.column_stack([table["x"], table["y"]]).astype(float)


def coal() -> np.ndarray:
    """Dates of 191 British coal-mining disasters, in decimal years from 1851 to 1962.

    From Maguire, Pearson and Wynn (1952) and Jarrett (1979), by way of the R package boot.
    """
    return _read("coal")["date"].astype(float)


def earthquakes() -> dict[str, np.ndarray]:
    """One week of seismic events worldwide, from the US Geological Survey.

    The columns are `time` (UTC), `longitude`, `latitude`, `depth` (km), `magnitude` and `type`
    ("earthquake", "explosion" or "quarry blast").
    """
    types: dict[str, DTypeLike] = {"time": "datetime64[ms]", "type": str}
    table = _read("earthquakes")
    return {name: column.astype(types.get(name, float)) for name, column in table.items()}


def _read(name: str) -> dict[str, np.ndarray]:
    text = (resources.files("epgraph.io") / "data" / f"{name}.csv").read_text(encoding="utf-8")
    header, *rows = csv.reader(text.splitlines())
    return dict(zip(header, np.array(rows).T, strict=True))
