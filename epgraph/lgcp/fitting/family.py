"""The graphs that `fit` searches among, and the start, priors and scales of the search."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from epgraph.errors import ModelError
from epgraph.lgcp.fitting import pair_correlation as pairs
from epgraph.lgcp.fitting.diffusion_approximation import diffusion_like
from epgraph.lgcp.fitting.priors import penalised_complexity
from epgraph.lgcp.geometry.space import Space, require_smoothness
from epgraph.lgcp.models.covariates import Design
from epgraph.lgcp.models.decaying import DecayingProcess
from epgraph.lgcp.models.events import Binned
from epgraph.lgcp.models.graph import VAGUE_SD, PointProcess
from epgraph.lgcp.models.in_space import spatial_graph
from epgraph.lgcp.models.in_time import DynamicProcess
from epgraph.lgcp.models.parts import Parts

_FIRST_WALK_SD = 0.5  # of a trend or a season


@dataclass(frozen=True)
class Family:
    """The mean and the effects are variables of the graphs, unless the user has `given` priors.

    They are then searched for. Otherwise that would bias the variance and the range downward, as
    maximum likelihood does beside restricted maximum likelihood.
    """

    binned: Binned
    design: Design
    smoothness: int
    parts: Parts = Parts()  # noqa: RUF009  (it is frozen)
    given: Collection[str] = ()

    def __post_init__(self) -> None:
        require_smoothness(self.smoothness)
        for name in set(self.design.names) & {"mean", "timescale", *self.positive}:
            raise ModelError(f"covariate {name!r} has the name of a parameter: rename it")

    @property
    def positive(self) -> tuple[str, ...]:
        return ("variance", "range") if self.binned.steps is None else self.parts.parameters

    @property
    def names(self) -> tuple[str, ...]:
        """Of all parameters, in the order in which they are reported."""
        return "mean", *self.positive, *self.design.names

    @property
    def searched(self) -> tuple[str, ...]:
        effects = self.design.names * any(name in self.given for name in self.design.names)
        return ("mean",) * ("mean" in self.given) + self.positive + effects

    def on(self, space: Space) -> "Family":
        if space is (ours := self.binned.space):
            return self
        if not (isinstance(space, Space) and space.window.planar.equals(ours.window.planar)):
            raise ModelError("learn_on must be a Grid or a Mesh over the same window")
        binned = replace(self.binned, space=space)
        return replace(self, binned=binned, design=self.design.averaged(ours, space))

    def build(self, /, **parameters: float) -> PointProcess:
        known = {name: parameters[name] for name in self.searched}
        if self.binned.steps is not None:
            return DecayingProcess(self.binned, self.design, self.parts, self.smoothness, known)
        effects = [known[name] for name in self.design.names if name in known] or None
        matern = known["variance"], known["range"], self.smoothness
        return spatial_graph(self.binned, self.design, known.get("mean"), effects, matern)

    def matched(self, /, **parameters: float) -> PointProcess:
        effects = [parameters[name] for name in self.design.names]
        dynamics = diffusion_like(self.binned.space, *(parameters[k] for k in self.positive))
        return DynamicProcess(self.binned, self.design, parameters["mean"], effects, *dynamics)

    def start(self) -> dict[str, float]:
        variance, range = pairs.minimum_contrast(self.binned, self.smoothness)
        start = dict.fromkeys(self.design.names, 0.0)
        start["mean"] = self.binned.log_rate - variance / 2
        variance /= 1 + (self.parts.lasting and self.parts.changing)
        start |= {"variance": variance, "lasting_variance": variance}
        start |= {"range": range, "lasting_range": range}
        start |= {"trend_sd": _FIRST_WALK_SD, "season_sd": _FIRST_WALK_SD}
        if self.binned.steps is not None:
            start["timescale"] = pairs.timescale_in_steps(self.binned)
        if self.parts.lasting:  # pairs at one place stay correlated through it, and seem to persist
            start["timescale"] = min(start["timescale"], len(self.binned.counts) / 4)
        return {name: start[name] for name in self.searched}

    def priors(self) -> dict[str, object]:
        sds = zip(self.design.names, self.design.sds, strict=True)
        priors = penalised_complexity(self.binned.space.window)
        priors |= {name: stats.norm(0, VAGUE_SD / sd) for name, sd in sds}
        priors["mean"] = stats.norm(self.binned.log_rate, VAGUE_SD)
        return {name: priors[name] for name in self.searched}

    def scales(self, start: dict[str, float]) -> dict[str, float]:
        """Rough posterior sds, from the numbers of events and of independent patches.

        They only set the search's first steps, so their constants need not be right.
        """
        area, prefix = self.binned.space.window.area, "" if "range" in start else "lasting_"
        patches = 1 + area / start.get(prefix + "range", np.inf) ** 2
        if "timescale" in start:
            patches *= 1 + len(self.binned.counts) / (2 * start["timescale"])
        counting = 1 / self.binned.events.used
        level = np.sqrt(start.get(prefix + "variance", 0.0) / patches + counting)
        scales = dict.fromkeys(self.positive, min(np.sqrt(2 / patches + 8 * counting), 0.5))
        scales |= dict(zip(self.design.names, level / self.design.sds, strict=True))
        return {name: (scales | {"mean": level})[name] for name in self.searched}
