"""A user's function of time and state, checked when the factor is made."""

import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from epgraph.compiling.tracing import float64
from epgraph.errors import ModelError

StateFunction = Callable[[Any, Any], Any]


def state_function(
    function: Any, what: str, dim: int, shape: tuple[int, ...], time: float = 0.0
) -> StateFunction:
    """`function` of (t, x), made to return a float array of `shape`, or `ModelError`."""
    from epgraph.compiling.traced_function import trace

    if not callable(function):
        raise ModelError(f"{what} must be a function of (t, x), not {function!r}")
    _require_two_arguments(function, what)

    shaped = partial(_shaped, function, what, shape)  # which pickles, if the function does
    trace(shaped, time, np.zeros(dim), what=what)
    _require_indices_within(shaped, what, dim, time)
    return shaped


def _shaped(function: StateFunction, what: str, shape: tuple[int, ...], t: Any, x: Any) -> Any:
    import jax.numpy as jnp

    value = jnp.asarray(function(t, x), dtype=float)
    if value.shape != shape and not value.size == math.prod(shape) == 1:
        raise ModelError(f"{what} must return shape {shape}, but returns {value.shape}")
    return value.reshape(shape)


def _require_two_arguments(function: Callable, what: str) -> None:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # a compiled function may not tell
        return
    try:
        signature.bind("t", "x")
    except TypeError:
        raise ModelError(f"{what} must be a function of (t, x), but takes {signature}") from None


def _require_indices_within(function: StateFunction, what: str, dim: int, time: float) -> None:
    """JAX clamps an index that runs past the end, in silence. NumPy does not."""
    import jax

    with float64(), np.errstate(all="ignore"):
        try:
            jax.eval_shape(lambda t: function(t, np.ones(dim)), time)
        except IndexError as error:
            raise ModelError(f"{what} reads past the end of an array: {error}") from None
        except (AttributeError, TypeError):  # it uses what only JAX's arrays have
            return
