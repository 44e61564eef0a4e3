"""The draws of a particle filter or smoother, whose weights differ from step to step."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array, Matrix
from epgraph.errors import ModelError
from epgraph.graph import FactorGraph, Variable, View
from epgraph.graph.process import Process, Snapshot
from epgraph.graph.view import picking
from epgraph.posterior.belief import Belief
from epgraph.posterior.beliefs.samples import SampleMarginal, pick, projected
from epgraph.structure.state_space import Slicing, spans


@dataclass(frozen=True)
class StepLayout:
    """Where the variables, and a process's times, lie among the augmented states of a chain."""

    slicing: Slicing
    times: Array | None = None
    """For a process, the time of each step. Any other time is read at the nearest step."""

    def __len__(self) -> int:
        return self.slicing.shape[0]

    def augmented(self, view: View, width: int = 1, idle: int = 0) -> tuple[sp.csr_array, Array]:
        """As `Slicing.augmented`, also for a view of a process."""
        terms: dict[Variable, Matrix] = {}
        steps, n = self.slicing.shape
        for variable, matrix in view.terms.items():
            if isinstance(variable, Snapshot) and self.times is not None:
                nearest = np.searchsorted((self.times[1:] + self.times[:-1]) / 2, variable.times)
                picks = picking((nearest[:, None] * n + np.arange(n)).reshape(-1), steps * n)
                terms[Snapshot(variable.process, self.times)] = sp.csr_array(matrix) @ picks
            else:
                terms[variable] = matrix
        return self.slicing.augmented(View(terms, view.offset, view.shape), width, idle)

    def to_arrays(self) -> dict[str, Any]:
        """`slicing` is there only if the states are more than one variable's entries in order."""
        slicing, (steps, n) = self.slicing, self.slicing.shape
        saved = {"name": slicing.name, "steps": steps, "dim": n, "times": self.times}
        if slicing.inverse or len(slicing.names) > 1:
            return saved | {"slicing": slicing.to_arrays()}
        columns = np.arange(steps * n).reshape(slicing.fields.variables[0].shape)
        return saved | {"columns": columns if self.times is None else None}

    @classmethod
    def from_arrays(cls, saved: dict[str, Any], graph: FactorGraph) -> Self:
        times, columns, inverse = saved["times"], saved.get("columns"), None
        if columns is not None:  # the place of each of the variable's entries among the states
            size = columns.size
            inverse = picking(columns.ravel(), size), sp.csr_array((size, 0)), np.zeros(size)
        arrays = saved.get("slicing", {"field": saved["name"], "statics": [], "inverse": inverse})
        paths = {name: Snapshot(process, times) for name, process in graph.processes.items()}
        shape = saved["steps"], saved["dim"]
        return cls(Slicing.from_arrays(arrays, graph.variables | paths, shape), times)


class CloudBelief(Belief):
    """`states` (steps, particles, dim) with `weights` (steps, particles): the steps' marginals.

    Whatever joins several steps is answered from `paths` (particles, steps, dim), equally
    weighted. A filter has none, since each of its steps is conditioned on different data.
    Static variables are read at the step of the states beside them, or else at the last.
    """

    kind = "particle clouds"

    def __init__(
        self, steps: StepLayout, states: Array, weights: Array, paths: Array | None
    ) -> None:
        self.steps, self.states, self.weights, self.paths = steps, states, weights, paths

    def marginal(self, view: View | Process) -> SampleMarginal:
        if isinstance(view, Process):
            assert self.steps.times is not None
            whole = self.marginal(Snapshot(view, self.steps.times))
            whole.times = view.dates(self.steps.times)
            return whole
        dim, end = self.steps.slicing.dim, len(self.steps) - 1
        matrix, offset = self.steps.augmented(view, idle=end)
        view, (first, last) = View(view.terms, offset, view.shape), spans(matrix, dim, idle=end)
        if (first != last).any():
            return self._from_paths(matrix, view)
        used, place = np.unique(first, return_inverse=True)
        columns = (used[:, None] * dim + np.arange(dim)).reshape(-1)
        rows = self.states[used].transpose(0, 2, 1).reshape(len(columns), -1)
        values = projected(matrix[:, columns], view, rows.T)
        joint = None if len(used) == 1 else lambda: self._from_paths(matrix, view)
        return SampleMarginal(values, self.weights[used[place]], view.shape, joint)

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

    def _named(self, paths: Array) -> dict[str, Array]:
        n = self.steps.slicing.shape[1]
        return self.steps.slicing.values(paths[..., :n], paths[:, -1, n:])

    def sample(self, n: int, rng: np.random.Generator) -> dict[str, Array]:
        paths = self._joint()
        return self._named(paths[pick(len(paths), n, rng)])

    def draws(self) -> dict[str, Array]:
        """The paths as (1, draw, *shape), which is what ArviZ takes."""
        return {name: values[None] for name, values in self._named(self._joint()).items()}

    def to_arrays(self) -> dict[str, Any]:
        return vars(self) | {"steps": self.steps.to_arrays()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], graph: FactorGraph) -> Self:
        steps = StepLayout.from_arrays(arrays["steps"], graph)
        return cls(steps, arrays["states"], arrays["weights"], arrays["paths"])
