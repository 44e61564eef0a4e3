"""What can go wrong. Every message names the culprit and the way out."""

import importlib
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


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module}, from epgraph's extra '{extra}': "
            f'run  pip install ".[{extra}]"  in a checkout of epgraph'
        ) from error
