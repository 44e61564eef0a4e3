"""Gaussian terms with an unknown scale, under the variational factorisation q(x) q(scale).

The Gaussian part sees each scale through its expected precision. A scale s sees the Gaussian part
through the expected squared residual S of its n numbers: q(s) ∝ prior(s) λ^(n/2) exp(−λ S / 2),
with λ the precision that s stands for. Any prior will do, since q(s) is kept as a table (Teng,
Nathoo and Johnson, 2017, section 2.3, with an inverse gamma).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array
from epgraph.backbones.base import Backbone, Patch
from epgraph.backbones.gaussian.base import GaussianBackbone
from epgraph.backbones.gaussian.mean_field import precision_diagonal
from epgraph.errors import ModelError
from epgraph.factors.likelihood import Likelihood
from epgraph.factors.noise import GaussianTerm, Noise
from epgraph.graph import Layout, View
from epgraph.posterior import Belief
from epgraph.posterior.beliefs.diagonal import DiagonalBelief
from epgraph.posterior.beliefs.product import ProductBelief
from epgraph.posterior.beliefs.tabulated import TabulatedBelief
from epgraph.sites.base import GaussianSites

_POINTS = 401
_DROP = 30.0


@dataclass(frozen=True)
class ScaledTerm:
    """`unit`, with its precision multiplied by scale^power.

    `scale` picks one positive entry for the whole term, or one for each number of a diagonal term.
    """

    unit: GaussianTerm
    scale: View
    power: float


class ScaledBackbone(Backbone):
    """Wraps the Gaussian backbone that `make(terms)` builds, and updates the scales each sweep."""

    def __init__(
        self,
        make: Callable[[list[GaussianTerm]], GaussianBackbone],
        groups: Sequence[GaussianSites],
        scaled: Sequence[ScaledTerm],
        layout: Layout,
        priors: Sequence[Likelihood],
    ) -> None:
        self._make, self._scaled, self._layout, self._priors = make, scaled, layout, priors
        self.groups = list(groups)
        self._entries = [layout.matrix(term.scale).indices for term in scaled]
        self._power, self._count = np.zeros((2, layout.size))
        for term, entries in zip(scaled, self._entries, strict=True):
            if (self._power[entries] == -term.power).any():
                raise ModelError(f"{term.scale!r} is both a variance and a precision")
            self._power[entries] = term.power
            np.add.at(self._count, entries, term.unit.residual.size / len(entries))
        self._diagonals: dict[int, Array] = {}
        self._precision = np.ones(layout.size)
        self._inner = self._build()
        self.threaded_blas = self._inner.threaded_blas
        self.name = f"{self._inner.name} with scales"

    def _build(self) -> GaussianBackbone:
        pairs = zip(self._scaled, self._entries, strict=True)
        return self._make([_times(term.unit, self._precision[entries]) for term, entries in pairs])

    def begin(self, sites: list[Any] | None = None, state: dict[str, Any] | None = None) -> None:
        if state:
            self._precision = state["precision"]
            self._inner = self._build()
        self._inner.begin(sites, state and state["inner"])
        self.sites = self._inner.sites
        self._fit_scales()

    def refresh(self, sites: list[Any]) -> None:
        self._inner.refresh(sites)
        self.sites = sites

    def stages(self, schedule: str) -> Iterator[list[Patch]]:
        self._precision, state = self._expected(self._power), self._inner.state()
        self._inner = self._build()
        self._inner.begin(self.sites, state)
        yield from super().stages(schedule)
        before = self._expected(1.0)
        self._fit_scales()
        move = np.abs(self._expected(1.0) - before) / np.sqrt(self._variance())
        self.drift = max(float(move.max()), self._inner.drift)

    def marginal(self, patch: Patch) -> Any:
        return self._inner.marginal(patch)

    def _squares(self) -> Array:
        """Each scale's expected squared residual."""
        belief, squares = self._inner.belief(), np.zeros(self._layout.size)
        for k, (term, entries) in enumerate(zip(self._scaled, self._entries, strict=True)):
            noise, marginal = term.unit.noise, belief.marginal(term.unit.residual)
            total = (marginal.mean * noise.times_precision(marginal.mean)).reshape(-1)
            if noise.is_diagonal:
                total = total + (marginal.var * noise.precision).reshape(-1)
            elif isinstance(belief, DiagonalBelief):
                if k not in self._diagonals:
                    matrix = sp.csr_array(belief.layout.matrix(term.unit.residual))
                    self._diagonals[k] = precision_diagonal(term.unit, matrix)
                total = total.sum() + self._diagonals[k] @ belief.var
            else:
                total = total.sum() + (marginal.cov * noise.precision).sum()
            np.add.at(squares, entries, total if len(entries) > 1 else np.sum(total))
        return squares

    def _fit_scales(self) -> None:
        """Tabulate q(log s), on a range that closes in on where it matters."""
        self._squared = squares = self._squares()
        centre = self._power * np.log((self._count + 1) / (squares + 1e-300))
        low, high, scales = centre - 60, centre + 60, np.arange(len(centre))
        for _ in range(4):
            log_s = np.linspace(low, high, _POINTS)
            log_precision = self._power * log_s
            log_q = log_s + 0.5 * (self._count * log_precision - squares * np.exp(log_precision))
            for prior in self._priors:
                entries = self._layout.matrix(prior.view).indices
                np.add.at(log_q.T, entries, prior.evaluate(np.exp(log_s[:, entries])).T)
            top = log_q.max(axis=0)
            matters = log_q > top - _DROP
            step = log_s[1] - log_s[0]
            low = log_s[matters.argmax(axis=0), scales] - step
            high = log_s[::-1][matters[::-1].argmax(axis=0), scales] + step
        mass = np.exp(log_q - top)
        self._knots, self._mass = np.exp(log_s), mass / mass.sum(axis=0)
        self._log_z = top + np.log(mass.sum(axis=0) * step)

    def _expected(self, power: Any) -> Array:
        return (self._mass * self._knots**power).sum(axis=0)

    def _variance(self) -> Array:
        return (self._mass * (self._knots - self._expected(1.0)) ** 2).sum(axis=0)

    def log_normaliser(self) -> float:
        counted = 0.5 * (self._count * np.log(self._precision) - self._precision * self._squared)
        return self._inner.log_normaliser() + float((self._log_z - counted).sum())

    def belief(self) -> Belief:
        density = self._mass / self._knots
        density /= np.trapezoid(density, self._knots, axis=0)
        spread = sp.diags_array(self._variance(), format="csr")
        scales = TabulatedBelief(
            self._layout, self._expected(1.0), spread, self._knots.T, density.T
        )
        return ProductBelief([self._inner.belief(), scales])

    def state(self) -> dict[str, Any]:
        return {"precision": self._precision, "inner": self._inner.state()}


def _times(unit: GaussianTerm, precision: Array) -> GaussianTerm:
    noise, unit_precision = unit.noise, unit.noise.precision
    if len(precision) > 1:
        noise = Noise(noise.what, noise.size, precision=precision * unit_precision)
    else:
        noise = noise.scaled(float(precision[0]))
    return GaussianTerm(unit.factor, unit.residual, noise)
