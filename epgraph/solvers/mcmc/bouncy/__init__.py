"""The bouncy particle sampler, global and local."""

from epgraph.solvers.mcmc.bouncy.solver import BouncyParticle

__all__ = ["BouncyParticle"]
