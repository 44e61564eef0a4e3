"""The draws of a particle filter or smoother, whose weights differ from step to step."""

from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array
from epgraph.errors import ModelError
from epgraph.graph import FactorGraph, Variable, View
from epgraph.graph.process import Process
from epgraph.graph.view import picking
from epgraph.posterior.belief import Belief
from epgraph.posterior.beliefs.samples import SampleMarginal, pick, projected


@dataclass(frozen=True)
class Steps:
    """Where a variable's entries, or a process's times, lie among the states of a chain."""

    name: str
    steps: int
    dim: int
    columns: Array | None = None
    """For a variable, the place of each of its entries, in its shape."""
    times: Array | None = None
    """For a process, the time of each step. Any other time is read at the nearest step."""

    @classmethod
    def of_variable(cls, variable: Variable, entries: Array) -> Self:
        steps, dim = entries.shape
        return cls(variable.name, steps, dim, np.argsort(entries, None).reshape(variable.shape))

    @classmethod
    def of_process(cls, process: Process, times: Array) -> Self:
        return cls(process.name, len(times), process.dim, times=times)

    def matrix(self, view: View) -> sp.csr_array:
        """The view's matrix over all the states, step after step."""
        width = self.steps * self.dim
        parts = [sp.csr_array(m) @ picking(self._columns(v), width) for v, m in view.terms.items()]
        return sum(parts[1:], parts[0])

    def _columns(self, variable: Any) -> Array:
        if self.columns is not None:
            return self.columns.reshape(-1)
        assert self.times is not None
        nearest = np.searchsorted((self.times[1:] + self.times[:-1]) / 2, variable.times)
        return (nearest[:, None] * self.dim + np.arange(self.dim)).reshape(-1)


class CloudBelief(Belief):
    """`states` (steps, particles, dim) with `weights` (steps, particles): the steps' marginals.

    Whatever joins several steps is answered from `paths` (particles, steps, dim), equally
    weighted. A filter has none, since each of its steps is conditioned on different data.
    """

    kind = "particle clouds"

    def __init__(self, steps: Steps, states: Array, weights: Array, paths: Array | None) -> None:
        self.steps, self.states, self.weights, self.paths = steps, states, weights, paths

    def marginal(self, view: Any) -> SampleMarginal:
        if isinstance(view, Process):
            whole = self.marginal(view.at(self._dated(view)))
            whole.times = self._dated(view)  # type: ignore[attr-defined]
            return whole
        matrix = self.steps.matrix(view)
        entries = matrix.tocoo()
        step_of_row = np.zeros(view.size, int)
        step_of_row[entries.row] = entries.col // self.steps.dim
        if (step_of_row[entries.row] != entries.col // self.steps.dim).any():
            return self._from_paths(matrix, view)
        used, place = np.unique(step_of_row, return_inverse=True)
        columns = (used[:, None] * self.steps.dim + np.arange(self.steps.dim)).reshape(-1)
        rows = self.states[used].transpose(0, 2, 1).reshape(len(columns), -1)
        values = projected(matrix[:, columns], view, rows.T)
        joint = None if len(used) == 1 else lambda: self._from_paths(matrix, view)
        return SampleMarginal(values, self.weights[used[place]], view.shape, joint)

    def _dated(self, process: Process) -> Array:
        times = self.steps.times
        assert times is not None
        if process.epoch is None:
            return times
        unit = np.timedelta64(1, process.unit).astype("timedelta64[us]")  # type: ignore[call-overload]
        return process.epoch + np.floor(times * unit.astype(float)).astype("timedelta64[us]")

    def _joint(self) -> Array:
        if self.paths is None:
            raise ModelError(
                "a filter knows each step given the data so far, and nothing that joins two "
                "steps: use ParticleSmoother"
            )
        return self.paths

    def _from_paths(self, matrix: sp.csr_array, view: View) -> SampleMarginal:
        paths = self._joint()
        values = projected(matrix, view, paths.reshape(len(paths), -1))
        return SampleMarginal(values, np.array(1 / len(paths)), view.shape)

    def _named(self, paths: Array) -> Array:
        columns = self.steps.columns
        return paths if columns is None else paths.reshape(len(paths), -1)[:, columns]

    def sample(self, n: int, rng: np.random.Generator) -> dict[str, Array]:
        paths = self._joint()
        return {self.steps.name: self._named(paths[pick(len(paths), n, rng)])}

    def draws(self) -> dict[str, Array]:
        """The paths as (1, draw, *shape), which is what ArviZ takes."""
        return {self.steps.name: self._named(self._joint())[None]}

    def to_arrays(self) -> dict[str, Any]:
        return vars(self) | {"steps": asdict(self.steps)}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], graph: FactorGraph) -> Self:
        return cls(Steps(**arrays["steps"]), arrays["states"], arrays["weights"], arrays["paths"])
