"""The point patterns of Teng, Nathoo and Johnson (2017), and their HMC, on 64 × 64 cells."""

import time
from typing import NamedTuple

import numpy as np
import scipy.optimize
import shapely

import epgraph as ep
from benchmarks.harness import data_folder
from epgraph.factors import Normal, Poisson, StationaryField
from epgraph.solvers import HMC

SIDE = 64
SQUARE = shapely.box(0, 0, 1, 1)
CELLS = (np.indices((SIDE, SIDE)).reshape(2, -1).T + 0.5) / SIDE


class Pattern(NamedTuple):
    xy: np.ndarray
    window: shapely.Geometry
    smoothness: float
    truth: dict | None = None

    @property
    def counts(self):
        return np.histogram2d(*self.xy.T, SIDE, [[0, 1], [0, 1]])[0].ravel()

    @property
    def inside(self):
        return shapely.contains_xy(self.window, *CELLS.T)


class Answer(NamedTuple):
    """Means and sds of the hyperparameters by name, and of the field at the cells."""

    parameters: dict
    mean: np.ndarray
    sd: np.ndarray
    seconds: float


def field(**settings):
    return StationaryField(ep.FactorGraph().variable("x", (SIDE, SIDE)), 1 / SIDE, **settings)


def half_distance(smoothness):
    """The distance, in ranges, at which the Matérn correlation is a half."""
    matern = field(range=1.0, smoothness=smoothness)
    return scipy.optimize.brentq(lambda d: matern.correlation(np.array(d)) - 0.5, 1e-3, 3)


def simulated(smoothness, phi, replicate=0, window=SQUARE, mean=5.0, variance=3.5):
    """One draw of the field, as in the paper, and an independent pattern for each replicate."""
    reach = np.sqrt(8 * smoothness) * phi
    prior = field(mean=mean, variance=variance, range=reach, smoothness=smoothness)
    torus = prior.torus()
    truth = prior.from_noise(torus, np.random.default_rng(0).normal(size=torus.noise_shape)).ravel()
    rates = np.exp(truth) / SIDE**2 * shapely.contains_xy(window, *CELLS.T)
    rng = np.random.default_rng(1 + replicate)
    xy = CELLS.repeat(rng.poisson(rates), axis=0)
    xy += rng.uniform(-0.5, 0.5, xy.shape) / SIDE
    known = {"μ": mean, "1/σ²": 1 / variance, "d½": reach * half_distance(smoothness)}
    return Pattern(xy, window, smoothness, known | {"E(N)": rates.sum(), "field": truth})


def first_simulation(replicate=0):
    return simulated(1, 0.02, replicate)


def second_simulation(replicate=0):
    return simulated(3, 0.05, replicate)


def irregular_mask():
    """Simulated: it stands in for the paper's lesions, in a lobed region with a hole."""
    radius, angle = np.hypot(*(CELLS - 0.5).T), np.arctan2(*(CELLS - 0.5).T)
    hole = np.hypot(*((CELLS - [0.52, 0.55]) / [0.16, 0.06]).T) < 1
    corners = CELLS[(radius < 0.44 + 0.05 * np.sin(3 * angle) + 0.02 * np.cos(7 * angle)) & ~hole]
    window = shapely.union_all(shapely.box(*(corners - 0.5 / SIDE).T, *(corners + 0.5 / SIDE).T))
    return simulated(1, 0.04, window=window.simplify(0), mean=6.5, variance=2.5)


def brambles():
    path = data_folder() / "spatial" / "bramblecanes.csv"
    return Pattern(np.loadtxt(path, delimiter=",", skiprows=1, usecols=(0, 1)), SQUARE, 1)


def hmc(pattern, power=None, draws=400, warmup=150):
    """The field with its hyperparameters, under the paper's flat priors; Matérn, or of `power`."""
    g = ep.FactorGraph()
    x, mean = g.variable("x", (SIDE, SIDE)), g.variable("mean")
    variance, scale = (g.variable(name, domain="positive") for name in ("variance", "scale"))
    shape = {"decay": scale, "power": power} if power else {"range": scale}
    g.add(Normal(mean, 0.0, sd=25.0))
    g.add(
        StationaryField(
            x, 1 / SIDE, mean=mean, variance=variance, smoothness=pattern.smoothness, **shape
        )
    )
    g.add(Poisson(x.ravel(), pattern.counts, pattern.inside / SIDE**2))
    initial = {"mean": np.log(len(pattern.xy)) - 1, "variance": 2.0, "scale": 5.0 if power else 0.1}
    start = time.process_time()
    post = ep.infer(
        g, HMC(draws, chains=1, warmup=warmup, steps=100, target_accept=0.65, initial=initial)
    )
    seconds = time.process_time() - start
    found = {name: values[0] for name, values in post.belief.draws().items()}
    reach = found["scale"]
    summaries = {
        "μ": found["mean"],
        "1/σ²": 1 / found["variance"],
        "d½": (np.log(2) / reach) ** (1 / power)
        if power
        else reach * half_distance(pattern.smoothness),
        "E(N)": np.exp(found["x"].reshape(draws, -1)) @ pattern.inside / SIDE**2,
    }
    parameters = {name: (values.mean(), values.std()) for name, values in summaries.items()}
    answer = Answer(parameters, post[x].mean.ravel(), post[x].sd.ravel(), seconds)
    return answer, post.diagnostics
