"""The variational step as a backbone. The loop sees only the sites of the other factors."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.base import Backbone, Changes, Patch, State, unconstrained
from epgraph.backbones.wrappers.variational import doubts
from epgraph.backbones.wrappers.variational.ascent import Ascent
from epgraph.backbones.wrappers.variational.channels import Channel
from epgraph.backbones.wrappers.variational.starts import Optimum, Starts
from epgraph.backbones.wrappers.variational.switchboard import MakeInner
from epgraph.errors import Improper
from epgraph.families import Parameters
from epgraph.graph import Factor, FactorGraph
from epgraph.graph.factor_graph import batched
from epgraph.posterior import Belief
from epgraph.posterior.beliefs.blocks import FactoredBelief
from epgraph.structure.labelling import component_doubts
from epgraph.structure.labels import Labels, has_labels
from epgraph.structure.parameter_choice import way_to_exactness
from epgraph.structure.parts import Parts
from epgraph.structure.refusals import require_factors

_MANY_PROBABILITIES = 2000


class VariationalBackbone(Backbone[Parameters, Parameters]):
    """`factors` take the variational step, and `make` builds a backbone for the rest."""

    starts_with_marginals = True
    is_memoryless = False

    def __init__(
        self, graph: FactorGraph, factors: Sequence[Factor], make: MakeInner, tol: float
    ) -> None:
        require_factors(graph)
        self._graph, self._tol = graph, tol
        on_labels = [factor for factor in factors if has_labels(factor)]
        labels = Labels(graph.variables.values(), on_labels) if on_labels else None
        self._ascent = ascent = Ascent((f for f in factors if not has_labels(f)), labels)
        taken = {id(factor) for factor in factors}
        priors = ascent.take_priors(f for f in graph.factors if id(f) not in taken)
        taken |= {id(factor) for factor in priors}
        variables = {k: v for k, v in graph.variables.items() if not (labels and v.is_discrete)}
        rest = batched(factor for factor in graph.factors if id(factor) not in taken)
        ascent.board.connect(Parts.sorting(rest, variables, graph.processes), make, priors)
        self.inner = inner = ascent.board.inner
        held = set(ascent.board.held.values())
        self._own = [k for k in range(len(inner.groups)) if k not in held] if inner else []
        self.groups = [inner.groups[k] for k in self._own] if inner else []
        self._approximate = self._approximate_factors()
        self.name = (
            "variational" if self._approximate else "conjugate" if ascent.messages else "labels"
        )
        self.stationary = not inner or inner.stationary
        self._ratios: dict[str, float] = {}

    def _approximate_factors(self) -> list[str]:
        ascent, step = self._ascent, self._ascent.labels
        factors = [f for f, term in ascent.plain if len(term.channels) > 1 or not term.is_conjugate]
        factors += [branch.factor for branch, term in ascent.branches if term.channels]
        lookups = (
            zip(step.labels.singles + step.labels.pairs, step.tables, strict=True) if step else ()
        )
        factors += [own.factor for own, table in lookups if table.channels]
        return list(dict.fromkeys(f.label for f in sorted(factors, key=lambda f: f.position or 0)))

    @property
    def sites(self) -> list[Parameters]:  # type: ignore[override]
        return [self.inner.sites[k] for k in self._own] if self.inner else []

    def begin(self, sites: list[Parameters] | None = None, state: State | None = None) -> None:
        ascent, channels = self._ascent, self._ascent.board.channels
        self._given: Mapping[str, Array] | None = None
        self._optima: list[Optimum] = getattr(self, "_optima", [])
        self._sets = state and state["interchangeable"]
        for channel, parts in zip(channels, state["messages"] if state else (), strict=False):
            channel.message = type(channel.message)(*map(np.array, parts))
        try:
            ascent.board.begin(sites if state else None, state and state["inner"])
        except Improper as failure:
            raise unconstrained(failure) from None
        self._starts, self.residual = Starts(ascent), np.inf
        if not state:
            self._starts.evenly()
        ascent.evaluate()

    def start_from(self, given: Mapping[str, Array]) -> bool:
        self.begin()
        self._given = given
        return True

    def refresh(self, sites: list[Parameters]) -> None:
        self.update([(Patch(k), natural) for k, natural in enumerate(sites)])

    def marginal(self, patch: Patch) -> Parameters:
        assert self.inner
        return self.inner.marginal(Patch(self._own[patch.group], patch.index))

    def update(self, changes: Changes[Parameters]) -> None:
        if self.inner:
            self.inner.update([(Patch(self._own[k], index), new) for (k, index), new in changes])

    def stages(self, schedule: str) -> Iterator[list[Patch]]:
        ascent, before = self._ascent, self._ascent.marginals
        if self.inner and self._own:
            for stage in self.inner.stages(schedule):
                if own := [
                    Patch(self._own.index(k), index) for k, index in stage if k in self._own
                ]:
                    yield own
            ascent.board.read()
            ascent.evaluate()
        if self._sets is None:  # the first sweep has given the priors their sites
            self._sets = self._starts.interchangeable()
            if self._given and any(v.name in self._given for v in self._deciding()):
                self._starts.at(self._given)
            else:
                self._optima = self._starts.search(self._sets)
        ascent.cycle(self._tol)
        if ascent.improper and not self._approximate:
            raise unconstrained(ascent.improper)
        moved = self._distance(ascent.moves(before))
        self.residual = max(moved, self.inner.residual if self.inner else 0.0)

    def _distance(self, moves: Array) -> float:
        """The largest move; or among thousands of probabilities of topics, the mean square.

        Each rare word there has several fixed points, and a few words are always changing theirs.
        """
        step = self._ascent.labels
        is_rugged = step and step.co_occurrences and len(moves) > _MANY_PROBABILITIES
        return float(
            np.nan_to_num(np.mean(moves**2) if is_rugged else abs(moves).max(), nan=np.inf)
        )

    def _deciding(self) -> list[Any]:
        """The variables whose values can choose a labelling or a rotation."""
        step, products = self._ascent.labels, self._starts.products
        channels: list[Channel] = [c for own in products for c in (own.left, own.right)]
        channels += [c for _, term in self._ascent.branches for c in term.channels]
        channels += [c for table in (step.tables if step else ()) for c in table.channels]
        return [v for c in channels for v in c.variables] + (
            step.labels.layout.variables if step else []
        )

    def log_normaliser(self) -> float | None:
        """The bound is for one labelling, and each other adds as much (Bishop, 2006, 10.2.4)."""
        step = self._ascent.labels
        total = self._ascent.expected + self._ascent.board.log_normaliser()
        for states, alike in self._sets or ():
            assert step
            sizes = (step.labels.counts_of_states == states) @ step.probabilities
            # Exchanging two components that are empty, or the same, makes no new labelling.
            rounded = np.round(np.where(sizes < 1, 0.0, sizes)[alike], 3)
            repeats = np.unique(rounded, return_counts=True)[1]
            total += math.lgamma(len(alike) + 1) - sum(math.lgamma(n + 1) for n in repeats)
        return total if np.isfinite(total) else None

    def belief(self) -> Belief:
        ascent = self._ascent
        parts = [self.inner.belief()] if self.inner else []
        parts += [channel.belief() for channel in ascent.board.channels if channel.stands_alone]
        return FactoredBelief(parts + ([ascent.labels.belief()] if ascent.labels else []))

    def state(self) -> State:
        messages = [message.parts for message in self._ascent.messages.values()]
        inner = self.inner.state() if self.inner else {}
        return {"messages": messages, "inner": inner, "interchangeable": self._sets}

    def details(self) -> dict[str, Any]:
        inner = self.inner.details() if self.inner else {}
        own = {"variational": self._approximate, "starts": max(len(self._optima), 1)}
        own["other_optima"] = doubts.other_optima(self._optima)
        sets = [(states, alike) for states, alike in self._sets or () if len(alike) > 1]
        return inner | own | {"interchangeable": sets, "sd_ratios": self._ratios}

    def doubts(self) -> list[str]:
        ascent = self._ascent
        found = self.inner.doubts() if self.inner and not ascent.board.held else []
        if not self._approximate:
            return found
        remedy = way_to_exactness(self._graph)
        if step := ascent.labels:
            found += component_doubts(step.labels, step.probabilities)
            found += doubts.other_optima(self._optima) + doubts.small_counts(ascent, remedy)
            self._ratios = doubts.sd_ratios(ascent)
        found += doubts.lost_dimensions(self._starts.products)
        narrow = doubts.too_narrow(self._ratios, remedy) or doubts.high_leverage(ascent, remedy)
        return found + (narrow or doubts.weak_signals(self._starts.products, remedy))

    def repairs(self) -> dict[str, int]:
        return self.inner.repairs() if self.inner else {}
