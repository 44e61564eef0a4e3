"""What a run does when it stops making progress.

*Shorter steps* cure most oscillations.

*Fractional updates* take only a share of each site out of its cavity, which keeps cavities proper
beside negative sites (Minka, 2004; Jylänki, Vanhatalo and Vehtari, 2011). They move the fixed
point, so a run that ends with them says so.

The *double loop* holds the marginals from which cavities are made. Matching moments is then a
convex problem, and each time that it is solved and the marginals are renewed, EP's free energy
falls (Heskes and Zoeter, 2002). It has EP's own fixed points, but is slow.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

Measure = Literal["shorter steps", "fractional updates", "a double loop"]

_PATIENCE = 8  # sweeps without progress, which is long enough for a step to recover from a cut
_PATIENCE_OF_DOUBLE_LOOP = 30  # its residual rises while it leaves an unstable fixed point
_PROGRESS = 0.95  # of the best residual; a run that gains less in `_PATIENCE` sweeps never ends

# Three halvings are all that a run's sweeps can pay for, and two of the power all that help.
_SHORTER: list[Measure] = ["shorter steps"]
_FRACTIONAL: list[Measure] = ["fractional updates"]
_IF_SWINGING: list[Measure] = [*2 * _SHORTER, "a double loop", *2 * _FRACTIONAL, *_SHORTER]
_IF_IMPROPER: list[Measure] = [*_SHORTER, *2 * _FRACTIONAL, "a double loop", *2 * _SHORTER]


@dataclass
class Escalation:
    """Watches the residuals, and keeps the record of what was tried."""

    best: float = np.inf
    waited: int = 0
    travelled: float = 0.0
    """How far the marginals were, when last looked at, from where they last made progress."""
    taken: list[tuple[int, Measure]] = field(default_factory=list)
    """Each measure, with the sweep after which it was taken."""

    def stalled(self, residual: float, travelled: Callable[[], float], double_loop: bool) -> bool:
        """Take a sweep's residual. True if it is time for the next measure."""
        if residual < _PROGRESS * self.best:
            self.best, self.waited, self.travelled = residual, 0, 0.0
            return False
        self.waited += 1
        if self.waited % (_PATIENCE_OF_DOUBLE_LOOP if double_loop else _PATIENCE):
            return False
        # A run that gets ever further from where it was is on a long way, and not going round.
        before, self.travelled = self.travelled, travelled()
        if _PROGRESS * self.travelled > max(before, 2 * residual):
            return False
        self.best, self.waited, self.travelled = residual, 0, 0.0
        return True

    def untried(self, improper: bool) -> list[Measure]:
        """The measures that are left, in the order that suits the trouble."""
        left = list(_IF_IMPROPER if improper else _IF_SWINGING)
        for _, measure in self.taken:
            left.remove(measure)
        return left
