"""A stationary Gaussian field on a regular grid, with hyperparameters that may be unknown.

HMC writes it as an FFT of white noise, and so samples the field and its hyperparameters together
at O(n log n) a gradient (Teng, Nathoo and Johnson 2017, after Møller, Syversveen and
Waagepetersen 1998). With its variance and correlation fixed it is an ordinary Gaussian factor,
which the other solvers take as a dense matrix.
"""

import functools
import math
from typing import Any, Self

import numpy as np
from scipy.special import gammaln, kve

from epgraph.arrays import LOG_2PI, Array, Values, as_float, namespace, require
from epgraph.errors import ModelError
from epgraph.factors.forms import ScaledTerm
from epgraph.factors.likelihood import require_views
from epgraph.factors.noise import GaussianTerm, Noise
from epgraph.graph import Factor, View
from epgraph.limits import require_memory
from epgraph.linalg.circulant import Torus, lag_distances, toeplitz

TOLERATED_EXCESS = 1e-4  # of the variance, from dropping an embedding's negative eigenvalues
_PADDINGS = (2, 3, 4, 6, 8)  # tried in turn; the cost grows as padding ** dimension
_SMOOTHEST = 20  # much beyond, Bessel K overflows at short distances
_TABLE = np.linspace(-16.0, 6.5, 4501)  # log(κ d), up to where the correlation underflows
_BYTES_PER_PAIR, _BYTES_PER_CELL = 40.0, 400.0  # a few dense matrices; a gradient's FFT buffers


class StationaryField(Factor):
    """A Gaussian field on `view`, which has the shape of the grid; cells lie `spacing` apart.

    The correlation at distance d is Matérn if `range` is given, with κ = √(8 smoothness) / range,
    or exp(−decay · d^power) if `decay` is. `mean` may be a view, and `variance`, `range` and
    `decay` may be positive variables. `HMC` takes them all, and `Variational` the variance.

    HMC wraps the grid on a torus `padding` times its size. Long ranges need more than the least,
    2. With fixed hyperparameters the default is as much as is needed, up to 8.
    """

    _locations = ("mean",)

    def __init__(
        self,
        view: View,
        spacing: Any = 1.0,
        *,
        mean: Any = 0.0,
        variance: Any = 1.0,
        range: Any = None,
        smoothness: float = 1.0,
        decay: Any = None,
        power: float = 1.0,
        padding: float | None = None,
    ) -> None:
        require_views(self, (view,))
        given = {"mean": mean, "variance": variance, "range": range, "decay": decay}
        self.unknown = {name: value for name, value in given.items() if isinstance(value, View)}
        """The hyperparameters that are views, by name, in the order of `views[1:]`."""
        self.views = (view, *self.unknown.values())
        if (range is None) == (decay is None):
            raise ModelError(
                f"{self.label} takes exactly one of range= (Matérn) and decay= (power exponential)"
            )
        if not view.ndim:
            raise ModelError(f"{self.label}: the view must have the shape of the grid")
        self.hyperparameters = {
            name: value if name == "mean" else self._positive(value, name)
            for name, value in given.items()
            if value is not None
        }
        if not isinstance(mean, View):
            self.hyperparameters["mean"] = as_float(mean, f"{self.label}: mean")
        self._fitting(self.hyperparameters["mean"].shape, view.shape, "mean")
        spacing = as_float(spacing, f"{self.label}: spacing")
        require(spacing > 0, spacing, f"{self.label}: spacing must be positive")
        self._fitting(spacing.shape, (view.ndim,), "spacing")
        self.spacing = np.broadcast_to(spacing, view.ndim)
        self.smoothness = self._within(smoothness, "smoothness", 0, _SMOOTHEST)
        self.power = self._within(power, "power", 0, 2)
        if padding is not None and not padding >= 2:
            raise ModelError(f"{self.label}: padding must be at least 2, not {padding!r}")
        self.padding = padding

    def _positive(self, value: Any, name: str) -> Any:
        if not isinstance(value, View):
            return self._within(value, name, 0, np.inf)
        if value.size != 1 or not all(v.lies_in("positive") for v in value.variables):
            raise ModelError(f"{self.label}: an unknown {name} is one number, of domain='positive'")
        return value

    def _within(self, value: Any, name: str, above: float, most: float) -> float:
        number = as_float(value, f"{self.label}: {name}")
        if number.size != 1 or not above < number.item() <= most:
            raise ModelError(f"{self.label}: {name} must be in ({above}, {most}], not {value!r}")
        return float(number.item())

    def _fitting(self, shape: tuple[int, ...], whole: tuple[int, ...], name: str) -> None:
        pairs = zip(shape[::-1], whole[::-1], strict=False)
        if len(shape) > len(whole) or any(n not in (1, m) for n, m in pairs):
            raise ModelError(f"{self.label}: {name} has shape {shape}, which does not fit {whole}")

    @property
    def has_fixed_correlation(self) -> bool:
        return not self.unknown.keys() & {"range", "decay"}

    def _filled(self, values: Any) -> dict[str, Any]:
        return self.hyperparameters | dict(zip(self.unknown, values, strict=False))

    def correlation(self, distances: Array, *values: Any) -> Any:
        """At these distances, given `values` of the unknown hyperparameters."""
        known = self._filled(values)
        if "decay" in known:
            xp, _ = namespace(known["decay"])
            return xp.exp(-known["decay"] * distances**self.power)
        xp, _ = namespace(known["range"])
        apart = np.where(distances > 0, distances, 1.0) * math.sqrt(8 * self.smoothness)
        matern = _matern if xp is np else _tabulated_matern
        log_distances = np.log(apart) - xp.log(known["range"])
        return xp.where(distances > 0, matern(log_distances, self.smoothness), 1.0)

    def correlation_matrix(self, *values: Any) -> Any:
        """Over all pairs of cells, given `values` of the unknown hyperparameters."""
        view = self.views[0]
        remedy = "use HMC, which needs no matrix, or a GMRF, which is sparse"
        require_memory(_BYTES_PER_PAIR * view.size**2, f"the covariance of {self.label}", remedy)
        return toeplitz(self.correlation(lag_distances(view.shape, self.spacing), *values))

    @functools.cached_property
    def _noise(self) -> Noise:
        cov = self.hyperparameters["variance"] * self.correlation_matrix()
        return Noise(f"{self.label}: the covariance", len(cov), cov=cov)

    def gaussian(self) -> GaussianTerm | None:
        if self.unknown.keys() - {"mean"}:
            return None
        residual = self.views[0] - self.hyperparameters["mean"]
        return GaussianTerm(self, residual.reshape(1, -1), self._noise)

    def as_scaled_gaussian(self) -> ScaledTerm | None:
        if "variance" not in self.unknown or not self.has_fixed_correlation:
            return None
        residual = (self.views[0] - self.hyperparameters["mean"]).reshape(1, -1)
        cov = self.correlation_matrix()
        noise = Noise(f"{self.label}: the correlation", len(cov), cov=cov)
        return ScaledTerm(GaussianTerm(self, residual, noise), self.unknown["variance"], -1.0)

    def as_stationary_field(self) -> Self:
        return self

    def log_density(self, x: Values, *values: Values) -> Values:
        xp, _ = namespace(x, *values)
        known = self._filled(values)
        root = xp.linalg.cholesky(known["variance"] * self.correlation_matrix(*values))
        white = xp.linalg.solve(root, (x - known["mean"]).reshape(-1))
        return -0.5 * (white @ white + x.size * LOG_2PI) - xp.log(xp.diagonal(root)).sum()

    # The embedding.

    def torus(self) -> Torus:
        """The torus to embed in. Raises `ModelError` if a fixed correlation does not fit it."""
        if not self.has_fixed_correlation:
            return self._torus(self.padding or 2)
        enough = self.padding_needed()
        if self.padding is None and enough is not None:
            return self._torus(enough)
        torus = self._torus(self.padding or _PADDINGS[-1])
        if self.excess(torus) > TOLERATED_EXCESS:
            raise ModelError(self.complaint(torus))
        return torus

    def _torus(self, padding: float) -> Torus:
        torus = Torus(self.views[0].shape, self.spacing, padding)
        needed = _BYTES_PER_CELL * math.prod(torus.shape)
        require_memory(needed, self.label, "use less padding, or a GMRF")
        return torus

    def excess(self, torus: Torus, *values: Any) -> float:
        """The share by which `torus` inflates the variance: zero if it is positive definite."""
        return torus.excess(torus.eigenvalues(self.correlation(torus.distances, *values)))

    def padding_needed(self, *values: Any) -> float | None:
        fits = (p for p in _PADDINGS if self.excess(self._torus(p), *values) <= TOLERATED_EXCESS)
        return next(fits, None)

    def complaint(self, torus: Torus, *values: Any) -> str:
        """Why `torus` does not serve, and what would."""
        enough = self.padding_needed(*values)
        remedy = (
            f"set padding={enough}" if enough else "shorten the range, or raise padding= past 8"
        )
        return (
            f"{self.label}: its circulant embedding is not positive definite, because the "
            f"correlation reaches round the {' × '.join(map(str, torus.shape))} torus (the "
            f"variance would be off by {self.excess(torus, *values):.2%}): {remedy}"
        )

    def from_noise(self, torus: Torus, noise: Any, *values: Any) -> Any:
        """The field that standard normal `noise`, of `torus.noise_shape`, stands for."""
        known = self._filled(values)
        eigenvalues = torus.eigenvalues(self.correlation(torus.distances, *values))
        return known["mean"] + known["variance"] ** 0.5 * torus.field(eigenvalues, noise)


def _bessel_power(s: Array, order: float, smoothness: float, extra: int) -> Array:
    z = np.exp(np.minimum(s, _TABLE[-1]))
    log_constant = -gammaln(smoothness) - (smoothness - 1) * np.log(2)
    return np.exp(log_constant + (smoothness + extra) * np.log(z) - z + np.log(kve(order, z)))


def _matern(s: Array, smoothness: float) -> Array:
    """The Matérn correlation at s = log(κ d)."""
    return np.minimum(_bessel_power(s, smoothness, smoothness, 0), 1.0)


def _tabulated_matern(s: Any, smoothness: float) -> Any:
    """The same by cubic Hermite interpolation, since JAX has no Bessel K."""
    xp, _ = namespace(s)
    step = _TABLE[1] - _TABLE[0]
    value = _matern(_TABLE, smoothness)
    tangent = -step * _bessel_power(_TABLE, smoothness - 1, smoothness, 1)
    gain, left, right = np.diff(value), tangent[:-1], tangent[1:]
    cubics = np.stack([value[:-1], left, 3 * gain - 2 * left - right, left + right - 2 * gain], -1)
    place = (xp.clip(s, _TABLE[0], _TABLE[-2]) - _TABLE[0]) / step
    cell = place.astype(int)
    t, c = place - cell, xp.asarray(cubics)[cell]
    return c[..., 0] + t * (c[..., 1] + t * (c[..., 2] + t * c[..., 3]))
