"""The parts that a log intensity in space and time may have, beside its mean and covariates.

The trend and the season are straight between knots, whose values take a random walk and sum to
zero. Each costs a solve a sweep for every knot, which is why there are few.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import require_count
from epgraph.errors import ModelError
from epgraph.lgcp.models.steps import Steps
from epgraph.times import Length

_TREND_KNOTS, _SEASON_KNOTS = 12, 12
_MOST_KNOTS = 200  # the sliced backbone takes 300 static unknowns in all


@dataclass(frozen=True)
class Parts:
    """`trend` is a number of knots, and `season` a period in steps; zero for none."""

    changing: bool = True
    lasting: bool = False
    trend: int = 0
    season: float = 0.0

    @classmethod
    def of(
        cls, steps: Steps, changing: bool, lasting: bool, trend: bool | int, season: Length | None
    ) -> Self:
        knots = min(_TREND_KNOTS, len(steps)) if trend is True else trend
        if knots and require_count(knots, "the knots of trend", 2) > min(len(steps), _MOST_KNOTS):
            raise ModelError(
                f"trend={knots} has more knots than the {len(steps)} steps, or than {_MOST_KNOTS}"
            )
        period = 0.0 if season is None else steps.within(season, "season")
        if season is not None and not 3 <= period <= len(steps):
            raise ModelError(
                f"season={season!r} is {period:.3g} steps, but must be at least 3, and at most "
                f"the {len(steps)} that there are"
            )
        if not (changing or lasting or knots or period):
            raise ModelError("with changing=False, give at least one of lasting, trend and season")
        return cls(bool(changing), bool(lasting), int(knots), period)

    @property
    def is_plain(self) -> bool:
        """Whether there is only the field that changes."""
        return self == Parts()

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of those that they bring, all of them positive."""
        return (
            ("variance", "range", "timescale") * self.changing
            + ("lasting_variance", "lasting_range") * self.lasting
            + ("trend_sd",) * bool(self.trend)
            + ("season_sd",) * bool(self.season)
        )

    def trend_basis(self, fitted: int, steps: int) -> sp.csr_array:
        """From knots to steps. The knots span the `fitted` steps, and go on at that spacing."""
        place = np.arange(steps) * (self.trend - 1) / (fitted - 1)
        return _between_knots(place, int(np.ceil(place[-1] - 1e-9)) + 1)

    def season_basis(self, steps: int) -> sp.csr_array:
        knots = min(_SEASON_KNOTS, round(self.season))
        return _between_knots(np.arange(steps) * knots / self.season, knots)


def _between_knots(place: np.ndarray, knots: int) -> sp.csr_array:
    """After the last knot comes the first."""
    left, share = np.divmod(place.round(9), 1)
    rows, columns = np.arange(len(place)), left.astype(int)
    entries = np.r_[1 - share, share], (np.r_[rows, rows], np.r_[columns, columns + 1] % knots)
    basis = sp.csr_array(entries, (len(place), knots))
    basis.eliminate_zeros()
    return basis
