"""Reading a saved posterior or fit."""

import importlib
import os
from typing import Any

from epgraph.errors import DataError
from epgraph.posterior import Belief, storage


def load(path: str | os.PathLike[str]) -> Any:
    """Read the `Posterior` or the `Fit` that `save` wrote. No code is run from the file.

    A posterior answers for names, and for views of the original graph or of a rebuilt one.
    """
    posterior, record = storage.read(path, Belief.of_kind)
    if record is None:
        return posterior
    from epgraph.solvers.learning import Fit

    # By name, since point patterns are built on this package and not below it.
    kind = importlib.import_module("epgraph.lgcp").ProcessFit if "process" in record else Fit
    try:
        return kind._from_record(record, posterior)
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise DataError(f"{os.fspath(path)} holds a damaged fit ({error})") from error
