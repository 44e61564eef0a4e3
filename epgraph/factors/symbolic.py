"""Likelihoods whose views or data are expressions.

The constructor has run on them, so the object is *symbolic*: it has expressions where its methods
expect arrays. It is never used as it is. Values make it an ordinary likelihood again; without
values, one that is entrywise is a `Potential` on the views at the leaves of its expressions.
"""

import copy
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self, cast

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array, dense, require
from epgraph.errors import NeedsValue
from epgraph.factors.forms import ScaledNoise
from epgraph.factors.likelihood import Likelihood
from epgraph.factors.partly_affine import PartlyAffine
from epgraph.factors.potential import Potential
from epgraph.graph import Factor, Variable, View
from epgraph.graph.deferred import Call, Deferred, DeferredCall, holds
from epgraph.graph.expression import Entrywise, entrywise
from epgraph.graph.unknown import Assignment, Unknown, given, unknowns_in, variables_in

_SUMS = operator.add, operator.sub, operator.neg


def made_likelihood(
    kind: type[Likelihood], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Factor:
    """`kind(*args, **kwargs)`, deferred if need be."""
    others = [a for a in (*args[1:], *kwargs.values()) if isinstance(a, Unknown)]
    if others and args and isinstance(args[0], float | int | np.ndarray):
        args = View.constant(args[0]), *args[1:]  # a known mean, beside an unknown scale
    try:
        likelihood = type.__call__(kind, *args, **kwargs)
    except NeedsValue as refusal:
        return DeferredCall(Call(kind, args, kwargs, culprit=refusal.culprit))
    if not others and not _is_symbolic(likelihood):
        return likelihood
    factor = settled(likelihood)
    if holds(factor.variables, others) and not unknowns_in([*likelihood._settings().values()]):
        return factor
    return DeferredCall(Call(kind, args, kwargs))  # it keeps an unknown outside its data


def conditioned_likelihood(likelihood: Likelihood, values: Mapping[str, Any]) -> Factor:
    """Raises `DataError` if an argument has left its range."""
    new, values = copy.copy(likelihood), Assignment.of(values)
    new._conditions = ()
    for condition, datum, rule in likelihood._conditions:
        condition, datum = condition.given(values), given(datum, values)
        if isinstance(condition, Unknown):
            new._conditions += ((condition, datum, rule),)
        elif not condition.all():
            require(condition, datum, f"{likelihood.label}: {rule}")
    new._views = tuple(View.constant(view.given(values)) for view in likelihood.views)
    for name, datum in likelihood.data.items():
        if isinstance(datum, Unknown):
            setattr(new, name, datum := datum.given(values))
            if not isinstance(datum, Unknown) and np.isnan(datum).any():  # it is not "unobserved"
                missing = ~observed_entries(likelihood)
                require(missing | ~np.isnan(datum), datum, f"{new.label}: {name} must be a number")
    new._take_in_constant_views()
    return settled(new)


def _is_symbolic(likelihood: Likelihood) -> bool:
    return any(not isinstance(view, View) for view in likelihood.views) or any(
        isinstance(datum, Unknown) for datum in likelihood.data.values()
    )


def settled(likelihood: Likelihood) -> Factor:
    """The factor that stands for a likelihood whose constructor has run."""
    if _is_symbolic(likelihood):
        return DeferredLikelihood(likelihood)
    if likelihood.variables and not all(view.variables for view in likelihood.views):
        return _OnLeaves(likelihood)
    return likelihood


def _with_placeholders(likelihood: Likelihood) -> Likelihood:
    """An ordinary likelihood of the same kind, with ones for all that is unknown."""
    plain, ones = copy.copy(likelihood), np.broadcast_to(1.0, likelihood.shape)
    plain._views = (View.constant(ones),) * len(likelihood.views)
    vars(plain).update({k: ones for k, v in likelihood.data.items() if isinstance(v, Unknown)})
    return plain


def observed_entries(likelihood: Likelihood) -> Array:
    """`Likelihood.observed`, of a symbolic one too."""
    return _with_placeholders(likelihood).observed()


class DeferredLikelihood(Deferred):
    def __init__(self, symbolic: Likelihood) -> None:
        self.symbolic, self.kind, self.shape = symbolic, type(symbolic), symbolic.shape
        self.graph, self.position = symbolic.graph, symbolic.position
        self.views = variables_in(self._operands)

    @property
    def _kind_name(self) -> str:
        return self.symbolic._kind_name

    @property
    def _operands(self) -> list[Any]:
        return [*self.symbolic.views, *self.symbolic.data.values()]

    @property
    def count(self) -> int:
        return self.symbolic.count

    @property
    def _placed(self) -> Likelihood:
        self.symbolic.graph, self.symbolic.position = self.graph, self.position
        return self.symbolic

    def variables_to_fix(self, fixed: frozenset[Variable]) -> frozenset[Variable]:
        fixed |= {*variables_in([*self.symbolic.data.values()])}
        for view in self.symbolic.views:
            fixed = view.needs(fixed)
        return fixed

    def conditioned_on(self, values: Mapping[str, Any]) -> Factor:
        return self._placed.conditioned_on(values)

    @property
    def is_entrywise(self) -> bool:
        return all(map(_is_entrywise, self._operands))

    @classmethod
    def merged(cls, factors: Sequence[Self]) -> Any:
        (factor,) = factors
        return _OnLeaves.merged([_OnLeaves(factor._placed)]) if factor.is_entrywise else factor

    def log_density_at_each(self, points: Assignment) -> Array:
        return self._placed.log_density_at_each(points)

    def log_density(self, *values: Any) -> Any:
        return ObservedEntries(self.symbolic).traced_log_density(self._assignment(values))


def _is_entrywise(operand: Any) -> bool:
    if isinstance(operand, Entrywise):
        return all(map(_is_entrywise, operand.operands))
    return isinstance(operand, View) or not isinstance(operand, Unknown)


class ObservedEntries:
    """The observed entries of any likelihood, flat, for evaluating it at values of variables."""

    def __init__(self, likelihood: Likelihood) -> None:
        self._batch = type(likelihood).merged([_with_placeholders(likelihood)])
        self._batch.is_written_in_jax()
        self._count = likelihood.count

        def observed(unknown: Any) -> Unknown:
            flat = unknown.broadcast_to(likelihood.shape).ravel()
            return flat if self._batch.count == self._count else flat[self._batch.entry]

        self._views = list(map(observed, likelihood.views))
        self._data = {k: observed(v) for k, v in likelihood.data.items() if isinstance(v, Unknown)}
        self._conditions = [observed(condition) for condition, *_ in likelihood._conditions]

    @classmethod
    def of(cls, likelihood: Likelihood, points: Assignment) -> Self:
        """Kept for the solve that `points` belong to."""
        if id(likelihood) not in points.compiled:
            points.compiled[id(likelihood)] = likelihood, cls(likelihood)
        return points.compiled[id(likelihood)][1]

    def log_density_at_each(self, points: Assignment) -> Array:
        """A column for each of the likelihood's entries; zero where it is not observed."""
        batch = self._with_data_at(points)
        logs = batch.evaluate(*(view.at_each(points) for view in self._views))
        for condition in self._conditions:
            logs = np.where(condition.at_each(points), logs, np.nan)
        return self._in_place(logs, 0.0)

    def draws_at_each(self, points: Assignment, rng: np.random.Generator) -> Array:
        """New data, with a row for each point; NaN for the entries that are not observed."""
        batch = self._with_data_at(points)
        draws = batch.draw_observations(*(view.at_each(points) for view in self._views), rng)
        return self._in_place(draws, np.nan)

    def _with_data_at(self, points: Assignment) -> Any:
        batch = copy.copy(self._batch)
        vars(batch).update({name: datum.at_each(points) for name, datum in self._data.items()})
        return batch

    def _in_place(self, columns: Array, otherwise: float) -> Array:
        if self._batch.count == self._count:
            return columns
        whole = np.full((len(columns), self._count), otherwise)
        whole[:, self._batch.entry] = columns
        return whole

    def traced_log_density(self, values: Assignment) -> Any:
        return self._traced_logs(lambda unknown: unknown.given(values))

    def _traced_logs(self, at: Callable[[Any], Any]) -> Any:
        import jax
        import jax.numpy as jnp

        unknown = {name: at(datum) for name, datum in self._data.items()}
        views = map(at, self._views)
        logs = jax.vmap(self._batch.scalar_log_density())(
            *views, *(self._batch.data | unknown).values()
        )
        for condition in self._conditions:
            logs = jnp.where(at(condition), logs, -jnp.inf)
        return logs


class _OnLeaves(Potential):
    """An entrywise symbolic likelihood, as a function of one entry of each view and array in it."""

    prefers_log_messages = True

    def __init__(self, symbolic: Likelihood) -> None:
        self.function = plan = _Plan(symbolic)
        self._name, self.graph, self.position = (
            symbolic._kind_name,
            symbolic.graph,
            symbolic.position,
        )
        self._attach(list(plan.views.values()))
        self._set_data({f"data{k}": array for k, array in enumerate(plan.arrays)})
        plan.arity, plan.views, plan.arrays = len(plan.views), {}, []

    @property
    def _kind_name(self) -> str:
        return self._name

    def as_scaled_noise(self) -> ScaledNoise | None:
        plan, data = cast(_Plan, self.function), self.member_data
        if not plan.is_scaled_noise:
            return None

        def precision(members: Array, scale: Array) -> Array:
            with np.errstate(all="ignore"):
                return plan.value(plan.operands[2], (None, scale, *(d[members] for d in data)))

        return ScaledNoise(
            np.broadcast_to(plan.value(plan.operands[1], (None, None, *data)), self.count),
            precision,
        )

    def as_partly_affine(self) -> PartlyAffine | None:
        plan, data = cast(_Plan, self.function), self.member_data
        if (multiplier := plan.multiplier) is None:
            return None
        inner = copy.copy(plan.plain)
        inner._views = (View.constant(np.zeros(self.count)),)
        trees = zip(inner.data, plan.operands[1:], strict=True)
        nothing = (None,) * plan.arity
        inner._set_data({k: np.asarray(plan.value(tree, (*nothing, *data))) for k, tree in trees})
        inner = inner.merged([inner])
        for name in "graph", "position", "members", "source", "entry":
            setattr(inner, name, getattr(self, name))

        def coefficients(members: Array, value: Array) -> Array:
            arguments = (value,) * plan.arity + tuple(d[members] for d in data)
            terms = plan.affine_terms(plan.operands[0], arguments)
            keys = None, *(k for k in range(plan.arity) if k != multiplier)
            return np.array([np.broadcast_to(terms.get(k, 0.0), value.shape) for k in keys])

        return PartlyAffine(inner, multiplier, coefficients)


class _Plan:
    """The trees of a symbolic likelihood, with the places of their leaves among the arguments."""

    arity: int

    def __init__(self, symbolic: Likelihood) -> None:
        self.views: dict[Any, View] = {}
        self.arrays: list[Array] = []
        self._shape, self.plain = symbolic.shape, _with_placeholders(symbolic)
        self.operands = [self._tree(o) for o in (*symbolic.views, *symbolic.data.values())]
        self._conditions = [self._tree(condition) for condition, *_ in symbolic._conditions]
        self.is_scaled_noise = (
            tuple(symbolic.data) == ("y", "precision")
            and self.plain.gaussian() is not None
            and self.operands[0] == ("view", 0)
            and not isinstance(symbolic.data["y"], Unknown)
            and [next(iter(view.variables)).domain == "real" for view in self.views.values()]
            == [True, False]
            and all(v.lies_in("positive") for v in variables_in(symbolic.data["precision"]))
        )
        self.multiplier = self._multiplier(symbolic)
        """The view given which the likelihood's own is affine in all the others, if any."""
        if not (observed := self.plain.observed()).all():  # as with no trials, or no exposure
            self.arrays.append(np.where(observed, 0.0, np.nan))

    def _multiplier(self, symbolic: Likelihood) -> int | None:
        views = list(self.views.values())
        if len(symbolic.views) > 1 or len(views) < 2 or unknowns_in([*symbolic.data.values()]):
            return None
        if self._conditions or any(v.is_discrete for v in symbolic.variables):
            return None
        scales = [k for k, w in enumerate(views) if any(v.domain != "real" for v in w.variables)]
        fitting = (k for k in scales or range(len(views)) if _degree(self.operands[0], k) == 1)
        if len(scales) > 1:
            return None
        # The one with the fewest unknowns is likely the best known, and needs the fewest nodes.
        return min(fitting, key=lambda k: sum(v.size for v in views[k].variables), default=None)

    def affine_terms(self, tree: Any, arguments: Sequence[Any]) -> dict[int | None, Any]:
        """The slope in each view but the multiplier, and under None the constant."""
        kind, content = tree
        if not _degree(tree, self.multiplier):
            return {None: self.value(tree, arguments)}
        if kind == "view":
            return {content: 1.0}
        parts = [self.affine_terms(part, arguments) for part in content]
        keys = {key for part in parts for key in part}
        if kind in _SUMS:
            return {key: kind(*(part.get(key, 0.0) for part in parts)) for key in keys}
        varying, known = parts if len(parts[1]) == 1 and None in parts[1] else parts[::-1]
        return {key: kind(term, known[None]) for key, term in varying.items()}

    def _tree(self, operand: Any) -> Any:
        if isinstance(operand, Entrywise):
            return operand.function, [self._tree(part) for part in operand.operands]
        if isinstance(operand, View) and operand.variables:
            view = operand.broadcast_to(self._shape)
            self.views.setdefault(key := _content(view), view)
            return "view", list(self.views).index(key)
        array = operand.given({}) if isinstance(operand, View) else dense(operand)
        if not array.ndim and not np.isnan(array):
            return "number", array[()]
        self.arrays.append(array)
        return "array", len(self.arrays) - 1

    def value(self, tree: Any, arguments: Sequence[Any]) -> Any:
        kind, content = tree
        if callable(kind):
            return entrywise(kind, *(self.value(part, arguments) for part in content))
        return content if kind == "number" else arguments[content + self.arity * (kind == "array")]

    def __call__(self, *arguments: Any) -> Any:
        import jax.numpy as jnp

        operands = (jnp.asarray(self.value(tree, arguments)) for tree in self.operands)
        log_density = self.plain.scalar_log_density()(*operands)
        for condition in self._conditions:
            log_density = jnp.where(self.value(condition, arguments), log_density, -jnp.inf)
        return log_density


def _degree(tree: Any, known: int | None) -> float:
    """As a polynomial in the views other than `known`; infinite if it is none."""
    kind, content = tree
    if not callable(kind):
        return int(kind == "view" and content != known)
    degrees = [_degree(part, known) for part in content]
    if kind in _SUMS:
        return max(degrees)
    if kind is operator.mul or (kind is operator.truediv and not degrees[1]):
        return sum(degrees)
    return np.inf if any(degrees) else 0


def _content(view: View) -> Any:
    """Equal for views that are the same function."""
    matrices = {variable.name: sp.csr_array(m) for variable, m in view.terms.items()}
    parts = (
        a.astype(float).tobytes() for m in matrices.values() for a in (m.data, m.indices, m.indptr)
    )
    snapshots = (id(variable) for variable in view.terms if hasattr(variable, "process"))
    return *matrices, view.offset.tobytes(), *parts, *snapshots
