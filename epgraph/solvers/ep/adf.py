"""Assumed density filtering: one pass of EP from flat sites, with no second thoughts.

Each factor is matched once, against what came before it (Opper, 1998). The answer depends on
the order: time order in a dynamic model, and otherwise the order in which kinds of factor were
first added.
"""

import time
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from epgraph.backbones.base import Backbone, Patch
from epgraph.backbones.choose import choose_backbone
from epgraph.errors import ModelError
from epgraph.factors.linear_dynamics import LinearDynamics
from epgraph.graph import FactorGraph
from epgraph.posterior import Posterior
from epgraph.sites.base import Tilted
from epgraph.solvers.ep.loop import Loop
from epgraph.solvers.ep.rules import Natural
from epgraph.solvers.ep.run import Run


@dataclass(frozen=True)
class ADF:
    """Assumed density filtering.

    In a dynamic model it returns each time's marginal given the data up to that time; with
    `smooth`, given all of the sites that the one forward pass made. `messages` and `closure` are
    as in `EP`.
    """

    smooth: bool = False
    _: KW_ONLY
    messages: Any = "auto"
    closure: Any = "auto"

    def solve(self, graph: FactorGraph, start: Posterior | None = None) -> Posterior:
        """The result of one pass over `graph`."""
        if start is not None:
            raise ModelError("ADF makes one pass from the prior, so it takes no start=")
        started = time.perf_counter()
        backbone = self._backbone(graph)
        backbone.begin([group.family.flat(group.count) for group in backbone.groups])
        pairs = zip(backbone.groups, backbone.sites, strict=True)
        free = [site for group, site in pairs if not getattr(group, "fixed", False)]
        if any(part.any() for site in free for part in site.parts):
            raise ModelError(
                "ADF needs a proper prior from its own family on every variable: use EP()"
            )
        loop = (_FactorisedPass if backbone.name == "factorised" else _OnePass)(backbone)
        run = Run(graph, loop, started)
        loop.sweep()
        run.converged = not loop.repairs
        belief = backbone.belief() if self.smooth else backbone.filtered_belief()
        return run.posterior(belief, loop.log_evidence(), [None] * len(backbone.groups))

    def _backbone(self, graph: FactorGraph) -> Backbone:
        backbone = choose_backbone(graph, messages=self.messages, closure=self.closure)
        dynamics = [factor for factor in graph.factors if isinstance(factor, LinearDynamics)]
        if backbone.name.startswith("sliced") and self.messages in ("auto", "full"):
            backbone = choose_backbone(graph, kind="dense" if len(graph.variables) > 1 else "chain")
        if dynamics and backbone.name in ("dense", "sparse") and not self.smooth:
            raise ModelError(
                f"ADF cannot filter {dynamics[0].label}, since the graph is more than one chain "
                "observed step by step: use ADF(smooth=True), EP, or one_step_ahead"
            )
        return backbone


class _OnePass(Loop):
    """Remembers how each site was scaled when it was made, for the product of the steps' Z."""

    def __init__(self, backbone: Backbone) -> None:
        super().__init__(backbone, Natural(1.0), "filter")
        self._made: list[tuple[Patch, Any, Tilted]] = []

    def tilt(self, patch: Patch, marginal: Any) -> tuple[Any, Any, Tilted]:
        site, cavity, tilted = super().tilt(patch, marginal)
        self._made.append((patch, marginal.copy(), tilted))
        return site, cavity, tilted

    def log_evidence(self) -> float | None:
        """A site is Z × tilted / cavity; the backbone wants its height at the final mean."""
        total, groups = self.backbone.log_normaliser(), self.backbone.groups
        if total is None or not all(hasattr(group.family, "log_density") for group in groups):
            return None
        finals = [self.backbone.marginal(Patch(k)) for k in range(len(groups))]
        for (k, index), cavity, tilted in self._made:
            family: Any = groups[k].family
            x = finals[k][index].mean
            ratio = family.log_density(tilted.moments, x) - family.log_density(cavity, x)
            total += (tilted.log_site + ratio).sum()
        return float(total) if np.isfinite(total) else None


class _FactorisedPass(_OnePass):
    """Every step sees a normalised belief, so the evidence is the prior's times the steps' Z."""

    def __init__(self, backbone: Backbone) -> None:
        super().__init__(backbone)
        self._log_prior: Any = backbone.log_normaliser()
        for k, group in enumerate(backbone.groups):
            if getattr(group, "fixed", False):  # never updated, but its constant counts
                self.tilt(Patch(k), backbone.marginal(Patch(k)))

    def log_evidence(self) -> float | None:
        from epgraph.sites.product.gaussian import CouplingSites

        # A coupling is only a part of a Gaussian factor, and has no Z of its own.
        if self.repairs or any(isinstance(g, CouplingSites) for g in self.backbone.groups):
            return None
        total = sum((tilted.log_site.sum() for *_, tilted in self._made), self._log_prior)
        return float(total) if np.isfinite(total) else None
