"""Named parameters as one unconstrained vector."""

import math
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np

from epgraph.arrays import Array
from epgraph.errors import ModelError
from epgraph.factors.likelihood import Likelihood
from epgraph.graph import Factor, Variable, View
from epgraph.graph.domains import Bounded, Transform, bounds, couples_entries, transform_of

_FARTHEST_START = 5.0  # on a log scale: beyond it, a prior's centre is an accident of vagueness
_SPREAD = 1.5  # of starts where no prior says, and the most on a log scale


class Coordinates:
    """`centre` and `spread` say roughly where the priors are."""

    def __init__(self, transforms: Mapping[str, Transform]) -> None:
        self.transforms = dict(transforms)
        ends = np.cumsum([transform.size for transform in transforms.values()])
        pairs = zip(transforms.items(), ends, strict=True)
        self.slices = {name: slice(end - own.size, end) for (name, own), end in pairs}
        self.size = int(ends[-1])
        self.is_linear = np.concatenate([own.is_linear for own in transforms.values()])
        self.centre, self.spread = np.zeros(self.size), np.full(self.size, _SPREAD)
        self.without_prior: list[str] = []
        """The names whose posterior may be improper."""

    @classmethod
    def of(cls, parameters: Sequence[Variable], factors: Sequence[Factor]) -> Self:
        """The bounds that `factors` put on single entries become part of the transforms."""
        priors = {v: [f for f in factors if f.variables == (v,)] for v in parameters}
        coordinates = cls({v.name: _transform(v, priors[v]) for v in parameters})
        for variable in parameters:
            likelihoods = [f for f in priors[variable][::-1] if isinstance(f, Likelihood)]
            widths = [coordinates._start_at(variable, f) for f in likelihoods if not f.as_bounds()]
            own = coordinates.transforms[variable.name]
            bounded = isinstance(own, Bounded) and np.isfinite([own.low, own.high]).all()
            if not (
                bounded
                or variable.domain == "simplex"
                or any(widths)
                or any(prior.gaussian() for prior in priors[variable])
            ):
                coordinates.without_prior.append(variable.name)
        return coordinates

    def _start_at(self, variable: Variable, prior: Likelihood) -> bool:
        """False unless the factor has a known width, as a proper prior has."""
        transform, picked = self.transforms[variable.name], prior.view.as_selection()
        if not (
            picked
            and len(prior.views) == 1
            and isinstance(transform, Bounded)
            and prior.landmarks()
        ):
            return False
        entries, (location, width) = picked[1].ravel(), np.full((2, transform.size), np.nan)
        location[entries], width[entries] = (
            np.broadcast_to(part, prior.shape).ravel() for part in prior.landmarks()[0]
        )
        location = np.where(location <= transform.low, transform.low + width, location)  # it is cut
        centre, above = transform.unconstrain(
            np.stack([location, location + width]).reshape(2, *transform.shape)
        )
        far, widest = (
            np.where(transform.is_linear, np.inf, most) for most in (_FARTHEST_START, _SPREAD)
        )
        where, known = self.slices[variable.name], np.isfinite(centre)
        self.centre[where][known] = np.clip(centre, -far, far)[known]
        known &= np.isfinite(above)
        self.spread[where][known] = np.minimum(np.abs(above - centre), widest)[known]
        return bool(np.isfinite(width).any())

    def values(self, positions: Array) -> tuple[dict[str, Array], Array]:
        """The parameters by name and the log Jacobian, for positions along the last axis."""
        values, total = {}, np.zeros(positions.shape[:-1])
        with np.errstate(all="ignore"):
            for name, transform in self.transforms.items():
                values[name], log_jacobian = transform.constrain(positions[..., self.slices[name]])
                total += log_jacobian
        return values, total

    def stacked(self, positions: Array) -> Array:
        """A row of all the parameters' entries for each position."""
        values = self.values(positions)[0].values()
        return np.hstack([x.reshape(len(x), math.prod(x.shape[1:])) for x in values])

    def position(self, values: Mapping[str, Array]) -> Array:
        """The `centre`, moved to those of `values` that are given and inside their bounds."""
        position = self.centre.copy()
        for name in self.transforms.keys() & values.keys():
            if not np.isnan(values[name]).all():
                own = self.transforms[name].unconstrain(np.asarray(values[name]))
                position[self.slices[name]] = np.where(
                    np.isfinite(own), own, position[self.slices[name]]
                )
        return position

    def name_of(self, coordinate: int) -> str:
        return next(name for name, where in self.slices.items() if coordinate < where.stop)

    def describe(self, position: Array) -> str:
        values = self.values(position)[0].items()
        return ", ".join(
            f"{name} = {np.array2string(x, precision=3, threshold=6)}" for name, x in values
        )


def _transform(variable: Variable, priors: list[Factor]) -> Transform:
    if couples_entries(variable.domain):
        return transform_of(variable.domain, variable.shape)
    low, high = (np.full(variable.size, end, float) for end in bounds(variable.domain))
    for prior in priors:
        view = prior.views[0]
        if (
            (support := prior.as_support())
            and isinstance(view, View)
            and (picked := view.as_selection())
        ):
            np.maximum.at(low, picked[1].ravel(), support[0].ravel())
            np.minimum.at(high, picked[1].ravel(), support[1].ravel())
            if (low >= high).any():
                raise ModelError(f"{prior.label} leaves no value for '{variable.name}'")
    return Bounded(variable.shape, low.reshape(variable.shape), high.reshape(variable.shape))
