"""Noisy inner products: the ratings of probabilistic matrix factorisation."""

from typing import Any

import numpy as np

from epgraph.arrays import LOG_2PI, Values, as_float, require
from epgraph.errors import ModelError
from epgraph.factors.forms import Energy, interleaved
from epgraph.factors.leaves import members_of
from epgraph.factors.likelihood import require_views
from epgraph.factors.members import Members, Observations
from epgraph.factors.normal import Normal
from epgraph.factors.observations import observations_of
from epgraph.graph import Factor, Unknown, View


class InnerProduct(Factor):
    """N(y[k]; left[k] · right[k], sd²) for each row k of two views of one shape (ratings, rank).

    With `U[user]` and `V[item]` this is the model of Salakhutdinov and Mnih (2008). Its posterior
    is unchanged by rotating U and V together, so only their products are determined. `EP` gives it
    a variational update; `BouncyParticle` and `HMC` sample it. `sd` may be unknown. For other
    likelihoods, or for biases, write `(U[user] * V[item]).sum(axis=1)` as their view.
    """

    @classmethod
    def _made(cls, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Factor:
        given = dict(zip(("left", "right", "y", "sd"), args, strict=False)) | kwargs
        left, right, y, sd = (given.get(name) for name in ("left", "right", "y", "sd"))
        if isinstance(sd, Unknown) and isinstance(left, View) and isinstance(right, View):
            cls(left, right, y, 1.0)  # for its checks
            return Normal((left * right).sum(axis=-1), y, sd=sd)
        return super()._made(args, kwargs)

    def __init__(self, left: View, right: View, y: Any, sd: Any) -> None:
        require_views(self, (left, right))
        self.views = (left, right)
        y = as_float(y, f"{self.label}: y", nan=True)
        sd = as_float(sd, f"{self.label}: sd")
        require(sd > 0, sd, f"{self.label}: sd must be positive")
        if not left.ndim or left.shape != right.shape or y.shape != left.shape[:-1]:
            raise ModelError(
                f"{self.label}: the views must both have shape (*y.shape, rank), but they have "
                f"{left.shape} and {right.shape}, and y has {y.shape}"
            )
        if sd.shape not in ((), y.shape):
            raise ModelError(f"{self.label}: sd has shape {sd.shape}, and y has {y.shape}")
        self._given = left, right, y, sd
        seen = ~np.isnan(y).reshape(-1)
        rows = (view.reshape(-1, left.shape[-1]) for view in self.views)
        self.views = tuple(view if seen.all() else view[seen] for view in rows)
        self.y = y.reshape(-1)[seen]
        self.sd = np.broadcast_to(sd, y.shape).reshape(-1)[seen]

    @property
    def count(self) -> int:
        return len(self.y)

    def log_density(self, left: Values, right: Values) -> Values:
        error = ((left * right).sum(axis=-1) - self.y) / self.sd
        return -0.5 * error**2 - (0.5 * LOG_2PI + np.log(self.sd))

    def as_members(self) -> Members | None:
        return members_of(Normal((self.views[0] * self.views[1]).sum(axis=1), self.y, sd=self.sd))

    def as_observations(self) -> Observations | None:
        left, right, y, sd = self._given
        return observations_of(Normal((left * right).sum(axis=-1), y, sd=sd))

    def as_energy(self) -> Energy:
        length = 2 * self.views[0].shape[-1]
        return Energy("rating", interleaved(*self.views), self.y, self.sd**-2, length)
