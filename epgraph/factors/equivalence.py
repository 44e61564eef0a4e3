"""Which factors may share a batch: those whose functions and settings are surely the same.

All factors of a graph are compared at one moment, so one object is the same as itself whatever it
holds. Only what a loop makes anew in each turn is compared by content. The keys hold ids, and so
mean nothing once the factors have gone; they must never key a cache.
"""

import functools
import hashlib
import types
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

_DEPTH = 8  # a closure may refer to itself; deeper than this, values are compared by identity


def equivalence_key(value: Any, depth: int = _DEPTH) -> Hashable:
    """Equal for two live values only if either could stand in for the other."""
    kind: Any = type(value)
    if kind in (type(None), bool, int, str, bytes):
        return kind, value
    if kind in (float, complex):
        return kind, repr(value)  # which tells 0.0 from −0.0
    if (kind is np.ndarray or isinstance(value, np.generic)) and not value.dtype.hasobject:
        return kind, value.shape, value.dtype, hashlib.blake2b(value.tobytes()).digest()
    if not depth or (parts := _parts(value)) is None:
        return id(value)
    return kind, *(equivalence_key(part, depth - 1) for part in parts)


def _parts(value: Any) -> Iterable[object] | None:
    """All that decides how a value behaves. A subclass may hold more, and so is not opened."""
    kind = type(value)
    if kind is list or (isinstance(value, tuple) and not hasattr(value, "__dict__")):
        return value
    if kind is dict:
        return [*value, *value.values()]
    if kind is functools.partial:
        return value.func, value.args, value.keywords, vars(value)
    if kind is types.MethodType:
        return value.__func__, value.__self__
    if kind is types.FunctionType:
        try:
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
        except ValueError:  # a cell that is not assigned yet
            return None
        defaults = value.__defaults__, value.__kwdefaults__
        return id(value.__code__), id(value.__globals__), vars(value), *defaults, *cells
    return None
