"""Running users' JAX functions in float64, whatever JAX's global setting."""

import contextlib
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np


def float64() -> AbstractContextManager[Any]:
    """A context in which JAX computes in float64. The global flag is not touched."""
    import jax

    return jax.enable_x64(True)


def float64_if_loaded() -> AbstractContextManager[Any]:
    """`float64()` around a user's method, which can be using JAX only if JAX is imported."""
    return float64() if "jax" in sys.modules else contextlib.nullcontext()


def answers_in_jax(call: Callable[[], object]) -> bool:
    """Whether `call` computes its result in JAX, and could be traced. Nothing is compiled."""
    with np.errstate(all="ignore"):
        if "jax" not in sys.modules:
            call()  # which may import it
        if (jax := sys.modules.get("jax")) is None:
            return False
        results: list[object] = []
        with float64(), contextlib.suppress(jax.errors.JAXTypeError):
            jax.make_jaxpr(lambda: results.append(call()))()
    return any(isinstance(result, jax.Array) for result in results)
