"""How a run went."""

from dataclasses import dataclass, field
from typing import Any


@dataclass
class Diagnostics:
    """The record of a run. Each entry of `details` can also be read as an attribute."""

    backbone: str = ""
    """What carried the approximation, such as "dense", "sparse" or "chain"."""
    sweeps: int = 0
    residuals: list[float] = field(default_factory=list)
    """After each sweep, the distance from a fixed point in posterior standard deviations."""
    repairs: dict[str, int] = field(default_factory=dict)
    """How many site updates were skipped or shortened, by the factor's label."""
    seconds: float = 0.0
    details: dict[str, Any] = field(default_factory=dict)
    """What only this solver or backbone has to report."""

    def __getattr__(self, name: str) -> Any:
        try:
            return vars(self)["details"][name]
        except KeyError:
            raise AttributeError(f"these diagnostics have no '{name}'") from None
