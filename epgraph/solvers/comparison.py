"""Several solvers on one graph, each measured against a reference.

For every entry of every variable, the error is (mean − reference mean) / reference sd, and the
ratio is sd / reference sd. The table summarises both over all entries.
"""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from epgraph.arrays import Array
from epgraph.errors import InferenceError, ModelError
from epgraph.graph import FactorGraph
from epgraph.posterior import Posterior
from epgraph.solvers.inference import Solver, infer

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

_MOST_DOTS = 3000  # for each solver: more only overplot, and slow the drawing


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` returns. It prints as its table."""

    table: pandas.DataFrame
    """A row for each solver. Errors in means are in the reference's standard deviations."""
    posteriors: dict[str, Posterior]
    """By the solver's name, the reference included."""
    reference: str
    """The name of the reference."""

    def __repr__(self) -> str:
        return str(self.table.to_string(float_format="{:.4g}".format, na_rep="-"))

    def _repr_html_(self) -> str:
        return str(self.table.to_html(float_format="{:.4g}".format, na_rep="-"))

    def plot(self, axes: Sequence[Axes] | Array | None = None) -> Sequence[Axes] | Array:
        """Errors in means, ratios of sds, evidence and time, on four matplotlib axes."""
        import matplotlib.pyplot as plt

        if axes is None:
            axes = plt.subplots(2, 2, figsize=(10, 6.5), layout="constrained")[1]
        means, sds, evidence, seconds = np.asarray(axes).ravel()
        base = self.posteriors[self.reference]
        mean = _flat(base)[0]
        shown = np.linspace(0, len(mean) - 1, min(len(mean), _MOST_DOTS)).astype(int)
        for k, (name, posterior) in enumerate(self.posteriors.items()):
            if name != self.reference:
                error, ratio = _against(posterior, base)
                style = {"color": f"C{k}", "label": name, "s": 10 if len(mean) > 50 else 30}
                means.scatter(mean[shown], error[shown], **style)
                sds.scatter(mean[shown], ratio[shown], **style)
            seconds.barh(name, posterior.diagnostics.seconds, color=f"C{k}", log=True)
            if posterior.log_evidence is not None:
                evidence.plot(posterior.log_evidence, name, "o", color=f"C{k}")
        means.set(xlabel=f"mean under {self.reference}", ylabel="error in the mean (sds)")
        sds.set(xlabel=f"mean under {self.reference}", ylabel="ratio of sds")
        means.axhline(0, color="grey", linewidth=0.8)
        sds.axhline(1, color="grey", linewidth=0.8)
        if len(self.posteriors) > 1:
            means.legend()
        evidence.set(xlabel="log evidence")
        evidence.ticklabel_format(axis="x", useOffset=False)
        evidence.locator_params(axis="x", nbins=4)
        seconds.set(xlabel="seconds")
        return axes


def compare(
    graph: FactorGraph,
    solvers: Sequence[Solver] | Mapping[str, Solver],
    reference: str | Solver | Posterior | None = None,
) -> Comparison:
    """Run each solver on `graph`, and set its means, sds, evidence and time against a reference.

    `solvers` is a list, or a dict by name. `reference` is one of their names, another solver, or a
    posterior; by default it is the last solver. A solver that cannot take the graph keeps its
    row, with the reason. Times include any compilation.
    """
    import pandas

    given = solvers if isinstance(solvers, Mapping) else _named(solvers)
    named: dict[str, Solver | Posterior] = dict(given)
    if not named:
        raise ModelError("compare needs at least one solver")
    if reference is None:
        reference = list(named)[-1]
    if not isinstance(reference, str):
        name = next((name for name, solver in named.items() if solver is reference), "reference")
        named[name], reference = reference, name
    if reference not in named:
        raise ModelError(f"the reference {reference!r} is not among {list(named)}")
    base = _solved(graph, named[reference])
    posteriors, rows = {}, {}
    for name, solver in named.items():
        try:
            posteriors[name] = base if name == reference else _solved(graph, solver)
        except (ModelError, InferenceError) as failure:
            rows[name] = {"converged": False, "note": str(failure)}
        else:
            rows[name] = _row(posteriors[name], base) | {"note": "reference" * (name == reference)}
    table = pandas.DataFrame(list(rows.values()), list(rows), [*_row(base, base), "note"])
    return Comparison(table, posteriors, reference)


def _named(solvers: Sequence[Solver]) -> dict[str, Solver]:
    seen: Counter[str] = Counter()
    named = {}
    for solver in solvers:
        seen[kind := type(solver).__name__] += 1
        named[kind if seen[kind] == 1 else f"{kind} {seen[kind]}"] = solver
    return named


def _solved(graph: FactorGraph, solver: Solver | Posterior) -> Posterior:
    if isinstance(solver, Posterior):
        return solver
    started = time.perf_counter()
    posterior = infer(graph, solver)
    _flat(posterior)  # some solvers work out their marginals only when asked
    posterior.diagnostics.seconds = time.perf_counter() - started
    return posterior


def _flat(posterior: Posterior) -> tuple[Array, Array]:
    """Every mean and sd, end to end."""
    summaries = [posterior[name]._brief for name in posterior]
    means, sds = (np.concatenate([np.ravel(pair[k]) for pair in summaries]) for k in (0, 1))
    return means, sds


def _against(posterior: Posterior, base: Posterior) -> tuple[Array, Array]:
    """NaN where the reference has no spread to measure by."""
    (mean, sd), (base_mean, base_sd) = _flat(posterior), _flat(base)
    unit = np.where(base_sd > 0, base_sd, np.nan)
    return (mean - base_mean) / unit, sd / unit


def _row(posterior: Posterior, base: Posterior) -> dict[str, object]:
    error, ratio = _against(posterior, base)
    return {
        "rms mean error": np.sqrt(np.nanmean(error**2)),
        "worst mean error": np.nanmax(np.abs(error)),
        "least sd ratio": np.nanmin(ratio),
        "mean sd ratio": np.nanmean(ratio),
        "most sd ratio": np.nanmax(ratio),
        "log evidence": np.nan if posterior.log_evidence is None else posterior.log_evidence,
        "seconds": posterior.diagnostics.seconds,
        "converged": posterior.converged,
    }
