"""The gates on one array of labels, as one factor on each label and what it switches.

A site for each gate would see only half of a mixture, which need not have moments. One site for
them all matches the whole mixture (Minka and Winn, 2008, section 4.1).
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from epgraph.factors.potential import Potential
from epgraph.graph import View
from epgraph.graph.factor_graph import batched


class _Part(NamedTuple):
    """A factor that holds at this `state`, and where its views and data are among the arguments."""

    state: int
    log_density: Callable[..., Any]
    views: list[int]
    data: range


class GateBlock(Potential):
    """Each factor of `gates` has one scalar entry for each label."""

    def __init__(self, gates: Sequence[Any]) -> None:
        views: list[View] = [gates[0].z.ravel()]
        parts, data = [], list[Any]()
        for gate in gates:
            batches: list[Any] = [own for factor in gate.factors for own in batched([factor])]
            for batch in batches:
                places = [_place_among(views, view) for view in batch.views]
                own = range(len(data), len(data) + len(batch.member_data))
                parts.append(_Part(gate.value, batch.scalar_log_density(), places, own))
                data += batch.member_data

        def log_density(*arguments: Any) -> Any:
            import jax.numpy as jnp

            total = jnp.zeros(())
            for part in parts:
                own = [arguments[k] for k in [*part.views, *(len(views) + j for j in part.data)]]
                total += jnp.where(arguments[0] == part.state, part.log_density(*own), 0.0)
            return total

        super().__init__(log_density, *views, data=data)
        self.graph, self.position = gates[0].graph, gates[0].position

    @property
    def _kind_name(self) -> str:
        return "Gate"


def _place_among(views: list[View], view: View) -> int:
    for place, other in enumerate(views):
        if other.variables == view.variables:
            gap = other - view
            if not (gap.offset.any() or any(abs(term).sum() for term in gap.terms.values())):
                return place
    views.append(view)
    return len(views) - 1
