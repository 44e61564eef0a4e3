"""Markov chain samplers of a graph's joint density."""
