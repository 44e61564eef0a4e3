"""A graph, read once: its factors in batches, sorted by the forms that they declare."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import filterfalse
from typing import Self

from epgraph.errors import ModelError
from epgraph.factors.diffusion import ProcessLaw
from epgraph.factors.noise import GaussianTerm
from epgraph.factors.path_loss import PathLoss
from epgraph.factors.transition import Transition
from epgraph.graph import Factor, FactorGraph, Layout, Variable, View
from epgraph.graph.factor_graph import batched
from epgraph.graph.process import Process
from epgraph.sites.base import GaussianSites
from epgraph.sites.choose import gaussian_sites
from epgraph.structure.refusals import require_factors


@dataclass(frozen=True, eq=False)
class Parts:
    """What a backbone is built from. A wrapper takes some of it, and passes the rest inward."""

    variables: dict[str, Variable]
    processes: dict[str, Process] = field(default_factory=dict)
    terms: list[GaussianTerm] = field(default_factory=list)
    """The factors that are exactly Gaussian, other than the `transitions`."""
    transitions: list[Transition] = field(default_factory=list)
    laws: list[ProcessLaw] = field(default_factory=list)
    losses: list[PathLoss] = field(default_factory=list)
    others: list[Factor] = field(default_factory=list)
    """The remaining batches, for which sites must stand in."""
    messages: list[GaussianSites] = field(default_factory=list)
    """The Gaussian sites through which wrappers speak to the backbone inside them."""

    @classmethod
    def of(cls, graph: FactorGraph) -> Self:
        """Raises `ModelError` for an empty graph, or for a variable that no factor touches."""
        require_factors(graph)
        return cls.sorting(graph.batches(), graph.variables, graph.processes)

    @classmethod
    def sorting(
        cls,
        batches: Iterable[Factor],
        variables: dict[str, Variable],
        processes: dict[str, Process] | None = None,
    ) -> Self:
        """The parts of some batches of factors."""
        parts = cls(variables, processes or {})
        for batch in batches:
            if transition := batch.as_transition():
                parts.transitions.append(transition)
            elif law := batch.as_process_law():
                parts.laws.append(law)
            elif loss := batch.as_path_loss():
                parts.losses.append(loss)
            elif (term := batch.gaussian()) is None:
                parts.others.append(batch)
            elif term.residual.size:
                parts.terms.append(term)
        return parts

    @cached_property
    def layout(self) -> Layout:
        """The variables, end to end in one vector."""
        return Layout(self.variables.values())

    @cached_property
    def groups(self) -> list[GaussianSites]:
        """Gaussian sites for the `others`, and then the `messages`."""
        return [*map(gaussian_sites, self.others), *self.messages]

    @cached_property
    def all_terms(self) -> list[GaussianTerm]:
        """The `terms` and the `transitions`, for a backbone that treats time like anything else."""
        terms = list(self.terms)
        for transition in self.transitions:
            if (term := transition.gaussian()) is None:
                raise ModelError(
                    f"{transition.label} is not linear with known parameters, as one joint "
                    "Gaussian needs: use EP() with its default settings"
                )
            terms += [term] if term.residual.size else []
        return terms

    @property
    def separate_terms(self) -> list[GaussianTerm]:
        """`all_terms`, with one for each factor as the user added it."""
        terms: list[GaussianTerm | None] = []
        for term in self.all_terms:
            terms += (
                [f.gaussian() for f in term.factor.originals] if term.factor.members else [term]
            )
        return [term for term in terms if term and term.residual.size]

    @property
    def batches(self) -> list[Factor]:
        """The factors behind the `terms` and the `others`, in the order of the graph."""
        factors = [*(term.factor for term in self.terms), *self.others]
        return sorted(factors, key=lambda factor: factor.position or 0)

    def split(self, names: Collection[str]) -> tuple[Self, Self]:
        """These variables, with the batches and messages that touch one; and all the rest."""

        def touches(item: Factor | View) -> bool:
            return any(variable.name in names for variable in item.variables)

        def apart(batch: Factor) -> list[Factor]:
            members = batch.originals
            if all(map(touches, members)):
                return [batch]
            return [*batched(filter(touches, members)), *batched(filterfalse(touches, members))]

        pieces = [piece for batch in filter(touches, self.batches) for piece in apart(batch)]
        own = {name: variable for name, variable in self.variables.items() if name in names}
        inside = self.sorting(filter(touches, pieces), own)
        inside.messages.extend(group for group in self.messages if touches(group.view))
        returned = self.sorting(filterfalse(touches, pieces), {})
        others = [*filterfalse(touches, self.others), *returned.others]
        return inside, replace(
            self,
            variables={name: v for name, v in self.variables.items() if name not in names},
            terms=[term for term in self.terms if not touches(term.factor)] + returned.terms,
            others=sorted(others, key=lambda factor: factor.position or 0),
            messages=[group for group in self.messages if not touches(group.view)],
        )
