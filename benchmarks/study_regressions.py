"""Convergence over 540 regressions

Ten log-concave likelihoods are crossed with 10 to 10⁶ rows, 3 to 20 columns, prior sds from 0.1 to
10⁴, plain, unscaled and collinear columns, and plain, rare and separated outcomes
(`regression_cases.py`). Each is fitted by `ep.infer(g)` with no settings.

Cases of up to 100 rows, and those of 1,000 rows and 3 columns, are also sampled by 200 Metropolis
chains, on a density written apart from the library's. An answer is poor if a mean is off by more
than 0.25 sd, or an sd by more than a quarter.
"""

import warnings

import numpy as np

import epgraph as ep
from benchmarks.harness import Figure
from benchmarks.references import by_metropolis, error
from benchmarks.regression_cases import CASES_BY_ROWS, cases

MOST_SWEEPS, POOR = 50, 0.25
CHAINS = 200


def fitted(case):
    with warnings.catch_warnings(action="ignore"):
        return ep.infer(case.graph())


def sampled(case, post):
    """The true moments. The chains start from the answer, and may go anywhere from there."""
    rng, log_density = np.random.default_rng(case.seed), case.log_density()
    first = post.sample(CHAINS, seed=rng)["w"]
    for _ in range(60):  # towards the mean, until inside any hard edges
        outside = ~np.isfinite(log_density(first))
        first[outside] = (first[outside] + post["w"].mean) / 2
    return {"w": by_metropolis(log_density, first, 300 * case.columns, rng)}


def outcome(case):
    """Sweeps, or infinity without convergence; the error, if sampled; and whether it warned."""
    post = fitted(case)
    small = case.rows * (1 if case.rows <= 100 else case.columns) <= 3000
    off = error(post, sampled(case, post)) if small else np.nan
    return post.diagnostics.sweeps if post.converged else np.inf, off, bool(post.warnings)


def figures(every, outcomes):
    sweeps, errors, warned = np.array(outcomes).T
    rows, warned = np.array([case.rows for case in every]), warned > 0
    yield Figure("cases", len(every), at_least=500)
    yield Figure("that did not converge", np.isinf(sweeps).sum(), at_most=0)
    yield Figure(f"that took over {MOST_SWEEPS} sweeps", (sweeps > MOST_SWEEPS).sum(), at_most=0)
    yield Figure("median sweeps", np.median(sweeps), at_most=10)
    for count in CASES_BY_ROWS:
        most = sweeps[(rows == count) & np.isfinite(sweeps)].max()
        yield Figure(f"most sweeps at {count:,} rows", most, at_most=MOST_SWEEPS)
    yield Figure("cases that were sampled", np.isfinite(errors).sum())
    yield Figure("poor answers among them", (errors > POOR).sum())
    yield Figure("poor, and not warned of", ((errors > POOR) & ~warned).sum(), at_most=0)
    yield Figure("good, and warned of", ((errors <= POOR) & warned).sum())


def run():
    every = list(cases())
    yield from figures(every, [outcome(case) for case in every])
