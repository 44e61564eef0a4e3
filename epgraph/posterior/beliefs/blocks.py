"""A Gaussian whose rows are independent, and the moments of products of such rows."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array, Matrix, dense
from epgraph.graph import Expression, FactorGraph, Layout, View
from epgraph.graph.bilinear import as_bilinear
from epgraph.graph.unknown import variables_in
from epgraph.linalg.row_products import product_means, product_variances
from epgraph.posterior.beliefs.gaussian import GaussianBelief
from epgraph.posterior.beliefs.product import ProductBelief
from epgraph.posterior.marginal import Marginal


class BlockBelief(GaussianBelief):
    """Consecutive entries have the covariances `covs`, shaped (rows, width, width)."""

    kind = "blocks"

    def __init__(self, layout: Layout, mean: Array, covs: Array) -> None:
        super().__init__(layout, mean)
        self.covs = covs

    @cached_property
    def _cov(self) -> Matrix:
        places = np.arange(len(self.covs) + 1)
        return sp.bsr_array((self.covs, places[:-1], places)).tocsr()

    def blocks(self, matrix: Matrix, size: int) -> Array:
        rows = [sp.csr_array(matrix)[k::size] for k in range(size)]
        products = (row @ self._cov for row in rows)
        return np.array([[(a * b).sum(axis=1) for b in rows] for a in products]).transpose(2, 0, 1)

    def covariance(self, matrix: Matrix) -> Array:
        return dense(matrix @ self._cov @ matrix.T)

    def deviations(self, n: int, rng: np.random.Generator) -> Array:
        noise = rng.standard_normal((*self.covs.shape[:2], n))
        return (np.linalg.cholesky(self.covs) @ noise).reshape(-1, n).T

    def to_arrays(self) -> dict[str, Any]:
        return {"names": self.names, "mean": self.mean, "covs": self.covs}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], graph: FactorGraph) -> Self:
        return cls(Layout(graph[name] for name in arrays["names"]), arrays["mean"], arrays["covs"])


class FactoredBelief(ProductBelief):
    """The two sides of a product are independent in it, which gives the product's moments."""

    kind = "factored"

    def of_expression(self, expression: Expression) -> Marginal:
        drawn = partial(ProductBelief.of_expression, self, expression)
        if (product := as_bilinear(expression)) is None:
            return self._of_other_matrices(expression, drawn)
        sides, offset = [self._rows(product.left), self._rows(product.right)], product.offset
        if None in sides or {*variables_in(offset)} & {
            *variables_in([product.left, product.right])
        }:
            return drawn()
        (left, left_covs), (right, right_covs) = (own for own in sides if own)
        rows, columns = (np.array(own).ravel() for own in (product.rows, product.columns))
        mean = product.weight * product_means(left, right, rows, columns).reshape(expression.shape)
        var = product_variances(left, left_covs, right, right_covs, rows, columns)
        var = product.weight**2 * var.reshape(expression.shape)
        if isinstance(offset, View):
            shift = self.marginal(offset)
            return _Moments(mean + shift.mean, var + shift.var, drawn)
        return _Moments(mean + offset, var, drawn)

    def _of_other_matrices(self, expression: Expression, drawn: Callable[[], Marginal]) -> Marginal:
        """A product of independent matrices, such as topics' shares and words, has a plain mean."""
        sides = expression.operands if getattr(expression, "is_product", False) else ()
        owners = [
            {self._part_of[v.name] for v in own.variables} for own in sides if isinstance(own, View)
        ]
        if len(owners) != 2 or owners[0] & owners[1]:
            return drawn()
        return _Moments(self.marginal(sides[0]).mean @ self.marginal(sides[1]).mean, None, drawn)

    def _rows(self, table: View) -> tuple[Array, Array] | None:
        part, *others = {self.parts[self._part_of[variable.name]] for variable in table.variables}
        if others or not isinstance(part, GaussianBelief):
            return None
        covs = part.blocks(part.layout.matrix(table), table.shape[1])
        return np.array(part.marginal(table).mean), np.ascontiguousarray(covs)


class _Moments(Marginal):
    """All else comes from draws."""

    def __init__(self, mean: Array, var: Array | None, drawn: Callable[[], Marginal]) -> None:
        self._mean, self._var, self._draw = mean, var, drawn

    mean = property(lambda self: self._mean[()])
    var = property(lambda self: self._drawn.var if self._var is None else self._var[()])
    cov = property(lambda self: self._drawn.cov)

    @cached_property
    def _drawn(self) -> Marginal:
        return self._draw()

    def quantile(self, q: Any) -> Any:
        return self._drawn.quantile(q)

    def pdf(self, x: Any) -> Any:
        return self._drawn.pdf(x)
