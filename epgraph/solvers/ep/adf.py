"""Assumed density filtering: one pass of EP from flat sites, in which nothing is revisited.

Each factor is matched once, against what came before it (Opper, 1998), and the evidence is the
product of those steps' normalisers. The answer depends on the order: time order in a dynamic model,
and otherwise the order in which kinds of factor were first added. Under restricted messages a whole
slice is one step, and `filtering.py` takes it.
"""

import contextlib
import time
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.base import Backbone, Patch
from epgraph.backbones.choose import assemble
from epgraph.backbones.gaussian.chain import ChainBackbone
from epgraph.backbones.options import Options
from epgraph.backbones.sliced.base import SlicesBackbone
from epgraph.backbones.sliced.filter_state import FilteredSlices
from epgraph.backbones.sliced.model import Sites
from epgraph.errors import ConvergenceWarning, ModelError, warn
from epgraph.families import Family, Gaussian, GaussianNatural, MultivariateGaussian
from epgraph.families.product import Product
from epgraph.graph import FactorGraph
from epgraph.posterior import Posterior
from epgraph.solvers.ep.filtering import Stepper, filter_state
from epgraph.solvers.ep.loop import Loop
from epgraph.solvers.ep.rules import Natural
from epgraph.solvers.ep.run import Run
from epgraph.solvers.ep.solver import EP, require_structures
from epgraph.structure.parts import Parts
from epgraph.structure.state_space import NotAStateSpace


@dataclass(frozen=True)
class ADF:
    """Assumed density filtering.

    In a dynamic model it returns each time's marginal given the data up to that time, and a static
    variable's given all data; with `smooth`, all are given every site that the one forward pass
    made. `messages` and `closure` are as in `EP`.
    """

    needs_known_parameters: ClassVar = True

    smooth: bool = False
    _: KW_ONLY
    messages: Any = "auto"
    closure: Any = "auto"

    def __post_init__(self) -> None:
        require_structures(self.messages, self.closure)

    def solve(self, graph: FactorGraph, start: Posterior | None = None) -> Posterior:
        """The result of one pass over `graph`."""
        if start is not None:
            raise ModelError("ADF makes one pass from the prior, so it takes no start=")
        started = time.perf_counter()
        backbone = self._backbone(Parts.of(graph))
        run = Run(graph, EP(Natural(1.0)).make_loop(backbone), started)
        with contextlib.closing(run.loop):
            if isinstance(backbone, SlicesBackbone):
                return self._by_slices(run, backbone)
            log_evidence = _one_pass(run.loop)
        repaired = list(+run.loop.repairs)
        run.converged = not repaired
        if repaired:
            warn(
                f"ADF had to skip or shorten updates, first at {repaired[0]}, and never returns to "
                "them: use EP",
                ConvergenceWarning,
            )
        belief = backbone.belief() if self.smooth else backbone.filtered_belief()
        return run.posterior(belief, log_evidence, [None] * len(backbone.groups))

    def _backbone(self, parts: Parts) -> Backbone:
        others = [name for name, variable in parts.variables.items() if variable.domain != "real"]
        options = Options("auto", self.messages, self.closure, in_one_piece=bool(others))
        in_steps = parts.transitions and not parts.processes
        factorised = self.messages == "diag" and all(c.is_gaussian for c in parts.transitions)
        if in_steps and options.restricted and others and not factorised:
            raise ModelError(
                f"ADF with messages={self.messages!r} carries only real variables from slice to "
                f"slice, and '{others[0]}' is not one: use messages='full', or EP"
            )
        build = self._in_time_order if in_steps and not options.restricted else assemble
        backbone = build(parts, options)
        options.warn_of_unused()
        return backbone

    def _in_time_order(self, parts: Parts, options: Options) -> Backbone:
        """The chain. Smoothing needs no order in time, and does without where there is none."""
        try:
            backbone = assemble(parts, replace(options, backbone="chain"))
            if not self.smooth or _has_first_state(backbone):
                return backbone
        except NotAStateSpace as failure:
            if not self.smooth:
                raise ModelError(f"ADF cannot filter: {failure}, ADF(smooth=True) or EP") from None
        return assemble(parts, replace(options, in_one_piece=True))

    def _by_slices(self, run: Run, backbone: SlicesBackbone) -> Posterior:
        stepper = Stepper(backbone.model.as_read, EP(messages=self.messages))
        sites = [group.family.flat(group.count) for group in backbone.groups]
        states, log_evidence, run.converged = [], backbone.model.slicing.log_jacobian, True
        for t, (_, members, fit) in enumerate(stepper.forward()):
            own = [
                m
                for m, part in zip(members, stepper.model.parts, strict=True)
                if isinstance(part, Sites)
            ]
            records = iter(fit.state["groups"])
            for site, index in zip(sites, own, strict=True):
                if len(index):
                    site[index] = GaussianNatural(*next(records)["site"])
            states.append(filter_state(fit, min(t, 1)))
            log_evidence += np.nan if fit.log_evidence is None else fit.log_evidence
            run.converged &= fit.converged
        backbone.begin(sites)
        if self.smooth:
            backbone.settle()
            run.converged &= backbone.residual < backbone.tol
        run.loop.sweeps = 1
        belief = backbone.belief() if self.smooth else FilteredSlices(stepper.model.slicing, states)
        return run.posterior(belief, _finite(log_evidence), [None] * len(sites))


def _has_first_state(backbone: Backbone) -> bool:
    """False for a chain whose first step, with the static variables, has no proper prior."""
    if isinstance(backbone, ChainBackbone):
        flat = [group.family.flat(group.count) for group in backbone.groups]
        try:
            backbone.first_state(*backbone.messages(flat))
        except ModelError:
            return False
    return True


def _one_pass(loop: Loop) -> float | None:
    """Make every site once. Returns the log evidence."""
    backbone: Backbone = loop.backbone
    groups = backbone.groups
    backbone.begin([group.family.flat(group.count) for group in groups])
    free = (site for group, site in zip(groups, backbone.sites, strict=True) if not group.fixed)
    if any(part.any() for site in free for part in site.parts):
        raise ModelError("ADF needs a proper prior from its own family on every variable: use EP()")
    loop.schedule, loop.record, loop.sweeps = "filter", [], 1
    loop.update_all()
    total = backbone.log_normaliser()
    if total is None or +loop.repairs or not all(group.is_whole_factor for group in groups):
        return None
    # A site is Z × tilted / cavity, and the backbone wants its log value at the final mean.
    finals = [backbone.marginal(Patch(k)) for k in range(len(groups))]
    for (k, index), cavity, tilted in loop.record:
        after, before = (
            _log_scale(groups[k].family, m, finals[k][index]) for m in (tilted.moments, cavity)
        )
        total += 0.0 if groups[k].fixed else (tilted.log_site + after - before).sum()
    exact = (loop.tilt(Patch(k), finals[k])[2] for k, group in enumerate(groups) if group.fixed)
    return _finite(total + sum(tilted.log_site.sum() for tilted in exact))


def _log_scale(family: Family, moments: Any, final: Any) -> Array:
    """What the normaliser of a backbone leaves out of each of these densities."""
    if isinstance(family, Product):
        parts = zip(family.families, moments.split(), final.split(), strict=True)
        return np.sum(
            [_log_scale(*part).reshape(len(final), -1).sum(axis=1) for part in parts], axis=0
        )
    if isinstance(family, Gaussian | MultivariateGaussian):
        return family.log_density(moments, final.mean)
    return -family.log_partition(family.to_natural(moments))  # type: ignore[attr-defined]


def _finite(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None
