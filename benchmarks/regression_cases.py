"""Seeded regressions with a log-concave likelihood, from the ordinary to the awkward."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special

import epgraph as ep
from epgraph import factors as f

LIKELIHOODS = (
    *("logit", "probit", "binomial logit", "binomial probit", "Poisson", "negative binomial"),
    *("Laplace", "interval", "normal", "own logit"),
)
CASES_BY_ROWS = {10: 15, 100: 15, 10**3: 12, 10**4: 7, 10**5: 3, 10**6: 2}
PRIOR_SDS = 0.1, 1.0, 10.0, 100.0, 1e4
DESIGNS = "plain", "unscaled", "collinear"
OUTCOMES = "plain", "rare", "separated"
TRIALS, DISPERSION = 12, 2.0


class Case(NamedTuple):
    likelihood: str
    rows: int
    columns: int
    prior_sd: float
    design: str
    outcome: str
    seed: int

    def data(self):
        """The design matrix, and what is observed in each row.

        "rare" means a few events in all, or gross outliers; "separated" means outcomes that a
        plane divides, or no noise.
        """
        rng, n = np.random.default_rng(self.seed), self.rows
        X = rng.standard_normal((n, self.columns))
        X[:, 0] = 1.0
        if self.design == "collinear":
            X[:, 1:] = X[:, 1:2] + 1e-3 * X[:, 1:]
            X[:, -1] = X[:, 1]
        u = X @ rng.normal(0, 1.5 / self.columns**0.5, self.columns)
        if self.design == "unscaled":
            X[:, 1:] = (X[:, 1:] + 3) * 10 ** rng.uniform(-2, 3, self.columns - 1)
        return X, self._observed(u, rng)

    def _observed(self, u, rng):
        n, kind = self.rows, self.likelihood
        rare, separated = self.outcome == "rare", self.outcome == "separated"
        if kind in ("Laplace", "normal"):
            outliers = 1e3 * rare * (rng.random(n) < 0.02)
            return u + outliers + (not separated) * rng.laplace(size=n)
        if kind == "interval":  # the sign alone; or a bin, whose edges lie at random
            if separated:
                return np.where(u > np.median(u), [[0], [np.inf]], [[-np.inf], [0]])
            return u + (0.01 if rare else 1.0) * rng.exponential(size=(2, n)) * [[-1], [1]]
        counts = kind in ("Poisson", "negative binomial")
        trials = TRIALS if kind.startswith("binomial") else 1
        chance = special.ndtr(u) if kind.endswith("probit") else special.expit(u)
        rate = np.exp(u) if counts else chance
        if rare:
            rate = rate * min(0.1, 3 / (trials * rate.sum()))
        if separated:
            rate = (rate if counts else 1.0) * (u > np.median(u))
        if kind == "negative binomial":
            rate = rate * rng.gamma(DISPERSION, 1 / DISPERSION, n)
        return rng.poisson(rate) if counts else rng.binomial(trials, rate)

    def log_density(self):
        """The posterior's, up to a constant, as a function of rows of weights."""
        X, y = self.data()

        def log_density(w):
            with np.errstate(all="ignore"):
                logs = _LOG_LIKELIHOODS[self.likelihood](w @ X.T, y)
            return logs.sum(axis=1) - 0.5 * (w**2).sum(axis=1) / self.prior_sd**2

        return log_density

    def graph(self):
        X, y = self.data()
        g = ep.FactorGraph()
        w = g.variable("w", self.columns)
        g.add(f.Normal(w, 0.0, sd=self.prior_sd))
        g.add(_FACTORS[self.likelihood](X @ w, y))
        return g


def _own_logit(u, y):
    import jax

    return jax.nn.log_sigmoid((2 * y - 1) * u)


_FACTORS = {
    "logit": f.Bernoulli,
    "probit": lambda u, y: f.Bernoulli(u, y, "probit"),
    "binomial logit": lambda u, y: f.Binomial(u, y, TRIALS),
    "binomial probit": lambda u, y: f.Binomial(u, y, TRIALS, "probit"),
    "Poisson": f.Poisson,
    "negative binomial": lambda u, y: f.NegativeBinomial(u, y, DISPERSION),
    "Laplace": lambda u, y: f.Laplace(u, y, 1.0),
    "interval": lambda u, y: f.Interval(u, *y),
    "normal": lambda u, y: f.Normal(u, y, sd=1.0),
    "own logit": lambda u, y: f.Potential(_own_logit, u, data=(y,)),
}
_LOG_LIKELIHOODS = {
    "logit": lambda u, y: special.log_expit((2 * y - 1) * u),
    "probit": lambda u, y: special.log_ndtr((2 * y - 1) * u),
    "binomial logit": lambda u, y: TRIALS * special.log_expit(-u) + y * u,
    "binomial probit": lambda u, y: y * special.log_ndtr(u) + (TRIALS - y) * special.log_ndtr(-u),
    "Poisson": lambda u, y: y * u - np.exp(u),
    "negative binomial": lambda u, y: (
        y * u - (y + DISPERSION) * np.logaddexp(u, np.log(DISPERSION))
    ),
    "Laplace": lambda u, y: -np.abs(u - y),
    "interval": lambda u, y: np.log((y[0] < u) & (u < y[1]), dtype=float),
    "normal": lambda u, y: -0.5 * (u - y) ** 2,
    "own logit": lambda u, y: special.log_expit((2 * y - 1) * u),
}


def cases(seed=0):
    """Every likelihood at every number of rows, with the other settings dealt out evenly."""
    rng, settings = np.random.default_rng(seed), []
    for rows, count in CASES_BY_ROWS.items():
        for likelihood, _ in itertools.product(LIKELIHOODS, range(count)):
            if not settings:
                every = list(itertools.product(PRIOR_SDS, DESIGNS, OUTCOMES))
                settings = [every[k] for k in rng.permutation(len(every))]
            columns = int(rng.choice([3, 8, 20]))
            yield Case(likelihood, rows, columns, *settings.pop(), int(rng.integers(2**31)))
