"""What a solver asks of its backbone, and the record of which requests were met."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from epgraph.arrays import require_count
from epgraph.backbones.base import Backbone
from epgraph.errors import warn
from epgraph.structure.parts import Parts

Expansion = Literal["taylor", "average"] | None
"""What replaces a factor: its Taylor expansion, its averaged one, or with None matched moments."""

_USES = {
    "backbone": "independent entries and time blocks have no joint Gaussian for it to hold",
    "messages": "nonlinear dynamics, processes and backbones of your own take full messages",
    "closure": "it is for NonlinearDynamics and processes, and this graph has neither",
    "families": "the states of dynamics are Gaussian, and other names must be variables'",
}


@dataclass(frozen=True)
class Cumulants:
    """The closure that neglects every cumulant above `order`. Order 2 is `"gaussian"`.

    Orders 3 to 5 follow the skew of the marginals, and give their means and the evidence more
    accurately, at several times the cost. They are for a few components only.
    """

    order: int

    def __post_init__(self) -> None:
        require_count(self.order, "the order of Cumulants", least=2)


@dataclass(frozen=True)
class Options:
    """The first five are the user's, as in `EP`. The others say what kind of solver this is."""

    backbone: str | type[Backbone] = "auto"
    messages: Any = "auto"
    closure: str | Cumulants = "auto"
    families: Mapping[str, Any] | None = None
    tol: float = 1e-3
    expansion: Expansion = None
    mean_field: bool = False
    in_one_piece: bool = False
    """Whether the Gaussian must be one matrix, which rules out time slices."""
    time_blocks: Callable[[Parts], Backbone] | None = None
    """Builds the backbone that spreads time slices over workers, if there are any."""
    used: set[str] = field(default_factory=set)

    @property
    def restricted(self) -> bool:
        return self.messages not in ("auto", "full")

    def use(self, name: str) -> Any:
        """The value of an option, which some backbone is about to act on."""
        self.used.add(name)
        return getattr(self, name)

    def warn_of_unused(self) -> None:
        for name, use in _USES.items():
            value = getattr(self, name)
            if name not in self.used and value not in ("auto", "full", None, {}):
                warn(f"{name}={value!r} has no effect here: {use}")
