"""Gibbs samplers for the models of these tests, written out in NumPy and numba."""

import numba
import numpy as np


def _labels(logs, rng):
    return (logs + rng.gumbel(size=logs.shape)).argmax(axis=1)


def gaussian_mixture(y, z, prior_sd, df, scale, draws, rng):
    """Flat Dirichlet weights, N(0, prior_sd²) means and Wishart precisions, from the labels `z`."""
    count, size = z.max() + 1, y.shape[1]
    means = np.array([y[z == k].mean(axis=0) for k in range(count)])
    precisions, kept = np.empty((count, size, size)), []
    for _ in range(draws):
        weights = rng.dirichlet(1 + np.bincount(z, minlength=count))
        for k in range(count):
            own = y[z == k]
            rate = np.linalg.inv(scale) + (own - means[k]).T @ (own - means[k])
            white = rng.standard_normal((df + len(own), size)) @ np.linalg.inv(
                np.linalg.cholesky(rate)
            )
            precisions[k] = white.T @ white
            cov = np.linalg.inv(len(own) * precisions[k] + np.eye(size) / prior_sd**2)
            noise = np.linalg.cholesky(cov) @ rng.standard_normal(size)
            means[k] = cov @ precisions[k] @ own.sum(axis=0) + noise
        gaps = y[:, None] - means
        squares = np.einsum("nki,kij,nkj->nk", gaps, precisions, gaps)
        z = _labels(np.log(weights) + 0.5 * (np.linalg.slogdet(precisions)[1] - squares), rng)
        kept.append((weights, means.copy(), precisions.copy()))
    return [np.array(part) for part in zip(*kept, strict=True)]


@numba.njit
def _collapsed(document, word, z, in_document, in_topic, levels):
    totals, weights = in_topic.sum(axis=1), np.empty(len(in_topic))
    for n in range(len(z)):
        d, w = document[n], word[n]
        for change in (-1.0, 1.0):
            if change > 0:
                total = 0.0
                for k in range(len(weights)):
                    total += in_document[d, k] * in_topic[k, w] / totals[k]
                    weights[k] = total
                z[n] = 0
                while weights[z[n]] < levels[n] * total:
                    z[n] += 1
            in_document[d, z[n]] += change
            in_topic[z[n], w] += change
            totals[z[n]] += change


def topics(document, word, z, alpha, beta, draws, rng):
    """The mean and sd of the documents' and the topics' probabilities, from the labels `z`.

    `alpha` and `beta` are the priors, in the shapes of those.
    """
    tables, z = [np.array(alpha, float), np.array(beta, float)], z.copy()
    np.add.at(tables[0], (document, z), 1)
    np.add.at(tables[1], (z, word), 1)
    sums = [np.zeros((2, *table.shape)) for table in tables]
    for step in range(-draws // 5, draws):
        _collapsed(document, word, z, *tables, rng.random(len(z)))
        for table, own in zip(tables, sums, strict=True) if step >= 0 else ():
            total = table.sum(axis=1, keepdims=True)
            own += table / total, table * (table + 1) / (total * (total + 1))
    return [
        (first / draws, np.sqrt(second / draws - (first / draws) ** 2)) for first, second in sums
    ]


def factorisation(user, item, y, left, right, prior_sd, noise, draws, rng):
    """Draws of the matrix of inner products, from these two sides."""
    sides, kept = [left.copy(), right.copy()], []
    for _ in range(draws):
        for k, (own, other) in enumerate([(user, item), (item, user)]):
            rows, (count, rank) = sides[1 - k][other], sides[k].shape
            members = own == np.arange(count)[:, None]
            outer = (rows[:, :, None] * rows[:, None]).reshape(len(y), -1)
            precision = (members @ outer).reshape(-1, rank, rank) / noise**2
            cov = np.linalg.inv(precision + np.eye(rank) / prior_sd**2)
            mean = np.einsum("nij,nj->ni", cov, members @ (rows * y[:, None])) / noise**2
            sides[k] = (
                mean + (np.linalg.cholesky(cov) @ rng.standard_normal((count, rank, 1)))[..., 0]
            )
        kept.append(sides[0] @ sides[1].T)
    return np.array(kept[draws // 10 :])
