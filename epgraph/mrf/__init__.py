"""Pairwise Markov random fields on chains, stars, grids and networkx graphs.

    p(x) ∝ ∏ₛ ψₛ(xₛ) ∏ₛₜ ψₛₜ(xₛ, xₜ)

Each builder returns a `FactorGraph` with one variable, "x", which has an entry (or a row) per node.
`node` and `edge` are the log potentials: functions written in `jax.numpy`, or tables for states.

    >>> import epgraph as ep
    >>> from epgraph import mrf
    >>> agree = [[1.0, -1.0], [-1.0, 1.0]]
    >>> g = mrf.chain(3, node=[[0, 9], [0, 0], [0, 0]], edge=agree, domain=2)
    >>> ep.infer(g)["x"].probabilities[:, 1].round(2)
    array([1.  , 0.88, 0.79])

Solve a field of states with `EP()`, which is belief propagation there, and a continuous one with
`EPBP(particles)`. See Lienart, Teh and Doucet (2015), Expectation particle belief propagation.
"""

from epgraph.mrf.field import MarkovField, chain, from_networkx, grid, star

__all__ = ["MarkovField", "chain", "from_networkx", "grid", "star"]
