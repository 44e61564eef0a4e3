"""Hamiltonian Monte Carlo, on BlackJAX."""

from epgraph.solvers.mcmc.hmc.solver import HMC

__all__ = ["HMC"]
