"""The real argument of a term, member by member: a view, or a product of two.

A term sees only its mean and variance, and answers with the gradient and curvature of the expected
log density in that mean. The chain rule turns those into messages.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.wrappers.variational.channels import Channel
from epgraph.backbones.wrappers.variational.switchboard import Switchboard, refusal
from epgraph.factors.leaves import bilinear_of
from epgraph.graph import Factor, Unknown, View
from epgraph.graph.bilinear import Bilinear
from epgraph.linalg.row_products import Pairs, product_means, product_variances


class Kept:
    """What `compute` gives, for as long as these channels keep their marginals."""

    def __init__(self, channels: list[Any], compute: Callable[[], Any]) -> None:
        self._channels, self._compute, self._marginals = channels, compute, list[Any]()

    def __call__(self) -> Any:
        now = [None, *(channel.marginal for channel in self._channels)]
        if len(now) != len(self._marginals) or any(
            a is not b for a, b in zip(now, self._marginals, strict=True)
        ):
            self._value, self._marginals = self._compute(), now
        return self._value


class Location(ABC):
    channels: list[Channel]

    @abstractmethod
    def mean(self) -> Array: ...

    @abstractmethod
    def var(self) -> Array: ...

    @abstractmethod
    def send(self, gradient: Array, curvature: Array) -> None:
        """To those of its channels that are open."""


class Known(Location):
    def __init__(self, values: Array) -> None:
        self.channels, self._values = [], values

    def mean(self) -> Array:
        return self._values

    def var(self) -> Array:
        return np.zeros(1)

    def send(self, gradient: Array, curvature: Array) -> None:
        pass


class Affine(Location):
    def __init__(self, view: View, board: Switchboard, factor: Factor) -> None:
        self._channel, nodes = board.real(view.reshape(-1, 1), factor)
        self.channels, self._nodes = [self._channel], nodes if np.ptp(nodes) else nodes[:1]

    def mean(self) -> Array:
        return self._channel.marginal.mean[self._nodes, 0]

    def var(self) -> Array:
        return self._channel.marginal.cov[self._nodes, 0, 0]

    def send(self, gradient: Array, curvature: Array) -> None:
        if self._channel.is_open:
            gradient, curvature = np.broadcast_arrays(gradient, curvature)
            if len(self._nodes) == 1:
                gradient, curvature = gradient.sum(keepdims=True), curvature.sum(keepdims=True)
            self._channel.add(self._nodes, curvature, gradient + curvature * self.mean())


class Product(Location):
    """Its sides are updated in turn, since each is a regression on the other."""

    start: Callable[[Array], None] | None = None
    """If set, it is given the first `targets`, and moves the right side off the symmetric point."""

    def __init__(self, form: Bilinear, board: Switchboard, factor: Factor) -> None:
        (self.left, rows), (self.right, columns) = (
            board.real(t, factor) for t in (form.left, form.right)
        )
        self.factor = factor
        self._rows = rows[form.rows.ravel()]
        self._columns = columns[form.columns.ravel()]
        self._weight = form.weight.ravel()
        self._offset = location_of(form.offset.ravel(), board, factor)
        self.pairs = Pairs(self._rows, self._columns, (self.left.count, self.right.count))
        self._mirrored = Pairs(self._columns, self._rows, (self.right.count, self.left.count))
        self.channels = [self.left, self.right, *self._offset.channels]
        self.left.phase, self.right.phase = self.left.phase or 1, self.right.phase or 2
        self._means = Kept([self.left, self.right], self._compute_means)
        self._variances = Kept([self.left, self.right], self._compute_variances)

    def _compute_means(self) -> Array:
        means = self.left.marginal.mean, self.right.marginal.mean
        return self._weight * product_means(*means, self._rows, self._columns)

    def _compute_variances(self) -> Array:
        left, right = self.left.marginal, self.right.marginal
        moments = left.mean, left.cov, right.mean, right.cov
        return self._weight**2 * product_variances(*moments, self._rows, self._columns)

    def mean(self) -> Array:
        return self._means() + self._offset.mean()

    def var(self) -> Array:
        return self._variances() + self._offset.var()

    def targets(self, gradient: Array, curvature: Array) -> Array:
        """What each member says that the inner product should be, times its precision."""
        return self._weight * (gradient + curvature * self._means())

    def send(self, gradient: Array, curvature: Array) -> None:
        self._offset.send(gradient, curvature)
        if self.start and self.left.is_open:
            targets, start, self.start = self.targets(gradient, curvature), self.start, None
            start(targets)
            gradient = (
                targets / np.where(self._weight, self._weight, 1.0) - curvature * self._means()
            )
        for own, other, pairs in (
            (self.left, self.right, self.pairs),
            (self.right, self.left, self._mirrored),
        ):
            if own.is_open:
                mean, cov = other.marginal.mean, other.marginal.cov
                own.precision += pairs.second_moments(curvature * self._weight**2, mean, cov)
                own.shift += pairs.matrix(self.targets(gradient, curvature)) @ mean


def location_of(item: Any, board: Switchboard, factor: Factor) -> Location:
    if not isinstance(item, Unknown) or not item.variables:
        return Known(item.given({}) if isinstance(item, Unknown) else np.asarray(item, float))
    if form := bilinear_of(item):
        return Product(form, board, factor)
    if not isinstance(item, View):
        names = ", ".join(f"'{variable.name}'" for variable in item.variables)
        raise refusal(factor, f"has a function of {names} that is neither affine nor one product")
    return Affine(item, board, factor)
