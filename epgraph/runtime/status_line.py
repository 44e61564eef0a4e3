"""The one line of standard error that progress is drawn on.

It is rewritten after a carriage return, which terminals and notebooks both obey. Unlike a live
display from `rich`, that replaces no stream of the process, hides no cursor and needs no widgets.
"""

import contextlib
import datetime
import math
import os
import sys
from collections.abc import Iterable

from epgraph.runtime.forks import fork_safe_lock

_BAR = 16  # characters, which leave room for the words in 80 columns
_NOTEBOOK_COLUMNS = 120


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook, and not a log."""
    if type(sys.stderr).__module__.startswith("ipykernel"):
        return True
    with contextlib.suppress(AttributeError, ValueError):  # there is none, or it is closed
        return sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
    return False


def format_status(texts: Iterable[str], share: float, seconds: float) -> str:
    """The clock comes first, since a narrow terminal cuts the end. A `share` of NaN has no bar."""
    bar = "" if math.isnan(share) else f" [{'#' * round(_BAR * share):-<{_BAR}}]"
    return f"{datetime.timedelta(seconds=int(seconds))}{bar} {'; '.join(filter(None, texts))}"


class _Line:
    """Hold `lock` to use it."""

    def __init__(self) -> None:
        self.lock, self._width = fork_safe_lock(), 0

    def draw(self, text: str) -> None:
        """Show `text` until the next call."""
        columns = _NOTEBOOK_COLUMNS
        with contextlib.suppress(AttributeError, OSError, ValueError):
            columns = os.get_terminal_size(sys.stderr.fileno()).columns or columns
        text = text[: columns - 1]  # a line that wrapped could not be rewritten
        _write(f"\r{text:<{min(self._width, columns - 1)}}")
        self._width = len(text)

    def print(self, text: str) -> None:
        """Write `text` for good."""
        self.erase()
        _write(f"{text}\n")

    def erase(self) -> None:
        if self._width:
            _write(f"\r{' ' * self._width}\r")
            self._width = 0


LINE = _Line()


def make_way() -> None:
    """Erase the line before other output. It comes back at the next tick."""
    with LINE.lock:
        LINE.erase()


def _write(text: str) -> None:
    with contextlib.suppress(AttributeError, OSError, ValueError):  # no reason to lose a result
        sys.stderr.write(text)
        sys.stderr.flush()
