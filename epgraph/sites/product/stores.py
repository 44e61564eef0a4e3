"""The current approximation to each entry: the product of the sites that touch it."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from epgraph.arrays import Array
from epgraph.errors import Improper
from epgraph.families import Categorical, Gaussian, GaussianNatural, Parameters
from epgraph.families.gaussian import MultivariateGaussian
from epgraph.graph import Layout, Variable
from epgraph.numerics.transforms import constrained, unconstrained


class Store:
    """The natural parameters of all entries in one family.

    A spare entry at the end belongs to no variable. Rows that are short of entries point to it.
    """

    def __init__(self, family: Any, variables: Iterable[Variable]) -> None:
        self.family, self.layout = family, Layout(variables)
        self.spare = self.layout.size
        self.base = family.flat(self.spare + 1)
        """The exact part, which no site stands for."""
        self.base[np.array([self.spare])] = self.typical()
        self.total = self.base.copy()

    def typical(self) -> Any:
        """One proper member."""
        if isinstance(self.family, Gaussian):
            return GaussianNatural(np.ones(1), np.zeros(1))
        if isinstance(self.family, Categorical):
            return self.family.flat(1)
        return Parameters(*np.array(self.family.typical(), float)[:, None])

    def pins(self, point: dict[str, Array], hold: float) -> Any:
        """For each entry, a message at its value in `point`, `hold` times as precise as it is."""
        family, now = self.family, self.total
        spare = point[self.layout.variables[0].name].flat[0]  # any value in the domain
        values = np.concatenate([*(point[name].ravel() for name in self.layout.slices), [spare]])
        if isinstance(family, Gaussian):
            return GaussianNatural(hold * now.precision, hold * now.precision * values)
        if isinstance(family, Categorical):
            return Parameters(np.log(hold) * (values[:, None] == np.arange(family.states)))
        spread = np.minimum(family.bulk(now)[1], 1.0) / np.sqrt(hold)
        around = unconstrained(values, family.domain) + np.array([[-1.0], [1.0]]) * spread
        statistics = family.statistics(constrained(around, family.domain)[0])
        return family.to_natural(Parameters(*(values.mean(axis=0) for values in statistics)))

    def add(self, nodes: Array, natural: Any) -> None:
        """Multiply in one message for each of `nodes`, which may repeat."""
        for total, part in zip(self.total.parts, natural.parts, strict=True):
            width = total.size // len(total)
            places = nodes if width == 1 else (width * nodes[:, None] + np.arange(width)).ravel()
            np.add.at(total.reshape(-1), places, part.reshape(-1))

    def require_proper(self, nodes: Array) -> None:
        proper = self.family.is_proper(self.total[nodes])
        if not proper.all():
            raise Improper(self.layout.describe(int(nodes[np.argmin(proper)])))

    def marginal(self, nodes: Array) -> Any:
        if len(nodes) > 2 * self.spare:  # a hub, converted once
            return self.family.to_mean(self.total)[nodes]
        return self.family.to_mean(self.total[nodes])

    def log_normaliser(self) -> float:
        """Of the product of the sites; Gaussian ones are scaled to be 1 at the mean."""
        total = self.total[: self.spare]
        if isinstance(self.family, Gaussian):
            return 0.5 * float(np.log(2 * np.pi / total.precision).sum())
        return float(self.family.log_partition(total).sum())


class Port(NamedTuple):
    """Where one of a site's messages goes: to entries `nodes[site]` of a store.

    Without a store, it goes to the joint Gaussian, and `nodes` number the sites it has there.
    """

    store: Store | None
    nodes: Array  # (sites, width)
    views: int = 1
    """How many views each site in the joint Gaussian is on."""

    @property
    def family(self) -> Any:
        if self.store is not None:
            return self.store.family
        return Gaussian() if self.views == 1 else MultivariateGaussian(self.views)
