"""Learn a model's parameters by maximising its evidence."""

from epgraph.solvers.learning.fit import Fit
from epgraph.solvers.learning.maximise import learn

__all__ = ["Fit", "learn"]
