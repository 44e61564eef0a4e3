"""The result of inference."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterator, Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from epgraph.arrays import Array, require_count
from epgraph.errors import ModelError, Notice
from epgraph.factors.likelihood import Likelihood
from epgraph.graph import Expression, Factor, FactorGraph, SparseVariable, Unknown, Variable
from epgraph.graph.factor import listed
from epgraph.graph.process import Process, Snapshot
from epgraph.limits import require_memory
from epgraph.posterior import cavities
from epgraph.posterior.belief import Belief
from epgraph.posterior.diagnostics import Diagnostics
from epgraph.posterior.marginal import Marginal, SparseMarginal

if TYPE_CHECKING:
    import pandas
    import xarray

    from epgraph.posterior.over_nodes import OverNodes

_ROWS_SHOWN = 12  # each row of the summary computes a variable's variances


class Posterior:
    """The posterior of a graph. Index it by a variable's name, or by any view."""

    def __init__(
        self,
        graph: FactorGraph,
        belief: Belief,
        *,
        log_evidence: float | None = None,
        converged: bool = True,
        diagnostics: Diagnostics | None = None,
        state: dict[str, Any] | None = None,
    ) -> None:
        self.graph = graph
        self.belief = belief
        self.log_evidence = log_evidence
        """The log normalising constant of the graph, or None if the solver has no estimate."""
        self.converged = bool(converged)
        self.diagnostics = diagnostics or Diagnostics()
        self.state = state or {}
        """What the solver needs in order to resume."""
        self.warnings: list[Notice] = []
        """The text of each warning that was given while this was computed."""
        self.by_name = False
        """Whether views of a rebuilt graph are taken too, as they are after `load` and `learn`."""

    def __getitem__(self, key: str | tuple[str, Hashable] | Unknown | Process) -> Marginal:
        """The marginal of a view or expression, a variable by name, or a row by `name, label`."""
        if isinstance(key, tuple) and len(key) == 2 and isinstance(key[0], str):
            key = self.graph[key[0]].loc[key[1]]
        view = self.graph[key] if isinstance(key, str) else key
        if not isinstance(view, Unknown | Process):
            raise ModelError(f"a posterior is indexed by a name or a view, not by {key!r}")
        for variable in view.variables if isinstance(view, Unknown) else (view,):
            self._require_own(variable.process if isinstance(variable, Snapshot) else variable)
        if isinstance(view, Expression):
            return self.belief.of_expression(view)
        marginal = self.belief.marginal(view)
        return SparseMarginal(marginal, view) if isinstance(view, SparseVariable) else marginal

    def _require_own(self, variable: Variable | Process) -> None:
        if variable.graph is self.graph or self.graph.variables.get(variable.name) is variable:
            return
        if not self.by_name:
            raise ModelError(f"'{variable.name}' belongs to another graph than this posterior")
        ours = self.graph[variable.name]
        if _extent(ours) != _extent(variable):
            raise ModelError(f"{variable!r} does not match this posterior's {ours!r}")

    def __iter__(self) -> Iterator[str]:
        """The names of the variables and processes."""
        return iter([*self.graph.variables, *self.graph.processes])

    def sample(self, n: int, seed: int | None = None) -> dict[str, Array]:
        """`n` joint draws of every variable, by name, stacked along a first axis.

        A seed gives the same draws on every BLAS, up to rounding.
        """
        size = sum(variable.size for variable in self.graph.variables.values())
        require_memory(24.0 * require_count(n, "n") * size, f"{n:,} samples", "draw fewer")
        return self.belief.sample(n, np.random.default_rng(seed))

    def cavity(self, factor: Likelihood) -> tuple[Array, Array]:
        """The mean and variance of each entry of the factor's view, without that entry's data."""
        if over := self._over_nodes(factor):
            return over.cavity()
        return cavities.cavity(self, factor)

    def loo(self, factor: Factor) -> Array:
        """Each observation's leave-one-out log density; NaN if not observed.

        It comes from the observation's cavity, or else by reweighing draws. A label is summed out.
        """
        from epgraph.posterior import reweighing

        if reweighing.is_needed(self, factor):
            return reweighing.by_draws(self, factor)
        if over := self._over_nodes(factor):
            return over.leave_one_out()
        return cavities.leave_one_out(self, factor)

    def corrected(self, factor: Likelihood) -> Marginal:
        """The skew-corrected marginal of the factor's view: each entry's cavity × factor."""
        from epgraph.posterior.tilted import TiltedMarginal

        if over := self._over_nodes(factor):
            return over.corrected()
        if hasattr(self.belief, "cavity"):  # nothing was approximated
            cavities.require_own(self, factor)
            return self[factor.view]
        return TiltedMarginal(factor, *self.cavity(factor))

    def _over_nodes(self, factor: Factor) -> OverNodes | None:
        from epgraph.posterior.over_nodes import OverNodes

        return OverNodes(self, factor) if "nodes" in self.state else None

    def summary(
        self,
        *names: str | Unknown,
        levels: Sequence[float] = (0.025, 0.5, 0.975),
        **expressions: Unknown,
    ) -> pandas.DataFrame:
        """A row of mean, sd and quantiles for each entry: of all variables, or of those named.

        A keyword gives a view or an expression its name, as in `summary("mu", variance=tau**2)`.
        """
        from epgraph.posterior.reporting import summary

        given = enumerate(names or (() if expressions else self))
        keys = {
            key if isinstance(key, str) else getattr(key, "name", f"argument {k}"): key
            for k, key in given
        }
        return summary(self, {**keys, **expressions}, levels)

    def predictive(self, factor: Factor, n: int = 1000, seed: int | None = None) -> Array:
        """`n` sets of new data from a factor, each at a joint draw, along a first axis.

        The factor need not be in the graph: for new inputs, make one whose `y` is NaN. A label
        follows its posterior, so that of a new point needs an entry of its own in the graph.
        """
        from epgraph.posterior.reporting import predictive

        return predictive(self, factor, require_count(n, "n"), seed)

    def to_arviz(
        self, observed: Mapping[str, Factor] | None = None, n: int = 2000, seed: int | None = 0
    ) -> Any:
        """`n` draws in ArviZ's groups, with the pointwise log likelihood of the `observed` factors.

        By default those are the factors whose data have several values. An observation's label is
        summed out. The result is an xarray `DataTree`, or `InferenceData` if an ArviZ before
        version 1 is installed.
        """
        from epgraph.posterior.reporting import to_arviz

        return to_arviz(self, observed, require_count(n, "n"), seed)

    def to_xarray(self) -> xarray.Dataset:
        """`<name>_mean` and `<name>_sd` for every variable, with labelled coordinates."""
        from epgraph.posterior.labelled import to_dataset

        return to_dataset(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NetCDF file that `epgraph.load` reads. It replaces `path` only when whole."""
        from epgraph.posterior.storage import write

        write(self, path)

    def _headline(self) -> str:
        run = self.diagnostics
        facts = ["converged" if self.converged else "NOT converged"]
        facts += [f"{run.sweeps} sweeps"] * bool(run.sweeps) + [run.backbone] * bool(run.backbone)
        if integrated := run.details.get("integrated"):
            facts.append(f"integrated over {listed(integrated, 4)}")
        if self.log_evidence is not None:
            facts.append(f"log evidence {self.log_evidence:.6g}")
        if run.repairs:
            facts.append(f"{sum(run.repairs.values()):,} repairs")
        if self.warnings:
            facts.append(f"{len(self.warnings)} in .warnings")
        return "Posterior: " + ", ".join(facts)

    def _rows(self) -> list[tuple[str, str, str, str]]:
        def span(values: Array) -> str:
            low, high = (f"{f(values):.4g}" for f in (np.min, np.max))
            return low if low == high else f"{low} to {high}"

        rows = []
        for name in list(self)[:_ROWS_SHOWN]:
            mean, sd = self[name]._brief
            rows.append((name, str(np.shape(mean)), span(mean), span(sd)))
        return rows

    def __repr__(self) -> str:
        lines = [
            f"  {name} {shape}: mean {mean}, sd {sd}" for name, shape, mean, sd in self._rows()
        ]
        return "\n".join([self._headline(), *lines])

    def _repr_html_(self) -> str:
        head = "".join(f"<th>{cell}</th>" for cell in ("variable", "shape", "mean", "sd"))
        body = "".join(
            "<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in row) + "</tr>"
            for row in self._rows()
        )
        return f"<p>{escape(self._headline())}</p><table><tr>{head}</tr>{body}</table>"


def _extent(unknown: Variable | Process) -> tuple[int, ...] | int:
    return unknown.dim if isinstance(unknown, Process) else unknown.shape
