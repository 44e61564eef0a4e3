"""The classic examples of BUGS and INLA, and stochastic volatility.

A model takes a graph and the data, and may return names for expressions. Where BUGS has a vague
Gamma prior on a precision, so has this. `numpyro_models.py` has the same models, written apart.
"""

import json

import jax.numpy as jnp
import networkx
import numpy as np
import pandas as pd
from scipy import stats

from epgraph import effects
from epgraph.factors import Binomial, Gamma, Normal, Poisson, Potential, Prior, Weibull


def _weights(g, name, size, sd):
    weights = g.variable(name, size)
    g.add(Normal(weights, 0.0, sd=sd))
    return weights


def _vague_sd(g, name):
    precision = g.variable(f"precision of {name}", domain="positive")
    g.add(Gamma(precision, 1e-3, 1e-3))
    return precision**-0.5


def _half_normal(g, name, scale):
    sd = g.variable(name, domain="positive")
    g.add(Prior(sd, stats.halfnorm(scale=scale)))
    return sd


def seeds(g, d):
    X = np.column_stack([np.ones(21), d["x1"], d["x2"], d["x1"] * d["x2"]])
    sd = _vague_sd(g, "b")
    g.add(
        Binomial(
            X @ _weights(g, "w", 4, 1e3) + effects.grouped(g, "b", range(21), sd), d["n"], d["N"]
        )
    )
    return {"sd": sd}


def surgical(g, d):
    sd = _vague_sd(g, "b")
    g.add(
        Binomial(effects.grouped(g, "b", range(12), sd, _weights(g, "mu", (), 1e3)), d["r"], d["n"])
    )
    return {"sd": sd}


def epil(g, d):
    patient, visit = _vague_sd(g, "a"), _vague_sd(g, "b")
    noise = effects.grouped(g, "a", d["Ind"], patient) + effects.grouped(g, "b", d["rand"], visit)
    g.add(Poisson(d["X"] @ _weights(g, "w", 6, 100.0) + noise, d["y"]))
    return {"patient": patient, "visit": visit}


def radon(g, d):
    X = np.column_stack([np.ones(919), d["floor_measure"], d["log_uppm"]])
    county = effects.grouped(g, "a", d["county_idx"], _half_normal(g, "between", 1.0))
    g.add(
        Normal(
            X @ _weights(g, "w", 3, 10.0) + county,
            d["log_radon"],
            sd=_half_normal(g, "within", 1.0),
        )
    )


def rats(g, d):
    sds, w = (
        {name: _vague_sd(g, name) for name in ("level", "growth", "noise")},
        _weights(g, "w", 2, 1e3),
    )
    a = effects.grouped(g, "a", d["rat"], sds["level"], w[0])
    b = effects.grouped(g, "b", d["rat"], sds["growth"], w[1])
    g.add(Normal(a + b * (d["x"] - d["xbar"]), d["y"], sd=sds["noise"]))
    return sds


def scotland(g, d):
    mixing, w = g.variable("mixing", domain="unit"), _weights(g, "w", 2, 10.0)
    g.add(Prior(mixing, stats.beta(0.5, 0.5)))
    regions = networkx.from_numpy_array(d["adjacency"])
    b = effects.bym2(g, "b", regions, _half_normal(g, "sd", 1.0), mixing)
    g.add(Poisson(w[0] + w[1] * d["X"] / 10 + b, d["Counts"], d["E"]))


def tokyo(g, d):
    sd = g.variable("sd", domain="positive")
    g.add(Prior(sd, stats.expon(scale=0.05)))
    season = effects.random_walk(g, "season", 366, sd, order=2, cyclic=True)
    g.add(Binomial(_weights(g, "mu", (), 10.0) + season, d["y"], d["n"]))


def kidney(g, d):
    X = np.column_stack([np.ones(76), *(d[k] for k in ("age", "sex", "dis1", "dis2", "dis3"))])
    shape, sd = g.variable("shape", domain="positive"), _vague_sd(g, "b")
    g.add(Gamma(shape, 1.0, 1e-3))
    frailty = effects.grouped(g, "b", d["ID"], sd)
    g.add(Weibull(X @ _weights(g, "w", 6, 100.0) + frailty, d["time"], shape, event=d["event"]))
    return {"sd": sd}


def dugongs(g, d):
    w, gamma = _weights(g, "w", 2, 1e3), g.variable("gamma", domain=(0.5, 1.0))
    sd = _vague_sd(g, "noise")
    g.add(Normal(w[0] - w[1] * gamma ** d["x"], d["Y"], sd=sd))
    return {"sd": sd}


def volatility(g, d):
    rho, sd = g.variable("rho", domain=(-1, 1)), _half_normal(g, "sd", 1.0)
    g.add(Prior(rho, stats.beta(20, 1.5, loc=-1, scale=2)))
    h = effects.ar1(g, "h", len(d["log_return"]), rho, sd / np.sqrt(1 - rho**2))
    g.add(Potential(_log_variance, _weights(g, "mu", (), 10.0) + h, data=(d["log_return"],)))


def _log_variance(h, y):
    return -0.5 * (h + y**2 * jnp.exp(-h) + np.log(2 * np.pi))


MODELS = {
    "seeds_data.json": seeds,
    "surgical_data.json": surgical,
    "Epil.csv": epil,
    "radon_mn.json": radon,
    "rats_data.json": rats,
    "Scotland.csv": scotland,
    "Tokyo.csv": tokyo,
    "Kidney.csv": kidney,
    "dugongs_data.json": dugongs,
    "../timeseries/pound_dollar.csv": volatility,
}


def read(folder, name):
    path = folder / "bugs" / name
    if path.suffix == ".json":
        content = json.loads(path.read_text())
        return {key: np.array(value) for key, value in content.get("data", content).items()}
    data = {k: column.to_numpy() for k, column in pd.read_csv(path).select_dtypes("number").items()}
    if name == "Epil.csv":
        base = np.log(data["Base"] / 4)
        X = np.column_stack(
            [base, data["Trt"], base * data["Trt"], np.log(data["Age"]), data["V4"]]
        )
        data["X"] = np.column_stack([np.ones(len(X)), X - X.mean(axis=0)])
    if name == "Scotland.csv":
        data["adjacency"] = np.zeros((56, 56))
        for line in (folder / "bugs" / "scotland.graph").read_text().splitlines()[1:]:
            region, _, *neighbours = (int(word) - 1 for word in line.split())
            data["adjacency"][region, neighbours] = 1.0
    return data
