"""Cumulant neglect above any order.

The state is the series of the cumulant generating function K(θ) = log ∫ exp(θ·x) p(x) dx, whose
constant term is the log normaliser. It obeys ∂K/∂t = E_θ[θ·a + ½ θ'bθ + site], where E_θ tilts
the marginal by exp(θ·x). Cutting K off at the order closes that equation (Whittle, 1957).

A Gaussian site updates K by an Edgeworth series, in which cumulant k has grade k − 2. All grades
up to that of the order are kept: with more or fewer, smoothed variances are several times worse.
Smoothing needs no second closure: a posterior moment is the derivative of the log normaliser
in a site at that time, and the adjoint of the forward equations gives all of those at once.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epgraph.backbones.continuous.gaussian import tilt
from epgraph.backbones.continuous.ode import MEAN_SHARE, spread
from epgraph.backbones.continuous.series import Series, length, series
from epgraph.backbones.continuous.system import Cells, Instant, Site, System
from epgraph.compiling.tracing import float64
from epgraph.errors import ModelError

_LONGEST_SERIES = 1500  # monomials: their table of products grows faster still


@jax.tree_util.register_static
@dataclass(frozen=True)
class CumulantEquations:
    """The same operations as `GaussianEquations`, with cumulants up to `order`."""

    dim: int
    order: int

    def __post_init__(self) -> None:
        if length(self.dim, max(3 * self.order - 6, self.order + 2)) > _LONGEST_SERIES:
            raise ModelError(
                f"Cumulants({self.order}) has too many terms for {self.dim} components: "
                "use a lower order, or closure='linearised'"
            )

    @property
    def _series(self) -> Series:
        return series(self.dim, self.order)

    def start(self, mean: np.ndarray, cov: np.ndarray) -> np.ndarray:
        with float64():
            return np.asarray(self._quadratic(0.0, mean, cov))

    def moments(self, state: Any) -> tuple[Any, Any]:
        cov = (state * self._series.factorials)[..., self._series.layout(2)]
        return state[..., 1 : 1 + self.dim], cov

    def scale(self, state: Array) -> Array:
        mean, cov = self.moments(state)
        scale = jnp.exp(self._series.powers @ jnp.log(spread(mean, jnp.diag(cov))))
        return scale.at[1 : 1 + self.dim].add(MEAN_SHARE * jnp.abs(mean))

    def move(self, state: Array, matrix: Array, offset: Array) -> Array:
        return self._series.substitute(state, matrix.T).at[1 : 1 + self.dim].add(offset)

    def observe(self, state: Array, site: Site, anchor: Array) -> Array:
        mean, cov = self.moments(state)
        log_z, gradient, shrink = tilt(mean - anchor, cov, site)
        gaussian = self._quadratic(state[0] + log_z, mean + cov @ gradient, cov @ shrink)
        higher = self._higher(state, gradient, shrink @ site.precision)
        return gaussian + self._series.substitute(higher, shrink)

    def _higher(self, state: Array, gradient: Array, curvature: Array) -> Array:
        """log(exp(gradient·∇ − ½ ∇' curvature ∇) exp(K's higher terms)), grade by grade."""
        grades = self.order - 2
        short, long = self._series, series(self.dim, 3 * grades)
        state = jnp.pad(state, (0, len(long.monomials) - len(state)))
        parts = [state * (long.degrees == grade + 2) for grade in range(1, grades + 1)]
        powers: list[Array] = []
        for part in parts:
            powers.append(part + _cross_terms(long, parts, powers))

        def apply(term: Array, k: Array) -> tuple[Array, Array]:
            first = long.gradient(term)
            second = jnp.einsum("ij,sijn->sn", curvature, long.gradient(first))
            term = (gradient @ first - second / 2) / k
            return term, term

        terms = jax.lax.scan(apply, jnp.stack(powers), jnp.arange(1.0, long.degree + 1))[1]
        moved = list((jnp.stack(powers) + terms.sum(0))[:, : len(short.monomials)])
        logs: list[Array] = []
        for grade, power in enumerate(moved):
            logs.append(power - _cross_terms(short, logs, moved[:grade]))
        return jnp.stack(logs).sum(0)

    def forward(self, system: System, now: Instant, state: Array) -> Array:
        mean = self.moments(state)[0]
        # Rates that are not polynomials are replaced by their Taylor series about the mean.
        degrees = (system.drift.degree, system.noise.degree)
        degree = max(2, *(int(k) if np.isfinite(k) else self.order for k in degrees))
        taylor = series(self.dim, degree).taylor
        drift = taylor(system.drift.at(now.time)[0], mean, degree)
        noise = taylor(system.noise.at(now.time)[0], mean, degree)
        noise = jax.vmap(system.assemble, 1, 2)(noise)
        weight = jnp.zeros(drift.shape[1])
        if now.site is not None:
            z = mean - now.anchor
            gradient, precision = now.site.about(z)
            weight = self._quadratic(now.site.log_value(z), gradient, -precision, degree)
        generator = jax.vmap(self._quadratic, (0, 1, 2))(weight, drift, noise)
        return self._rate(state, generator, degree)

    def finish(self, state: np.ndarray) -> np.ndarray:
        return np.eye(1, len(state))[0]

    def backward_scale(self, back: Array, state: Array) -> Array:
        return 1 / self.scale(state) + jnp.abs(back)

    def backward(
        self, system: System, now: Instant, back: Array, state: Array, widest: Array
    ) -> Array:
        return -jax.grad(lambda y: back @ self.forward(system, now, y))(state)

    def step_back(self, back: Array, before: Array, cell: Cells) -> Array:
        def jump(state: Array) -> Array:
            return self.observe(self.move(state, cell.matrix, cell.offset), cell.site, cell.anchor)

        return jax.grad(lambda state: back @ jump(state))(before)

    def smoothed(self, back: Array, state: Array) -> tuple[Array, Array]:
        second = series(self.dim, 2)
        blank = jnp.zeros((len(second.monomials), len(state)))
        raw = jax.grad(lambda g: back @ self._rate(state, g, 2))(blank)[:, 0]
        shift = raw[1 : 1 + self.dim]
        return self.moments(state)[0] + shift, raw[second.layout(2)] - jnp.outer(shift, shift)

    def _rate(self, state: Array, generator: Array, degree: int) -> Array:
        """E_θ[Σ generator_α(θ) (x − mean)^α], which is exp(−K) Σ generator_α ∂^α exp(K)."""
        short, long = self._series, series(self.dim, self.order + degree)
        centred = state * (short.degrees > 1)
        moments = long.exp(centred) * long.factorials
        tilted = moments[long.sums(degree, self.order)] / short.factorials
        total = jax.vmap(short.multiply)(generator, tilted).sum(0)
        return short.multiply(short.exp(-centred), total)

    def _quadratic(self, value: Any, gradient: Any, curvature: Any, degree: int = 0) -> Array:
        """The series of value + gradient·θ + ½ θ' curvature θ."""
        blank = jnp.zeros(length(self.dim, degree or self.order))
        linear = blank.at[0].set(value).at[1 : 1 + self.dim].set(gradient)
        return linear.at[self._series.layout(2)].add(curvature / 2)


def _cross_terms(algebra: Series, logs: list[Array], powers: list[Array]) -> Any:
    """What the lower grades of a series add to the next grade of its exponential."""
    grade = len(powers) + 1
    return sum(k / grade * algebra.multiply(logs[k - 1], powers[-k]) for k in range(1, grade))
