"""The simulations of Cseke, Zammit-Mangion, Heskes and Sanguinetti (2016), and their scores."""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy import linalg, sparse, spatial, stats

import epgraph as ep
from epgraph import lgcp
from epgraph.backbones.sliced.backbone import SlicedBackbone
from epgraph.backbones.sliced.model import SlicedModel
from epgraph.factors import LinearDynamics, MultivariateNormal, Normal, Poisson
from epgraph.solvers import EP
from epgraph.structure.parts import Parts


@dataclass
class Field:
    """Linear dynamics, a prior on the first slice, and one path drawn from them."""

    A: sparse.csr_array
    noise_precision: sparse.csr_array
    first_cov: np.ndarray
    path: np.ndarray

    @classmethod
    def draw(cls, A, noise_precision, steps, rng, first_cov=None):
        """Without `first_cov`, the path starts from the stationary distribution."""
        A, Q = sparse.csr_array(A), sparse.csr_array(noise_precision)
        noise_cov = linalg.inv(Q.toarray())
        if first_cov is None:
            first_cov = linalg.solve_discrete_lyapunov(A.toarray(), noise_cov)
        path = rng.standard_normal((steps, A.shape[0]))
        path[0] = linalg.cholesky(first_cov, lower=True) @ path[0]
        path[1:] = path[1:] @ linalg.cholesky(noise_cov)
        for t in range(1, steps):
            path[t] += A @ path[t - 1]
        return cls(A, Q, first_cov, path)

    def graph(self, observe):
        g = ep.FactorGraph()
        x = g.variable("x", self.path.shape)
        g.add(MultivariateNormal(x[0], 0.0, self.first_cov))
        g.add(LinearDynamics(x, self.A, noise_precision=self.noise_precision))
        g.add(observe(x))
        return g

    def with_counts(self, rng, exposure=1.0):
        counts = rng.poisson(exposure * np.exp(self.path))
        return self.graph(lambda x: Poisson(x, counts, exposure))

    def with_readings(self, rng, sd=0.25, seen=0.75):
        y = rng.normal(self.path, sd)
        y[rng.random(y.shape) > seen] = np.nan
        return self.graph(lambda x: Normal(x, y, sd=sd))


def averaging(n, neighbours, leak):
    """Each point of a line becomes the mean of those near it, less the share `leak`."""
    near = np.abs(np.subtract.outer(np.arange(n), np.arange(n))) <= neighbours
    return (1 - leak) * near / near.sum(axis=1, keepdims=True)


def line(rng, neighbours, smoothness, n=64, steps=100):
    """Section 4.1: diffusion on a line, under noise of variance 0.25 that is smooth in space."""
    differences = np.diff(np.eye(n), axis=0)
    rough = np.eye(n) + 10.0**smoothness * differences.T @ differences
    sds = np.sqrt(np.diag(linalg.inv(rough)))
    return Field.draw(
        averaging(n, neighbours, 0.025), np.outer(sds, sds) * rough / 0.25, steps, rng
    )


def rotation(n, w):
    """Section 4.2: on a triangular lattice, each node takes from its clockwise neighbours."""
    i, j = np.mgrid[-40:41, -40:41].reshape(2, -1)
    lattice = np.c_[i + j / 2, j * np.sqrt(3) / 2] + (0.3, 0.2)
    points = lattice[np.sort(np.argsort(np.hypot(*lattice.T))[:n])]
    pairs = spatial.KDTree(points).query_pairs(1.01, output_type="ndarray")
    to, source = np.concatenate([pairs, pairs[:, ::-1]]).T
    turning = points[source, 0] * points[to, 1] > points[source, 1] * points[to, 0]
    to, source = to[turning], source[turning]
    shares = (0.95 - w) / np.bincount(to)[to]
    return sparse.csr_array((shares, (to, source)), (n, n)) + w * sparse.eye_array(n)


def rotating(rng, n, w, variance, steps=50):
    """The first slice has the stationary variances but not their (dense) correlations."""
    A = rotation(n, w)
    stationary = linalg.solve_discrete_lyapunov(A.toarray(), variance * np.eye(n))
    return Field.draw(A, sparse.eye_array(n) / variance, steps, rng, np.diag(np.diag(stationary)))


def disc(rng, nodes, steps):
    """Diffusion with D = 0.2 on a disc of radius 10, in steps of 0.01; the field and its counts."""
    mesh = lgcp.Mesh(shapely.Point(0, 0).buffer(10), nodes=nodes)
    identity = sparse.eye_array(mesh.size)
    A = mesh.diffusion(0.2 * 0.01)
    field = Field.draw(A, identity / (15 * 0.01), steps, rng, identity.toarray())
    return field, field.with_counts(rng, exposure=mesh.weights)


class Sliced(EP):
    """EP on slices, even for a graph so small that it would go to another backbone."""

    def make_backbone(self, graph, kind):
        return SlicedBackbone(SlicedModel.of(Parts.of(graph)), self.messages, self.tol)


def pair_precisions(posterior):
    """The dense precision of each two-slice marginal."""
    steps = len(posterior["x"].mean)
    return (posterior.belief.pair(t).precision.toarray() for t in range(steps - 1))


def symmetric_kl(posterior, reference):
    """The mean over pairs of slices of ½ (KL(p‖q) + KL(q‖p))."""
    gap, total = posterior["x"].mean - reference["x"].mean, []
    for t, (p, q) in enumerate(zip(*map(pair_precisions, (posterior, reference)), strict=True)):
        ratios, d = linalg.eigvalsh(p, q), gap[t : t + 2].ravel()
        total.append((np.sum((ratios - 1) ** 2 / ratios) + d @ (p + q) @ d) / 4)
    return float(np.mean(total))


def quantile_error(posterior, path, bins=50):
    """The mean distance of the Q-Q curve of whitened two-slice residuals from the diagonal."""
    error = path - posterior["x"].mean
    residuals = [
        linalg.cholesky(precision) @ error[t : t + 2].ravel()
        for t, precision in enumerate(pair_precisions(posterior))
    ]
    levels = (np.arange(bins) + 0.5) / bins
    return float(np.abs(np.quantile(residuals, levels) - stats.norm.ppf(levels)).mean())
