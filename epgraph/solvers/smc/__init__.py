"""Particle filters and smoothers, for chains and discretised diffusions."""

from epgraph.solvers.smc.solver import METHODS, ParticleFilter, ParticleSmoother

__all__ = ["METHODS", "ParticleFilter", "ParticleSmoother"]
