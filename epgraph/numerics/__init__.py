"""Integrals, weights and fixed-point iterations that know nothing of graphs."""
