"""The backbone of `closure="ode"` from known amounts: one path, with no uncertainty and no site."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.base import SitelessBackbone
from epgraph.backbones.continuous.mesh import NODES, TimeMesh, tail
from epgraph.graph import FactorGraph, View
from epgraph.graph.process import PathValues, Process
from epgraph.limits import require_memory
from epgraph.posterior import Belief
from epgraph.posterior.marginal import GaussianMarginal
from epgraph.structure.known_paths import KnownPaths, without_noise

_FEWEST_CELLS, _MOST_CELLS = 32, 50_000
_TAIL = 1e-5  # of a component's size in the cell; the error of its polynomial is far smaller
_OF_LARGEST = 1e-3  # of its largest value anywhere, below which its size counts as that


def fitted(path: Callable[[Array], Array], mesh: TimeMesh, steps: Array) -> tuple[TimeMesh, Array]:
    """A refinement of `mesh` on which polynomials follow `path`, and its values at their nodes.

    A cell is also cut while it holds many of the solver's `steps`, which may hide a spike.
    """
    while True:
        values = path(mesh.times)
        require_memory(4.0 * values.nbytes, "the path", "use a shorter span")
        size = np.abs(values).max(axis=1)
        size = np.maximum(size, _OF_LARGEST * size.max(axis=0)) + 1e-300
        rough = (np.abs(tail(values)) / size).max(axis=1) / _TAIL
        crowded = np.bincount(mesh.cell(steps), minlength=len(mesh)) / (4 * NODES)
        finer = mesh.refined(np.maximum(rough, crowded))
        if finer is mesh or len(finer) > _MOST_CELLS + len(steps):
            return mesh, values
        mesh = finer


class KnownPathBackbone(SitelessBackbone):
    name = "rate equations"

    def __init__(self, known: KnownPaths) -> None:
        self._known, self._paths, values = known, {}, {}
        for name, factor in known.laws.items():
            law: Any = factor
            path = self._paths[name] = law.equations.path(law.process.t0, law.process.t1)
            values[name] = PathValues(known.times[name], path(known.times[name])[None])
        self._logs = known.logs(values)
        known.require_possible(self._logs)

    def log_normaliser(self) -> float:
        return float(sum(own.sum() for own in self._logs))

    def belief(self) -> Belief:
        processes, parts = self._known.graph.processes, {}
        for name, path in self._paths.items():
            t0 = processes[name].t0
            mesh = TimeMesh.through(np.r_[t0, path.edges, path.t1] - t0, _FEWEST_CELLS)
            parts[name] = fitted(lambda t, path=path, t0=t0: path(t + t0), mesh, path.steps - t0)  # type: ignore[misc]
        return PathBelief(processes, parts)

    def details(self) -> dict[str, Any]:
        return {"closure": "ode"}

    def doubts(self) -> list[str]:
        return [without_noise(self._known.why)] if self._known.why else []


class PathBelief(Belief):
    """For each process, a mesh from its own start, and its values at the nodes."""

    kind = "path"

    def __init__(
        self, processes: dict[str, Process], parts: dict[str, tuple[TimeMesh, Array]]
    ) -> None:
        self.processes, self.parts = processes, parts

    def marginal(self, view: View | Process) -> GaussianMarginal:
        if isinstance(view, Process):
            marginal = self.marginal(view.at(view.grid))
            marginal.times = view.dates(view.grid)  # type: ignore[attr-defined]
            return marginal
        mean = view.offset
        for snapshot, matrix in view.terms.items():
            own: Any = snapshot
            mean = mean + matrix @ self._at(own.name, own.times).ravel()
        size = view.size
        return GaussianMarginal(
            mean.reshape(view.shape), lambda: np.zeros(size), lambda: np.zeros((size, size))
        )

    def _at(self, name: str, times: Array) -> Array:
        mesh, values = self.parts[name]
        return mesh.interpolate(values, times - self.processes[name].t0)

    def sample(self, n: int, rng: np.random.Generator) -> dict[str, Array]:
        return {k: np.tile(self._at(k, p.grid), (n, 1, 1)) for k, p in self.processes.items()}

    def to_arrays(self) -> dict[str, Any]:
        return {
            "paths": [(name, mesh.edges, values) for name, (mesh, values) in self.parts.items()]
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], graph: FactorGraph) -> Self:
        parts = {name: (TimeMesh(edges), values) for name, edges, values in arrays["paths"]}
        return cls(graph.processes, parts)
