"""A channel pools the messages to some unknowns, and gives back the moments that terms need."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from epgraph.arrays import LOG_2PI, Array, variances
from epgraph.errors import Improper
from epgraph.families import Dirichlet, GaussianMoments, GaussianNatural, Parameters, Wishart
from epgraph.families.wishart import log_determinants
from epgraph.graph import Layout, Variable, View
from epgraph.linalg.block_inverses import block_gaussians
from epgraph.posterior import Belief
from epgraph.posterior.beliefs.blocks import BlockBelief
from epgraph.posterior.beliefs.rows import DirichletBelief, WishartBelief

Point = Mapping[str, Array]


class Channel(ABC):
    """Its marginal is the inner backbone's, unless it `stands_alone`."""

    variables: tuple[Variable, ...]
    count: int
    """Of its rows."""
    message: Any
    marginal: Any = None
    """Replaced, never changed, so that what is computed from it can be kept until then."""
    stands_alone = False
    is_open = False
    """Whether terms should add to it now."""
    phase = 0
    """Channels of one phase are updated together."""

    @abstractmethod
    def clear(self) -> None:
        """Forget what terms have added."""

    @abstractmethod
    def proposed(self) -> Parameters:
        """The message that they add up to."""

    def rough(self) -> Parameters:
        """The same after `send_roughly`, in which some terms say nothing."""
        return self.proposed()

    @abstractmethod
    def take(self, message: Any) -> None:
        """If it stands alone, also find the marginal, or raise `Improper`."""

    @abstractmethod
    def bound(self) -> float:
        """Its share of the bound: any log normaliser of its own, less E[log message]."""

    @abstractmethod
    def shifts(self, before: Any) -> Array:
        """How far the means have moved since that marginal, in its sds, shaped (rows, any)."""

    def widenings(self, before: Any) -> Array:
        """The logs of the ratios of the sds, where the means do not settle them."""
        return np.zeros(0)

    @abstractmethod
    def pin(self, point: Point) -> None:
        """Give terms these values of its variables, until the next update."""

    def extrapolated(self, messages: list[Any], weights: Array) -> Parameters:
        """The sum of these messages with weights that add up to one."""
        return sum(
            (m * w for m, w in zip(messages[1:], weights[1:], strict=True)),
            messages[0] * weights[0],
        )

    def belief(self) -> Belief:
        raise NotImplementedError


class RealChannel(Channel):
    """Gaussian messages to the rows of a view."""

    marginal: GaussianMoments

    def __init__(self, view: View) -> None:
        self.view, self.variables, (self.count, self.width) = view, view.variables, view.shape
        self.clear()
        self.message = self.proposed()

    def stand_alone(self, prior: GaussianNatural, log_constant: float) -> None:
        """The rows are a whole variable, and all else that is said of them is this."""
        self.stands_alone, self._prior, self._log_constant = True, prior, log_constant

    def clear(self) -> None:
        self.precision = np.zeros((self.count, self.width, self.width))
        self.shift = np.zeros((self.count, self.width))

    def add(self, nodes: Array, precision: Array, shift: Array) -> None:
        """A message for each of `nodes`, which may repeat."""
        for total, part in ((self.precision, precision), (self.shift, shift)):
            length = total.size // self.count
            places = nodes if length == 1 else (length * nodes[:, None] + np.arange(length)).ravel()
            total += np.bincount(places, part.ravel(), total.size).reshape(total.shape)

    def proposed(self) -> GaussianNatural:
        return GaussianNatural(self.precision, self.shift)

    def take(self, message: GaussianNatural) -> None:
        if self.stands_alone:
            mean, cov, log_dets = block_gaussians(*(self._prior + message).parts)
            if not np.isfinite(log_dets + mean.sum(axis=1)).all():
                row = int(np.argmin(np.isfinite(log_dets + mean.sum(axis=1))))
                raise Improper(Layout(self.variables).describe(row * self.width))
            self.marginal, self._log_det = GaussianMoments.of(mean, cov), log_dets.sum()
        self.message = message

    def read(self, marginal: GaussianMoments) -> None:
        mean = np.reshape(marginal.mean, self.shift.shape)
        cov = np.reshape(marginal.var, self.precision.shape)
        self.marginal = GaussianMoments.of(np.array(mean, order="C"), np.array(cov, order="C"))

    def bound(self) -> float:
        """A backbone scales each site to be 1 at its mean, and so does this."""
        total, mean = 0.5 * np.vdot(self.message.precision, self.marginal.cov), self.marginal.mean
        if self.stands_alone:
            pull = self._prior.shift - 0.5 * np.einsum("nij,nj->ni", self._prior.precision, mean)
            total += (
                self._log_constant
                + np.vdot(pull, mean)
                + 0.5 * (mean.size * LOG_2PI - self._log_det)
            )
        return float(total)

    def shifts(self, before: GaussianMoments) -> Array:
        return (self.marginal.mean - before.mean) / np.sqrt(variances(self.marginal.cov))

    def widenings(self, before: GaussianMoments) -> Array:
        return 0.5 * np.log(variances(self.marginal.cov) / variances(before.cov))

    def pin(self, point: Point) -> None:
        values = self.view.evaluate(point)
        self.pin_rows(np.where(np.isnan(values), self.marginal.mean, values))

    def pin_rows(self, values: Array) -> None:
        self.marginal = GaussianMoments.of(np.ascontiguousarray(values), 1e-6 * self.marginal.cov)

    def belief(self) -> Belief:
        return BlockBelief(Layout(self.variables), self.marginal.mean.ravel(), self.marginal.cov)


class RowChannel(Channel):
    """Conjugate messages to the rows or matrices of one variable, with its priors among them."""

    stands_alone = True
    family: Any
    moments: Parameters

    def __init__(self, variable: Variable, family: Any, length: int) -> None:
        self.variables, self.family, self.count = (variable,), family, variable.size // length
        self._length = length

    def clear(self) -> None:
        self.total = self.family.flat(self.count)

    def add(self, rows: Array, natural: Parameters) -> None:
        for total, part in zip(self.total.parts, natural.parts, strict=True):
            if len(rows) == self.count and (np.diff(rows) == 1).all():
                total += part
            else:
                np.add.at(total, rows, part)

    def proposed(self) -> Parameters:
        return self.total

    def take(self, message: Parameters) -> None:
        if not (proper := self.family.is_proper(message)).all():
            raise Improper(Layout(self.variables).describe(int(proper.argmin()) * self._length))
        self.message = self.marginal = message
        self.moments = self.family.to_mean(message)

    def bound(self) -> float:
        pairs = zip(self.message.parts, self.moments.parts, strict=True)
        return float(
            self.family.log_partition(self.message).sum() - sum(np.vdot(*p) for p in pairs)
        )

    def shifts(self, before: Parameters) -> Array:
        return self.family.shifts(self.marginal, before)


class SimplexChannel(RowChannel):
    def __init__(self, variable: Variable) -> None:
        super().__init__(variable, Dirichlet(variable.shape[-1]), variable.shape[-1])
        self.message = self.family.flat(self.count)

    @property
    def alpha(self) -> Array:
        return self.message.parts[0] + 1

    def pin(self, point: Point) -> None:
        logs = np.log(point[self.variables[0].name]).reshape(self.count, -1)
        self.moments = Parameters(np.where(np.isnan(logs), self.moments.parts[0], logs))

    def extrapolated(self, messages: list[Any], weights: Array) -> Parameters:
        """In the logs of α, which the counts change by factors, and which must stay positive."""
        logs = np.log([self.family.alpha(message) for message in messages])
        ahead = np.exp(np.clip(np.tensordot(weights, logs, 1), logs[-1] - 2, logs[-1] + 2))
        return self.family.natural(np.maximum(ahead, np.exp(logs.min())))

    def belief(self) -> Belief:
        return DirichletBelief(Layout(self.variables), self.alpha)


class MatrixChannel(RowChannel):
    def __init__(self, variable: Variable, inverse: bool) -> None:
        size = variable.shape[-1]
        super().__init__(variable, Wishart(size, inverse), size**2)
        df = np.full(self.count, size + 2.0)
        self.message = self.family.natural(df, df[:, None, None] * np.eye(size))

    def pin(self, point: Point) -> None:
        matrices = point[self.variables[0].name].reshape(self.moments.parts[1].shape)
        if not np.isnan(matrices).any():
            matrices = np.linalg.inv(matrices) if self.family.inverse else matrices
            self.moments = Parameters(log_determinants(matrices), matrices)

    def belief(self) -> Belief:
        df, rate = self.family.df_and_rate(self.message)
        return WishartBelief(Layout(self.variables), df, rate, self.family.inverse)
