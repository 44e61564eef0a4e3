"""The Gaussian that the state starts from: the product of the factors on it, which may be exact."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import LOG_2PI, Array, dense
from epgraph.backbones.continuous.state import StateVector
from epgraph.errors import ModelError
from epgraph.factors.noise import GaussianTerm, LinearTerm, Noise
from epgraph.graph.process import Snapshot
from epgraph.graph.view import picking
from epgraph.structure.conditioning import whiten

_ROUNDING = 1e-8  # of a flat direction: a component that moves less is no part of it


class Initial(NamedTuple):
    mean: Array
    cov: Array
    log_scale: float


def is_prior(term: GaussianTerm) -> bool:
    """Whether a term touches processes only where they start."""
    snapshots = (v for v in term.residual.variables if isinstance(v, Snapshot))
    return all((snapshot.times == snapshot.process.t0).all() for snapshot in snapshots)


def initial_state(
    state: StateVector, priors: list[GaussianTerm], defaults: Array, names: list[str]
) -> Initial:
    """The product of `priors`. A component that none touches is known, if it has a default."""
    terms, known = [], ~np.isnan(defaults)
    for term in priors:
        row, _, column, value = state.entries(term.residual)
        matrix = sp.csr_array((value, (row, column)), (term.residual.size, state.dim))
        terms.append(LinearTerm(term.factor.label, matrix, term.residual.offset, term.noise))
        known[column] = False
    if known.any():
        exact = Noise("the initial amounts", int(known.sum()), cov=0.0)
        picks = picking(np.flatnonzero(known), state.dim)
        terms.append(LinearTerm(exact.what, picks, -defaults[known], exact))
    frame = whiten(state.dim, terms)
    root, flat = np.split(dense(frame.basis), [frame.rank], axis=1)
    if flat.size:
        moves = np.abs(flat).max(axis=1) > _ROUNDING * np.abs(flat).max()
        raise ModelError(
            f"there is no Gaussian prior on where {', '.join(np.array(names)[moves])} starts: add "
            "a Normal or a MultivariateNormal on x.at(t0) alone (its covariance may be zero), and "
            "on each ordinary variable"
        )
    return Initial(frame.origin, root @ root.T, frame.log_scale + 0.5 * frame.rank * LOG_2PI)
