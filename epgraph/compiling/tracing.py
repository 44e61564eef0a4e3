"""Running users' JAX functions in float64, whatever JAX's global setting."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from epgraph.errors import InferenceError
from epgraph.runtime.forks import jax_is_lost


def require_jax() -> None:
    """Raise `InferenceError` where JAX would hang."""
    if jax_is_lost():
        raise InferenceError(
            "this needs JAX, which cannot run in a process that was forked after JAX had started. "
            'Start processes by "spawn": give the pool '
            'mp_context=multiprocessing.get_context("spawn"), or use threads or Dask'
        )


def float64() -> AbstractContextManager[Any]:
    """A context in which JAX computes in float64. The global flag is not touched."""
    require_jax()
    return _float64()


def float64_if_loaded() -> AbstractContextManager[Any]:
    """`float64()` around a user's method, which can be using JAX only if JAX is imported."""
    if jax_is_lost():
        return _refusing_jax()
    return _float64() if "jax" in sys.modules else contextlib.nullcontext()


@contextlib.contextmanager
def _refusing_jax() -> Iterator[None]:
    """A method in plain NumPy runs as ever. One in JAX is stopped before it can hang."""
    import jax

    try:
        with jax.no_tracing(True), jax.no_execution(True):
            yield
    except RuntimeError as error:
        if "no_tracing" in str(error) or "no_execution" in str(error):
            require_jax()
        raise


def _float64() -> AbstractContextManager[Any]:
    import jax

    return jax.enable_x64(True)


def answers_in_jax(call: Callable[[], object]) -> bool:
    """Whether `call` computes its result in JAX, and could be traced. Nothing is compiled."""
    with np.errstate(all="ignore"):
        if "jax" not in sys.modules:
            call()  # which may import it
        if "jax" not in sys.modules:
            return False
        import jax  # which waits, if another thread is halfway through importing it

        results: list[object] = []
        # Tracing alone is safe after a fork.
        with _float64(), jax.no_tracing(False), contextlib.suppress(jax.errors.JAXTypeError):
            jax.make_jaxpr(lambda: results.append(call()))()
    return any(isinstance(result, jax.Array) for result in results)
