"""The 16 posteriors of posteriordb that have reference draws, each as its statement reads.

A model takes a graph and the data, and may return other names for views.
"""

import json

import numpy as np
from scipy import integrate, signal, stats

import epgraph as ep
from epgraph.factors import (
    Beta,
    Categorical,
    Gamma,
    Interval,
    LogNormal,
    MultivariateNormal,
    Normal,
    Poisson,
    Prior,
)


def eight_schools(g, d):
    mu, theta = g.variable("mu"), g.variable("theta", 8)
    tau = g.variable("tau", domain="positive")
    g.add(Normal(mu, 0.0, sd=5.0))
    g.add(Prior(tau, stats.cauchy(scale=5)))
    g.add(Normal(theta, mu, sd=tau))
    g.add(Normal(theta, d["y"], sd=d["sigma"]))


def _regression(g, y, *columns):
    beta, sigma = g.variable("beta", 1 + len(columns)), g.variable("sigma", domain="positive")
    g.add(Normal(np.column_stack([np.ones(len(y)), *columns]) @ beta, y, sd=sigma))
    return sigma


def kidiq(g, d):
    g.add(Prior(_regression(g, d["kid_score"], d["mom_iq"]), stats.cauchy(scale=2.5)))


def earn_height(g, d):
    _regression(g, d["earn"], d["height"])


def logearn_height_male(g, d):
    _regression(g, np.log(d["earn"]), d["height"], d["male"])


def mesquite(g, d):
    columns = "diam1", "diam2", "canopy_height", "total_height", "density", "group"
    _regression(g, d["weight"], *(d[column] for column in columns))


def kilpisjarvi(g, d):
    alpha, beta = g.variable("alpha"), g.variable("beta")
    sigma = g.variable("sigma", domain="positive")
    g.add(Normal(alpha, d["pmualpha"], sd=d["psalpha"]))
    g.add(Normal(beta, d["pmubeta"], sd=d["psbeta"]))
    g.add(Normal(alpha + beta * d["x"], d["y"], sd=sigma))


def blr(g, d):
    beta, sigma = g.variable("beta", 5), g.variable("sigma", domain="positive")
    g.add(Normal(beta, 0.0, sd=10.0))
    g.add(Normal(sigma, 0.0, sd=10.0))
    g.add(Normal(d["X"] @ beta, d["y"], sd=sigma))


def ar_k(g, d):
    alpha, beta = g.variable("alpha"), g.variable("beta", 5)
    sigma = g.variable("sigma", domain="positive")
    past = np.column_stack([d["y"][5 - k : -k] for k in range(1, 6)])
    g.add(Normal(alpha, 0.0, sd=10.0))
    g.add(Normal(beta, 0.0, sd=10.0))
    g.add(Prior(sigma, stats.cauchy(scale=2.5)))
    g.add(Normal(alpha + past @ beta, d["y"][5:], sd=sigma))


def arma11(g, d):
    mu, phi, theta = g.variable("mu"), g.variable("phi"), g.variable("theta")
    sigma, y = g.variable("sigma", domain="positive"), d["y"]

    def errors(mu, phi, theta):
        return signal.lfilter([1], [1, theta], y - mu - phi * np.r_[mu, y[:-1]])

    g.add(Normal(mu, 0.0, sd=10.0))
    g.add(Normal(np.stack([phi, theta]), 0.0, sd=2.0))
    g.add(Prior(sigma, stats.cauchy(scale=2.5)))
    g.add(Normal(ep.apply(errors, mu, phi, theta), 0.0, sd=sigma))


def garch11(g, d):
    mu, alpha0 = g.variable("mu"), g.variable("alpha0", domain="positive")
    alpha1, beta1 = g.variable("alpha1", domain="unit"), g.variable("beta1", domain="unit")
    y, first = d["y"], d["sigma1"] ** 2

    def variances(mu, alpha0, alpha1, beta1):
        return signal.lfilter([1], [1, -beta1], np.r_[first, alpha0 + alpha1 * (y[:-1] - mu) ** 2])

    g.add(Interval(alpha1 + beta1, high=1.0))
    g.add(Normal(mu, y, sd=np.sqrt(ep.apply(variances, mu, alpha0, alpha1, beta1))))


def _kernel(g, x):
    rho, alpha = g.variable("rho", domain="positive"), g.variable("alpha", domain="positive")
    g.add(Gamma(rho, 25.0, 4.0))
    g.add(Normal(alpha, 0.0, sd=2.0))
    return alpha**2 * np.exp(-0.5 * (x[:, None] - x) ** 2 / rho**2)


def gp_pois_regr(g, d):
    f = g.variable("f", 11)
    g.add(MultivariateNormal(f, 0.0, _kernel(g, d["x"])))
    g.add(Poisson(f, d["k"]))


def gp_regr(g, d):
    f, sigma = g.variable("f", 11), g.variable("sigma", domain="positive")
    g.add(Normal(sigma, 0.0, sd=1.0))
    g.add(MultivariateNormal(f, 0.0, _kernel(g, d["x"])))
    g.add(Normal(f, d["y"], sd=np.sqrt(sigma)))


def hmm(g, d):
    theta, mu = g.variable("theta", (2, 2), "simplex"), g.variable("mu", 2, "ordered")
    z = g.variable("z", len(d["y"]), domain=2)
    g.add(Normal(mu, [3.0, 10.0], sd=1.0))
    g.add(Interval(mu[0], low=0.0))
    g.add(Categorical(z[1:], theta[z[:-1]]))
    g.add(Normal(mu[z], d["y"], sd=1.0))
    return {"theta1": theta[0], "theta2": theta[1]}


def lotka_volterra(g, d):
    theta, z_init = g.variable("theta", 4, "positive"), g.variable("z_init", 2, "positive")
    sigma = g.variable("sigma", 2, "positive")

    def populations(theta, z_init):
        def rates(z, t):
            return (theta[0] - theta[1] * z[1]) * z[0], (theta[3] * z[0] - theta[2]) * z[1]

        return integrate.odeint(rates, z_init, np.r_[0, d["ts"]], rtol=1e-6)

    g.add(Normal(theta, [1.0, 0.05, 1.0, 0.05], sd=[0.5, 0.05, 0.5, 0.05]))
    g.add(Prior(sigma, stats.lognorm(1, scale=np.exp(-1))))
    g.add(Prior(z_init, stats.lognorm(1, scale=10)))
    y = np.vstack([d["y_init"], d["y"]])
    g.add(LogNormal(ep.apply(populations, theta, z_init), y, log_sd=sigma))


def gauss_mix(g, d):
    mu, sigma = g.variable("mu", 2, "ordered"), g.variable("sigma", 2, "positive")
    theta = g.variable("theta", domain="unit")
    z = g.variable("z", len(d["y"]), domain=2)
    g.add(Normal(mu, 0.0, sd=2.0))
    g.add(Normal(sigma, 0.0, sd=2.0))
    g.add(Beta(theta, 5.0, 5.0))
    g.add(Categorical(z, [theta, 1 - theta]))
    g.add(Normal(mu[z], d["y"], sd=sigma[z]))


MODELS = {
    "eight_schools-eight_schools_noncentered": eight_schools,
    "kidiq-kidscore_momiq": kidiq,
    "earnings-earn_height": earn_height,
    "earnings-logearn_height_male": logearn_height_male,
    "mesquite-mesquite": mesquite,
    "kilpisjarvi_mod-kilpisjarvi": kilpisjarvi,
    "sblrc-blr": blr,
    "sblri-blr": blr,
    "arK-arK": ar_k,
    "arma-arma11": arma11,
    "garch-garch11": garch11,
    "gp_pois_regr-gp_pois_regr": gp_pois_regr,
    "gp_pois_regr-gp_regr": gp_regr,
    "hmm_example-hmm_example": hmm,
    "hudson_lynx_hare-lotka_volterra": lotka_volterra,
    "low_dim_gauss_mix-low_dim_gauss_mix": gauss_mix,
}


def read(folder, name):
    """The data, and the reference's mean, sd, 2.5% and 97.5% points of each entry by its name."""
    content = json.loads((folder / "posteriordb" / f"{name}.json").read_text())
    data = {key: np.array(value) for key, value in content["data"].items()}
    summaries = content["reference"].items()
    return data, {k: [v[part] for part in ("mean", "sd", "q025", "q975")] for k, v in summaries}


def fitted(model, data, solver=None):
    """The posterior, and each variable or named view."""
    g = ep.FactorGraph()
    views = model(g, data)
    return ep.infer(g, solver), g.variables | (views or {})


def errors(post, views, reference):
    """The largest errors: of a mean in sds, of an sd as a share, and of a tail point in sds."""
    views = {name: view[...] for name, view in views.items()}  # by number, and not by label
    table = post.summary(
        levels=(0.025, 0.975), **{k: views[k] for k in {e.split("[")[0] for e in reference}}
    )
    ours = np.array([table.loc[_from_zero(entry)] for entry in reference])
    theirs = np.array([*reference.values()])
    gaps = np.abs(ours - theirs) / theirs[:, 1:2]
    return gaps[:, 0].max(), gaps[:, 1].max(), gaps[:, 2:].max()


def _from_zero(entry):
    name, _, index = entry.rstrip("]").partition("[")
    return f"{name}[{int(index) - 1}]" if index else name
