"""Labels that are drawn from given probabilities."""

import itertools
from typing import Any

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array, as_float, namespace, require
from epgraph.errors import DataError, ModelError
from epgraph.factors.lookup import Lookup
from epgraph.factors.members import Observations, OnMembers, at_each, rows_of
from epgraph.graph import Expression, Factor, Unknown, View
from epgraph.graph.applied import trial_values
from epgraph.graph.choice import Choice, as_label, as_rows, states_of
from epgraph.graph.unknown import Assignment, unknowns_in

_ROUNDING = 1e-6  # of a sum of probabilities, which leaves room for single precision


class Categorical(OnMembers):
    """P(z = k) = p[..., k], for each entry of `z`: a discrete view, or observed labels from 0.

    Give `p`, or `logits`, whose softmax is p. Their last axis runs over the states, and the others
    broadcast against `z`. Either may be unknown, and may be chosen by another label, as in
    `Categorical(z[1:], A[z[:-1]])`. A label that is NaN is not observed.
    """

    def __init__(self, z: Any, p: Any = None, *, logits: Any = None) -> None:
        if (p is None) == (logits is None):
            raise ModelError("Categorical takes exactly one of p and logits=")
        name, given = ("p", p) if logits is None else ("logits", logits)
        given = _operand(given, f"Categorical: {name}", inf=logits is not None)
        z = _operand(
            z, "Categorical: z, which numbers classes from 0 as pandas.factorize does,", nan=True
        )
        self.views = tuple(v for own in unknowns_in([z, given]) for v in own.variables)
        if not given.shape:
            raise ModelError(f"{self.label}: {name} needs a last axis, over the states")
        rows, states = as_rows(given), given.shape[-1]
        try:
            shape = np.broadcast_shapes(z.shape, rows.base.shape)
        except ValueError:
            raise ModelError(
                f"{self.label}: z has shape {z.shape}, and {name} has {given.shape}, whose last "
                "axis is over the states"
            ) from None
        if logits is None:
            self._require_probabilities(rows.table)
        table = rows.table if logits is None else log_softmax(rows.table)
        self.rows, self._logits = Choice(table, rows.base, rows.steps).spread(shape), logits
        self._is_log, self.z = logits is not None, z
        self._attach(self._lookup(z, shape, states), shape)

    def _lookup(self, z: Any, shape: tuple[int, ...], states: int) -> Lookup:
        rows, entry = self.rows, np.arange(len(self.rows.base))
        if isinstance(z, Unknown):
            observed, own = 0, [(self._label(z, states).broadcast_to(shape).ravel(), 1)]
        else:
            is_state = (z >= 0) & (z < states) & (z == np.floor(z))
            rule = f"{self.label}: a label must be a whole number from 0 to {states - 1}"
            require(is_state | np.isnan(z), z, rule)
            flat = np.broadcast_to(z, shape).reshape(-1)
            entry = entry[~np.isnan(flat)]
            rows = rows if len(entry) == len(flat) else rows.taken(entry)
            observed, own = flat[entry].astype(int), []
        for (chooser, _), (label, _) in itertools.product(rows.steps, own):
            if chooser.variable is label.variable and (chooser.entries == label.entries).any():
                raise ModelError(
                    f"{self.label}: a label chooses its own probabilities: for a chain, write "
                    "Categorical(z[1:], A[z[:-1]])"
                )
        steps = [(label, stride * states) for label, stride in rows.steps] + own
        choice = Choice(rows.table.reshape(-1), rows.base * states + observed, steps)
        return Lookup(choice, self._is_log, entry)

    def _label(self, z: Unknown, states: int) -> Any:
        if (label := as_label(z)) is None:
            raise ModelError(
                f"{self.label}: z must be labels, or entries of a variable whose domain is a "
                f"number of states, and {z!r} is not"
            )
        if states_of(label) != states:
            raise ModelError(
                f"{self.label}: '{label.variable.name}' has {states_of(label)} states, but the "
                f"last axis of the probabilities has {states}"
            )
        return label

    def _require_probabilities(self, table: Any) -> None:
        if not isinstance(table, Unknown):
            require(table >= 0, table.squeeze(), f"{self.label}: p must not be negative")
            sums = table.sum(axis=1).squeeze()
            require(abs(sums - 1) < _ROUNDING, sums, f"{self.label}: each row of p must sum to one")
        elif not (simplex_rows(table) or _sums_to_one(table)):
            names = ", ".join(f"'{variable.name}'" for variable in table.variables)
            raise DataError(
                f"{self.label}: p does not sum to one along its last axis for all values of "
                f"{names}: declare it with domain='simplex' and keep the states on its last axis, "
                "or give logits="
            )

    def _settled(self) -> Factor:
        logits = getattr(self, "_logits", None)
        domains = ("real",) if isinstance(logits, View) else ("real", "positive")
        if (
            isinstance(logits, Unknown)
            and all(variable.domain in domains for variable in logits.variables)
            and not isinstance(self.z, Unknown)
        ):
            from epgraph.factors.softmax import Softmax

            return Softmax(np.broadcast_to(self.z, self.shape), logits)
        factor = super()._settled()
        if hasattr(self, "z"):  # which one that was conditioned on values has not
            factor._observations = self._own_observations
        return factor

    def _own_observations(self) -> Observations:
        y = None if isinstance(self.z, Unknown) else np.broadcast_to(self.z, self.shape)
        return Observations(self.shape, y, self._members, self._new_labels)

    def _new_labels(self, points: Assignment, rng: np.random.Generator) -> Array:
        """By bisection in each distinct row, which may be long and serve many entries."""
        table = at_each(self.rows.table, points)
        sums = np.cumsum(np.exp(table) if self._is_log else table, axis=-1)
        point, rows = rows_of(self.rows, points)
        levels = rng.random((len(point), len(self.rows.base))) * sums[point, rows, -1]
        low, high = np.zeros(levels.shape, int), np.full(levels.shape, sums.shape[-1] - 1)
        while (low < high).any():
            middle = (low + high) // 2
            above = sums[point, rows, middle] > levels
            low = np.where(above, low, np.minimum(middle + 1, high))
            high = np.where(above, middle, high)
        return low


def _operand(value: Any, what: str, nan: bool = False, inf: bool = False) -> Any:
    if isinstance(value, Unknown):
        return value
    if unknowns_in(value):
        return np.stack(value)
    return as_float(value.toarray() if sp.issparse(value) else value, what, nan=nan, inf=inf)


def simplex_rows(table: Any) -> bool:
    """Whether these are whole rows of a variable on the simplex."""
    picked = table.as_selection() if isinstance(table, View) else None
    if not picked or picked[0].domain != "simplex" or picked[0].shape[-1] != table.shape[-1]:
        return False
    return bool((np.ptp(picked[1] // table.shape[-1], axis=-1) == 0).all()) and bool(
        (np.diff(np.sort(picked[1], axis=-1), axis=-1) == 1).all()
    )


def _sums_to_one(table: Unknown) -> bool:
    for place in (0.3, -0.7):
        sums = np.sum(table.given(trial_values(table.variables, place)), axis=-1)
        if (np.abs(sums - 1) > _ROUNDING).any():
            return False
    return True


def _normalised(logits: Any) -> Any:
    return logits - namespace(logits)[1].logsumexp(logits, axis=-1, keepdims=True)


class LogSoftmax(Expression):
    """Along the last axis of its one operand."""

    def __init__(self, logits: Unknown) -> None:
        super().__init__(log_softmax, (logits,))
        self.shape = logits.shape

    def _at_each(self, points: Assignment) -> Array:
        return _normalised(self.operands[0].at_each(points))

    @property
    def is_plain(self) -> bool:
        return getattr(self.operands[0], "is_plain", True)


def log_softmax(logits: Any) -> Any:
    return LogSoftmax(logits) if isinstance(logits, Unknown) else _normalised(logits)
