"""Particle filters and smoothers, for chains and discretised diffusions."""

from epgraph.solvers.smc.solver import ParticleFilter, ParticleSmoother

__all__ = ["ParticleFilter", "ParticleSmoother"]
