"""Brute-force answers: every subset, dense matrices, and plain coordinate ascent."""

import itertools

import numpy as np
from scipy import linalg, special, stats


def enumerate_subsets(K, g, p, variance):
    """Mean, covariance, inclusion and log integral of exp(gᵀw − wᵀKw/2) × spike and slab."""
    size = len(g)
    p, variance = np.broadcast_to(p, size), np.broadcast_to(variance, size)
    subsets = np.array(
        list(itertools.product(*([True] if one == 1 else [False, True] for one in p)))
    )
    means, covs, logs = np.zeros(subsets.shape), np.zeros((*subsets.shape, size)), []
    for on, mean, cov in zip(subsets, means, covs, strict=True):
        block = np.ix_(on, on)
        cov[block] = np.linalg.inv(K[block] + np.diag(1 / variance[on]))
        mean[:] = cov @ g
        volume = np.linalg.slogdet(cov[block])[1] - np.log(variance[on]).sum()
        logs.append(np.log(np.where(on, p, 1 - p)).sum() + 0.5 * (volume + g @ mean))
    weights = special.softmax(logs)
    mean = weights @ means
    cov = np.tensordot(weights, covs, 1) + (means - mean).T * weights @ (means - mean)
    return mean, cov, weights @ subsets, special.logsumexp(logs)


def variational(y, sd, inputs, pattern, p, variance, Q=None, gamma=None):
    """The fixed point for y ~ N(x, sd²) and x[0] ~ N(0, I), with weights [A B] on `pattern`.

    The noise precision is `Q`, or else diagonal with the prior Gamma(*gamma).
    """
    (steps, n), (rows, columns) = y.shape, np.nonzero(pattern)
    seen, size = ~np.isnan(y.ravel()), y.size
    # Each step's regressors and target, as matrices on (all states, 1).
    picks = np.eye(size + 1)[:size].reshape(steps, n, -1)
    z = np.concatenate([picks[:-1], inputs[:, :, None] * np.eye(size + 1)[-1]], axis=1)
    w, cov = np.zeros(len(rows)), np.zeros((len(rows),) * 2)
    Q = np.eye(n) * gamma[0] / gamma[1] if gamma else Q
    before = np.inf

    def energy(Q):
        """E[Σ rᵀQr] over the weights, as a quadratic form in (all states, 1)."""
        W = np.zeros(pattern.shape)
        W[rows, columns] = w
        r, c = picks[1:] - W @ z, z[:, columns]
        spread = Q[np.ix_(rows, rows)] * cov
        both = ((0, 1), (0, 1))
        return np.tensordot(r, Q @ r, both) + np.tensordot(c, spread @ c, both)

    for _ in range(2000):
        form = energy(Q)
        V = linalg.inv(form[:-1, :-1] + np.diag(seen / sd**2 + (np.arange(size) < n)))
        m = V @ (np.nan_to_num(y.ravel()) / sd**2 - form[:-1, -1])
        second = linalg.block_diag(V, 0) + np.outer(np.r_[m, 1], np.r_[m, 1])
        zz, xz = (np.einsum("tia,tja->ij", left @ second, z) for left in (z, picks[1:]))
        K, g = Q[np.ix_(rows, rows)] * zz[np.ix_(columns, columns)], (Q @ xz)[rows, columns]
        w, cov, inclusion, log_z = enumerate_subsets(K, g, p, variance)
        if gamma:
            squares = np.array([np.vdot(energy(np.diag(unit)), second) for unit in np.eye(n)])
            shape, rate = gamma[0] + (steps - 1) / 2, gamma[1] + squares / 2
            Q = np.diag(shape / rate)
        if np.abs(np.r_[w, Q.ravel()] - before).max() < 1e-8:
            break
        before = np.r_[w, Q.ravel()]

    var, log_det = np.diag(V), np.linalg.slogdet(Q)[1]
    bound = stats.multivariate_normal(m, V).entropy()
    bound += (stats.norm.logpdf(y.ravel(), m, sd) - var / sd**2 / 2)[seen].sum()
    bound += (stats.norm.logpdf(m[:n]) - var[:n] / 2).sum()
    bound -= g @ w - np.vdot(K, cov + np.outer(w, w)) / 2 - log_z
    if gamma:
        logs = special.digamma(shape) - np.log(rate)
        log_det = logs.sum()
        prior = gamma[0] * np.log(gamma[1]) - special.gammaln(gamma[0]) + (gamma[0] - 1) * logs
        bound += (
            prior - gamma[1] * np.diag(Q) + stats.gamma(shape, scale=1 / rate).entropy()
        ).sum()
    bound += (steps - 1) * (log_det - n * np.log(2 * np.pi)) / 2 - np.vdot(energy(Q), second) / 2
    return {
        "x": m.reshape(y.shape),
        "x_var": var.reshape(y.shape),
        "w": w,
        "w_var": np.diag(cov),
        "inclusion": inclusion,
        "q": np.diag(Q),
        "bound": bound,
    }
