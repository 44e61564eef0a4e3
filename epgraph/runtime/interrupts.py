"""Stopping work that Ctrl-C cannot reach: Python raises it in the main thread, between bytecodes.

A thread that hands work out gives it a flag, and raises the flag if it gives up waiting. Python
loops then stop at a `checkpoint`, and kernels where they ask `kernels.stopped`. Code that JAX has
compiled can do neither, so it is called for a moment at a time, at a `Pace`.
"""

import contextlib
import time
from collections.abc import Iterator
from contextvars import ContextVar

import numpy as np

_NEVER = np.zeros(1, np.uint8)
_FLAG = ContextVar("stop", default=_NEVER)
_CALL_SECONDS = 0.25  # a short wait for a person, and long enough to hide the cost of a call
_MOST_GROWTH = 16  # from one call to the next, in case the first work was unusually cheap


class Abandoned(BaseException):
    """Nobody waits for this work any more. Like an interrupt, it passes `except Exception`."""


def stop_flag() -> np.ndarray:
    """One byte, which is set once the present work is abandoned."""
    return _FLAG.get()


def checkpoint() -> None:
    """Raise `Abandoned` if the present work is."""
    if _FLAG.get()[0]:
        raise Abandoned


@contextlib.contextmanager
def abandoning() -> Iterator[None]:
    """Work that is handed out in a copy of this context is abandoned if an exception leaves it."""
    if _FLAG.get() is not _NEVER:  # itself handed out, so it stops when that does
        yield
        return
    token = _FLAG.set(flag := np.zeros(1, np.uint8))
    try:
        yield
    except BaseException:
        flag[0] = 1
        raise
    finally:
        _FLAG.reset(token)


class Pace:
    """How much work to allow one call. Results must not depend on where the calls end."""

    def __init__(self) -> None:
        self._allowed, self._began = 1, 0.0

    def allow(self) -> int:
        """Just before a call: the units of work that it may do."""
        checkpoint()
        self._began = time.perf_counter()
        return self._allowed

    def record(self, done: float) -> None:
        """Just after it: the units that it did."""
        fitting = done * _CALL_SECONDS / max(time.perf_counter() - self._began, 1e-9)
        self._allowed = max(1, int(min(fitting, _MOST_GROWTH * self._allowed)))
