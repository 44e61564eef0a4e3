"""Two-slice variances without a factorisation, when nodes are weakly coupled.

With independent noise and diagonal messages, x[t+1] integrates out exactly and leaves the
precision S = diag(left) + Aᵀ diag(g) A on x[t], where 1/g = 1/q + 1/right. Every variance of the
pair is then a form uᵀS⁻¹u with u concentrated on one node i. For z = eᵢ uᵢ/Sᵢᵢ and ρ = u − Sz,

    uᵀS⁻¹u = uᵢ²/Sᵢᵢ + ρᵀS⁻¹ρ.

If rⱼ < 1 sums the absolute partial correlations of node j, Gershgorin's argument puts S between
diag(Sⱼⱼ(1 − rⱼ)) and diag(Sⱼⱼ(1 + rⱼ)). So the last term is Σ ρⱼ²/Sⱼⱼ, with an error of at most
Σ ρⱼ²/Sⱼⱼ · rⱼ/(1 − rⱼ). That bound is computed for every variance, at every use. Where it is
too wide, Gauss-Seidel steps around the node improve z until it is not.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from epgraph.arrays import Array
from epgraph.backbones.sliced.precision import StepPrecision, ones, unsigned
from epgraph.compiling.kernels import short_row_kernel
from epgraph.linalg.entries import Entries

_MOST_NEIGHBOURS = 32  # on average: with more, forming S costs about as much as factoring it
_WIDEST_ROW = 4 * _MOST_NEIGHBOURS  # a row's cost is the square of its width
_BUDGET_PER_NODE = 400  # entries of S that refinement may touch before a factorisation is cheaper
_BUDGET_FIXED = 20_000  # the same, for what a factorisation costs whatever its size
_WORTH_A_STEP = 0.05  # of the bound's largest term: less means more steps, in fewer passes


@dataclass(frozen=True)
class WeakPair:
    """A two-slice marginal by the expansion. Given x[t], x[t+1] has mean gain · A x[t]."""

    variances: Array
    logdet: float
    A: sparse.csr_array
    gain: Array
    given: Array
    """The precision of x[t+1] given x[t]."""
    system: tuple
    """S and the tolerance, as `_refine` takes them."""

    def covariance(self, side: int) -> Array:
        return self.variances[side]

    def shift(self, gradient: Array) -> Array:
        """As `Pair.shift`, but roughly: node by node."""
        return self.gain * self.A.diagonal() * self.variances[0] * gradient

    def variances_of(self, rows: sparse.csr_array) -> Array | None:
        """Of `rows` times the pair's 2n states, unless that would take too long."""
        n = len(self.gain)
        later = rows[:, n:]
        u = sparse.csr_array(rows[:, :n] + later.multiply(self.gain) @ self.A)
        floor, forms = later.power(2) @ (1 / self.given), np.empty(rows.shape[0])
        refined = _refine(np.arange(len(forms)), *unsigned(u), floor, forms, *self.system)
        return forms if refined else None


class WeakCoupling:
    """The expansion for one transition."""

    def __init__(self, transition: StepPrecision) -> None:
        A, n = transition.A, transition.n
        self._q, self._own = transition.Q.diagonal(), A.diagonal()
        reach = sparse.csr_array(ones(A) + sparse.eye_array(n))
        entries = Entries.of(reach.T @ reach)
        row, first, second = pairs_within_rows(A)
        lower = A.indices[first] >= A.indices[second]
        row, first, second = row[lower], first[lower], second[lower]
        place = entries.find(A.indices[first], A.indices[second])
        weights = A.data[first] * A.data[second]
        self._products = unsigned(sparse.csr_array((weights, (place, row)), (len(entries), n)))
        self._A, self._step = A, unsigned(A)
        self._both = unsigned(sparse.vstack([sparse.eye_array(n), A], format="csr"))
        places = entries.find(np.repeat(np.arange(n), np.diff(A.indptr)), A.indices)
        self._step_places = places.astype(np.uint32)
        self._lower = entries.diagonal.astype(np.uint32), entries.columns.astype(np.uint32)
        self._layout = unsigned(entries.layout)

    @staticmethod
    def suits(transition: StepPrecision) -> bool:
        few = transition.A.nnz <= _MOST_NEIGHBOURS * transition.n
        narrow = np.diff(transition.A.indptr).max() <= _WIDEST_ROW
        return few and narrow and transition.independent_noise and transition.spread is None

    def pair(self, left: Array, right: Array, tol: float) -> WeakPair | None:
        """The pair under diagonal precisions, if its sds' relative error bound is within `tol`."""
        n, (ends, columns) = len(left), self._lower
        given = self._q + right  # the precision of x[t+1] given x[t]
        if not given.min() > 0:
            return None
        gain = self._q / given
        S = _form(*self._products, gain * right, ends, left)
        diagonal = S[ends]
        if not diagonal.min() > 0:
            return None
        scale = 1 / np.sqrt(diagonal)
        variances, bounds, ratio = np.empty((2, n)), np.empty((2, n)), np.empty(n)
        second_order = _expand(S, ends, columns, scale, ratio, variances[0], bounds[0])
        if second_order == np.inf:
            return None
        _expand_step(*self._step, self._step_places, self._own, S, scale, ratio, variances, bounds)
        floor = np.zeros((2, n))
        floor[1] = 1 / (given * gain**2)  # the noise's part, in the units of uᵀS⁻¹u
        variances += floor
        inexact = np.flatnonzero(bounds > 2 * tol * variances)
        system: tuple = (*self._layout, S, scale, ratio, 2 * tol)
        if len(inexact) > n:  # with over half of them to refine, a factorisation is taken
            return None
        if not _refine(inexact, *self._both, floor.ravel(), variances.ravel(), *system):
            return None
        variances[1] *= gain**2
        logdet = float(np.log(diagonal * given).sum()) - 0.5 * second_order
        return WeakPair(variances, logdet, self._A, gain, given, system)


def pairs_within_rows(
    left: sparse.csr_array, right: sparse.csr_array | None = None
) -> tuple[NDArray, NDArray, NDArray]:
    """Every stored value of a row of `left` with every one of that row of `right`.

    Gives the row, and the two values' places in the matrices' data.
    """
    right = left if right is None else right
    widths = np.diff(right.indptr).astype(np.int64)
    counts = np.diff(left.indptr) * widths
    row = np.repeat(np.arange(len(counts)), counts)
    first, second = np.divmod(np.arange(len(row)) - (np.cumsum(counts) - counts)[row], widths[row])
    return row, left.indptr[row] + first, right.indptr[row] + second


@short_row_kernel
def _form(
    start: NDArray, node: NDArray, product: Array, g: Array, ends: NDArray, left: Array
) -> Array:
    """The lower triangle of S."""
    S = np.empty(len(start) - 1)
    for entry in range(len(S)):
        total = 0.0
        for p in range(start[entry], start[entry + 1]):
            total += product[p] * g[node[p]]
        S[entry] = total
    for i in range(len(left)):
        S[ends[i]] += left[i]
    return S


@short_row_kernel
def _expand(
    S: Array, ends: NDArray, columns: NDArray, scale: Array, ratio: Array, form: Array, bound: Array
) -> float:
    """The forms for u = eᵢ, and their error bounds.

    Sets `ratio` to r / (1 − r). Returns the sum of squared partial correlations; infinity if r ≥ 1.
    """
    n = len(scale)
    for i in range(n):
        ratio[i] = form[i] = bound[i] = 0.0
    # Row i of the lower triangle runs from just past the last row's diagonal to its own.
    for i in range(1, n):
        radius = squares = 0.0
        for entry in range(ends[i - 1] + np.uint32(1), ends[i]):
            j = columns[entry]
            correlation = abs(S[entry]) * scale[i] * scale[j]
            radius += correlation
            squares += correlation**2
            ratio[j] += correlation
            form[j] += correlation**2
        ratio[i], form[i] = radius, squares
    for i in range(n):
        if not ratio[i] < 1:
            return np.inf
        ratio[i] /= 1 - ratio[i]
    for i in range(1, n):
        total = 0.0
        for entry in range(ends[i - 1] + np.uint32(1), ends[i]):
            j = columns[entry]
            square = (S[entry] * scale[i] * scale[j]) ** 2
            total += square * ratio[j]
            bound[j] += square * ratio[i]
        bound[i] = total
    total = 0.0
    for i in range(n):
        total += form[i]
        form[i] = (1 + form[i]) * scale[i] ** 2
        bound[i] *= scale[i] ** 2
    return total


@short_row_kernel
def _expand_step(
    start: NDArray, column: NDArray, a: Array, place: NDArray, own: Array, S: Array,
    scale: Array, ratio: Array, forms: Array, bounds: Array,
) -> None:  # fmt: skip
    """The forms for u = row i of A: those of u = Aᵢᵢeᵢ, changed where the row has more entries."""
    for i in range(len(own)):
        twice_z = 2 * own[i] * scale[i] ** 2
        form, bound = own[i] ** 2 * forms[0, i], own[i] ** 2 * bounds[0, i]
        for p in range(start[i], start[i + 1]):
            j = column[p]
            term = a[p] * (a[p] - twice_z * S[place[p]]) * scale[j] ** 2 * (j != i)
            form += term
            bound += term * ratio[j]
        forms[1, i], bounds[1, i] = form, bound


@short_row_kernel
def _refine(
    cases: NDArray, u_start: NDArray, u_column: NDArray, u: Array, floor: Array, forms: Array,
    start: NDArray, column: NDArray, place: NDArray, S: Array, scale: Array, ratio: Array,
    share: float,
) -> bool:  # fmt: skip
    """floor + uᵀS⁻¹u for some rows u, each to within a `share`. False if that takes too long."""
    n = len(scale)
    residual, seen_by, reached = np.empty(n), np.zeros(n, np.int64), np.empty(n, np.int64)
    budget = np.int64(_BUDGET_PER_NODE * n + _BUDGET_FIXED)
    for case in cases:
        count, form = 0, floor[case]
        for p in range(u_start[case], u_start[case + 1]):
            j = np.int64(u_column[p])
            residual[j], seen_by[j], reached[count] = u[p], case + 1, j
            count += 1
        while True:
            rest = bound = worst = 0.0
            for k in range(count):
                j = reached[k]
                term = (residual[j] * scale[j]) ** 2
                rest += term
                bound += term * ratio[j]
                worst = max(worst, term * ratio[j])
            if bound <= share * (form + rest):
                break
            budget -= count
            if budget < 0:
                return False
            for k in range(count):
                j = reached[k]
                if (residual[j] * scale[j]) ** 2 * ratio[j] < _WORTH_A_STEP * worst:
                    continue
                step = residual[j] * scale[j] ** 2
                form += residual[j] * step
                budget -= np.int64(start[j + 1] - start[j])
                for p in range(start[j], start[j + 1]):
                    other = column[p]
                    if seen_by[other] != case + 1:
                        seen_by[other], reached[count], residual[other] = case + 1, other, 0.0
                        count += 1
                    residual[other] -= S[place[p]] * step
        forms[case] = form + rest
    return True
