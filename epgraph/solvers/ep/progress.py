"""The progress of an iteration towards its tolerance."""

import contextlib
import math
from typing import Any, Self

from epgraph.errors import ModelError
from epgraph.runtime.progress import Task, running


class Progress:
    """Shows how much of the way from the first residual to `tol` is done, on a log scale."""

    def __init__(self, setting: bool | str, what: str, tol: float) -> None:
        self._tol, self._first = max(tol, 1e-16), math.inf
        self._running = running(what, setting)

    def __enter__(self) -> Self:
        self._task = self._running.__enter__()
        return self

    def __exit__(self, *exception: Any) -> None:
        self._running.__exit__(*exception)

    def show(self, sweep: int, residual: float) -> None:
        if not math.isfinite(self._first):
            self._first = max(residual, 10 * self._tol)
        left = math.log(max(residual, self._tol) / self._tol) / math.log(self._first / self._tol)
        self._task.show(f"sweep {sweep}, residual {residual:.1e}", 1 - left if left < 1 else 0.0)


def solving(solver: object) -> contextlib.AbstractContextManager[Task]:
    """A run under the solver's name, shown as its `progress` says; "auto" if it has none."""
    return running(type(solver).__name__, getattr(solver, "progress", "auto"))


def require_progress(solver: Any) -> None:
    """Raise `ModelError` unless the solver's `progress` is a setting."""
    if solver.progress not in ("auto", True, False):
        name = type(solver).__name__
        raise ModelError(f"{name}: progress must be 'auto', True or False, not {solver.progress!r}")
