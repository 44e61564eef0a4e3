"""The posterior of a path of counts, which answers at any times."""

from functools import cached_property
from typing import Any, Self

import numpy as np

from epgraph.arrays import Array, dense
from epgraph.backbones.master.leaving_out import without_each
from epgraph.backbones.master.marginal import Atoms, CountMarginal
from epgraph.backbones.master.packing import packed, unpacked
from epgraph.backbones.master.path import Path
from epgraph.backbones.master.readings import Affine, split_view
from epgraph.errors import ModelError
from epgraph.factors.likelihood import Likelihood
from epgraph.graph import Expression, FactorGraph, Unknown, View
from epgraph.graph.expression import Entrywise
from epgraph.graph.process import Process
from epgraph.limits import require_memory
from epgraph.posterior import Belief, Marginal

_DRAWS = 20_000  # for what joins several times: an sd to 0.5%, and a correlation to 0.007


class MasterBelief(Belief):
    """A `path` of molecules, of which `size` make one unit of the process."""

    kind = "master equation"

    def __init__(self, process: Process, path: Path, size: float) -> None:
        self.process, self.path, self.size = process, path, size

    @cached_property
    def _whole(self) -> Marginal:
        marginal = self.marginal(self.process.at(self.process.grid))
        marginal.times = self.process.dates(self.process.grid)
        return marginal

    def marginal(self, view: View | Process) -> Marginal:
        if isinstance(view, Process):
            split_view(view.at(view.t0), self.process)  # which checks that it is ours
            return self._whole
        return _Question(self, view).answer()

    def of_expression(self, expression: Expression) -> Marginal:
        if all(isinstance(leaf, View) for leaf in _leaves(expression)):
            return _Question(self, expression).answer()
        return super().of_expression(expression)

    def leave_one_out(self, factor: Any, log_evidence: float) -> Array:
        """The log density of each of a likelihood's data, given all others."""
        logs = np.full(factor.count, np.nan)
        for entry, solution in without_each(factor):
            logs[entry] = log_evidence - solution.log_evidence
        return logs.reshape(factor.shape)

    def cavity(self, factor: Likelihood) -> tuple[Array, Array]:
        """The mean and variance of each entry of its view, without that entry's data."""
        entries = factor.view.ravel()
        whole = self.marginal(entries)
        mean, var = whole.mean.copy(), whole.var.copy()
        for entry, solution in without_each(factor):
            own = MasterBelief(self.process, solution.path, self.size).marginal(entries[entry])
            mean[entry], var[entry] = own.mean, own.var
        return mean.reshape(factor.shape), var.reshape(factor.shape)

    def draw(self, times: Array, n: int, rng: np.random.Generator) -> Array:
        """Shaped (n, times, species)."""
        require_memory(24.0 * n * len(times) * self.process.dim, f"{n:,} paths", "ask for fewer")
        return self.path.draw(times, n, self.process.dim, rng) / self.size

    def sample(self, n: int, rng: np.random.Generator) -> dict[str, Array]:
        return {self.process.name: self.draw(self.process.grid, n, rng)}

    def to_arrays(self) -> dict[str, Any]:
        return {"process": self.process.name, "size": self.size, **packed(self.path.legs)}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], graph: FactorGraph) -> Self:
        return cls(graph[arrays["process"]], Path(unpacked(arrays)), arrays["size"])


class _Question:
    """A view, or a function of views entry by entry. An entry at one time is answered exactly."""

    def __init__(self, belief: MasterBelief, unknown: Unknown) -> None:
        self.belief, self.unknown = belief, unknown
        self.rows = {
            id(leaf): split_view(leaf.broadcast_to(unknown.shape), belief.process)
            for leaf in _leaves(unknown)
        }
        self.own_times = [
            np.unique(np.concatenate([rows[k].times for rows in self.rows.values()]))
            for k in range(unknown.size)
        ]
        self.times = np.unique(np.concatenate(self.own_times))

    def _value(self, operand: Any, entry: int, amounts: dict[float, Array]) -> Any:
        if isinstance(operand, Entrywise):
            with np.errstate(all="ignore"):
                return operand.function(*(self._value(o, entry, amounts) for o in operand.operands))
        if not isinstance(operand, Unknown):
            return np.broadcast_to(dense(operand), self.unknown.shape).flat[entry]
        row: Affine = self.rows[id(operand)][entry]
        terms = (amounts[t] @ matrix[0] for t, matrix in zip(row.times, row.matrices, strict=True))
        return sum(terms, row.offset[0])

    def _values(self, entry: int, amounts: dict[float, Array]) -> Array:
        values = np.asarray(self._value(self.unknown, entry, amounts), float)
        if not np.isfinite(values).all():
            raise ModelError(f"{self.unknown!r} is not finite at some counts that are possible")
        return values

    def _amounts(self, states: Array, chances: Array) -> tuple[Array, Array]:
        possible = chances > 0
        return states[possible, : self.belief.process.dim] / self.belief.size, chances[possible]

    @cached_property
    def _draws(self) -> dict[float, Array]:
        draws = self.belief.draw(self.times, _DRAWS, np.random.default_rng(0))
        return dict(zip(self.times, draws.swapaxes(0, 1), strict=True))

    def answer(self) -> CountMarginal:
        atoms: dict[int, Atoms] = {}
        at: dict[float, list[int]] = {time: [] for time in self.times}
        for entry, own in enumerate(self.own_times):
            if len(own) == 1:
                at[own[0]].append(entry)
            else:
                atoms[entry] = Atoms.of(
                    self._values(entry, self._draws), np.full(_DRAWS, 1 / _DRAWS)
                )
        drawn, centres = list(atoms), {}
        for place, *distribution in self.belief.path.distributions(self.times):
            time, (amounts, chances) = self.times[place], self._amounts(*distribution)
            centres[time] = (chances @ amounts)[None]
            for entry in at[time]:
                atoms[entry] = Atoms.of(self._values(entry, {time: amounts}), chances)
        ordered = [atoms[entry] for entry in range(self.unknown.size)]
        means = np.array([own.mean for own in ordered])
        if isinstance(self.unknown, View):
            means[drawn] = [self._values(entry, centres)[0] for entry in drawn]
        return CountMarginal(self.unknown.shape, ordered, means, self._cov)

    def _cov(self, sd: Array) -> Array:
        """Across times, the correlations are those of draws."""
        if len(self.times) == 1:
            amounts, chances = self._amounts(*next(self.belief.path.distributions(self.times))[1:])
            points = {self.times[0]: amounts}
        else:
            points, chances = self._draws, np.full(_DRAWS, 1 / _DRAWS)
        needed = 24.0 * len(sd) * (len(sd) + len(chances))
        require_memory(needed, f"the covariance of {self.unknown!r}", "ask for a part")
        values = np.array([self._values(entry, points) for entry in range(len(sd))])
        values -= values[:, :1].copy()
        values -= (values @ chances)[:, None]
        cov = (values * chances) @ values.T
        found = np.sqrt(cov.diagonal())
        scale = np.divide(sd, found, out=np.zeros(len(sd)), where=found > 0)
        cov *= np.outer(scale, scale)
        np.fill_diagonal(cov, sd**2)
        return cov


def _leaves(operand: Any) -> list[Unknown]:
    if isinstance(operand, Entrywise):
        return [leaf for part in operand.operands for leaf in _leaves(part)]
    return [operand] if isinstance(operand, Unknown) else []
