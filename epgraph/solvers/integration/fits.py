"""The fits of one model at many values of its parameters."""

import pickle
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array
from epgraph.compiling.kernels import chunks, in_parallel, single_threaded_blas
from epgraph.errors import OUT_OF_RANGE, DataError, InferenceError, ModelError, quietly
from epgraph.graph import FactorGraph
from epgraph.limits import memory_budget
from epgraph.posterior import Posterior
from epgraph.runtime.progress import counted
from epgraph.solvers.integration.together import Together

Solve = Callable[[FactorGraph, Any], Posterior]
"""From a graph and a start."""

USABLE = 0.05  # sds from a fixed point; a run that ends further has no evidence worth comparing
_AT_ONCE = 8  # fits that start from what was known before them, however many cores there are
_SHARE_OF_MEMORY, _MOST_KEPT = 1 / 16, 2000
_TINY = 300
_WORTH_THREADS = 5000  # numbers and sites; smaller fits are mostly Python, and hold its lock


class Fits:
    """Each starts from its nearest neighbour. Only the best are kept, within a budget of memory.

    `build` takes a position. If `is_pure`, its graphs may be solved after others have been built.
    Only what cannot be fitted `together` is built at all.
    """

    def __init__(
        self,
        build: Callable[[Array], FactorGraph],
        solve: Solve,
        start: Any = None,
        executor: Any = None,
        is_pure: bool = True,
        together: Together | None = None,
    ) -> None:
        self._build, self._solve, self._start = build, solve, start
        self._executor, self._is_pure = executor, is_pure
        self.together, self._at_once = together, together.at_once if together else _AT_ONCE
        self._suits_together = False
        self._kept: dict[bytes, tuple[float, Posterior]] = {}
        self.whiten: Array | None = None
        """What makes distances between positions comparable."""
        self.count = self.size = 0
        """Of the fits so far; and of the numbers and sites in one."""
        self.capacity = _MOST_KEPT

    def at(self, positions: Array, priors: Array, insist: bool) -> list[float | Exception]:
        """The log evidences. With the log `priors`, they rank the fits.

        Unless one `insist`s, a fit that fails `together` with others is not tried alone,
        provided that some have worked that way.
        """
        results: list[float | Exception] = []
        for rows in counted(chunks(len(positions), self._at_once), f"sets of {self._at_once} fits"):
            for position, prior, fit in zip(
                positions[rows], priors[rows], self._fitted(positions[rows], insist), strict=True
            ):
                if isinstance(fit, Exception):
                    results.append(fit)
                    continue
                assert fit.log_evidence is not None
                results.append(fit.log_evidence)
                self._keep(position, prior + fit.log_evidence, fit)
        return results

    def posteriors(self, positions: Array) -> list[Posterior | Exception]:
        """Those that were not kept are fitted again."""
        fits: list[Any] = [self._kept.get(p.tobytes(), (0, None))[1] for p in positions]
        missing = np.flatnonzero([fit is None for fit in fits])
        for rows in counted(chunks(len(missing), self._at_once), f"sets of {self._at_once} fits"):
            for k, fit in zip(missing[rows], self._fitted(positions[missing[rows]]), strict=True):
                fits[k] = fit
        return fits

    def _fitted(self, positions: Array, insist: bool = True) -> list[Posterior | Exception]:
        self.count += len(positions)
        starts = self._neighbours(positions)
        fits = self.together(positions, starts) if self.together else [None] * len(positions)
        self._suits_together |= any(fit is not None for fit in fits)
        if self._suits_together and not insist:
            return [InferenceError("the fit is slow") if fit is None else fit for fit in fits]
        left = [(positions[k], starts[k]) for k, fit in enumerate(fits) if fit is None]
        alone = iter(self._each_alone(left) if left else ())
        return [next(alone) if fit is None else fit for fit in fits]

    def _each_alone(self, tasks: list[tuple[Array, Any]]) -> list[Posterior | Exception]:
        threaded = self._is_pure and self.size > _WORTH_THREADS and self.capacity > 4 * _AT_ONCE
        if not (threaded or self._executor):
            with single_threaded_blas() if 0 < self.size < _TINY else nullcontext():  # set once
                return [
                    _attempt(self._solve, self._built(position), start) for position, start in tasks
                ]
        jobs = [(self._solve, self._built(position), start) for position, start in tasks]
        if self._executor is None:
            return in_parallel(lambda job: _attempt(*job), jobs, "fits")
        try:
            return [f.result() for f in [self._executor.submit(_attempt, *job) for job in jobs]]
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            if "pickle" not in str(error):
                raise
            raise ModelError(
                f"the executor cannot send this model to its workers ({error}): define its "
                "functions at the top level of a module, or use threads or Dask"
            ) from error

    def _built(self, position: Array) -> FactorGraph | Exception:
        try:
            with quietly():
                return self._build(position)
        except ModelError as error:  # with these numbers a factor cannot be made
            return DataError(*error.args)
        except OUT_OF_RANGE as error:
            return error.with_traceback(None)

    def _neighbours(self, positions: Array) -> list[Any]:
        if not self._kept:
            return [self._start] * len(positions)
        known = np.frombuffer(b"".join(self._kept), float).reshape(len(self._kept), -1)
        gaps = positions[:, None] - known
        gaps = gaps if self.whiten is None else gaps @ self.whiten.T
        fits = [fit for _, fit in self._kept.values()]
        return [fits[k] for k in (gaps**2).sum(axis=2).argmin(axis=1)]

    def _keep(self, position: Array, height: float, fit: Posterior) -> None:
        if not self._kept:
            sites = sum(len(record["source"]) for record in fit.state.get("groups", ()))
            self.size = sites + sum(variable.size for variable in fit.graph.variables.values())
            needed = _bytes_in([fit.state, fit.belief], set())
            self.capacity = int(np.clip(_SHARE_OF_MEMORY * memory_budget() / needed, 2, _MOST_KEPT))
        self._kept[position.tobytes()] = height, fit
        if len(self._kept) > self.capacity:
            del self._kept[min(self._kept, key=lambda key: self._kept[key][0])]


def _attempt(solve: Solve, graph: FactorGraph | Exception, start: Any) -> Posterior | Exception:
    """The fit from `start` if that works, or else from scratch; or else what went wrong."""
    if isinstance(graph, Exception):
        return graph
    for first in (start, None)[: 1 + (start is not None)]:
        try:
            with quietly():
                fit = solve(graph, first)
        except OUT_OF_RANGE as error:
            failure: Exception = error.with_traceback(None)
            continue
        if fit.log_evidence is None or not np.isfinite(fit.log_evidence):
            failure = ModelError("the solver gave no log evidence")
        elif fit.converged or min(fit.diagnostics.residuals, default=0.0) <= USABLE:
            return fit
        else:
            failure = InferenceError("the solver does not converge")
    return failure


def _bytes_in(item: Any, seen: set[int], depth: int = 6) -> int:
    """Roughly, the memory of the arrays that an object holds."""
    if id(item) in seen or not depth or hasattr(item, "graph"):
        return 0
    seen.add(id(item))
    if isinstance(item, np.ndarray) or sp.issparse(item):
        return 1 + int(12 * item.nnz if sp.issparse(item) else item.nbytes)
    parts = (
        item.values()
        if isinstance(item, dict)
        else item
        if isinstance(item, list | tuple)
        else getattr(item, "__dict__", {}).values()
    )
    return 1 + sum(_bytes_in(part, seen, depth - 1) for part in parts)
