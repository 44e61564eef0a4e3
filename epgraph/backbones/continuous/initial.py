"""The Gaussian that the state starts from: the product of the factors on it, which may be exact."""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from epgraph.arrays import LOG_2PI, Array
from epgraph.backbones.continuous.state import State
from epgraph.errors import ModelError
from epgraph.factors.noise import GaussianTerm
from epgraph.graph.process import Snapshot


class Initial(NamedTuple):
    mean: Array
    cov: Array
    log_scale: float


def is_prior(term: GaussianTerm) -> bool:
    """Whether a term touches processes only where they start."""
    snapshots = (v for v in term.residual.variables if isinstance(v, Snapshot))
    return all((snapshot.times == snapshot.process.t0).all() for snapshot in snapshots)


def initial_state(
    state: State, priors: list[GaussianTerm], defaults: Array, names: list[str]
) -> Initial:
    """The product of `priors`. A component that none touches is known, if it has a default."""
    # Each row (c, o) says that c·x + o is standard normal (soft) or zero (exact).
    soft, exact = [np.zeros((0, state.dim + 1))], [np.zeros((0, state.dim + 1))]
    for term in priors:
        row, _, column, value = state.entries(term.residual)
        rows = np.zeros((term.residual.size, state.dim + 1))
        np.add.at(rows, (row, column), value)
        rows[:, -1] = term.residual.offset
        blocks = rows.reshape(*term.residual.shape, -1)
        soft += list(term.noise.whitener @ blocks)
        if term.noise.is_singular:
            exact += list(la.null_space(term.noise.root.T).T @ blocks)
    known = ~np.vstack(soft + exact)[:, :-1].any(0) & ~np.isnan(defaults)
    exact.append(np.c_[np.eye(state.dim), -defaults][known])

    origin, basis, log_scale = _subspace(np.vstack(exact))
    rows = np.vstack(soft)
    design, residual = rows[:, :-1] @ basis, rows[:, :-1] @ origin + rows[:, -1]
    _require_proper(design, basis, names)
    q, r = la.qr(design, mode="economic")
    root = la.solve_triangular(r, basis.T, trans="T").T
    misfit = residual - q @ (q.T @ residual)
    log_scale += sum(term.log_constant for term in priors) - misfit @ misfit / 2
    log_scale += len(r) * LOG_2PI / 2 - np.log(np.abs(r.diagonal())).sum()
    return Initial(origin - root @ (q.T @ residual), root @ root.T, float(log_scale))


def _subspace(exact: Array) -> tuple[Array, Array, float]:
    """A point and a basis of the states that meet the exact rows, and their log Jacobian."""
    matrix, offset = exact[:, :-1], exact[:, -1]
    basis = la.null_space(matrix)
    if len(matrix) + basis.shape[1] != len(basis):
        raise ModelError(
            "two factors each fix the same part of the initial state exactly: "
            "keep one, or give one a positive variance"
        )
    basis[np.abs(basis) < 1e-14] = 0.0
    gram = matrix @ matrix.T
    return -matrix.T @ np.linalg.solve(gram, offset), basis, -np.linalg.slogdet(gram)[1] / 2


def _require_proper(design: Array, basis: Array, names: list[str]) -> None:
    lengths = np.linalg.norm(design, axis=1, keepdims=True)
    free = basis @ la.null_space(design / np.where(lengths > 0, lengths, 1.0))
    if free.size:
        loose = [name for name, row in zip(names, free, strict=True) if np.abs(row).max() > 1e-8]
        raise ModelError(
            f"there is no Gaussian prior on where {', '.join(loose)} starts: add a Normal or a "
            "MultivariateNormal on x.at(t0) alone (its covariance may be zero), and on each "
            "ordinary variable"
        )
