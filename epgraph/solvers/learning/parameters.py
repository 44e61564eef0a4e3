"""Named parameters as one unconstrained vector, with their priors."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from epgraph.errors import ModelError


class ParameterVector:
    """The search moves in coordinates: a positive parameter's logarithm, any other as it is.

    A parameter may be an array, and then has one coordinate for each element.
    """

    def __init__(
        self,
        start: Mapping[str, Any],
        positive: Iterable[str] | str,
        priors: Mapping[str, Any],
        scales: Mapping[str, Any],
    ) -> None:
        if not isinstance(start, Mapping) or not start:
            raise ModelError("start must be a dict with a first value for each parameter to learn")
        self.positive = {positive} if isinstance(positive, str) else set(positive)
        for role, names in ("positive", self.positive), ("priors", priors), ("scales", scales):
            if unknown := [name for name in names if name not in start]:
                raise ModelError(f"{role} names {unknown[0]!r}, but start has only {list(start)}")
        values = {n: _numbers(n, "start", start[n], n in self.positive) for n in start}
        self._shapes = {name: value.shape for name, value in values.items()}
        self.priors = dict(priors)
        self._priors = {name: _log_density(name, prior) for name, prior in priors.items()}

        self.labels = [element_label(n, i) for n in values for i in np.ndindex(self._shapes[n])]
        self.is_log = self._join({name: name in self.positive for name in start}).astype(bool)
        self.start = self._join(values)
        self.start[self.is_log] = np.log(self.start[self.is_log])
        given = {name: _numbers(name, "scale", scale, True) for name, scale in scales.items()}
        for name, scale in given.items():
            if scale.shape not in ((), self._shapes[name]):
                raise ModelError(
                    f"the scale of {name!r} must be a number, or shaped like its start"
                )
        self.scales = self._join({name: given.get(name, np.nan) for name in start})

    def split(self, vector: np.ndarray) -> dict[str, Any]:
        """A vector's entries by name: floats, or arrays in their parameter's shape."""
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self._shapes.values()])
        parts = zip(self._shapes.items(), np.split(vector, ends[:-1]), strict=True)
        return {name: p.reshape(shape) if shape else float(p[0]) for (name, shape), p in parts}

    def natural(self, coordinates: np.ndarray) -> dict[str, Any]:
        """The parameters as the user's `build` takes them."""
        return self.split(np.exp(coordinates, out=coordinates.copy(), where=self.is_log))

    def log_prior(self, coordinates: np.ndarray) -> float:
        """The priors' log density as a density of the coordinates, so with its Jacobian."""
        values, logs = self.natural(coordinates), self.split(coordinates * self.is_log)
        total = 0.0
        for name, prior in self._priors.items():
            value = values[name]
            density = float(np.sum(np.asarray(prior(value), float)) + np.sum(logs[name]))
            if not np.isfinite(density):
                raise ModelError(f"the prior of {name!r} has log density {density} at {value}")
            total += density
        return total

    def log_density(self, values: Mapping[str, Any]) -> float:
        """The priors' log density of some parameters, in their own units."""
        flat = (
            -np.log(values[name]) for name in self.positive & values.keys() - self.priors.keys()
        )
        given = (self._priors[name](value) for name, value in values.items() if name in self.priors)
        return float(sum(np.sum(np.asarray(log, float)) for log in (*given, *flat)))

    def support(self, name: str) -> tuple[Any, ...]:
        """The bounds from being positive, and from a SciPy prior."""
        prior: Any = self.priors.get(name)
        low, high = prior.support() if hasattr(prior, "support") else (-np.inf, np.inf)
        return tuple(
            np.broadcast_arrays(np.maximum(low, 0.0) if name in self.positive else low, high)
        )

    def _join(self, values: Mapping[str, Any]) -> np.ndarray:
        parts = [np.broadcast_to(values[n], shape).ravel() for n, shape in self._shapes.items()]
        return np.concatenate(parts, dtype=float)


def element_label(name: str, index: tuple[int, ...]) -> str:
    """How messages write one element of a parameter."""
    return f"{name}{list(index)}" if index else name


def _numbers(name: str, role: str, value: object, positive: bool) -> np.ndarray:
    try:
        numbers = np.array(value, dtype=float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if not numbers.size or not np.isfinite(numbers).all() or (positive and (numbers <= 0).any()):
        kind = "positive and finite" if positive else "a finite number, or an array of them"
        raise ModelError(f"the {role} of {name!r} must be {kind}, not {value!r}")
    return numbers


def _log_density(name: str, prior: object) -> Callable[[Any], Any]:
    density = getattr(prior, "logpdf", prior)
    if not callable(density):
        raise ModelError(
            f"the prior of {name!r} must be a SciPy distribution, or a function that gives the "
            f"log density of a value, not {prior!r}"
        )
    return density
