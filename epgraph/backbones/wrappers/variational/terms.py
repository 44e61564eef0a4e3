"""Terms: members of a factor, each of which can average its log density and send messages."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from epgraph.arrays import LOG_2PI, Array
from epgraph.backbones.wrappers.variational.channels import Channel
from epgraph.backbones.wrappers.variational.locations import Kept, Location, location_of
from epgraph.backbones.wrappers.variational.scalar_channel import NODES, WEIGHTS
from epgraph.backbones.wrappers.variational.switchboard import Switchboard, refusal
from epgraph.compiling.kernels import chunks
from epgraph.factors.leaves import Leaves, Noisy
from epgraph.factors.row_densities import RowDensity
from epgraph.families.log_normal import GaussianInLog
from epgraph.graph import Factor, View
from epgraph.graph.unknown import variables_in

_MOST_LEAVES = 4  # each multiplies the work by five
_VALUES_AT_ONCE = 2**17  # which stay in the cache
_TINY = 1e-150
_NEVER = -1e30  # the log of zero: finite, so that a weight of zero cancels it

Weights = Array | float


class Term(ABC):
    channels: list[Channel]
    locations: list[Location] = []  # noqa: RUF012
    data: Array | None = None
    """What each member has observed, from which a start can be guessed."""
    is_conjugate = True
    is_worth_a_thread = needs_a_rough_start = False

    @abstractmethod
    def expected(self) -> Array:
        """Each member's expected log density."""

    @abstractmethod
    def send(self, weights: Weights) -> None:
        """Add the members' messages, with these weights, to the channels that are open."""

    def prepare(self, weights: Weights) -> None:  # noqa: B027
        """Do the part of the next `send` that changes no channel, and so can run on a thread."""

    def send_roughly(self, weights: Weights) -> None:
        """The same from the data alone, where the marginals are still far off."""
        self.send(weights)

    def leverages(self, weights: Weights) -> Array | None:
        """For each member, the share of its location's precision that it makes up itself."""
        return None


class NoiseTerm(Term):
    """Gaussian observations, in closed form."""

    def __init__(self, form: Noisy, board: Switchboard, factor: Factor) -> None:
        self.data, self._form = form.y, form
        self.locations = [location_of(form.location, board, factor)]
        self.channels, self._scale = list(self.locations[0].channels), None
        self._log_weight = np.log(form.weight) - LOG_2PI
        if form.scale is not None:
            self._scale, nodes, *_ = board.scalar(form.scale, factor)
            self._nodes = nodes if np.ptp(nodes) else nodes[:1]
            self.channels.append(self._scale)
            self.needs_a_rough_start = True

    def _precision(self) -> Array:
        if not (scale := self._scale):
            return self._form.weight
        return (
            self._form.weight * np.abs(scale.expected(scale.points**self._form.power))[self._nodes]
        )

    def _squares(self) -> Array:
        return (self._form.y - self.locations[0].mean()) ** 2 + self.locations[0].var()

    def expected(self) -> Array:
        logs = self._log_weight
        if scale := self._scale:
            logs = logs + self._form.power * scale.expected(np.log(scale.points))[self._nodes]
        return 0.5 * (logs - self._precision() * self._squares())

    def send(self, weights: Weights, roughly: bool = False) -> None:
        (location,), scale, power = self.locations, self._scale, self._form.power
        if any(channel.is_open for channel in location.channels):
            curvature = np.broadcast_to(weights * self._precision(), self._form.y.shape)
            location.send(curvature * (self._form.y - location.mean()), curvature)
        if scale and scale.is_open:
            each = np.broadcast_arrays(weights, weights * self._form.weight * self._squares())
            nodes = np.broadcast_to(self._nodes, self._form.y.shape)
            counts, squares = (np.bincount(nodes, own, scale.count) for own in each)
            logs = power * np.log(scale.points)
            if roughly and isinstance(scale.family, GaussianInLog):
                # A parabola about the peak goes there in one step, whatever the units.
                peak = np.log((counts + _TINY) / (squares + _TINY))
                scale.logs -= counts / 4 * (logs - peak) ** 2
            else:
                scale.logs += 0.5 * (counts * logs - squares * scale.points**power)

    def send_roughly(self, weights: Weights) -> None:
        self.send(weights, roughly=True)

    def leverages(self, weights: Weights) -> Array:
        return weights * self._precision() * self.locations[0].var() + 0 * self._form.y


class LikelihoodTerm(Term):
    """Any likelihood, by a product of five-point rules over the leaves of its arguments."""

    is_conjugate = False

    def __init__(self, members: Leaves, board: Switchboard, factor: Factor) -> None:
        self._members, self.data, self._count = members, members.y, len(members.entry)
        leaves = members.leaves()
        if len(leaves) > _MOST_LEAVES:
            raise refusal(factor, f"has {len(leaves)} unknowns in each entry")
        is_real = [
            all(v.domain == "real" for v in leaf.variables) or not isinstance(leaf, View)
            for leaf in leaves
        ]
        self._real = [leaf for leaf, real in zip(leaves, is_real, strict=True) if real]
        self._others = [leaf for leaf, real in zip(leaves, is_real, strict=True) if not real]
        self.locations = [location_of(leaf, board, factor) for leaf in self._real]
        self._scalars = [board.scalar(leaf.ravel(), factor) for leaf in self._others]
        self.channels = [c for own in self.locations for c in own.channels] + [
            own[0] for own in self._scalars
        ]
        self._direct = members.on_one_location() if self.locations else None
        self._averages = Kept(self.channels, self._by_formula if self._direct else self._by_rules)

    def _moments(self, location: Location) -> list[Array]:
        return [
            np.array(np.broadcast_to(part, self._count))
            for part in (location.mean(), location.var())
        ]

    def _by_formula(self) -> tuple[Array, list[Any]]:
        with np.errstate(all="ignore"):
            value, *slopes = self._direct.averaged(*self._moments(self.locations[0]))  # type: ignore[union-attr]
        return np.maximum(np.nan_to_num(value, nan=_NEVER), _NEVER), [np.nan_to_num(slopes)]

    def _by_rules(self) -> tuple[Array, list[Any]]:
        """The expected logs; and each leaf's gradient and curvature, or logs at its points."""
        moments, shape = list(map(self._moments, self.locations)), (len(NODES), self._count)
        points = [mean + np.sqrt(var) * NODES for mean, var in moments]
        points += [
            slope * own.points[:, nodes] + offset for own, nodes, slope, offset in self._scalars
        ]
        weights = [WEIGHTS] * len(moments) + [
            own.weights[:, nodes] for own, nodes, *_ in self._scalars
        ]
        points, weights = (
            [np.broadcast_to(part, shape) for part in own] for own in (points, weights)
        )
        size, given = len(points), np.empty((max(len(points), 1), *shape))
        for rows in chunks(self._count, _VALUES_AT_ONCE // len(NODES) ** size):
            places = [
                (*[None] * k, slice(None), *[None] * (size - k - 1), rows) for k in range(size)
            ]
            leaves = map(id, self._real + self._others)
            values = {leaf: x[place] for leaf, x, place in zip(leaves, points, places, strict=True)}
            logs = np.fmax(self._members.logs_at(values, rows), _NEVER)
            for k in range(len(given)):
                others = (
                    a for j in range(size) if j != k for a in (weights[j][:, rows], [j, size])
                )
                given[k, :, rows] = (
                    np.einsum(logs, range(size + 1), *others, [k, size]) if size else logs
                )
        slopes = [
            (
                (WEIGHTS * NODES * own).sum(axis=0) / np.sqrt(var),
                (WEIGHTS * (1 - NODES**2) * own).sum(axis=0) / var,
            )
            for own, (_, var) in zip(given, moments, strict=False)
        ]
        return ((weights or [WEIGHTS])[0] * given[0]).sum(axis=0), [*slopes, *given[len(slopes) :]]

    def expected(self) -> Array:
        return self._averages()[0]

    def send(self, weights: Weights) -> None:
        parts = iter(self._averages()[1])
        for location, (gradient, curvature) in zip(self.locations, parts, strict=False):
            location.send(weights * gradient, weights * curvature)
        for (channel, nodes, *_), logs in zip(self._scalars, parts, strict=False):
            if channel.is_open:
                channel.add(np.broadcast_to(nodes, self._count), weights * logs)

    def send_roughly(self, weights: Weights) -> None:
        view, mean, precision = self._members.rough_site() or (None, 0.0, 1.0)
        for leaf, location in zip(self._real, self.locations, strict=True):
            centre, own = (mean, precision) if leaf is view else (0.0, 1.0)
            curvature = np.broadcast_to(weights * np.where(own > 0, own, 1.0), self._count)
            location.send(curvature * (centre - location.mean()), curvature)

    def leverages(self, weights: Weights) -> Array | None:
        return (
            weights * self._averages()[1][0][1] * self.locations[0].var()
            if self.locations
            else None
        )


class PriorTerm(Term):
    """Dirichlet or Wishart densities with known parameters."""

    def __init__(self, members: RowDensity, board: Switchboard, factor: Factor) -> None:
        if variables_in(members.parameters) or not isinstance(members.x, View):
            raise refusal(factor, "has unknown parameters")
        family, self._natural = members.member()
        self._channel, self._rows = board.rows(
            members.x, members.axes, getattr(family, "inverse", False)
        )
        self.channels, self._log_partition = [self._channel], family.log_partition(self._natural)

    def expected(self) -> Array:
        pairs = zip(self._natural.parts, self._channel.moments[self._rows].parts, strict=True)
        return sum((a * b).reshape(len(a), -1).sum(axis=1) for a, b in pairs) - self._log_partition

    def send(self, weights: Weights) -> None:
        self._channel.add(self._rows, self._natural * weights)
