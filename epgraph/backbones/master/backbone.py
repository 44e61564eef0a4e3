"""The backbone of `closure="exact"`. It carries every factor itself, so it has no sites."""

from collections.abc import Iterable
from typing import Any

from epgraph.backbones.base import Patch, SitelessBackbone
from epgraph.backbones.master.belief import MasterBelief
from epgraph.backbones.master.jumps import EXACT, Jumps
from epgraph.backbones.master.projection import Projection
from epgraph.backbones.master.readings import read
from epgraph.errors import ModelError
from epgraph.structure.parts import Parts

_WORTH_A_WARNING = 1e-6  # of the posterior's mass


class MasterBackbone(SitelessBackbone):
    """For one process under `Reactions`."""

    name = "master equation"

    def __init__(self, parts: Parts) -> None:
        self.jumps = Jumps(parts)
        self.solution = Projection(self.jumps, read(parts, self.jumps)).solve()

    def stages(self, schedule: str) -> Iterable[list[Patch]]:
        if schedule == "filter":
            raise ModelError(f"{EXACT} has no sites to filter with: use EP({EXACT})")
        return []

    def log_normaliser(self) -> float:
        return self.solution.log_evidence

    def belief(self) -> MasterBelief:
        return MasterBelief(self.jumps.process, self.solution.path, self.jumps.size)

    def details(self) -> dict[str, Any]:
        states = max(len(leg.states) for leg in self.solution.path.legs)
        return {"closure": "exact", "states": states, "mass_lost": self.solution.mass_lost}

    def doubts(self) -> list[str]:
        if (lost := self.solution.mass_lost) <= _WORTH_A_WARNING:
            return []
        return [
            f"up to {lost:.2g} of the posterior of '{self.jumps.process.name}' lies beyond the "
            f"{self.details()['states']:,} states that {EXACT} could hold, so its tails are too "
            "light: shorten the process or narrow its start, or compare with the default closure"
        ]
