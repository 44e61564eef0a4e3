"""The models of `posteriordb_models.py` and `bugs_models.py` under NumPyro's NUTS.

This runs as a peer's script, and shares no code with the library. Effects are non-centred where
that mixes better. Each model returns the quantities that are compared.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.experimental.ode import odeint
from numpyro import distributions as dist
from numpyro import factor, sample
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import NUTS, init_to_median, init_to_uniform
from scipy.sparse.csgraph import connected_components

WARM_UP, BLOCK = 500, 1000
POSITIVE, REAL = dist.constraints.positive, dist.constraints.real


def normal(name, sd, shape=(), mean=0.0):
    return sample(name, dist.Normal(mean, sd).expand(shape))


def flat(name, support=REAL, shape=()):
    return sample(name, dist.ImproperUniform(support, (), shape))


def vague_sd(name):
    log_precision = flat(name)
    factor(f"{name} prior", 1e-3 * (log_precision - jnp.exp(log_precision)))
    return jnp.exp(-log_precision / 2)


def observe(distribution, y):
    sample("y", distribution, obs=y)


def eight_schools(d):
    mu, tau = normal("mu", 5.0), sample("tau", dist.HalfCauchy(5.0))
    theta = mu + tau * normal("z", 1.0, (8,))
    observe(dist.Normal(theta, d["sigma"]), d["y"])
    return {"mu": mu, "tau": tau, "theta": theta}


def regression(y, sigma, *columns):
    beta = flat("beta", shape=(1 + len(columns),))
    observe(dist.Normal(np.column_stack([np.ones(len(y)), *columns]) @ beta, sigma), y)
    return {"beta": beta, "sigma": sigma}


def kidiq(d):
    return regression(d["kid_score"], sample("sigma", dist.HalfCauchy(2.5)), d["mom_iq"])


def earn_height(d):
    return regression(d["earn"], flat("sigma", POSITIVE), d["height"])


def logearn_height_male(d):
    return regression(np.log(d["earn"]), flat("sigma", POSITIVE), d["height"], d["male"])


def mesquite(d):
    columns = "diam1", "diam2", "canopy_height", "total_height", "density", "group"
    return regression(d["weight"], flat("sigma", POSITIVE), *(d[column] for column in columns))


def kilpisjarvi(d):
    alpha = normal("alpha", d["psalpha"], mean=d["pmualpha"])
    beta, sigma = normal("beta", d["psbeta"], mean=d["pmubeta"]), flat("sigma", POSITIVE)
    observe(dist.Normal(alpha + beta * d["x"], sigma), d["y"])
    return {"alpha": alpha, "beta": beta, "sigma": sigma}


def blr(d):
    beta, sigma = normal("beta", 10.0, (5,)), sample("sigma", dist.HalfNormal(10.0))
    observe(dist.Normal(d["X"] @ beta, sigma), d["y"])
    return {"beta": beta, "sigma": sigma}


def ar_k(d):
    alpha, beta = normal("alpha", 10.0), normal("beta", 10.0, (5,))
    sigma = sample("sigma", dist.HalfCauchy(2.5))
    past = np.column_stack([d["y"][5 - k : -k] for k in range(1, 6)])
    observe(dist.Normal(alpha + past @ beta, sigma), d["y"][5:])
    return {"alpha": alpha, "beta": beta, "sigma": sigma}


def recursion(slope, inputs):
    """x[t] = slope x[t−1] + inputs[t], from zero."""
    return jax.lax.scan(lambda x, u: (slope * x + u,) * 2, 0.0, inputs)[1]


def arma11(d):
    mu, phi, theta = normal("mu", 10.0), normal("phi", 2.0), normal("theta", 2.0)
    sigma, y = sample("sigma", dist.HalfCauchy(2.5)), d["y"]
    observe(dist.Normal(recursion(-theta, y - mu - phi * jnp.append(mu, y[:-1])), sigma), 0 * y)
    return {"mu": mu, "phi": phi, "theta": theta, "sigma": sigma}


def garch11(d):
    mu, alpha0, y = flat("mu"), flat("alpha0", POSITIVE), d["y"]
    alpha1, beta1, _ = sample("shares", dist.Dirichlet(np.ones(3)))
    inputs = jnp.append(d["sigma1"] ** 2, alpha0 + alpha1 * (y[:-1] - mu) ** 2)
    observe(dist.Normal(mu, jnp.sqrt(recursion(beta1, inputs))), y)
    return {"mu": mu, "alpha0": alpha0, "alpha1": alpha1, "beta1": beta1}


def kernel(x):
    rho, alpha = sample("rho", dist.Gamma(25.0, 4.0)), sample("alpha", dist.HalfNormal(2.0))
    return rho, alpha, alpha**2 * jnp.exp(-0.5 * (x[:, None] - x) ** 2 / rho**2)


def gp_pois_regr(d):
    rho, alpha, K = kernel(d["x"])
    f = jnp.linalg.cholesky(K + 1e-10 * np.eye(11)) @ normal("z", 1.0, (11,))
    observe(dist.Poisson(jnp.exp(f)), d["k"])
    return {"rho": rho, "alpha": alpha, "f": f}


def gp_regr(d):
    (rho, alpha, K), sigma = kernel(d["x"]), sample("sigma", dist.HalfNormal(1.0))
    observe(dist.MultivariateNormal(np.zeros(11), K + sigma * np.eye(11)), d["y"])
    return {"rho": rho, "alpha": alpha, "sigma": sigma}


def hmm(d):
    theta = sample("theta", dist.Dirichlet(np.ones((2, 2))))
    mu = flat("mu", dist.constraints.positive_ordered_vector, (2,))
    factor("prior", -0.5 * ((mu - np.array([3.0, 10.0])) ** 2).sum())

    def forward(logs, emitted):
        return jax.nn.logsumexp(logs[:, None] + jnp.log(theta), axis=0) + emitted, None

    emitted = -0.5 * (d["y"][:, None] - mu) ** 2
    factor("y", jax.nn.logsumexp(jax.lax.scan(forward, emitted[0], emitted[1:])[0]))
    return {"theta": theta, "mu": mu}


def lotka_volterra(d):
    theta = sample(
        "theta", dist.TruncatedNormal(np.array([1, 0.05] * 2), np.array([0.5, 0.05] * 2), low=0.0)
    )
    sigma = sample("sigma", dist.LogNormal(-1.0, 1.0).expand((2,)))
    z_init = sample("z_init", dist.LogNormal(np.log(10), 1.0).expand((2,)))

    def rates(z, t, theta):
        return jnp.stack([theta[0] - theta[1] * z[1], theta[3] * z[0] - theta[2]]) * z

    z = odeint(rates, z_init, np.r_[0.0, d["ts"]], theta, rtol=1e-6, atol=1e-5, mxstep=1000)
    observe(dist.LogNormal(jnp.log(z), sigma), np.vstack([d["y_init"], d["y"]]))
    return {"theta": theta, "sigma": sigma, "z_init": z_init}


def gauss_mix(d):
    mu, theta = flat("mu", dist.constraints.ordered_vector, (2,)), sample("theta", dist.Beta(5, 5))
    sigma = sample("sigma", dist.HalfNormal(2.0).expand((2,)))
    logs = dist.Normal(mu, sigma).log_prob(d["y"][:, None]) + jnp.log(jnp.stack([theta, 1 - theta]))
    factor("y", jnp.logaddexp(*logs.T).sum() - (mu**2).sum() / 8)
    return {"mu": mu, "sigma": sigma, "theta": theta}


def seeds(d):
    X = np.column_stack([np.ones(21), d["x1"], d["x2"], d["x1"] * d["x2"]])
    w, sd = normal("w", 1e3, (4,)), vague_sd("sd")
    b = sd * normal("z", 1.0, (21,))
    observe(dist.Binomial(d["N"], logits=X @ w + b), d["n"])
    return {"w": w, "sd": sd, "b": b}


def surgical(d):
    mu, sd = normal("mu", 1e3), vague_sd("sd")
    b = mu + sd * normal("z", 1.0, (12,))
    observe(dist.Binomial(d["n"], logits=b), d["r"])
    return {"mu": mu, "sd": sd, "b": b}


def epil(d):
    w, patient, visit = normal("w", 100.0, (6,)), vague_sd("patient"), vague_sd("visit")
    a, b = patient * normal("a", 1.0, (59,)), visit * normal("b", 1.0, (236,))
    observe(dist.Poisson(jnp.exp(d["X"] @ w + a[d["Ind"] - 1] + b)), d["y"])
    return {"w": w, "patient": patient, "visit": visit, "a": a, "b": b}


def radon(d):
    X = np.column_stack([np.ones(919), d["floor_measure"], d["log_uppm"]])
    between, within = (
        sample("between", dist.HalfNormal(1.0)),
        sample("within", dist.HalfNormal(1.0)),
    )
    w, a = normal("w", 10.0, (3,)), between * normal("a", 1.0, (85,))
    observe(dist.Normal(X @ w + a[d["county_idx"] - 1], within), d["log_radon"])
    return {"w": w, "between": between, "within": within, "a": a}


def rats(d):
    sds, w = {k: vague_sd(k) for k in ("level", "growth", "noise")}, normal("w", 1e3, (2,))
    a, b = normal("a", sds["level"], (30,), w[0]), normal("b", sds["growth"], (30,), w[1])
    observe(
        dist.Normal(a[d["rat"] - 1] + b[d["rat"] - 1] * (d["x"] - d["xbar"]), sds["noise"]), d["y"]
    )
    return {"w": w, "a": a, "b": b, **sds}


def intrinsic_root(structure):
    """R with R Rᵀ the pseudo-inverse."""
    values, vectors = np.linalg.eigh(structure)
    kept = values > 1e-11
    return vectors[:, kept] / np.sqrt(values[kept])


def scotland(d):
    degrees, parts = d["adjacency"].sum(axis=1), connected_components(d["adjacency"])[1]
    root = intrinsic_root(np.diag(np.maximum(degrees, 1)) - d["adjacency"])
    logs = np.bincount(parts, np.log((root**2).sum(axis=1))) / np.bincount(parts)
    spatial = np.exp(-logs / 2)[parts] * (root @ normal("u", 1.0, root.shape[1:]))
    sd, mixing = sample("sd", dist.HalfNormal(1.0)), sample("mixing", dist.Beta(0.5, 0.5))
    b = sd * (jnp.sqrt(mixing) * spatial + jnp.sqrt(1 - mixing) * normal("v", 1.0, (56,)))
    w = normal("w", 10.0, (2,))
    observe(dist.Poisson(d["E"] * jnp.exp(w[0] + w[1] * d["X"] / 10 + b)), d["Counts"])
    return {"w": w, "sd": sd, "mixing": mixing, "b": b}


def tokyo(d):
    step = np.roll(np.eye(366), 1, axis=1) - np.eye(366)
    mu, sd = normal("mu", 10.0), sample("sd", dist.Exponential(20.0))
    season = sd * (intrinsic_root((step @ step).T @ (step @ step)) @ normal("z", 1.0, (365,)))
    observe(dist.Binomial(d["n"], logits=mu + season), d["y"])
    return {"mu": mu, "sd": sd, "season": season}


def kidney(d):
    X = np.column_stack([np.ones(76), *(d[k] for k in ("age", "sex", "dis1", "dis2", "dis3"))])
    w, sd = normal("w", 100.0, (6,)), vague_sd("sd")
    b, shape = sd * normal("z", 1.0, (38,)), sample("shape", dist.Exponential(1e-3))
    u = X @ w + b[d["ID"] - 1] + shape * np.log(d["time"])
    factor("y", (d["event"] * (u + jnp.log(shape)) - jnp.exp(u)).sum())
    return {"w": w, "sd": sd, "shape": shape, "b": b}


def dugongs(d):
    w, gamma, sd = normal("w", 1e3, (2,)), sample("gamma", dist.Uniform(0.5, 1.0)), vague_sd("sd")
    observe(dist.Normal(w[0] - w[1] * gamma ** d["x"], sd), d["Y"])
    return {"w": w, "gamma": gamma, "sd": sd}


def volatility(d):
    rho, sd = 2 * sample("rho", dist.Beta(20.0, 1.5)) - 1, sample("sd", dist.HalfNormal(1.0))
    mu, steps = normal("mu", 10.0), sd * normal("z", 1.0, d["log_return"].shape)
    h = recursion(rho, steps.at[0].divide(jnp.sqrt(1 - rho**2)))
    observe(dist.Normal(0.0, jnp.exp((mu + h) / 2)), d["log_return"])
    return {"rho": rho, "sd": sd, "mu": mu, "h": h}


def sampler(model, data, acceptance):
    """The first state; and compiled functions from a state to the next, and to a block of draws."""
    start = init_to_median if model is lotka_volterra else init_to_uniform(radius=0.3)
    nuts = NUTS(model, target_accept_prob=acceptance, init_strategy=start)
    first = nuts.init(jax.random.key(0), WARM_UP, model_args=(data,), model_kwargs={})

    def step(state, _):
        state = nuts.sample(state, (data,), {})
        return state, state.z

    def reported(z):
        return numpyro.handlers.substitute(model, nuts.postprocess_fn((data,), {})(z))(data)

    def block(state):
        state, z = jax.lax.scan(step, state, length=BLOCK)
        return state, jax.vmap(reported)(z)

    warm_up = jax.jit(lambda state: jax.lax.scan(step, state, length=WARM_UP)[0])
    return first, warm_up.lower(first).compile(), jax.jit(block)


def timed(function, argument):
    start = time.perf_counter()
    result = jax.block_until_ready(function(argument))
    return result, time.perf_counter() - start


def measured(model, data, acceptance, blocks):
    """Summaries of the draws, and the warm seconds to 400 effective ones of every quantity."""
    state, warm_up, block = sampler(model, data, acceptance)
    state, warming = timed(warm_up, state)
    block, pieces, drawing = block.lower(state).compile(), [], 0.0
    for _ in range(blocks):
        (state, piece), seconds = timed(block, state)
        pieces, drawing = [*pieces, piece], drawing + seconds
    draws = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
    effective = min(effective_sample_size(x[None]).min() for x in draws.values())
    summaries = {
        k: [x.mean(0), x.std(0), *np.quantile(x, [0.025, 0.975], axis=0)] for k, x in draws.items()
    }
    return {
        "seconds": warming + drawing * 400 / effective,
        "effective": effective,
        "summaries": summaries,
    }


if __name__ == "__main__":
    numpyro.enable_x64()
    settings = globals()["inputs"]
    result = measured(
        globals()[settings["model"]], settings, settings["acceptance"], settings["blocks"]
    )
