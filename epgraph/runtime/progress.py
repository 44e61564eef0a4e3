"""What a long run is doing, on standard error.

The outermost `running` owns a line, and whatever runs inside it adds to that line, from any layer
or pool thread. The work only leaves notes. A timer thread does the drawing, so the clock moves on
even while one call takes minutes.
"""

import contextlib
import math
import os
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterator
from contextvars import ContextVar
from typing import TypeVar

from epgraph.runtime.forks import in_forked_children
from epgraph.runtime.interrupts import checkpoint
from epgraph.runtime.status_line import LINE, format_status, is_watched

Item = TypeVar("Item")

_AFTER_SECONDS = 2.0  # a shorter run is over before a bar could be read
_LOG_SECONDS = 30.0  # before a line in a log, and between lines: these are never erased
_LOG_SPACING = 0.1  # of the time so far, if that is longer: a day's run then writes 70 lines
_PART_SECONDS = 1.0  # a part that is over sooner would only flicker
_TICK_SECONDS = 0.2


class Task:
    """A run, or a part of one."""

    def __init__(self, what: str) -> None:
        self.what, self.began = what, time.monotonic()
        self._detail, self._share = "", math.nan

    def show(self, detail: str, share: float = math.nan) -> None:
        """Note how far it has got: in words, and as a share of the whole if that is known."""
        checkpoint()
        self._detail, self._share = detail, share

    def status(self) -> tuple[str, float]:
        return ": ".join(filter(None, (self.what, self._detail))), self._share


class _Count(Task):
    def __init__(self, unit: str, total: int, done: Callable[[], float]) -> None:
        super().__init__(unit)
        self._total, self._done = total, done

    def status(self) -> tuple[str, float]:
        done = min(int(self._done()), self._total)
        text = f"{done}%" if self.what == "%" else f"{done:,} of {self._total:,} {self.what}"
        return text, done / max(self._total, 1)


class _Run(Task):
    def __init__(self, what: str) -> None:
        super().__init__(what)
        self.parts: dict[Task, None] = {}
        self.due, self.shown, self.over = math.inf, False, False

    def line(self, now: float) -> str:
        parts = {p.what: p for p in reversed(list(self.parts)) if now - p.began >= _PART_SECONDS}
        tasks = [self, *sorted(parts.values(), key=lambda part: part.began)]
        texts, shares = zip(*(task.status() for task in tasks), strict=True)
        share = next((share for share in shares if not math.isnan(share)), math.nan)
        return format_status(texts, share, now - self.began)


_RUN: ContextVar[_Run | None] = ContextVar("run", default=None)


@contextlib.contextmanager
def running(what: str, setting: bool | str = "auto") -> Iterator[Task]:
    """Show this run: at once if `setting` is True, never if False, or else once it proves long.

    Inside another run it is a part of that one's line, which is shown or not as that one says;
    only True overrides it. With no name, or that run's own, it speaks for that run.
    """
    if run := _current():
        if setting is True:
            _TIMER.watch(run, 0.0)
        with contextlib.nullcontext(run) if what in ("", run.what) else _part(Task(what)) as task:
            yield task
        return
    _RUN.set(run := _Run(what))
    ending = "stopped"
    try:
        if setting is True:
            _TIMER.watch(run, 0.0)
        elif setting and os.environ.get("EPGRAPH_PROGRESS", "").lower() not in ("0", "off"):
            _TIMER.watch(run, _AFTER_SECONDS if is_watched() else _LOG_SECONDS)
        yield run
        ending = "done"
    except GeneratorExit:  # a generator of sweeps, whose caller has had enough
        ending = "done"
        raise
    finally:
        run.over = True  # the variable is not reset, as a generator may close in another context
        _TIMER.release(run, ending)


def counting(
    unit: str, total: int, done: Callable[[], float]
) -> contextlib.AbstractContextManager[Task]:
    """Meanwhile, the run's line says "3 of 8 `unit`", or "3%". The timer thread calls `done`."""
    return _part(_Count(unit, total, done))


def counted(items: Collection[Item], unit: str) -> Iterator[Item]:
    """The items of a loop that may be long, which is then shown, and stops if abandoned."""
    done = 0
    with counting(unit, len(items), lambda: done) if len(items) > 1 else contextlib.nullcontext():
        for item in items:
            checkpoint()
            yield item
            done += 1


def _current() -> _Run | None:
    run = _RUN.get()
    return None if run is None or run.over else run


@contextlib.contextmanager
def _part(task: Task) -> Iterator[Task]:
    parts = run.parts if (run := _current()) else {}
    parts[task] = None
    try:
        yield task
    finally:
        del parts[task]


class _Timer:
    """One thread for the runs of all threads, which lives only while there are any."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._runs: dict[_Run, None] = {}
        self._thread: threading.Thread | None = None

    def watch(self, run: _Run, wait: float) -> None:
        with LINE.lock:
            if not run.shown:
                run.due = run.began + wait
            self._runs[run] = None
            if self._thread is None or not self._thread.is_alive():
                self._thread = threading.Thread(target=self._tick, name="progress", daemon=True)
                self._thread.start()

    def release(self, run: _Run, ending: str) -> None:
        with LINE.lock:
            self._runs.pop(run, None)
            if run.shown or run.due == run.began:
                seconds = time.monotonic() - run.began
                LINE.print(format_status([run.status()[0], ending], math.nan, seconds))

    def _tick(self) -> None:
        while True:
            time.sleep(_TICK_SECONDS)
            with LINE.lock:
                if not self._runs or sys.is_finalizing():
                    self._thread = None
                    return
                self._draw(time.monotonic())

    def _draw(self, now: float) -> None:
        due = [run for run in list(self._runs) if now >= run.due]
        for run in due:
            run.shown = True
        if due and is_watched():
            others = f" (and {len(due) - 1} more)" if due[1:] else ""
            LINE.draw(due[0].line(now) + others)
            return
        for run in due:
            LINE.print(run.line(now))
            run.due = now + max(_LOG_SECONDS, _LOG_SPACING * (now - run.began))


_TIMER = _Timer()
in_forked_children(_TIMER.reset)
