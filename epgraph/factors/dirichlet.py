"""The Dirichlet density: the usual prior on probabilities that sum to one."""

from typing import Any

import numpy as np

from epgraph import families
from epgraph.arrays import namespace, require
from epgraph.errors import ModelError
from epgraph.factors.categorical import simplex_rows
from epgraph.factors.row_densities import OnRows, RowDensity, by_member, operand
from epgraph.families import Parameters
from epgraph.graph import Unknown, View
from epgraph.graph.unknown import variables_in


class DirichletRows(RowDensity):
    axes = 1

    def formula(self, x: Any, *parameters: Any) -> Any:
        (alpha,), (xp, special) = parameters, namespace(x, *parameters)
        terms = special.xlogy(alpha - 1, x) - special.gammaln(alpha)
        logs = terms.sum(axis=-1) + special.gammaln(alpha.sum(axis=-1))
        return xp.where((alpha > 0).all(axis=-1), logs, xp.nan)

    def check(self) -> None:
        if not isinstance(alpha := self.parameters[0], Unknown):
            require(alpha > 0, alpha, f"{self.what}: alpha must be positive")

    def member(self) -> tuple[families.Dirichlet, Parameters]:
        return families.Dirichlet(self.x.shape[-1]), families.Dirichlet.natural(self.parameters[0])


class Dirichlet(OnRows):
    """Π pₖ^(alphaₖ − 1) / B(alpha), for each row of a variable of domain "simplex".

    The mean is alpha / Σ alpha. One number serves for all states. `p` may also be observed
    proportions, if `alpha` is unknown.
    """

    def __init__(self, p: Any, alpha: Any) -> None:
        p, alpha = operand(p, "Dirichlet: p"), operand(alpha, "Dirichlet: alpha")
        self.views = variables_in([p, alpha])
        if not p.shape or (isinstance(p, View) and not simplex_rows(p)):
            raise ModelError(
                f"{self.label} is on whole rows of a variable: declare it with domain='simplex', "
                "and with a last axis over the states"
            )
        if not isinstance(p, Unknown):
            require(p > 0, p, f"{self.label}: p must be positive")
            sums = p.sum(axis=-1)
            require(abs(sums - 1) < 1e-6, sums, f"{self.label}: each row of p must sum to one")
        if not isinstance(alpha, Unknown):
            require(alpha > 0, alpha, f"{self.label}: alpha must be positive")
        states = p.shape[-1:]
        shape, (x, alpha) = by_member(self.label, p=(p, states), alpha=(alpha, states))
        self._attach(DirichletRows(x, (alpha,), np.arange(len(x)), self.label), shape)
