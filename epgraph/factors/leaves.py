"""A likelihood's observed entries as members, and the views at the leaves of its arguments."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from epgraph.arrays import Array, dense
from epgraph.factors.likelihood import Likelihood
from epgraph.factors.members import Members, at_each
from epgraph.factors.normal import Normal
from epgraph.factors.symbolic import ObservedEntries
from epgraph.graph import Factor, Unknown, View
from epgraph.graph.bilinear import Bilinear, as_bilinear
from epgraph.graph.choice import Choice
from epgraph.graph.expression import Entrywise, entrywise
from epgraph.graph.unknown import Assignment, given, variables_in


class Noisy(NamedTuple):
    """N(y; location, 1 / (weight · scale^power)). With no `scale`, the weight is the precision."""

    location: Any
    y: Array
    weight: Array
    scale: View | None = None
    power: float = 0.0


class Leaves(ObservedEntries, Members):
    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(likelihood)
        self.entry = self._batch.entry

    @property
    def operands(self) -> list[Any]:
        return [*self._views, *self._data.values()]

    def given(self, values: Assignment) -> Self:
        new = copy.copy(self)
        new._views, new._conditions = (
            [given(item, values) for item in own] for own in (self._views, self._conditions)
        )
        new._data = {name: given(datum, values) for name, datum in self._data.items()}
        return new

    def _logs(self, operands: Sequence[Array], rows: slice = slice(None)) -> Array:
        batch = self._batch.take(rows)
        vars(batch).update(zip(self._data, operands[len(self._views) :], strict=True))
        shape = np.broadcast_shapes(*(operand.shape for operand in operands), batch.shape)
        return batch.evaluate(*(np.broadcast_to(x, shape) for x in operands[: len(self._views)]))

    def logs_at_each(self, points: Assignment) -> Array:
        logs = self._logs([_compact(item, points) for item in self.operands])
        for condition in self._conditions:
            if not (holds := _compact(condition, points)).all():
                logs = np.where(holds, logs, np.nan)
        return np.atleast_2d(logs)

    def traced_logs(self, values: Assignment) -> Any:
        import jax.numpy as jnp

        def at(item: Any) -> Any:
            return jnp.broadcast_to(_traced(item, values), self.entry.shape)

        return self._traced_logs(at)

    # For a variational step, which averages over each leaf apart.

    def leaves(self) -> list[Any]:
        """Views, products of views, and whatever else is no function of each entry."""
        found = {id(leaf): leaf for operand in self.operands for leaf in _leaves(operand)}
        return list(found.values())

    def logs_at(self, values: dict[int, Array], rows: slice) -> Array:
        """Of some members, given each leaf by its id, with a last axis over them."""
        with np.errstate(all="ignore"):
            return self._logs([_value(item, values, rows) for item in self.operands], rows)

    def on_one_location(self) -> Likelihood | None:
        """The batch with its data, if nothing is unknown but its one view, which is a leaf."""
        view = self._views[0]
        if variables_in(self.operands[1:]) or len(self._views) > 1 or _leaves(view)[0] is not view:
            return None
        batch = copy.copy(self._batch)
        vars(batch).update({k: _value(datum, {}, slice(None)) for k, datum in self._data.items()})
        return batch

    def rough_site(self) -> tuple[Any, Any, Any] | None:
        """The first view, and a mean and precision for it that the data alone suggest."""
        found = self._batch.first_site() or self._batch.rough_site()
        return found and (self._views[0], *found)

    @property
    def y(self) -> Array | None:
        return None if "y" in self._data else self._batch.data.get("y")

    def as_noisy(self) -> Noisy | None:
        """If these are Gaussian, about a real leaf, with a precision that is a power of another."""
        if type(self._batch) is not Normal or self.y is None:
            return None
        location, *rest = self.operands
        if variables_in(location) and _leaves(location)[0] is not location:
            return None
        precision = rest[0] if rest else self._batch.precision
        scales = list({id(leaf): leaf for leaf in _leaves(precision)}.values())
        if not all(variable.domain == "real" for variable in variables_in(location)):
            return None
        if not scales:
            return Noisy(location, self.y, _value(precision, {}, slice(None)))
        scale = scales[0]
        picked = len(scales) == 1 and isinstance(scale, View) and scale.as_selection()
        if not picked or not picked[0].lies_in("positive"):
            return None
        one, two, third = (
            _value(precision, {id(scale): np.array(x)}, slice(None)) for x in (1.0, 2.0, 1 / 3)
        )
        power = float(np.log2(np.ravel(two / one)[0]))
        if not np.allclose([two / one * 2**-power, third / one * 3**power], 1.0, 1e-12, 0):
            return None
        return Noisy(location, self.y, one, scale, power)


def _leaves(item: Any) -> list[Any]:
    if not variables_in(item):
        return []
    if isinstance(item, Entrywise) and not isinstance(item, Choice) and not bilinear_of(item):
        return [leaf for operand in item.operands for leaf in _leaves(operand)]
    return [item]


def bilinear_of(item: Any) -> Bilinear | None:
    """`as_bilinear`, which an expression remembers."""
    if not isinstance(item, Unknown) or isinstance(item, View):
        return None
    if "_bilinear" not in vars(item):
        vars(item)["_bilinear"] = as_bilinear(item)
    return vars(item)["_bilinear"]


def _value(item: Any, values: dict[int, Array], rows: slice) -> Array:
    if id(item) in values:
        return values[id(item)]
    if isinstance(item, Entrywise):
        return item.function(*(_value(operand, values, rows) for operand in item.operands))
    array = item.given({}) if isinstance(item, Unknown) else np.asarray(dense(item))
    return array[rows] if array.size > 1 else array


def _compact(item: Any, points: Assignment) -> Array:
    """At each point; with one column, where all members share the value."""
    if isinstance(item, Entrywise) and not isinstance(item, Choice):
        with np.errstate(all="ignore"):
            return item.function(*(_compact(operand, points) for operand in item.operands))
    if not isinstance(item, Unknown):
        return np.asarray(dense(item))
    values = at_each(_one_if_shared(item), points)
    return values.reshape(len(values), -1)


def _traced(item: Any, values: Assignment) -> Any:
    """The same at JAX's values, where the gradient of a repeated entry would be a scatter."""
    if not variables_in(item):
        return _value(item, {}, slice(None))
    if isinstance(item, Entrywise) and not isinstance(item, Choice):
        return entrywise(item.function, *(_traced(operand, values) for operand in item.operands))
    return _one_if_shared(item).given(values)


def _one_if_shared(item: Unknown) -> Unknown:
    if "_one" not in vars(item):
        picked = item.as_selection() if isinstance(item, View) else None
        shared = picked and item.size and not np.ptp(picked[1])
        vars(item)["_one"] = item.ravel()[:1] if shared else None
    return vars(item)["_one"] or item


def members_of(factor: Factor) -> Members | None:
    """A factor's own members, or those of a likelihood."""
    if members := factor.as_members():
        return members
    likelihood = getattr(factor, "symbolic", factor)
    if isinstance(likelihood, Likelihood) and likelihood.has_log_density:
        return Leaves(likelihood)
    return None
