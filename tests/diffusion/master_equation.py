"""Predators and prey, few enough that the jump process's posterior can be computed.

The master equation is solved on a box of counts, forwards and backwards, by uniformisation:
exp(t G) p = Σₖ Poisson(k; λ t) (I + G / λ)ᵏ p, where λ bounds the rate of leaving a state.
"""

import functools

import numpy as np
import scipy.sparse as sp
from scipy import stats

import epgraph as ep
from epgraph import kinetics
from epgraph.factors import LogNormal, MultivariateNormal, PathLoss, Reactions

START, START_VARIANCE, VARIANCE = [60.0, 25.0], 25.0, 190.0
TIMES = np.arange(0, 8.1, 0.5)
COUNTS = {2.0: [96, 13], 4.0: [130, 22], 6.0: [128, 44], 8.0: [66, 70]}
WINDOW = 4.5, 5.5
BOX = 240, 130


def loss(prey):
    return 2e-5 * (prey - 140) ** 4


def graph(constrained=False):
    g = ep.FactorGraph()
    x = g.process("x", 2, 0, 8)
    rates = {"-> X": 2.5, "X -> 2 X": 0.3, "X + Y -> 2 Y": 0.008, "Y ->": 0.6}
    g.add(MultivariateNormal(x.at(0), START, START_VARIANCE * np.eye(2)))
    g.add(Reactions(x, kinetics.Network(rates)))
    g.add(LogNormal(x.at(list(COUNTS)), list(COUNTS.values()), VARIANCE))
    if constrained:
        g.add(PathLoss(x.during(*WINDOW), lambda t, x: loss(x[0])))
    return g, x


def propagated(generator, p):
    rate = -generator.diagonal().min()
    jump, events = sp.eye_array(len(p)) + generator / rate, stats.poisson(rate * TIMES[1])
    total = np.zeros(len(p))
    for weight in events.pmf(np.arange(events.isf(1e-10))):
        total, p = total + weight * p, jump @ p
    return total


@functools.cache
def exact(constrained=False):
    """The means and sds of both species at `TIMES`, and the log evidence."""
    x, y = states = np.indices(BOX).reshape(2, -1).astype(float)
    flows = {BOX[1]: 2.5 + 0.3 * x, 1 - BOX[1]: 0.008 * x * y * (y < BOX[1] - 1), -1: 0.6 * y}
    # dia_array reads each diagonal by column, which is the state that a jump leaves.
    diagonals = [*flows.values(), -sum(flows.values())]
    free = sp.dia_array((diagonals, [*(-move for move in flows), 0]), shape=(len(x),) * 2).tocsr()
    # A state that loses more than this dies within a hundredth of a unit of time either way.
    lossy = free - constrained * sp.diags_array(np.minimum(loss(x), 500.0))
    generators = [lossy if WINDOW[0] <= t < WINDOW[1] else free for t in TIMES[:-1]]

    def likelihood(time):
        if time not in COUNTS:
            return 1.0
        mean = np.maximum(states.T, 1e-9)
        spread = np.log1p(VARIANCE / mean**2)
        noise = stats.lognorm(np.sqrt(spread), scale=mean * np.exp(-spread / 2))
        return noise.pdf(COUNTS[time]).prod(axis=1)

    forward = [stats.multivariate_normal(START, START_VARIANCE).pdf(states.T)]
    backward = [np.ones(len(x))]
    for k in range(1, len(TIMES)):
        forward.append(propagated(generators[k - 1], forward[-1]) * likelihood(TIMES[k]))
        backward.append(propagated(generators[-k].T, backward[-1] * likelihood(TIMES[-k])))
    p = np.array(forward) * backward[::-1] / forward[-1].sum()
    mean = p @ states.T
    return mean, np.sqrt(p @ states.T**2 - mean**2), np.log(forward[-1].sum())
