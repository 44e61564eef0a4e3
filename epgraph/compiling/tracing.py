"""Running users' JAX functions: in float64, and compiled as seldom as possible.

JAX caches by a function's identity, so a model built twice compiles twice, and a function whose
global has changed gives stale answers. Here the key is the code and the values that it reads.
"""

import contextlib
import functools
import hashlib
import sys
import types
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from epgraph.arrays import Array

_CACHE_SIZE = 256
_DEPTH = 6
_LIBRARIES = ("jax", "numpy", "scipy", "builtins", "epgraph.")
# Inputs are padded to one of these lengths, so a function has at most three compiled forms.
_LENGTHS = (512, 8192, 65536)

_cache: OrderedDict[Hashable, Callable[..., Any]] = OrderedDict()


def float64() -> AbstractContextManager[Any]:
    """A context in which JAX computes in float64. The global flag is not touched."""
    import jax

    return jax.enable_x64(True)


def float64_if_loaded() -> AbstractContextManager[Any]:
    """`float64()` around a user's method, which can be using JAX only if JAX is imported."""
    return float64() if "jax" in sys.modules else contextlib.nullcontext()


class _Identity:
    """Equal only for the same object, which it keeps alive so that its id is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value


def fingerprint(value: Any, depth: int = _DEPTH) -> Any:
    """A key that is equal for two values only if they would compute the same thing."""
    if value is None or isinstance(value, bool | int | float | complex | str | bytes | np.generic):
        return type(value), value
    if depth == 0 or isinstance(value, type | types.ModuleType):
        return _Identity(value)
    inner = functools.partial(fingerprint, depth=depth - 1)
    if isinstance(value, tuple | list):
        return type(value), *map(inner, value)
    if isinstance(value, dict):
        return dict, *((key, inner(item)) for key, item in value.items())
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.shape, value.dtype.str, hashlib.blake2b(value.tobytes()).digest()
    if isinstance(value, functools.partial):
        return inner((value.func, value.args, value.keywords))
    if isinstance(value, types.MethodType):
        return inner((value.__func__, value.__self__))
    if isinstance(value, types.FunctionType):
        if (value.__module__ or "").startswith(_LIBRARIES) and not value.__closure__:
            return _Identity(value)
        return _Identity(value.__code__), *map(inner, _values_read(value))
    if hasattr(value, "__dict__") and not type(value).__module__.startswith(_LIBRARIES):
        return _Identity(value), inner(vars(value))
    return _Identity(value)


def _values_read(function: types.FunctionType) -> list[Any]:
    names: set[str] = set()
    codes = [function.__code__]
    while codes:
        code = codes.pop()
        names.update(code.co_names)
        codes += [inner for inner in code.co_consts if isinstance(inner, types.CodeType)]
    read = [function.__globals__[name] for name in sorted(names & function.__globals__.keys())]
    for cell in function.__closure__ or ():
        try:
            read.append(cell.cell_contents)
        except ValueError:  # not assigned yet
            read.append(None)
    return [*read, function.__defaults__, function.__kwdefaults__]


def compiled(function: Callable[..., Any], *transforms: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` of `function` after `transforms`, shared with every function of its fingerprint.

    Call the result inside `float64()`.
    """
    import jax

    def key() -> Hashable:
        return fingerprint(function), transforms

    def traced(*arguments: Any) -> Any:
        before = key()
        result = functools.reduce(lambda f, transform: transform(f), transforms, function)(
            *arguments
        )
        if key() != before:  # the function keeps a count or a cache of its own
            _cache[key()] = jitted
        return result

    current = key()
    jitted = _cache.pop(current, None) or jax.jit(traced)
    _cache[current] = jitted
    while len(_cache) > _CACHE_SIZE:
        _cache.popitem(last=False)
    return jitted


def map_rows(function: Callable[..., Any], *columns: Array) -> Array:
    """A compiled, row-by-row `function` of arrays of one length, whatever that length is."""
    size = len(columns[0])
    width = max(column[:1].size for column in columns)
    lengths = sorted({max(1, length // max(1, width // 16)) for length in _LENGTHS})
    pieces = []
    with float64():
        for start in range(0, max(size, 1), lengths[-1]):
            count = min(size - start, lengths[-1])
            length = next(length for length in lengths if length >= count)
            padded = [_padded(column[start : start + count], length) for column in columns]
            pieces.append(np.asarray(function(*padded), dtype=np.float64)[:count])
    return np.concatenate(pieces)


def _padded(rows: Array, length: int) -> Array:
    if len(rows) == length:
        return rows
    padded = np.zeros((length, *rows.shape[1:]), rows.dtype)
    padded[: len(rows)] = rows
    return padded
