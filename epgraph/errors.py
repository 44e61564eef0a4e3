"""What can go wrong. Every message names the culprit and the way out."""

import importlib
import sys
import warnings
from types import ModuleType


class ModelError(ValueError):
    """The model is not well formed, or the chosen solver cannot take it."""


class DataError(ValueError):
    """A value, row or file is not valid data for its purpose."""


class InferenceError(RuntimeError):
    """The computation broke down, and has no result worth returning."""


class Improper(ArithmeticError):
    """These sites leave the approximation without a normaliser; the message says where."""


class ConvergenceWarning(UserWarning):
    """A run stopped before it met its tolerance; the result is its best state."""


class AccuracyWarning(UserWarning):
    """The result is usable, but there is evidence that the approximation is poor."""


class DataWarning(UserWarning):
    """Some input could not be used; the message counts it by reason."""


def warn(message: str | Warning, category: type[Warning] = UserWarning) -> None:
    """Warn at the line of the user's own code that led here, however deep the call is."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "epgraph":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module}, from epgraph's extra '{extra}': "
            f'run  pip install ".[{extra}]"  in a checkout of epgraph'
        ) from error
