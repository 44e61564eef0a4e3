"""What a factor believes of its arguments together, before EP cuts that into separate messages.

An entry enters by its statistics: its log or logit, or for states a `basis`, which holds the value
of each statistic at each state as an array (sites, states, statistics).
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from epgraph.arrays import Array
from epgraph.compiling.kernels import chunks
from epgraph.numerics.weights import normalised
from epgraph.sites.product.integration import problems_at_once
from epgraph.sites.product.numerical import NumericalSites
from epgraph.sites.product.projection import ViewCavity
from epgraph.sites.product.tables import TableSites


def table_beliefs(group: TableSites, cavities: list[Any]) -> Iterator[tuple[slice, Array, Array]]:
    """Some of the sites, their log tables, and their beliefs; both with the sites last."""
    for rows in group._pieces(group.count):
        tables = group._taken(np.arange(rows.start, rows.stop))
        joint = group._joint(tables, [cavity[rows] for cavity in cavities])
        flat = joint.reshape(-1, joint.shape[-1])
        belief = np.exp(flat - flat.max(axis=0))
        yield rows, tables, (belief / belief.sum(axis=0)).reshape(joint.shape)


def table_covariance(belief: Array, bases: list[Array]) -> Array:
    """Of the statistics of all ports, side by side."""
    axes, sites = range(len(bases)), len(bases)
    margins = [np.einsum(belief, [*axes, sites], [a, sites]) for a in axes]
    values = [np.ascontiguousarray(basis.transpose(2, 1, 0)) for basis in bases]
    values = [v - (v * p).sum(axis=1, keepdims=True) for v, p in zip(values, margins, strict=True)]

    def block(a: int, b: int) -> Array:
        if a == b:
            return np.einsum("ksn,lsn->nkl", values[a] * margins[a], values[a])
        pair = np.einsum(belief, [*axes, sites], [a, b, sites])
        return np.einsum("ktn,ltn->nkl", np.einsum("ksn,stn->ktn", values[a], pair), values[b])

    upper = {(a, b): block(a, b) for a in axes for b in axes[a:]}
    return np.block([[upper[a, b] if a <= b else upper[b, a].mT for b in axes] for a in axes])


def some_of(real: Any, rows: Any) -> ViewCavity:
    return type(real)(*(field[rows] for field in real))


def numerical_covariance(
    group: NumericalSites,
    members: Array,
    real: ViewCavity | None,
    cavities: list[Any],
    marginals: list[Any],
    bases: list[Array],
) -> Array:
    """Of the real views, then the other continuous entries, then the statistics of the states."""

    def given(states: tuple[int, ...], rows: slice) -> tuple[Array, Array, Array]:
        part = real and some_of(real, rows)
        own = [c[rows] for c in cavities], [m[rows] for m in marginals]
        rule = group.tilted_rule(states, members[rows], part, *own, 1.0)
        mean, cov = group.joint_moments(members[rows], rule, part)
        chosen = list(zip(group.discrete, states, bases, strict=True))
        log_weight = rule.log_z + sum(own[0][k].parts[0][:, state] for k, state, _ in chosen)
        mean = np.hstack([mean, *(basis[rows, state] for _, state, basis in chosen)])
        extra = 0, mean.shape[1] - cov.shape[1]
        return log_weight, mean, np.pad(cov, [(0, 0), extra, extra])

    pieces = []
    for rows in chunks(len(members), problems_at_once(group.gaussians + len(group.smooth))):
        each = (given(states, rows) for states in itertools.product(*map(range, group.states)))
        log_weights, means, covs = map(np.array, zip(*each, strict=True))
        shares = normalised(log_weights.T)[0]
        gaps = means - np.einsum("ns,sni->ni", shares, means)
        pieces.append(np.einsum("ns,snij->nij", shares, covs + gaps[..., None] * gaps[:, :, None]))
    return np.concatenate(pieces)
