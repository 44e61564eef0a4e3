"""Mixtures and topics, beside scikit-learn

Ten Gaussians in five dimensions have unequal weights and covariances, and 100,000 points. Their
means have sd 4 ("apart") or 1.5 ("overlapping"). The peer is `BayesianGaussianMixture` with a
Dirichlet prior on the weights, and its other settings at their defaults. Both are scored by the log
density of 20,000 more points, at the posterior means.

Twenty topics over 5,000 terms give 5,000 documents of 200 words. The peer is the batch
`LatentDirichletAllocation` with the same priors, on both cores or one, whichever is faster. Both
are scored by the perplexity of 20 more words of each document, at the posterior means.

Our times are warm, and include reading the graph and the checks behind the warnings.
"""

import warnings

import numpy as np
from scipy import special, stats

import epgraph as ep
from benchmarks.harness import Figure, best_time
from benchmarks.peers import run_peer
from epgraph.factors import Categorical, Dirichlet, MultivariateNormal, Normal, Wishart

COMPONENTS, DIM, POINTS, HELD_POINTS = 10, 5, 100_000, 20_000
TOPICS, TERMS, DOCUMENTS, LENGTH, HELD_WORDS, ALPHA, BETA = 20, 5000, 5000, 200, 20, 0.2, 0.05

MIXTURE = """
import time, warnings
from sklearn.mixture import BayesianGaussianMixture
warnings.simplefilter("ignore")
model = BayesianGaussianMixture(
    n_components=inputs["count"], weight_concentration_prior_type="dirichlet_distribution",
    weight_concentration_prior=1.0, random_state=0)
model.fit(inputs["y"][:500])
start = time.perf_counter()
model.fit(inputs["y"])
result = time.perf_counter() - start, model.weights_, model.means_, model.precisions_
"""

TOPIC_MODEL = """
import time
import numpy as np, scipy.sparse as sp
from sklearn.decomposition import LatentDirichletAllocation
counts = sp.csr_matrix((np.ones(len(inputs["word"])), (inputs["document"], inputs["word"])),
                       tuple(inputs["shape"]))
times = []
for jobs in 1, 2:
    model = LatentDirichletAllocation(
        inputs["count"], doc_topic_prior=inputs["alpha"], topic_word_prior=inputs["beta"],
        learning_method="batch", n_jobs=jobs, random_state=0)
    start = time.perf_counter()
    model.fit(counts)
    times.append(time.perf_counter() - start)
topics = model.components_ / model.components_.sum(axis=1, keepdims=True)
result = min(times), model.transform(counts), topics
"""


def timed(fit):
    results = []
    return best_time(lambda: results.append(fit()), repeats=1), results[-1]


def gaussians(name, spread, rng):
    weights = rng.dirichlet(np.full(COMPONENTS, 3.0))
    means = rng.normal(0, spread, (COMPONENTS, DIM))
    roots = np.eye(DIM) + rng.normal(0, 0.3, (COMPONENTS, DIM, DIM))
    which = rng.choice(COMPONENTS, POINTS + HELD_POINTS, p=weights)
    points = means[which] + np.einsum(
        "nij,nj->ni", roots[which], rng.normal(size=(len(which), DIM))
    )
    y, held = points[:POINTS], points[POINTS:]

    def fit():
        g = ep.FactorGraph()
        w, mu = g.variable("w", COMPONENTS, "simplex"), g.variable("mu", (COMPONENTS, DIM))
        precision = g.variable("precision", (COMPONENTS, DIM, DIM), "covariance")
        z = g.variable("z", POINTS, domain=COMPONENTS)
        g.add(Dirichlet(w, 1.0))
        g.add(Normal(mu, 0.0, sd=10.0))
        g.add(Wishart(precision, DIM, np.eye(DIM) / DIM))
        g.add(Categorical(z, w))
        g.add(MultivariateNormal(mu[z], y, precision=precision[z]))
        return ep.infer(g)

    def score(weights, means, precisions):
        pairs = zip(means, np.linalg.inv(precisions), strict=True)
        logs = np.column_stack([stats.multivariate_normal(*own).logpdf(held) for own in pairs])
        return special.logsumexp(np.log(weights) + logs, axis=1).mean()

    seconds, post = timed(fit)
    theirs, *fitted = run_peer("sklearn", ["scikit-learn"], MIXTURE, {"y": y}, count=COMPONENTS)
    ours = score(*(post[key].mean for key in ("w", "mu", "precision")))
    best = score(weights, means, np.linalg.inv(roots @ roots.mT))
    yield Figure(f"Gaussians {name}: our time", seconds, "s")
    yield Figure(f"Gaussians {name}: its time over ours", theirs / seconds, at_least=1)
    yield Figure(f"Gaussians {name}: our log density less its", ours - score(*fitted), at_least=0)
    yield Figure(f"Gaussians {name}: the true parameters' less ours", best - ours)


def topics(rng):
    phi = rng.dirichlet(np.full(TERMS, BETA), TOPICS)
    theta = rng.dirichlet(np.full(TOPICS, ALPHA), DOCUMENTS)
    words = np.array([rng.choice(TERMS, LENGTH + HELD_WORDS, p=own @ phi) for own in theta])
    document, word = np.repeat(np.arange(DOCUMENTS), LENGTH), words[:, :LENGTH].ravel()

    def fit():
        g = ep.FactorGraph()
        shares, terms = (
            g.variable("theta", theta.shape, "simplex"),
            g.variable("phi", phi.shape, "simplex"),
        )
        z = g.variable("z", len(word), domain=TOPICS)
        g.add(Dirichlet(shares, ALPHA))
        g.add(Dirichlet(terms, BETA))
        g.add(Categorical(z, shares[document]))
        g.add(Categorical(word, terms[z]))
        return ep.infer(g)

    def perplexity(theta, phi):
        p = np.einsum("dk,kdn->dn", theta, np.asarray(phi)[:, words[:, LENGTH:]])
        return np.exp(-np.log(p).mean())

    seconds, post = timed(fit)
    arrays = {"document": document, "word": word}
    settings = {"count": TOPICS, "alpha": ALPHA, "beta": BETA, "shape": (DOCUMENTS, TERMS)}
    theirs, *fitted = run_peer("sklearn", ["scikit-learn"], TOPIC_MODEL, arrays, **settings)
    ours = perplexity(post["theta"].mean, post["phi"].mean)
    yield Figure("topics: our time", seconds, "s")
    yield Figure("topics: its time over ours", theirs / seconds, at_least=1)
    yield Figure("topics: our perplexity over its", ours / perplexity(*fitted), at_most=1)
    yield Figure("topics: ours over the true parameters'", ours / perplexity(theta, phi))


def run():
    warnings.simplefilter("ignore", ep.AccuracyWarning)
    rng = np.random.default_rng(0)
    yield from gaussians("apart", 4.0, rng)
    yield from gaussians("overlapping", 1.5, rng)
    yield from topics(rng)
