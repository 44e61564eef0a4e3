"""What a plug-in is written from: a factor, a rule, a backbone or a solver.

The page "Extending epgraph" of the manual writes one of each from these names.
"""

from epgraph.backbones.base import Backbone, Patch
from epgraph.errors import Improper
from epgraph.factors.noise import GaussianTerm, Noise
from epgraph.factors.transition import Transition
from epgraph.graph import Factor, Layout
from epgraph.posterior import Belief, Diagnostics, Marginal
from epgraph.posterior.beliefs.dense import DenseBelief
from epgraph.sites.base import SiteGroup, Tilted
from epgraph.solvers.ep.rules import Rule
from epgraph.structure.parts import Parts

__all__ = [
    "Backbone",
    "Belief",
    "DenseBelief",
    "Diagnostics",
    "Factor",
    "GaussianTerm",
    "Improper",
    "Layout",
    "Marginal",
    "Noise",
    "Parts",
    "Patch",
    "Rule",
    "SiteGroup",
    "Tilted",
    "Transition",
]
