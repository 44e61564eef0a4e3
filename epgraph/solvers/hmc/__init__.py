"""Hamiltonian Monte Carlo, on BlackJAX."""

from epgraph.solvers.hmc.solver import HMC

__all__ = ["HMC"]
