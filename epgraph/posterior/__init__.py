"""What a solver returns."""

from epgraph.posterior.belief import Belief
from epgraph.posterior.diagnostics import Diagnostics
from epgraph.posterior.marginal import Marginal
from epgraph.posterior.posterior import Posterior

__all__ = ["Belief", "Diagnostics", "Marginal", "Posterior"]
