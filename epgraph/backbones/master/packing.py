"""Legs as two flat arrays, since a file of thousands of small ones is slow to write."""

import math
from typing import Any

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.master.leg import Leg
from epgraph.backbones.master.rates import Piece


def packed(legs: list[Leg]) -> dict[str, Any]:
    """Each array of a leg is replaced by its place in `integers` or `floats`, and its shape."""
    flat: dict[str, list[Array]] = {"integers": [], "floats": []}
    sizes = dict.fromkeys(flat, 0)

    def place(array: Array) -> list[Any]:
        kind = "integers" if array.dtype.kind == "i" else "floats"
        flat[kind].append(array.ravel())
        sizes[kind] += array.size
        return [sizes[kind] - array.size, array.shape]

    records = [
        {name: place(v) if isinstance(v, np.ndarray) else v for name, v in vars(leg).items()}
        | {"pieces": [(p.start, p.end, place(p.terms)) for p in leg.pieces]}
        | {"steps": list(map(place, leg.steps))}
        for leg in legs
    ]
    return {"legs": records} | {kind: np.concatenate(own) for kind, own in flat.items()}


def unpacked(arrays: dict[str, Any]) -> list[Leg]:
    """Raises `ValueError` if the arrays do not fit together, which no kernel would check."""
    integers, floats = arrays["integers"].astype(np.int32), arrays["floats"].astype(float)

    def taken(flat: Array, place: list[Any]) -> Array:
        return flat[place[0] : place[0] + math.prod(place[1])].reshape(place[1])

    legs = []
    for record in arrays["legs"]:
        fields = {name: taken(integers, record[name]) for name in ("states", "targets", "into")}
        fields |= {name: taken(floats, record[name]) for name in ("first", "weights")}
        pieces = [Piece(start, end, taken(floats, at)) for start, end, at in record["pieces"]]
        steps = [taken(floats, place) for place in record["steps"]]
        legs.append(leg := Leg(**record | fields | {"pieces": pieces, "steps": steps}))
        (size, dim), reactions = leg.states.shape, leg.targets.shape[1]
        tables = [leg.targets, *(piece.terms[0] for piece in pieces)]
        if not (
            ((leg.targets < size) & (leg.targets >= -1 - 2 * dim)).all()
            and all(len(table) == size and table.shape[1] >= reactions for table in tables)
            and len(leg.first) <= size
        ):
            raise ValueError("the states of a master equation do not match its rates")
    return legs
