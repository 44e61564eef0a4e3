"""Where a variable's values lie, and unconstrained coordinates u for them.

Each `Transform` maps u to values, in NumPy or JAX and along any leading axes, and gives the log
Jacobian. A density on a simplex is in all entries but the last; on covariances, in one triangle.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import special

from epgraph.arrays import Array, namespace, require_count
from epgraph.errors import ModelError
from epgraph.numerics.transforms import transformed

Domain = str | int | tuple[float, float]

_BOUNDS = {"real": (-np.inf, np.inf), "positive": (0.0, np.inf), "unit": (0.0, 1.0)}
_LEAST_AXES = {"ordered": 1, "simplex": 1, "covariance": 2}


def checked_domain(name: str, domain: Any, shape: tuple[int, ...]) -> Domain:
    """The domain in its one spelling."""
    if isinstance(domain, tuple | list) and len(domain) == 2:
        try:
            low = -np.inf if domain[0] is None else float(domain[0])
            high = np.inf if domain[1] is None else float(domain[1])
        except (TypeError, ValueError):
            low = high = np.nan
        if not low < high:
            raise ModelError(f"the bounds of '{name}' must be two numbers in order, not {domain!r}")
        return next((word for word, ends in _BOUNDS.items() if ends == (low, high)), (low, high))
    if not isinstance(domain, str):
        return require_count(domain, f"the number of states of '{name}'")
    if domain not in _BOUNDS | _LEAST_AXES:
        raise ModelError(
            f"the domain of '{name}' must be one of {(*_BOUNDS, *_LEAST_AXES)}, (low, high) or a "
            f"number of states, not {domain!r}"
        )
    axes = _LEAST_AXES.get(domain, 0)
    lengths = shape[len(shape) - axes :]
    if len(shape) < axes or len(set(lengths)) > 1 or (domain == "simplex" and lengths == (1,)):
        needs = "two last axes of one length" if axes == 2 else "a last axis of several entries"
        raise ModelError(f"'{name}' has shape {shape}, but domain {domain!r} needs {needs}")
    return domain


def bounds(domain: Domain) -> tuple[float, float]:
    """Of each entry."""
    if isinstance(domain, int):
        return 0, domain - 1
    if isinstance(domain, tuple):
        return domain
    return _BOUNDS.get("unit" if domain == "simplex" else domain, _BOUNDS["real"])


def couples_entries(domain: Domain) -> bool:
    return domain in _LEAST_AXES


class Transform(ABC):
    """From `size` coordinates to an array of this `shape`."""

    size: int
    is_linear: Array
    """For each coordinate, whether it is in the value's own units, and not on a log scale."""

    def __init__(self, shape: tuple[int, ...], size: int) -> None:
        self.shape, self.size, self.is_linear = shape, size, np.zeros(size, bool)

    def constrain(self, u: Any) -> tuple[Any, Any]:
        """The values and the log Jacobian, for coordinates along the last axis."""
        leading = u.shape[:-1]
        x, log_jacobians = self._constrain(u.reshape(math.prod(leading), self.size))
        each = log_jacobians.size // max(math.prod(leading), 1)
        return x.reshape(leading + self.shape), log_jacobians.reshape(*leading, each).sum(axis=-1)

    @abstractmethod
    def _constrain(self, u: Any) -> tuple[Any, Any]: ...

    @abstractmethod
    def unconstrain(self, x: Array) -> Array:
        """The coordinates of one value. They are not all finite if it is outside the domain."""


class Bounded(Transform):
    """Each entry between its `low` and `high`: by the identity, exp or the logistic function."""

    def __init__(self, shape: tuple[int, ...], low: Any, high: Any) -> None:
        super().__init__(shape, math.prod(shape))
        self.low, self.high = (np.broadcast_to(end, shape).reshape(-1) for end in (low, high))
        has_low, has_high = np.isfinite([self.low, self.high])
        self.is_linear, self._both = ~(has_low | has_high), has_low & has_high
        self._edge = np.where(has_low, self.low, np.where(has_high, self.high, 0.0))
        self._width = np.where(self._both, self.high - self.low, np.where(has_high, -1.0, 1.0))
        kinds = {"positive": ~(self.is_linear | self._both), "unit": self._both}
        self._kinds = {domain: which for domain, which in kinds.items() if which.any()}
        self._is_alike = all(which.all() for which in self._kinds.values())
        self._log_width = np.log(np.abs(self._width))

    def _constrain(self, u: Any) -> tuple[Any, Any]:
        xp, x, log_jacobian = namespace(u)[0], u, 0.0 * u
        for domain, which in self._kinds.items():
            if self._is_alike:
                x, log_jacobian = transformed(u, domain)
                continue
            own, its = transformed(xp.where(which, u, 0.0), domain)
            x, log_jacobian = xp.where(which, own, x), xp.where(which, its, log_jacobian)
        return self._edge + self._width * x, log_jacobian + self._log_width

    def unconstrain(self, x: Array) -> Array:
        share = (
            np.reshape(x, (*x.shape[: x.ndim - len(self.shape)], self.size)) - self._edge
        ) / self._width
        with np.errstate(divide="ignore", invalid="ignore"):
            free = np.where(self._both, special.logit(share), np.log(share))
        return np.where(self.is_linear, share, free)


class Ordered(Transform):
    """The first entry of each row, and the logs of its steps."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__(shape, math.prod(shape))
        self.is_linear = np.arange(self.size) % shape[-1] == 0

    def _constrain(self, u: Any) -> tuple[Any, Any]:
        xp, logs = namespace(u)[0], u * ~self.is_linear
        steps = xp.where(self.is_linear, u, xp.exp(logs))
        return xp.cumsum(steps.reshape(-1, self.shape[-1]), axis=-1), logs

    def unconstrain(self, x: Array) -> Array:
        steps = np.diff(x, prepend=0.0).reshape(-1)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.is_linear, steps, np.log(steps))


class Simplex(Transform):
    """The logs of each entry's ratio to the last of its row."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__(shape, math.prod(shape[:-1]) * (shape[-1] - 1))

    def _constrain(self, u: Any) -> tuple[Any, Any]:
        xp, functions = namespace(u)
        logs = xp.pad(u.reshape(-1, self.shape[-1] - 1), ((0, 0), (0, 1)))
        logs = logs - functions.logsumexp(logs, axis=1, keepdims=True)
        return xp.exp(logs), logs

    def unconstrain(self, x: Array) -> Array:
        whole = np.isclose(x.sum(axis=-1, keepdims=True), 1.0, atol=1e-6)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(whole, np.log(x[..., :-1]) - np.log(x[..., -1:]), np.nan).reshape(-1)


class Covariance(Transform):
    """L Lᵀ, for L = (unit lower triangular) × diag(exp d): slopes and log sds of regressions."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._rows, self._columns = np.tril_indices(shape[-1])
        super().__init__(shape, math.prod(shape[:-2]) * len(self._rows))
        self.is_linear = np.resize(self._rows > self._columns, self.size)

    def _constrain(self, u: Any) -> tuple[Any, Any]:
        xp, n = namespace(u)[0], self.shape[-1]
        places = np.zeros((n, n), int)
        places[self._rows, self._columns] = np.arange(len(self._rows))
        full = u.reshape(-1, len(self._rows))[:, places]
        logs = xp.diagonal(full, axis1=1, axis2=2)
        root = (xp.tril(full, -1) + np.eye(n)) * xp.exp(logs)[:, None]
        return root @ root.mT, np.log(2) + 2 * (n - np.arange(n)) * logs

    def unconstrain(self, x: Array) -> Array:
        if not (np.allclose(x, x.mT) and (np.linalg.eigvalsh(x) > 0).all()):
            return np.full(self.size, np.nan)
        root = np.linalg.cholesky(x)
        sds = np.diagonal(root, axis1=-2, axis2=-1)[..., None, :]
        full = np.where(np.eye(self.shape[-1], dtype=bool), np.log(sds), root / sds)
        return full[..., self._rows, self._columns].reshape(-1)


_COUPLING: dict[str, Any] = {"ordered": Ordered, "simplex": Simplex, "covariance": Covariance}


def transform_of(domain: Domain, shape: tuple[int, ...]) -> Transform:
    """For a continuous domain."""
    if isinstance(domain, str) and domain in _COUPLING:
        return _COUPLING[domain](shape)
    return Bounded(shape, *bounds(domain))
