"""Covariances of views of the states, worked out when asked for.

A view that stays within two neighbouring slices is read from that pair's marginal. For a row b
that reaches further, the variance b·J⁻¹b takes a solve with all slices.
"""

import numpy as np
from scipy import sparse

from epgraph.arrays import Array
from epgraph.backbones.sliced.iterative import ConjugateGradients
from epgraph.backbones.sliced.means import Means
from epgraph.backbones.sliced.messages import Messages, PairMessages
from epgraph.backbones.sliced.pairs import Pair, PairPattern
from epgraph.backbones.sliced.precision import Indices
from epgraph.backbones.sliced.weak_coupling import pairs_within_rows
from epgraph.compiling.kernels import chunks, in_parallel, single_threaded_blas
from epgraph.errors import ModelError
from epgraph.limits import require_memory
from epgraph.numerics.colouring import members
from epgraph.structure.state_space import spans

# Rows this short, once a pair has this many, are cheaper from the selected inverse than by solves.
_SHORT, _MANY = 8, 32
_MOST_SOLVED_STATES = 2e9  # solves × states: a larger query is refused, not left to run on
_COLUMNS = 256  # dense right-hand sides at once: more use BLAS better, and take more memory
_PAIRS_A_TASK = 16  # fixed, so that sums do not depend on the number of threads
_BY_SAMPLING = "ask for fewer entries, or estimate it from posterior.sample"


def of_single_states(messages: Messages, rows: sparse.csr_array) -> Array:
    """The variance of each row that has one entry, and zero for the others."""
    single, result = np.diff(rows.indptr) == 1, np.zeros(rows.shape[0])
    places = rows.indptr[:-1][single]
    result[single] = rows.data[places] ** 2 * messages.variance.ravel()[rows.indices[places]]
    return result


def variances(messages: PairMessages, solver: ConjugateGradients, rows: sparse.csr_array) -> Array:
    """The variance of each of `rows @ states`."""
    result, wide = of_single_states(messages, rows), np.flatnonzero(np.diff(rows.indptr) > 1)
    first, last = spans(rows[wide], messages.entries.n)
    near, far = wide[last - first <= 1], wide[last - first > 1]
    if len(near):
        pairs = np.maximum(last[last - first <= 1] - 1, 0)
        result[near] = _within_pairs(messages, rows[near], pairs)
    require_few(len(far), rows.shape[1])
    for row in far:
        result[row] = (rows[[row]] @ _solve(messages, solver, rows[[row]])).item()
    return result


def covariance(messages: PairMessages, solver: ConjugateGradients, rows: sparse.csr_array) -> Array:
    """The covariance matrix of `rows @ states`, scaled to agree with `variances`."""
    count, n = rows.shape[0], messages.entries.n
    require_room(count)
    if not rows.nnz:
        return np.zeros((count, count))
    t = max(rows.indices.max() // n - 1, 0)
    if rows.indices.min() >= t * n:
        local, factor = rows[:, t * n : (t + 2) * n], messages.exact_pair(t).factor
        parts = [local @ factor.solve(local[part].T.toarray()) for part in chunks(count, _COLUMNS)]
        matrix = np.hstack(parts)
    else:
        require_few(count, rows.shape[1])
        matrix = np.array([rows @ _solve(messages, solver, rows[[row]]) for row in range(count)])
    return rescaled(matrix, variances(messages, solver, rows))


def rescaled(matrix: Array, diagonal: Array) -> Array:
    """A covariance with the correlations of `matrix`, and these variances."""
    own = np.diag(matrix)
    scale = np.sqrt(diagonal / np.where(own > 0, own, 1.0))
    return np.outer(scale, scale) * (matrix + matrix.T) / 2


def summed_over_pairs(
    messages: PairMessages, means: Means, given_statics: Array | None = None
) -> sparse.csr_array:
    """Σₜ Cov(x[t], x[t+1]), 2n × 2n, wherever the step's precision has an entry.

    `given_statics` is that sum for fixed static variables, if a pass has gathered it already.
    """
    entries = messages.precision.transition.entries

    def total(part: slice) -> Array:
        pairs = map(messages.exact_pair, range(part.start, part.stop))
        return np.sum([pair.step_covariance() for pair in pairs], axis=0)

    if given_statics is None:
        with single_threaded_blas():
            given_statics = np.sum(in_parallel(total, chunks(messages.pairs, _PAIRS_A_TASK)), 0)
    values = given_statics.copy()
    for load in (means.root.T @ means.response).reshape(-1, *means.field.shape):
        both = np.hstack([load[:-1], load[1:]])
        values += np.einsum("te,te->e", both[:, entries.rows], both[:, entries.columns])
    return entries.matrix(values)


def require_room(count: int) -> None:
    require_memory(32.0 * count**2, f"the covariance of {count:,} entries", _BY_SAMPLING)


def require_few(count: int, states: int) -> None:
    if count * states > _MOST_SOLVED_STATES:
        raise ModelError(
            f"this view reaches across more than two slices, so each of its {count:,} entries "
            f"needs a solve for all {states:,} states: {_BY_SAMPLING}"
        )


def _solve(messages: PairMessages, solver: ConjugateGradients, row: sparse.csr_array) -> Array:
    return solver.solve(row.toarray().reshape(messages.precision.shape)).ravel()


def _within_pairs(messages: PairMessages, rows: sparse.csr_array, pairs: Indices) -> Array:
    n = messages.entries.n
    columns = rows.indices - n * np.repeat(pairs, np.diff(rows.indptr))
    rows = sparse.csr_array((rows.data, columns, rows.indptr), (len(pairs), 2 * n))
    result = np.full(len(pairs), np.nan)

    def try_shortcut(own: Indices) -> None:
        pair = messages.shortcut(pairs[own[0]])
        found = None if pair is None else pair.variances_of(rows[own])
        result[own] = np.nan if found is None else found

    in_parallel(try_shortcut, members(pairs))
    if len(rest := np.flatnonzero(np.isnan(result))):
        result[rest] = _by_factorising(messages, rows[rest], pairs[rest])
    return result


def _by_factorising(messages: PairMessages, rows: sparse.csr_array, pairs: Indices) -> Array:
    selected = (np.diff(rows.indptr) <= _SHORT) & (np.bincount(pairs)[pairs] >= _MANY)
    result = np.empty(len(pairs))
    wanted = sparse.coo_array(abs(rows[selected]).T @ abs(rows[selected]))
    owned = [messages.owned(t)[1:] for t in np.unique(pairs)]
    extra = map(np.concatenate, zip((wanted.row, wanted.col), *owned, strict=True))
    pattern = PairPattern(messages.precision.transition, messages.entries, *extra)

    def answer(own: Indices) -> None:
        pair = messages.pair(pairs[own[0]], pattern)
        short, long = own[selected[own]], own[~selected[own]]
        if len(short):
            result[short] = _from_inverse(pair, rows[short])
        for part in chunks(len(long), _COLUMNS):
            block = rows[long[part]].T.toarray()
            result[long[part]] = np.einsum("ij,ij->j", block, pair.factor.solve(block))

    with single_threaded_blas():
        in_parallel(answer, members(pairs))
    return result


def _from_inverse(pair: Pair, rows: sparse.csr_array) -> Array:
    row, first, second = pairs_within_rows(rows)
    terms = pair.covariance_at(rows.indices[first], rows.indices[second])
    return np.bincount(row, rows.data[first] * rows.data[second] * terms, rows.shape[0])
