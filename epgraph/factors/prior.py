"""Any of SciPy's frozen continuous distributions, as a factor."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from epgraph.arrays import Array, Values, namespace, require
from epgraph.errors import ModelError
from epgraph.factors.forms import Conjugate
from epgraph.factors.likelihood import Landmarks, Likelihood, require_views
from epgraph.factors.noise import GaussianTerm, Noise
from epgraph.graph import Factor, Unknown, View
from epgraph.graph.domains import bounds

# The usual families' log densities at z = (x − loc) / scale, up to a constant. They are several
# times faster than SciPy's, and JAX can differentiate them.
_KERNELS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("norm", "halfnorm", "truncnorm"), lambda xp, z, *_: -0.5 * z**2),
    **dict.fromkeys(("cauchy", "halfcauchy"), lambda xp, z: -xp.log1p(z**2)),
    "uniform": lambda xp, z: 0.0 * z,
    "expon": lambda xp, z: -z,
    "laplace": lambda xp, z: -abs(z),
    "t": lambda xp, z, df: -(df + 1) / 2 * xp.log1p(z**2 / df),
    "gamma": lambda xp, z, a: (a - 1) * xp.log(z) - z,
    "invgamma": lambda xp, z, a: -(a + 1) * xp.log(z) - 1 / z,
    "lognorm": lambda xp, z, s: -0.5 * (xp.log(z) / s) ** 2 - xp.log(z),
    "beta": lambda xp, z, a, b: (a - 1) * xp.log(z) + (b - 1) * xp.log1p(-z),
}
_LOG_CONCAVE = "norm", "halfnorm", "truncnorm", "uniform", "expon", "laplace"
_LEAST_MASS = 1e-6  # inside the variable's domain; less is a mistake, and not a prior that is cut


class Prior(Likelihood):
    """Each entry of `x` has the density of `distribution`, such as `scipy.stats.halfcauchy(0, 5)`.

    A distribution that reaches beyond the variable's domain is cut there, and not scaled up. One of
    vectors or matrices, such as `dirichlet` or `invwishart`, is on the last axes of `x`.
    """

    loc: Array
    scale: Array
    low: Array
    high: Array
    centre: Array
    spread: Array
    constant: Array

    @classmethod
    def _made(cls, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Factor:
        distribution = kwargs.get("distribution", args[-1] if args else None)
        if type(distribution).__module__.endswith("stats._multivariate"):
            return _JointPrior(*args, **kwargs)
        return super()._made(args, kwargs)

    def __init__(self, x: View, distribution: Any) -> None:
        self._attach((x,))
        if isinstance(distribution, Unknown):
            distribution._refuse()
        family: Any = getattr(distribution, "dist", None)
        if not hasattr(family, "logpdf"):
            raise ModelError(
                f"{self.label} takes a frozen continuous SciPy distribution, such as "
                f"scipy.stats.halfnorm(scale=2), not {distribution!r}"
            )
        shapes = family.shapes.split(", ") if family.shapes else []
        given = (
            {"loc": 0.0, "scale": 1.0}
            | dict(zip([*shapes, "loc", "scale"], distribution.args, strict=False))
            | distribution.kwds
        )
        own = type(family).__module__.startswith("scipy.") and family.name in _KERNELS
        self.family = family.name if own else family
        vars(self)["is_log_concave"] = self.family in _LOG_CONCAVE
        data = {
            f"shape{k}": self._datum(name, given[name], inf=True) for k, name in enumerate(shapes)
        }
        data |= {name: self._datum(name, given[name]) for name in ("loc", "scale")}
        self._set_data(data | self._outline(distribution, data))
        if self.shape != x.shape:
            raise ModelError(
                f"{self.label}: the distribution has shape {self.shape}, and the view {x.shape}"
            )
        self._require_mass(distribution)

    def _outline(self, distribution: Any, data: dict[str, Array]) -> dict[str, Array]:
        """The support, the bulk, and the constant of the kernel."""
        low, high = map(np.asarray, distribution.support())
        require(low < high, low, f"{self.label}: the distribution's arguments must be valid")
        lower, centre, upper = distribution.ppf(np.reshape([0.25, 0.5, 0.75], (3, *[1] * low.ndim)))
        # A vague Gamma's quartiles underflow.
        inside = np.clip(centre, low + 1e-12 * data["scale"], high - 1e-12 * data["scale"])
        constant = np.zeros(low.shape)
        if self.family in _KERNELS:
            *shapes, loc, scale = data.values()
            kernel = _KERNELS[self.family](np, (inside - loc) / scale, *shapes)
            constant = distribution.logpdf(inside) - kernel
        spread = np.maximum((upper - lower) / 1.35, inside - centre)
        return {"low": low, "high": high, "centre": inside, "spread": spread, "constant": constant}

    def _require_mass(self, distribution: Any) -> None:
        picked = self.view.as_selection() if isinstance(self.view, View) else None
        if picked is None:
            return
        variable, (low, high) = picked[0], bounds(picked[0].domain)
        if variable.is_discrete:
            raise ModelError(
                f"{self.label} is a density, and '{variable.name}' has states: use a Table"
            )
        if ((self.centre > low) & (self.centre < high)).all():
            return
        if np.min(distribution.cdf(high) - distribution.cdf(low)) < _LEAST_MASS:
            raise ModelError(
                f"{self.label} lies outside the domain of '{variable.name}', which is "
                f"{variable.domain!r}: move the prior, or declare another domain"
            )

    @property
    def _shapes(self) -> list[Array]:
        return [getattr(self, name) for name in self._names if name.startswith("shape")]

    def log_density(self, x: Values) -> Values:
        xp, _ = namespace(x, self.loc)
        if self.family not in _KERNELS:
            arguments = x, *self._shapes, self.loc, self.scale
            if xp is np:
                return self.family.logpdf(*arguments)
            from epgraph.compiling.callbacks import entrywise_through_numpy

            return entrywise_through_numpy(self.family.logpdf, arguments)
        outside = (x < self.low) | (x > self.high)
        z = (xp.where(outside, self.centre, x) - self.loc) / self.scale
        return xp.where(
            outside, -xp.inf, self.constant + _KERNELS[self.family](xp, z, *self._shapes)
        )

    def gaussian(self) -> GaussianTerm | None:
        if self.family != "norm":
            return None
        batch = self if self._is_batch else self.merged([self])
        noise = Noise(f"{self.label}: scale", batch.count, precision=batch.scale**-2.0)
        return GaussianTerm(batch, (batch.view - batch.loc).reshape(1, batch.count), noise)

    def as_conjugate(self) -> Conjugate | None:
        domains, ones = {variable.domain for variable in self.variables}, np.ones(self.shape)
        if self.loc.any():
            return None
        if self.family in ("gamma", "expon") and domains == {"positive"}:
            a = (self._shapes or [ones])[0]
            return Conjugate(
                self.view, a, 1 / self.scale, self.constant - (a - 1) * np.log(self.scale)
            )
        if self.family in ("beta", "uniform") and domains == {"unit"} and (self.scale == 1).all():
            a, b = self._shapes or [ones, ones]
            return Conjugate(self.view, a, b, self.constant)
        return None

    def as_support(self) -> tuple[Array, Array]:
        return self.low, self.high

    def landmarks(self) -> Landmarks:
        edges = [
            (edge, 0.01 * self.spread) for edge in (self.low, self.high) if np.isfinite(edge).any()
        ]
        return [(self.centre, self.spread), *edges]

    def first_site(self) -> tuple[Array | float, Array]:
        return self.centre, self.spread**-2.0


class _JointPrior(Factor):
    """One of SciPy's distributions of vectors or matrices."""

    _is_defined_by_views = True
    _kind_name = "Prior"

    def __init__(self, x: View, distribution: Any) -> None:
        require_views(self, (x,))
        self.views, self.distribution = (x,), distribution
        draw = np.squeeze(distribution.rvs(random_state=0))
        self._axes = draw.shape
        if (
            not hasattr(distribution, "logpdf")
            or x.shape[max(x.ndim - draw.ndim, 0) :] != draw.shape
        ):
            raise ModelError(
                f"{self.label}: the distribution must be continuous, and its draws have shape "
                f"{draw.shape}, which must be the last axes of {x.shape}"
            )

    def log_density(self, x: Values) -> Values:
        if namespace(x)[0] is np:
            return np.array([self._of_one(row) for row in x.reshape(-1, *self._axes)])
        import jax

        from epgraph.compiling.callbacks import through_numpy

        rows = x.reshape(-1, *self._axes)
        return jax.vmap(lambda row: through_numpy(self._of_one, [row], ()))(rows)

    def _of_one(self, value: Array) -> float:
        """Differences step off the simplex, and off symmetry, which SciPy refuses."""
        kind = type(self.distribution).__name__
        if "dirichlet" in kind and math.isclose(value.sum(), 1, rel_tol=1e-3):
            value = value / value.sum()
        try:
            return float(
                self.distribution.logpdf((value + value.T) / 2 if "wishart" in kind else value)
            )
        except ValueError:
            return -np.inf
