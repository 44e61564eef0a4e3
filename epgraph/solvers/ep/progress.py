"""A progress bar, which appears only once a run has proved long."""

import math
import sys
import time
from typing import Any, Self

_AFTER_SECONDS = 2.0  # a shorter run is over before a bar could be read


class Progress:
    """Shows how much of the way from the first residual to `tol` is done, on a log scale."""

    def __init__(self, setting: bool | str, what: str, tol: float) -> None:
        self._what, self._tol, self._first = what, max(tol, 1e-16), math.inf
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        wait = {True: 0.0, "auto": _AFTER_SECONDS if watched else math.inf}.get(setting, math.inf)
        self._due = time.perf_counter() + wait
        self._bar: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def show(self, sweep: int, residual: float) -> None:
        if math.isinf(self._first):
            self._first = max(residual, 10 * self._tol)
        if time.perf_counter() < self._due:
            return
        if self._bar is None:
            self._start()
        left = math.log(max(residual, self._tol) / self._tol) / math.log(self._first / self._tol)
        self._bar.update(
            self._task,
            description=f"{self._what}: sweep {sweep}, residual {residual:.1e}",
            completed=0.0 if not left < 1 else 1 - left,
        )

    def _start(self) -> None:
        from rich import console, progress

        columns = progress.TextColumn("{task.description}", markup=False), progress.BarColumn()
        self._bar = progress.Progress(
            *columns, progress.TimeElapsedColumn(), console=console.Console(stderr=True)
        )
        self._task = self._bar.add_task(self._what, total=1.0)
        self._bar.start()
