"""What learning returns."""

from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
from scipy.special import ndtri

from epgraph.arrays import Array
from epgraph.errors import ModelError
from epgraph.graph import FactorGraph
from epgraph.graph.factor_graph import UnknownName
from epgraph.posterior import Posterior
from epgraph.solvers.learning.parameters import element_label


@dataclass(repr=False, eq=False)
class Fit:
    """Learned parameters, their uncertainty, and the posterior of the graph's variables."""

    parameters: dict[str, Any]
    """The values that maximise the evidence times the priors."""
    sd: dict[str, Any]
    """Standard errors, in the parameters' own units; infinite for those in `unidentified`."""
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

    @property
    def log_evidence(self) -> float | None:
        """At `parameters`, and without the priors."""
        return self.posterior.log_evidence

    def interval(self, name: str, level: float = 0.95) -> tuple[Any, Any]:
        """A central interval: Gaussian, or log-normal for a positive parameter."""
        if name not in self.parameters:
            raise UnknownName(f"there is no parameter {name!r}, only {list(self.parameters)}")
        if not 0 < level < 1:
            raise ModelError(f"level must lie between 0 and 1, such as 0.95, not {level!r}")
        value, half_width = self.parameters[name], ndtri(0.5 + level / 2) * self.sd[name]
        if name in self.positive:
            ends = value * np.exp(-half_width / value), value * np.exp(half_width / value)
        else:
            ends = value - half_width, value + half_width
        return ends if np.ndim(value) else (float(ends[0]), float(ends[1]))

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
