"""Reading a saved posterior."""

import contextlib
import importlib
import os
import pkgutil

from epgraph import backbones, posterior, solvers
from epgraph.errors import DataError
from epgraph.posterior import Belief, Posterior, storage


def load(path: str | os.PathLike[str]) -> Posterior:
    """Read what `Posterior.save` wrote. No code is run from the file.

    The result answers for names, and for views of the original graph or of a rebuilt one.
    """
    return storage.read(path, _belief_class)


def _belief_class(kind: str) -> type[Belief]:
    """Beliefs register as their modules are imported, so import ours until this one has."""
    for package in (posterior, backbones, solvers):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if kind in Belief.kinds:
                return Belief.kinds[kind]
            with contextlib.suppress(ImportError):  # an extra that is not installed
                importlib.import_module(module.name)
    if kind not in Belief.kinds:
        raise DataError(f"the file holds a posterior of kind '{kind}', which needs a newer epgraph")
    return Belief.kinds[kind]
