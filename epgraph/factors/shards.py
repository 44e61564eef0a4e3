"""Data in parts, each with one site on a shared view (Xu et al., 2014; Vehtari et al., 2020)."""

import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from epgraph.errors import ModelError
from epgraph.factors.forms import Sharded
from epgraph.factors.likelihood import require_views
from epgraph.graph import Factor, View

MOST_SHARDS = 100_000  # each is a task and a site: more suggests that rows were passed for parts


class Shards(Factor):
    """The product over `parts` of the factors `build(view, part)`.

    `build` runs where the part lives, on a stand-in for `view` in a graph of the shard's own. It
    returns a factor or a list of them. Variables that it declares, by `view.graph.variable`, are
    local to the shard and are integrated out there.

    Args:
        parts: a list of any objects, a dict of them by name, or a Dask collection. Dask futures
            and partitions reach `build` as their values, and all else unchanged.
        moments: `Cubature()`, `ImportanceSampling(...)` or `MCMC(...)`; None is EP in the shard.
    """

    _is_defined_by_views = True

    def __init__(
        self, view: View, build: Callable[[View, Any], Any], parts: Any, moments: Any = None
    ) -> None:
        require_views(self, (view,))
        self.views, self.build, self.estimator = (view,), build, moments
        if not callable(build):
            raise ModelError(f"{self.label}: build must be a function of (view, part)")
        if hasattr(parts, "to_delayed"):
            delayed = parts.to_delayed()
            parts = list(delayed.flat if isinstance(delayed, np.ndarray) else delayed)
        if isinstance(parts, str | bytes | os.PathLike) or hasattr(parts, "columns"):
            raise ModelError(f"{self.label}: parts must be a list of parts, not one: write [part]")
        if not isinstance(parts, Iterable) and not hasattr(parts, "__getitem__"):
            raise ModelError(f"{self.label}: parts must be a list, a dict or a Dask collection")
        self.parts = list(parts.values() if isinstance(parts, Mapping) else parts)
        if not 0 < len(self.parts) <= MOST_SHARDS:
            raise ModelError(
                f"{self.label} has {len(self.parts):,} parts; it takes 1 to {MOST_SHARDS:,}"
            )
        self._keys = list(parts) if isinstance(parts, Mapping) else None

    @property
    def count(self) -> int:
        return len(self.parts)

    def as_shards(self) -> Sharded:
        (view,) = self.views
        each = view.ravel()[None].broadcast_to((self.count, view.size))
        return Sharded([each], view.shape, self.build, self.parts, self.estimator)

    def describe(self, shard: int) -> str:
        """The name of one shard."""
        part = self.parts[shard]
        name = repr(self._keys[shard]) if self._keys else str(shard)
        path = f" ({os.fspath(part)})" if isinstance(part, str | os.PathLike) else ""
        return f"shard {name}{path[:200]} of {self.label}"
