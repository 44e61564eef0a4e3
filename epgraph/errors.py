"""What can go wrong. Every message names the culprit and the way out."""

import importlib
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType
from typing import Self

import numpy as np

from epgraph.runtime.status_line import make_way


class ModelError(ValueError):
    """The model is not well formed, or the chosen solver cannot take it."""


class DataError(ValueError):
    """A value, row or file is not valid data for its purpose."""


class NeedsValue(ModelError, TypeError):
    """An unknown stands where only numbers can. A factor then waits for its value."""

    culprit: object = None


class InferenceError(RuntimeError):
    """The computation broke down, and has no result worth returning."""


class Improper(ArithmeticError):
    """These sites leave the approximation without a normaliser; the message says where."""


OUT_OF_RANGE = ValueError, ArithmeticError, RuntimeError
"""What a function may raise at values that it cannot take."""


class ConvergenceWarning(UserWarning):
    """A run stopped before it met its tolerance; the result is its best state."""


class AccuracyWarning(UserWarning):
    """The result is usable, but there is evidence that the approximation is poor."""


class DataWarning(UserWarning):
    """Some input could not be used; the message counts it by reason."""


class Notice(str):
    """The text of a warning, which also knows its `category`."""

    category: type[Warning] = UserWarning

    @classmethod
    def of(cls, text: str, category: type[Warning]) -> Self:
        notice = cls(text)
        notice.category = category
        return notice


# Python's own `catch_warnings` changes the whole process, and loses warnings under threads.
_LISTENERS: ContextVar[tuple[list[Notice], ...]] = ContextVar("listeners", default=())
_SHOWN = ContextVar("shown", default=True)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line of the user's own code that led here, however deep the call is."""
    for heard in _LISTENERS.get():
        heard.append(Notice.of(message, category))
    if not _SHOWN.get():
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "epgraph":
        frame, level = frame.f_back, level + 1
    make_way()
    warnings.warn(str(message), category, stacklevel=level)


@contextmanager
def listening() -> Iterator[list[Notice]]:
    """The warnings that this thread gives meanwhile. They are shown as usual."""
    heard: list[Notice] = []
    token = _LISTENERS.set((*_LISTENERS.get(), heard))
    try:
        yield heard
    finally:
        _LISTENERS.reset(token)


@contextmanager
def quietly() -> Iterator[list[Notice]]:
    """The warnings of a trial whose result may be thrown away. Nobody else hears of them."""
    heard: list[Notice] = []
    listeners, shown = _LISTENERS.set((heard,)), _SHOWN.set(False)
    try:
        with np.errstate(all="ignore"):
            yield heard
    finally:
        _LISTENERS.reset(listeners)
        _SHOWN.reset(shown)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module}, from epgraph's extra '{extra}': "
            f'run  pip install ".[{extra}]"  in a checkout of epgraph'
        ) from error
