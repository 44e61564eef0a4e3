"""What learning returns."""

import os
from dataclasses import KW_ONLY, dataclass, fields
from html import escape
from typing import Any, Self

import numpy as np
from scipy.special import ndtri

from epgraph.arrays import Array
from epgraph.errors import ModelError
from epgraph.graph import FactorGraph
from epgraph.graph.factor_graph import UnknownName
from epgraph.posterior import Marginal, Posterior
from epgraph.posterior.beliefs.samples import SmoothMarginal
from epgraph.solvers.learning.parameters import element_label


@dataclass(repr=False, eq=False)
class Fit:
    """Learned parameters, their uncertainty, and the posterior of the graph's variables."""

    parameters: dict[str, Any]
    """The values that maximise the evidence times the priors."""
    sd: dict[str, Any]
    """Standard errors, in the parameters' own units; infinite for those in `unidentified`. After
    `integrate=True`, the sds of their marginal posteriors."""
    posterior: Posterior
    graph: FactorGraph
    """What `build` returned at `parameters`."""
    positive: frozenset[str]
    covariance: Array
    """Of the parameters' elements in the order of `start`, with positive ones as logarithms."""
    unidentified: tuple[str, ...]
    """The parameters that the data do not pin down, or that ran to a bound."""
    converged: bool
    """Whether the search found an optimum, and the solver converged there."""
    steps: int
    seconds: float
    _: KW_ONLY
    points: tuple[dict[str, Array], Array] | None = None
    """After `integrate=True`: values of the parameters along a first axis, and their weights."""

    @property
    def log_evidence(self) -> float | None:
        """At `parameters`, and without the priors."""
        return self.posterior.log_evidence

    def interval(self, name: str, level: float = 0.95) -> tuple[Any, Any]:
        """A central interval: Gaussian, or log-normal for a positive parameter.

        After `integrate=True` it is that of the `marginal`.
        """
        if name not in self.parameters:
            raise UnknownName(f"there is no parameter {name!r}, only {list(self.parameters)}")
        if not 0 < level < 1:
            raise ModelError(f"level must lie between 0 and 1, such as 0.95, not {level!r}")
        value, half_width = self.parameters[name], ndtri(0.5 + level / 2) * self.sd[name]
        if self._has_marginal(name):
            ends = tuple(
                self.marginal(name).quantile(q) for q in (0.5 - level / 2, 0.5 + level / 2)
            )
        elif name in self.positive:
            ends = value * np.exp(-half_width / value), value * np.exp(half_width / value)
        else:
            ends = value - half_width, value + half_width
        return ends if np.ndim(value) else (float(ends[0]), float(ends[1]))

    def _has_marginal(self, name: str) -> bool:
        return bool(self.points and name in self.points[0])

    def marginal(self, name: str) -> Marginal:
        """A parameter's whole posterior, after `integrate=True`."""
        if not self.points or name not in self.points[0]:
            raise ModelError(f"{name!r} was not integrated over: learn it with integrate=True")
        values, weights = self.points[0][name], self.points[1]
        return SmoothMarginal(values.reshape(len(weights), -1).T, weights, values.shape[1:])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NetCDF file from which `epgraph.load` gives this back."""
        from epgraph.posterior.storage import write

        write(self.posterior, path, self._record())

    def _record(self) -> dict[str, Any]:
        record = {field.name: getattr(self, field.name) for field in fields(Fit)}
        del record["posterior"], record["graph"]
        return record | {"positive": sorted(self.positive)}

    @classmethod
    def _from_record(cls, record: dict[str, Any], posterior: Posterior, **more: Any) -> Self:
        own: dict[str, Any] = {
            "posterior": posterior,
            "graph": posterior.graph,
            "positive": frozenset(record["positive"]),
        }
        return cls(**record | own | more)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        lines = [f"{type(self).__name__}: {state}, log evidence {self.log_evidence:.6g}"]
        for name, values in self.parameters.items():
            columns = np.array([values, self.sd[name], *self.interval(name)])
            for index in np.ndindex(np.shape(values)):
                value, sd, low, high = columns[(..., *index)]
                spread = f"± {sd:.2g}, 95% interval {low:.4g} to {high:.4g}"
                spread = spread if sd < np.inf else "(unidentified)"
                lines.append(f"  {element_label(name, index)} = {value:.4g} {spread}")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"
