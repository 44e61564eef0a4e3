"""The channels of one model: who gets which, and how their messages reach the inner backbone."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array
from epgraph.backbones.base import Backbone, Patch
from epgraph.backbones.wrappers.variational.channels import (
    Channel,
    MatrixChannel,
    RealChannel,
    RowChannel,
    SimplexChannel,
)
from epgraph.backbones.wrappers.variational.scalar_channel import ScalarChannel
from epgraph.errors import ModelError
from epgraph.families import GaussianNatural, Parameters
from epgraph.families.log_normal import GaussianInLog
from epgraph.graph import Factor, Layout, Variable, View
from epgraph.graph.view import single_entries
from epgraph.sites.scalar import ScalarSites
from epgraph.sites.vector import VectorSites
from epgraph.structure.parts import Parts

MakeInner = Callable[[Parts, dict[str, Any]], Backbone]
"""From what is left of the graph, and families for some of its variables."""


class _HeldScalars(ScalarSites):
    """How the inner backbone sees a channel. The loop never does."""

    fixed = True

    def __init__(self, factor: Any, view: View) -> None:
        self.factor, self.view, self.count = factor, view.ravel(), view.size

    def first_sites(self, proper: bool = False) -> GaussianNatural:
        return GaussianNatural(np.full(self.count, float(proper)), np.zeros(self.count))


class _HeldVectors(VectorSites):
    fixed, has_density = True, False


class Switchboard:
    """Terms ask it for channels; then it is `connect`ed to the rest of the graph."""

    def __init__(self) -> None:
        self._by_key: dict[Any, Any] = {}
        self._first_user: dict[Channel, Factor] = {}
        self._scalars: list[Any] = []
        self.inner: Backbone | None = None
        self.held: dict[RealChannel, int] = {}
        """For each channel that speaks through sites, their group in the inner backbone."""

    @property
    def channels(self) -> list[Channel]:
        return list(self._by_key.values())

    def _channel(self, key: Any, make: Callable[[], Any]) -> Any:
        if key not in self._by_key:
            self._by_key[key] = make()
        return self._by_key[key]

    def real(self, table: View, factor: Factor) -> tuple[RealChannel, Array]:
        """For a view shaped (rows, width): the channel, and its node for each row."""
        picked, width = table.as_selection(), table.shape[1]
        if picked and not picked[0].size % width and _are_whole(picked[1]):
            variable, nodes = picked[0], picked[1][:, 0] // width
            channel = self._channel(
                (variable.name, width), lambda: RealChannel(variable.reshape(-1, width))
            )
        else:
            channel = self._channel(id(table), lambda: RealChannel(table))
            nodes = np.arange(len(table))
        self._first_user.setdefault(channel, factor)
        return channel, nodes

    def scalar(self, view: View, factor: Factor) -> tuple[ScalarChannel, Array, Array, Array]:
        """For a flat view slope · x[nodes] + offset: the channel, nodes, slopes and offsets."""
        variable, *others = view.variables
        picked = view.as_selection()
        single = (
            (picked[1].ravel(), np.ones(1))
            if picked
            else None
            if others
            else single_entries(view.terms[variable])
        )
        if single is None or variable.domain in ("ordered", "simplex", "covariance"):
            raise refusal(factor, f"takes '{variable.name}' in a sum, or entry by entry")
        channel = self._channel(variable.name, lambda: ScalarChannel(variable))
        return channel, single[0].astype(int), single[1], np.zeros(1) if picked else view.offset

    def rows(self, table: View, axes: int, inverse: bool = False) -> tuple[RowChannel, Array]:
        """For a view of whole rows or matrices: the channel, and the number of each."""
        variable, entries = table.as_selection() or (None, None)
        assert variable is not None and entries is not None
        length = int(np.prod(variable.shape[-axes:]))
        channel = self._channel(
            variable.name,
            lambda: SimplexChannel(variable) if axes == 1 else MatrixChannel(variable, inverse),
        )
        return channel, entries.reshape(-1, length)[:, 0] // length

    # The inner backbone.

    def connect(self, parts: Parts, make: MakeInner, priors: list[Factor]) -> None:
        """`parts` is the rest of the graph. `priors` have become terms."""
        real = [channel for channel in self.channels if isinstance(channel, RealChannel)]
        for channel in real:
            users = [other for other in real if {*other.variables} & {*channel.variables}]
            if len(users) == 1 and self._by_key.get((channel.variables[0].name, channel.width)):
                parts = _without_prior_of(channel, parts)
        alone = {v.name for c in self.channels if c.stands_alone for v in c.variables}
        variables = {name: v for name, v in parts.variables.items() if name not in alone}
        if not (variables or parts.processes):
            return
        sites = {
            c: _HeldScalars(self._first_user[c], c.view)
            if c.width == 1
            else _HeldVectors(self._first_user[c], [c.view])
            for c in real
            if not c.stands_alone
        }
        scalars = [channel for channel in self.channels if isinstance(channel, ScalarChannel)]
        others = [*parts.batches, *priors]
        in_logs = (v for channel in scalars for v in channel.variables if _suits_logs(v, others))
        parts = replace(parts, variables=variables, messages=list(sites.values()))
        self.inner = inner = make(parts, {variable.name: GaussianInLog() for variable in in_logs})
        if not inner.starts_with_marginals or (scalars and not hasattr(inner, "hold")):
            factor = next(iter(self._first_user.values()), None)
            raise ModelError(
                f"{factor.label if factor else 'a choice'} needs a variational update, which does "
                "not go with processes, or with nonlinear or unknown dynamics: use HMC"
            )
        self.held = {channel: list(inner.groups).index(own) for channel, own in sites.items()}
        self._scalars = scalars
        for scalar in scalars:
            scalar.family = inner.family_of(scalar.variables[0].name)  # type: ignore[attr-defined]
            scalar.message = Parameters(*np.outer(scalar.family.typical(), np.ones(scalar.count)))

    def begin(self, sites: list[Parameters] | None, state: Any) -> None:
        """With the channels' present messages, and these sites for the groups of the loop."""
        if inner := self.inner:
            self._hold(self._scalars, check=False)
            if sites is not None:
                own, held = iter(sites), {k: _as_sites(c) for c, k in self.held.items()}
                sites = [held[k] if k in held else next(own) for k in range(len(inner.groups))]
            inner.begin(sites, state)
            for channel, k in self.held.items():
                parts = zip(inner.sites[k].parts, channel.message.parts, strict=True)
                channel.message = GaussianNatural(
                    *(new.reshape(old.shape).copy() for new, old in parts)
                )
            self.read()
        for alone in (channel for channel in self.channels if channel.stands_alone):
            alone.take(alone.message)

    def _hold(self, channels: list[Any], check: bool = True) -> None:
        for channel in channels:
            self.inner.hold(channel.variables[0].name, channel.message, check)  # type: ignore[union-attr]

    def take(self, messages: Mapping[Channel, Parameters]) -> None:
        """Raises `Improper`, after which all of them must be given again."""
        for channel, message in messages.items():
            channel.take(message)
        if self.inner and not all(channel.stands_alone for channel in messages):
            self._hold([channel for channel in self._scalars if channel in messages])
            if changes := [(Patch(k), _as_sites(c)) for c, k in self.held.items() if c in messages]:
                self.inner.update(changes)
            self.read(messages)

    def read(self, changed: Any = None) -> None:
        """The marginals in the inner backbone. Those that are not `changed` may stay."""
        inner: Any = self.inner
        for channel, k in self.held.items():
            if changed is None or channel in changed or channel not in self.pinned:
                channel.read(inner.marginal(Patch(k)))
        for channel in self._scalars:
            if changed is None or channel in changed:
                channel.read(inner.natural_of(channel.variables[0].name))

    pinned: Any = ()
    """Channels whose marginals must stay until their own next update."""

    def bound(self) -> float:
        """All but the terms' share; and but a constant, while the loop's sites stay as they are."""
        total = self.log_normaliser()
        for k, site in enumerate(self.inner.sites if self.inner else ()):
            own = site.split()[0] if hasattr(site, "split") else site
            if isinstance(own, GaussianNatural) and k not in self.held.values():
                marginal = self.inner.marginal(Patch(k))  # type: ignore[union-attr]
                mean = (marginal.split()[0] if hasattr(marginal, "split") else marginal).mean
                pull = (
                    own.precision * mean
                    if mean.ndim == 1
                    else np.einsum("nij,nj->ni", own.precision, mean)
                )
                total += np.vdot(own.shift - 0.5 * pull, mean)
        return float(total)

    def log_normaliser(self) -> float:
        inner = self.inner.log_normaliser() if self.inner else 0.0
        return sum(
            (channel.bound() for channel in self.channels), np.nan if inner is None else inner
        )


def refusal(factor: Factor, what: str) -> ModelError:
    return ModelError(
        f"{factor.label} {what}, which a variational update cannot average over, and its unknowns "
        "are too many to integrate: use HMC"
    )


def _are_whole(entries: Array) -> bool:
    first = entries[:, :1]
    return bool((entries == first - first % entries.shape[1] + np.arange(entries.shape[1])).all())


def _as_sites(channel: RealChannel) -> GaussianNatural:
    parts = (np.array(part) for part in channel.message.parts)
    return GaussianNatural(*(part.ravel() if channel.width == 1 else part for part in parts))


def _suits_logs(variable: Variable, factors: list[Factor]) -> bool:
    """Whether it is a scale whose prior is no Gamma, and so may have a heavy tail."""
    own = [batch for batch in factors if variable in batch.variables]
    return variable.domain == "positive" and not all(batch.as_conjugate() for batch in own)


def _without_prior_of(channel: RealChannel, parts: Parts) -> Parts:
    """If the rest only gives each row a Gaussian of its own, the channel takes that over."""
    (variable,), width = channel.variables, channel.width
    own, rest = parts.split([variable.name])
    in_dynamics = any(variable in chain.factor.variables for chain in parts.transitions)
    if own.others or in_dynamics or not own.terms:
        return parts
    prior, constant = GaussianNatural(0 * channel.precision, 0 * channel.shift), 0.0
    for term in own.terms:
        noise = term.noise
        if (
            term.residual.variables != (variable,)
            or noise.is_singular
            or not (noise.is_diagonal or noise.size <= width)
        ):
            return parts
        precision, shift, own_constant = term.information_form(Layout([variable]))
        entries = sp.coo_array(precision)
        if (entries.row // width != entries.col // width).any():
            return parts
        np.add.at(
            prior.precision.reshape(-1, width), (entries.row, entries.col % width), entries.data
        )
        prior.shift.reshape(-1)[:] += shift
        constant += own_constant
    channel.stand_alone(prior, constant)
    return rest
