"""Crossed effects against glmmTMB

A logistic regression of 50,000 rows on three covariates, with crossed effects of 2,000 and 200
levels. epgraph ends with the posteriors of both sds and of the coefficients, under half-normal and
normal priors. glmmTMB, from Debian's `r-cran-glmmtmb`, ends with its estimates.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import epgraph as ep
from benchmarks.harness import Figure, Unavailable, best_time
from epgraph.factors import Bernoulli, Normal, Prior

ROWS, LEVELS, SDS = 50_000, {"user": 2000, "item": 200}, {"user": 0.8, "item": 0.5}
GLMMTMB = """
d <- read.csv("rows.csv")
fit <- function(d) glmmTMB::glmmTMB(y ~ a + b + c + (1 | user) + (1 | item), d, binomial)
invisible(fit(d[1:2000, ]))
seconds <- system.time(model <- fit(d))[["elapsed"]]
cat(seconds, exp(glmmTMB::getME(model, "theta")))
"""


def simulate():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.standard_normal((ROWS, 3)), columns=list("abc"))
    log_odds = table @ [0.5, -0.3, 0.1] - 0.5
    for name, levels in LEVELS.items():
        table[name] = rng.integers(levels, size=ROWS)
        log_odds += rng.normal(0, SDS[name], levels)[table[name]]
    return table.assign(y=1 * (log_odds > rng.logistic(size=ROWS)))


def fit(table):
    g = ep.FactorGraph()
    w = g.variable("w", 4)
    g.add(Normal(w, 0.0, sd=10.0))
    log_odds = np.column_stack([np.ones(ROWS), table[list("abc")]]) @ w
    for name in LEVELS:
        sd = g.variable(f"sd of {name}", domain="positive")
        g.add(Prior(sd, stats.halfnorm(scale=2.0)))
        log_odds += ep.effects.grouped(g, name, table[name], sd)
    g.add(Bernoulli(log_odds, table.y))
    post = ep.infer(g)
    return post, post.summary("w", "sd of user", "sd of item")


def glmmtmb(table):
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder) / "rows.csv", index=False)
        command = ["Rscript", "-e", GLMMTMB]
        done = shutil.which("Rscript") and subprocess.run(
            command, cwd=folder, capture_output=True, text=True, check=False
        )
    if not done or done.returncode:
        raise Unavailable("it needs R with glmmTMB")
    return [float(word) for word in done.stdout.split()]


def run():
    table = simulate()
    peer, *sds = glmmtmb(table)
    post, summary = fit(table)
    ours = best_time(lambda: fit(table), warm_up=False)
    yield Figure("glmmTMB", peer, "s")
    yield Figure("epgraph", ours, "s")
    yield Figure("glmmTMB's time over ours", peer / ours, "×", at_least=3)
    yield Figure("fits", post.diagnostics.fits)
    gaps = (summary["mean"][-2:] - sds) / summary["sd"][-2:]
    yield Figure("largest gap between its sds and our means of them", gaps.abs().max(), "sd")
