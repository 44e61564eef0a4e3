"""What a run says, and how it ends: progress on standard error, the result on standard output."""

import contextlib
import re
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import click

from epgraph import errors
from epgraph.runtime import progress
from epgraph.runtime.status_line import make_way

FAILED, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 1, 2, 3, 130

_OUR_WARNINGS = (errors.DataWarning, errors.AccuracyWarning, errors.ConvergenceWarning)
_STATUSES: dict[type[BaseException], int] = {
    **dict.fromkeys([errors.DataError, errors.ModelError], BAD_INPUT),
    errors.InferenceError: NOT_CONVERGED,
    **dict.fromkeys([OSError, MemoryError, ImportError], FAILED),
    KeyboardInterrupt: INTERRUPTED,
}


def printable(text: object) -> str:
    """Text from a user's file, without the control characters that a terminal would obey."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]", "?", str(text))


class Console:
    """Says what a run does, and keeps its notes and warnings for the summary."""

    def __init__(self, quiet: bool) -> None:
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self._quiet = quiet
        self.started = time.perf_counter()

    def note(self, *choices: str) -> None:
        """Say what was chosen for the user. The summary and the report repeat it."""
        for choice in choices:
            self.notes.append(printable(choice))
            if not self._quiet:
                _echo(f"  {choice}")

    def warn(self, message: str) -> None:
        if printable(message) not in self.warnings:
            self.warnings.append(printable(message))
            _echo(f"Warning: {message}", fg="yellow")

    @contextlib.contextmanager
    def stage(self, doing: str) -> Iterator[None]:
        """Announce some work, and show how it is going if it takes long."""
        if not self._quiet:
            _echo(doing, bold=True)
        with progress.running("", False if self._quiet else "auto"):
            yield

    def conclude(self, lines: Sequence[tuple[str, str]], converged: bool) -> None:
        """Print the result, and end with status 3 if the fit did not converge."""
        if not self._quiet:
            width = max(len(label) for label, _ in lines)
            _echo("\n".join(f"{label:<{width}}  {value}" for label, value in lines), err=False)
        if not converged:
            raise errors.InferenceError(
                "the fit did not converge. Its best state was written, and is marked as such; "
                "try a larger --max-sweeps"
            )


@contextlib.contextmanager
def running(quiet: bool) -> Iterator[Console]:
    """A console that collects warnings. The library's errors become exit statuses."""
    console = Console(quiet or click.get_current_context().find_root().params.get("quiet", False))
    try:
        with warnings.catch_warnings(), contextlib.ExitStack() as restore:
            for category in _OUR_WARNINGS:
                warnings.simplefilter("always", category)
            warnings.filterwarnings("ignore", "Glyph .* missing")  # from a chart's font
            warnings.showwarning = lambda message, *_, **__: console.warn(str(message))
            if threading.current_thread() is threading.main_thread():
                usual = signal.signal(signal.SIGTERM, signal.default_int_handler)  # tidy up on kill
                restore.callback(signal.signal, signal.SIGTERM, usual)
            yield console
    except tuple(_STATUSES) as error:
        status = next(code for kind, code in _STATUSES.items() if isinstance(error, kind))
        reason = "interrupted" if status == INTERRUPTED else str(error) or type(error).__name__
        _echo(f"Error: {reason}", fg="red")
        raise click.exceptions.Exit(status) from None


def _echo(text: str, err: bool = True, **style: Any) -> None:
    stream = sys.stderr if err else sys.stdout
    encoding = stream.encoding or "utf-8"
    text = printable(text).encode(encoding, "replace").decode(encoding)
    make_way()
    click.echo(click.style(text, **style) if style else text, file=stream)
