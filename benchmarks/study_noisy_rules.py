"""Update rules under sampled moments

Section 6.3 of Lienart's thesis: logistic regression, 5,000 rows by 10 features in five shards,
moments by importance sampling from the current approximation, 500 synchronous sweeps from a cold
start. Each figure is the predictive RMSE of the reported (averaged) posterior mean, as a percentage
above that of the generating weights, averaged over five simulated data sets. `Natural` and
`MirrorDescent` are shown at the best of three steps, chosen on the first data set.
"""

import numpy as np

from benchmarks.harness import Figure
from epgraph.solvers import ImportanceSampling, MeanParameter, MirrorDescent, Natural
from examples.distributed_logistic import errors, rmse, simulate

STEPS = {Natural: (1e-4, 1e-3, 1e-2), MirrorDescent: (0.003, 0.03, 0.1)}


def excess(rule, draws, seed):
    X, y, truth = simulate(seed)
    (error,) = errors(X, y, rule, ImportanceSampling(draws, seed), [500])
    return 100 * (error / rmse(X, y, truth) - 1)


def run():
    for draws in (5, 10, 50):
        rules = [(None, []), (MeanParameter(0.03), [])]
        for kind, steps in STEPS.items():
            first, step = min((excess(kind(step), draws, 0), step) for step in steps)
            rules.append((kind(step), [first]))
        for rule, known in rules:
            value = np.mean(known + [excess(rule, draws, seed) for seed in range(len(known), 5)])
            target = 1.0 if isinstance(rule, MeanParameter) and draws >= 10 else None
            yield Figure(f"{draws} draws, {rule or 'the default rule'}", value, "%", at_most=target)
