"""Observed classes, whose probabilities are the softmax of unknown logits."""

import functools
from typing import Any

import numpy as np

from epgraph.arrays import Array, Values, as_float, namespace, require
from epgraph.errors import ModelError
from epgraph.factors.likelihood import Likelihood, require_views
from epgraph.factors.symbolic import settled
from epgraph.graph import Factor, View, concatenate


class Softmax(Likelihood):
    """`labels` from 0 to K − 1, with probabilities in proportion to exp(logits) on the last axis.

    It has a view for each class. `Categorical` returns one for observed labels.
    """

    is_log_concave = True
    y: Array

    @classmethod
    def _made(cls, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Factor:
        return settled(type.__call__(cls, *args, **kwargs))  # its data come before its view

    def __init__(self, labels: Any, logits: Any) -> None:
        require_views(self, (logits,))
        self._attach((logits,))
        y = as_float(labels, f"{self.label}: labels", nan=True)
        if not logits.shape or (classes := logits.shape[-1]) < 2:
            raise ModelError(
                f"{self.label}: the logits need a last axis over two or more classes, but have "
                f"shape {logits.shape}"
            )
        lengths = zip(logits.shape[-2::-1], y.shape[::-1], strict=False)
        if logits.ndim > y.ndim + 1 or any(own not in (1, wanted) for own, wanted in lengths):
            raise ModelError(
                f"{self.label}: labels of shape {y.shape} need logits of shape "
                f"{(*y.shape, classes)}, or one that broadcasts to it, not {logits.shape}"
            )
        rule = f"{self.label}: labels must be whole numbers from 0 to {classes - 1}"
        require(np.isin(y, np.arange(classes)) | np.isnan(y), y, rule)
        self._attach([logits[..., k] for k in range(classes)])
        self._set_data({"y": y})

    @property
    def _kind_name(self) -> str:
        return "Categorical"

    def log_density(self, *logits: Values) -> Values:
        xp, _ = namespace(*logits, self.y)
        own = sum(xp.where(self.y == k, logit, 0.0) for k, logit in enumerate(logits))
        return own - _log_sum_exp(logits)

    def draw_observations(self, *logits_and_rng: Any) -> Array:  # type: ignore[override]
        *logits, rng = logits_and_rng
        return np.argmax(rng.gumbel(np.array(np.broadcast_arrays(*logits))), axis=0)

    def against_observed(self) -> Likelihood:
        """A flat batch, as a function of each other class's logit less that of the observed one."""
        every, rows, y = concatenate(self.views), np.arange(self.count), self.y.astype(int)
        own = every[y * self.count + rows]
        others = (every[(k + (k >= y)) * self.count + rows] for k in range(len(self.views) - 1))
        batch = _Differences.merged([_Differences(*(other - own for other in others))])
        for name in "graph", "position", "members", "source", "entry":
            setattr(batch, name, getattr(self, name))
        return batch


class _Differences(Likelihood):
    """1 / (1 + Σₖ exp dₖ), with a view for each k."""

    # It is, but a log-concave fit is checked only by corrections, which take scalar sites alone.
    is_log_concave = False

    def __init__(self, *views: View) -> None:
        self._attach(views)
        self._set_data({})

    @property
    def _kind_name(self) -> str:
        return "Categorical"

    def log_density(self, *differences: Values) -> Values:
        return -_log_sum_exp((0.0, *differences))


def _log_sum_exp(terms: tuple[Any, ...]) -> Values:
    xp, special = namespace(*terms)
    if xp is not np:
        return special.logsumexp(xp.stack(xp.broadcast_arrays(*terms)), axis=0)
    top = functools.reduce(np.maximum, terms)
    return top + np.log(sum(np.exp(term - top) for term in terms))
