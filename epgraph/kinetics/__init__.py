"""Chemical reaction networks: predators and prey, epidemics, genes.

A network has species with amounts x, and reactions. Reaction r fires at the rate a_r(t, x), its
propensity, and changes x by column r of the stoichiometry S. That is a Markov jump process, which
`Network.simulate` draws exactly. `epgraph.factors.Reactions` puts its diffusion approximation,

    dx = S a(t, x) dt + noise of covariance S diag(a(t, x)) Sᵀ dt,

into a factor graph (Gillespie, 2000; Cseke, Schnoerr, Opper and Sanguinetti, 2016).

>>> network = Network({"-> X": 5, "X -> 2 X": 0.3, "X + Y -> 2 Y": 0.004, "Y ->": 0.6})
>>> network.species
('X', 'Y')
>>> network.simulate([0, 10, 20], initial={"X": 120, "Y": 50}).shape
(3, 2)
"""

from epgraph.kinetics.network.events import Event
from epgraph.kinetics.network.network import Network

__all__ = ["Event", "Network"]
