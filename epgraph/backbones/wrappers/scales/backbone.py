"""Gaussian noise of unknown scale, under the variational factorisation q(x) q(scales).

The inner backbone sees each scale through its expected precision λ, and a scale sees the inner
backbone through expected squared residuals. Independent noise enters as exact sites, so any
backbone will do; correlated noise is a Gaussian term, and the inner backbone is built again.

Where data are weak, the spread of x just gives back the λ that it was fitted with, and
λ ← shape / rate crawls. Moving that part of the rate across the equation λ · rate = shape keeps
its solution, and reaches it in far fewer sweeps (MacKay, 1992).
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol, cast

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array, Matrix
from epgraph.backbones.base import Patch, State
from epgraph.backbones.gaussian.mean_field import precision_diagonal
from epgraph.backbones.wrappers.base import Make, Wrapper
from epgraph.backbones.wrappers.scales.posteriors import GammaScales, TabulatedScales
from epgraph.backbones.wrappers.variational_step import too_narrow
from epgraph.errors import Improper, InferenceError, ModelError
from epgraph.factors.noise import GaussianTerm
from epgraph.families import GaussianMoments, GaussianNatural
from epgraph.numerics.fixed_point import Nesterov
from epgraph.posterior import Belief
from epgraph.posterior.beliefs.diagonal import DiagonalBelief
from epgraph.posterior.beliefs.product import ProductBelief
from epgraph.sites.scaled import ScaledSites
from epgraph.structure.parameters import Picked, Scales
from epgraph.structure.parts import Parts

_MOST_MOVED = 0.999  # of a shape, so that the next precision stays positive


class LearnsDynamics(Protocol):
    """What the inner backbone offers if its dynamics have an unknown noise precision."""

    precision: Matrix

    def noise_squares(self) -> tuple[int, Array, Array]: ...


class ScalesBackbone(Wrapper[GaussianNatural, GaussianMoments]):
    starts_with_marginals = False
    _next: tuple[Array, Nesterov] | None
    """The precisions that the inner backbone is told next, unless it has been."""

    def __init__(self, parts: Parts, make: Make) -> None:
        scales, self._make = Scales.of(parts), make
        self._doubts = too_narrow(scales.layout.slices, parts)
        self._size, powers = scales.layout.size, np.zeros(scales.layout.size)
        self._sites: list[tuple[ScaledSites, Picked]] = []
        self._terms: list[tuple[GaussianTerm, Picked]] = []
        self._noise: Picked | None = None
        for (unit, scale, power), (entries, multiples) in scales.terms:
            if (powers[entries] == -power).any():
                raise ModelError(f"{scale!r} is both a variance and a precision")
            powers[entries], own = power, Picked(entries, multiples**power)
            if unit.noise.is_diagonal:
                each = (np.broadcast_to(part, unit.residual.size) for part in own)
                self._sites.append((ScaledSites(unit), Picked(*each)))
            else:
                self._terms.append((unit, own))
        for chain in parts.transitions:
            if (view := chain.unknown.get("noise_precision")) is not None:
                self._noise = Picked.of(
                    view.broadcast_to((chain.dim,)), scales.layout, chain.factor
                )
                if (powers[self._noise.entries] < 0).any():
                    raise ModelError(f"{view!r} is both a variance and a precision")
        conjugate = all(prior.as_conjugate() for prior, _ in scales.priors) and (powers >= 0).all()
        powers[powers == 0] = 1.0
        self._names, self._powers = list(scales.layout.slices), powers
        self._posterior = GammaScales(scales) if conjugate else TabulatedScales(scales, powers)
        messages = [*scales.rest.messages, *(sites for sites, _ in self._sites)]
        self._rest, self._used = replace(scales.rest, messages=messages), np.ones(self._size)
        self._diagonals: dict[int, Array] = {}
        self._build()
        self._first, self.name = self._used, f"{self.inner.name} with scales"
        if any(chain.unknown for chain in parts.transitions):
            self.name = self.inner.name
            if conjugate:
                self._posterior.take(*np.zeros((2, self._size)))
                self._first = self._posterior.shape / self._posterior.rate
        self.residual = np.inf

    def _precision(self, picked: Picked) -> Array:
        return picked.multiples * self._used[picked.entries]

    def _build(self) -> None:
        terms = [
            replace(t, noise=t.noise.scaled(self._precision(own).item())) for t, own in self._terms
        ]
        self.inner = self._make(replace(self._rest, terms=self._rest.terms + terms))

    def _use(
        self, precisions: Array, momentum: Nesterov | None, sites: list[GaussianNatural]
    ) -> list[GaussianNatural]:
        """Tell the inner backbone of these precisions. Returns `sites`, with the exact ones new."""
        self._used, self._momentum, self._next = precisions, momentum, None
        for group, own in self._sites:
            group.precision = group.unit * self._precision(own)
        if self._terms:
            self._build()
        if self._noise:
            precision = sp.diags_array(self._precision(self._noise), format="csr")
            cast(LearnsDynamics, self.inner).precision = precision
        return [
            g.first_sites() if g.fixed else site
            for g, site in zip(self.groups, sites, strict=False)
        ]

    def begin(self, sites: list[GaussianNatural] | None = None, state: State | None = None) -> None:
        if state and "inner" not in state:  # format 1 kept the precisions with learned dynamics
            state = {"precision": state["estimate"]["precisions"], "inner": state}
        kept = state or {"precision": self._first}
        momentum = kept.get("momentum") and Nesterov(*kept["momentum"])
        exact = self._use(kept["precision"], momentum, sites or [])
        self.inner.begin(sites and exact, kept.get("inner"))
        if sites is not None:
            self._conclude()

    def move_to(self, point: dict[str, Array], hold: float) -> None:
        self.inner.move_to(point, hold)
        precisions = np.concatenate([point[name].ravel() for name in self._names]) ** self._powers
        self._next = precisions, Nesterov.at_rest(np.log(precisions))

    def stages(self, schedule: str) -> Iterator[list[Patch]]:
        if self._next:
            state = self.inner.state() if self._terms else None
            sites = self._use(*self._next, self.sites)
            try:
                if self._terms:
                    self.inner.begin(sites, state)
                elif self._sites:
                    self.inner.refresh(sites)
            except Improper:  # negative sites may not suit the new Gaussian
                self.inner.begin()
        yield from self.inner.stages(schedule)
        self._conclude()

    def _residuals(self) -> Iterator[tuple[Picked, float, Array, Array]]:
        """Who scales them, how many there are of each, and E[square] as mean² and spread."""
        for group, own in self._sites:
            marginal = self.inner.marginal(Patch(list(self.groups).index(group)))
            yield own, 1, group.unit * marginal.mean**2, group.unit * marginal.var
        belief = self.inner.belief() if self._terms else None
        for k, (unit, own) in enumerate(self._terms):
            assert belief is not None
            marginal, noise = belief.marginal(unit.residual), unit.noise
            if isinstance(belief, DiagonalBelief):
                if k not in self._diagonals:
                    self._diagonals[k] = precision_diagonal(unit, belief.layout)
                spread = self._diagonals[k] @ belief.var
            else:
                precision = noise.precision if len(unit.residual) == 1 else unit.precision()
                spread = (precision * marginal.cov).sum()
            squares = np.sum(marginal.mean * noise.times_precision(marginal.mean))
            yield own, len(unit.residual) * noise.rank, squares, spread
        if self._noise:
            yield self._noise, *cast(LearnsDynamics, self.inner).noise_squares()

    def _conclude(self) -> None:
        """Update the scales, and settle what the inner backbone is told next."""
        used, posterior = self._used, self._posterior
        counts, squares, spread = totals = np.zeros((3, self._size))
        for (entries, multiples), count, of_mean, of_spread in self._residuals():
            parts = count + 0 * multiples, multiples * (of_mean + of_spread), multiples * of_spread
            totals += [np.bincount(entries, part, self._size) for part in parts]
        posterior.take(counts, squares)
        self._counted = 0.5 * float(counts @ np.log(used) - used @ squares)
        moved = np.minimum(
            0.5 * spread, _MOST_MOVED * np.minimum(posterior.shape / used, posterior.rate)
        )
        update, sd = (
            np.log((posterior.shape - used * moved) / (posterior.rate - moved)),
            posterior.shape**-0.5,
        )
        if not np.isfinite(update).all():
            raise InferenceError("the unknown scales ran away: narrow their priors")
        momentum = self._momentum or Nesterov.at_rest(update)
        point, momentum = momentum.next(np.log(used), update, sd, np.arange(self._size))
        self._next = np.exp(point), momentum
        self.residual = max(self.inner.residual, float(np.abs((update - np.log(used)) / sd).max()))

    def log_normaliser(self) -> float | None:
        """The inner backbone has counted the noise at the precisions that it was given."""
        inner = self.inner.log_normaliser()
        return None if inner is None else inner + self._posterior.log_z - self._counted

    def belief(self) -> Belief:
        return ProductBelief([self.inner.belief(), self._posterior.belief()])

    def state(self) -> State:
        momentum = self._momentum and tuple(self._momentum)
        return {"precision": self._used, "momentum": momentum, "inner": self.inner.state()}

    def doubts(self) -> list[str]:
        return self.inner.doubts() + self._doubts
