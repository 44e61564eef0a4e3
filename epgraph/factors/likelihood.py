"""Elementwise factors: one for each entry of a view, handled as a batch.

A new likelihood is a subclass that passes its data up by name, and writes one method:

    class Exponential(Likelihood):
        def __init__(self, view, y):
            super().__init__(view, y=y)

        def log_density(self, x):
            return x - self.y * jnp.exp(x)

Its moments then come from quadrature. Writing `moments` instead, or as well, gives them in closed
form.

Views and data may be any unknowns. The constructor then runs on expressions, and the result is
wrapped as a `DeferredLikelihood`, so no other method ever meets one.
"""

import copy
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from epgraph.arrays import Array, Index, as_float, require
from epgraph.compiling.kernels import chunks
from epgraph.compiling.tracing import answers_in_jax, float64_if_loaded
from epgraph.errors import InferenceError, ModelError, NeedsValue
from epgraph.factors.equivalence import equivalence_key
from epgraph.factors.integrand import Integrand, Traces
from epgraph.graph import Factor, View, concatenate
from epgraph.graph.unknown import Assignment, Unknown
from epgraph.numerics.cubature import averaged_expansion
from epgraph.numerics.quadrature import LogFactor, tilted_moments
from epgraph.numerics.standardising import Landmarks, standardised

Moments = tuple[Array, Array, Array]
"""log Z, mean and variance of cavity × factor."""

_QUADRATURE_CHUNK = 2048  # entries at once: trades Python's overhead against memory
_DATA_AS_LANDMARKS = 3  # each costs evaluations, and an observation usually comes first
_OWN_ATTRIBUTES = {"graph", "position", "members", "shape", "source", "entry"}


class Likelihood(Integrand):
    """A factor for each entry of `view`.

    Each keyword is data: it is broadcast against the view, and becomes an attribute that always
    lines up with the last axes of the arrays that the methods receive. An entry with NaN in any of
    its data is not observed.
    """

    _closed_forms = (
        "moments",
        "powered_moments",
        "averaged",
        "scalar_log_density",
        "draw_observations",
    )
    _is_defined_by_views = True
    _wraps_another: ClassVar[bool] = False
    _conditions: tuple[tuple[Unknown, Any, str], ...] = ()
    """The checks that wait for values: whether each holds, the datum, and the rule."""

    @classmethod
    def _made(cls, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Factor:
        from epgraph.factors.symbolic import made_likelihood

        return made_likelihood(cls, args, kwargs)

    def __init__(self, view: View, **data: Any) -> None:
        self._attach((view,))
        for name, values in data.items():
            if values is None:  # NumPy would make it NaN, and so switch the whole factor off
                raise ModelError(f"{self.label}: {name} is None; for 'not observed', write NaN")
        self._set_data({name: self._datum(name, values) for name, values in data.items()})

    def _datum(self, name: str, values: Any, inf: bool = False) -> Any:
        if isinstance(values, Unknown):
            return values
        try:
            return as_float(values, f"{self.label}: {name}", nan=True, inf=inf)
        except NeedsValue:
            return np.stack(values)

    def _attach(self, views: Sequence[View]) -> None:
        require_views(self, views)
        self._views = tuple(views)
        self._pending: Index | None = None

    def _set_data(self, data: dict[str, Any]) -> None:
        shapes = {f"view {k + 1}": view.shape for k, view in enumerate(self._views)}
        given = {name: values.shape for name, values in data.items()}
        try:
            self.shape = np.broadcast_shapes(*shapes.values(), *given.values())
            # Shapes (n,) and (n, 1) would broadcast to n² factors, which nobody means.
            if self.shape not in (np.broadcast_shapes(*shapes.values()), *given.values()):
                raise ValueError
        except ValueError:
            listed = ", ".join(f"{name} is {shape}" for name, shape in (shapes | given).items())
            raise ModelError(
                f"{self.label}: the shapes do not match: {listed}. The views or one argument "
                "must have the whole shape, and the rest broadcast to it"
            ) from None
        self._views = tuple(view.broadcast_to(self.shape) for view in self._views)
        self._names = tuple(data)
        for name, values in data.items():
            if name in _OWN_ATTRIBUTES or hasattr(Likelihood, name):
                raise ModelError(f"{self.label}: data cannot be named '{name}'")
            unknown = isinstance(values, Unknown)
            setattr(
                self,
                name,
                values.broadcast_to(self.shape) if unknown else np.broadcast_to(values, self.shape),
            )

    def _require(self, name: str, holds: Any, rule: str, known_as: str = "") -> None:
        """Check a datum wherever `y` is observed."""
        y, rule = self.data.get("y"), f"{known_as or name} must {rule}"
        if isinstance(y, np.ndarray) and (unobserved := np.isnan(y)).any():
            holds = holds | unobserved
        if isinstance(holds, Unknown):
            self._conditions += ((holds, self.data[name], rule),)
        else:
            require(holds, self.data[name], f"{self.label}: {rule}")

    def conditioned_on(self, values: Mapping[str, Any]) -> Factor:
        from epgraph.factors.symbolic import conditioned_likelihood

        return conditioned_likelihood(self, values)

    def _take_in_constant_views(self) -> None:
        """Turn views that have become numbers into data, if the class has a form for that."""

    def log_density_at_each(self, points: Assignment) -> Array:
        from epgraph.factors.symbolic import ObservedEntries

        return ObservedEntries.of(self, points).log_density_at_each(points)

    # What a subclass writes.

    def moments(self, mean: Array, var: Array) -> Moments:
        """log Z, mean and variance of N(mean, var) × factor, entry by entry."""
        return self.quadrature(mean, var)

    def powered_moments(self, mean: Array, var: Array, power: float) -> Moments:
        """The same for the factor raised to `power`, as power EP needs."""
        if power == 1:
            return self.moments(mean, var)
        if not self.has_log_density:
            raise ModelError(
                f"{self.label} has no log_density, and `moments` says nothing of the factor to the "
                f"power {power:g}: write `log_density` or `powered_moments`, or use power=1"
            )
        return self.quadrature(mean, var, power)

    def averaged(self, mean: Array, var: Array) -> tuple[Array, Array, Array]:
        """The log factor, its gradient and minus its curvature, averaged over N(mean, var)."""
        mean, var = np.broadcast_arrays(mean, var, np.broadcast_to(0, self.shape))[:2]
        parts = averaged_expansion(
            lambda x: self.evaluate(x.reshape(len(x), *mean.shape)).reshape(len(x), -1),
            mean.reshape(-1, 1),
            var.reshape(-1, 1, 1),
        )
        value, gradient, precision = (part.reshape(mean.shape) for part in parts)
        return value, gradient, precision

    def landmarks(self) -> Landmarks:
        """(location, width) of each narrow feature that quadrature must not miss.

        By default the data themselves, with a width of NaN, which means unknown.
        """
        return [(values, np.nan) for values in list(self.data.values())[:_DATA_AS_LANDMARKS]]

    def first_site(self) -> tuple[Array | float, Array | float] | None:
        """The mean and precision of a rough Gaussian approximation to start from, if any."""
        return None

    def pooled_site(self, pools: Array) -> tuple[Array, Array] | None:
        """The same, if entries with one number in `pools` are likely to be alike."""
        return None

    def draw_observations(self, x: Array, rng: np.random.Generator) -> Array:
        """New data for each of these values of the view, for `Posterior.predictive`."""
        raise ModelError(f"{self.label} cannot simulate data: write its `draw_observations`")

    def rough_site(self) -> tuple[Array | float, Array | float] | None:
        """The same, where the data far outnumber the unknowns and a flat start would overshoot."""
        for location, width in self.landmarks()[:1]:
            if np.isfinite(location + width).all():
                return location, width**-2.0
        return None

    # The batch.

    @property
    def views(self) -> tuple[View, ...]:  # type: ignore[override]
        if self._pending is not None:
            self._views = tuple(view[self._pending] for view in self._views)
            self._pending = None
        return self._views

    @property
    def view(self) -> View:
        """The view that the factor is on."""
        return self.views[0]

    @property
    def data(self) -> dict[str, Array]:
        """The data by name."""
        return {name: getattr(self, name) for name in self._names}

    @property
    def member_shapes(self) -> tuple[tuple[int, ...], ...]:
        return ((),) * len(self._views)

    @property
    def member_data(self) -> tuple[Array, ...]:
        return tuple(values.reshape(-1) for values in self.data.values())

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def observed(self) -> Array:
        """Which entries say anything."""
        observed = np.ones(self.shape, dtype=bool)
        for values in self.data.values():
            observed &= ~np.isnan(values)
        return observed

    @property
    def _is_batch(self) -> bool:
        return self._traces is not None

    def _settings(self) -> dict[str, Any]:
        own = {
            *_OWN_ATTRIBUTES,
            *self._names,
            "_views",
            "_pending",
            "_traces",
            "_in_jax",
            "_conditions",
        }
        return {name: value for name, value in vars(self).items() if name not in own}

    def batch_key(self) -> Hashable:
        domains = tuple(frozenset(v.domain for v in view.variables) for view in self.views)
        return domains, equivalence_key(self._settings())

    @classmethod
    def merged(cls, factors: Sequence[Self]) -> Self:
        """A flat batch of the observed entries.

        Its `source` and `entry` give each element's factor, by position, and flat index there.
        """
        batch = copy.copy(factors[0])
        sizes = [factor.count for factor in factors]
        batch.shape, batch._traces, batch._in_jax = (sum(sizes),), Traces(), []
        batch._views = tuple(map(concatenate, zip(*(f.views for f in factors), strict=True)))
        for name in batch._names:
            setattr(batch, name, _joined([getattr(f, name).reshape(-1) for f in factors]))
        batch.source = _joined([np.broadcast_to(f.position or 0, f.count) for f in factors])
        batch.entry = _joined([np.arange(size) for size in sizes])
        observed = batch.observed()
        return batch if observed.all() else batch.take(np.flatnonzero(observed))

    entry: Array
    _in_jax: list[bool]
    """Empty until it is known, and shared by all parts of a batch."""

    def take(self, index: Index) -> Self:
        """Some elements of a flat batch."""
        part = object.__new__(type(self))
        vars(part).update(vars(self))
        part._pending = index if self._pending is None else self._pending_rows()[index]
        for name in (*self._names, "source", "entry"):
            setattr(part, name, getattr(self, name)[index])
        part.shape = part.entry.shape
        return part

    def _pending_rows(self) -> Array:
        if isinstance(self._pending, slice):
            return np.arange(*self._pending.indices(self._views[0].size))
        return np.asarray(self._pending)

    def describe(self, element: int) -> str:
        """The name of one element of a flat batch, as the user added it."""
        factor = self if self.graph is None else self.graph.factors[self.source[element]]
        return f"entry {self.entry[element]} of {factor.label}"

    # Numerical integration.

    def evaluate(self, *values: Array) -> Array:
        """`log_density` from NumPy to NumPy, compiled if it is written in JAX."""
        if not self.is_written_in_jax():
            with float64_if_loaded(), np.errstate(all="ignore"):
                result = self.log_density(*values)
            return np.broadcast_to(result, np.broadcast_shapes(*(v.shape for v in values)))
        columns = np.broadcast_arrays(*values, *self.data.values())
        flat = self._compiled_rows(*(column.reshape(-1) for column in columns))
        return flat.reshape(columns[0].shape)

    def is_written_in_jax(self) -> bool:
        """Whether `log_density` computes in JAX even when it is given NumPy's arrays."""
        if type(self).__module__.startswith("epgraph.") and not self._wraps_another:
            return False  # which spares a trace in every fit
        if not self._is_batch:
            return self.merged([self]).is_written_in_jax()
        if not self._in_jax:
            self._require_log_density()
            first, ones = self.take(slice(0, 1)), [np.ones(1) for _ in self._views]
            self._in_jax.append(answers_in_jax(lambda: first.log_density(*ones)))
        return self._in_jax[0]

    def _require_log_density(self) -> None:
        for variable in () if self.has_log_density else self.variables:
            if variable.domain != "real":
                raise ModelError(
                    f"{self.label} has no log_density, and `moments` is for a Gaussian cavity, "
                    f"which '{variable.name}' (domain={variable.domain!r}) does not have: "
                    "write `log_density`"
                )

    def scalar_log_density(self) -> Callable[..., Any]:
        """`log_density` as a pure function of one element's values and then its data."""
        kind, settings, arity = type(self), self._settings(), len(self._views)

        def log_density(*arguments: Any) -> Any:
            element = object.__new__(kind)
            vars(element).update(settings)
            vars(element).update(zip(settings["_names"], arguments[arity:], strict=True))
            return element.log_density(*arguments[:arity])

        return log_density

    def quadrature(self, mean: Array, var: Array, power: float = 1.0) -> Moments:
        """The moments of N(mean, var) × factor^power, by adaptive quadrature."""
        if not self._is_batch:
            return self._quadrature_before_batching(mean, var, power)
        out, sd = np.empty((3, len(mean))), np.sqrt(var)
        for rows in chunks(len(mean), _QUADRATURE_CHUNK):
            problem = self.take(rows).standardised(mean[rows], sd[rows], power)
            out[:, rows] = tilted_moments(*problem)
        if np.isneginf(out[0]).any():
            element = int(np.argmin(out[0]))
            raise InferenceError(
                f"{self.describe(element)} is zero wherever it was tried, around "
                f"{mean[element]:g} ± {sd[element]:g}: the data contradict the rest of the model, "
                "or the factor's support is narrow and needs `landmarks`"
            )
        return out[0], mean + sd * out[1], var * out[2]

    def _quadrature_before_batching(self, mean: Array, var: Array, power: float) -> Moments:
        batch, out = self.merged([self]), np.full((3, self.count), np.nan)
        cavity = (np.broadcast_to(v, self.shape).reshape(-1)[batch.entry] for v in (mean, var))
        out[:, batch.entry] = batch.quadrature(next(cavity), next(cavity), power)
        log_z, tilted_mean, tilted_var = out.reshape(3, *self.shape)
        return log_z, tilted_mean, tilted_var

    def standardised(
        self, mean: Array, sd: Array, power: float = 1.0
    ) -> tuple[LogFactor, Array, Array]:
        """The log factor, its landmarks and their widths, in units t = (x − mean) / sd."""

        def log_factor(x: Array, which: Array) -> Array:
            return power * self.take(which).evaluate(x)

        return standardised(log_factor, mean, sd, self.landmarks(), self.describe)


def require_views(factor: Factor, views: Sequence[Any]) -> None:
    """Raise `ModelError` unless a factor was given views, and at least one."""
    wrong = [type(view).__name__ for view in views if not isinstance(view, Unknown)]
    if wrong or not views:
        raise ModelError(
            f"{type(factor).__name__} attaches to a variable or a view of one, "
            f"but got {wrong[0] if wrong else 'none'}"
            + ": write B @ x for a product, and np.stack([a, b]) to join views"
            * bool({"ndarray", "list", "tuple"} & set(wrong))
            + ": for a model in a Gate that has no unknown, write ep.View.constant(x)"
            * (bool(wrong) and set(wrong) <= {"int", "float", "float64"})
        )


def _joined(arrays: list[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
