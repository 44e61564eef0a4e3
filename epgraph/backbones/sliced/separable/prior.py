"""The separable prior: its precision is Qₜ ⊗ Q, with Qₜ tridiagonal and Q = Σ⁻¹ sparse.

A *lasting* field u, of precision Qᵤ, may be added to every slice. It is integrated out, so the
states are the sums y[t] = x[t] + u. With w = Qₜ 1 and c = 1·w, given the states u has

    precision S = Qᵤ + c Q,    and mean S⁻¹ Q Σₜ w[t] y[t].
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from epgraph.arrays import LOG_2PI, Array
from epgraph.backbones.sliced.precision import shares, unsigned
from epgraph.compiling.kernels import in_parallel, short_row_kernel
from epgraph.linalg.cholesky import Cholesky, cholesky
from epgraph.linalg.lanes import TILE, WIDTH, row_times, store
from epgraph.linalg.vectors import dot


@dataclass(frozen=True, eq=False)
class SeparablePrior:
    """`decay` and `noise` are ρ and q of each transition, and `first` is k[0]."""

    Q: sparse.csr_array
    decay: Array
    noise: Array
    first: float
    lasting: sparse.csr_array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.decay) + 1, self.Q.shape[0]

    @cached_property
    def scales(self) -> Array:
        """k: the covariance of x[t] is k[t] Σ."""
        scales = [self.first]
        for decay, noise in zip(self.decay.tolist(), self.noise.tolist(), strict=True):
            scales.append(decay * decay * scales[-1] + noise)
        return np.array(scales)

    @cached_property
    def in_time(self) -> tuple[Array, Array]:
        """The diagonal of Qₜ, and the entries beside it."""
        diagonal = 1 / np.r_[self.first, self.noise]
        diagonal[:-1] += self.decay**2 / self.noise
        return diagonal, -self.decay / self.noise

    @cached_property
    def row_sums(self) -> Array:
        """w."""
        diagonal, beside = self.in_time
        return diagonal + np.r_[beside, 0.0] + np.r_[0.0, beside]

    @cached_property
    def factor(self) -> Cholesky:
        return cholesky(self.Q)

    @cached_property
    def lasting_factors(self) -> tuple[Cholesky, Cholesky]:
        """Of Qᵤ, and of S."""
        return cholesky(self.lasting), cholesky(self.lasting + self.row_sums.sum() * self.Q)

    @cached_property
    def logdet(self) -> float:
        """Of the precision of all states."""
        length, n = self.shape
        total = length * self.factor.logdet - n * np.log(np.r_[self.first, self.noise]).sum()
        if self.lasting is not None:
            total += self.lasting_factors[0].logdet - self.lasting_factors[1].logdet
        return float(total)

    def equals(self, other: Self) -> bool:
        def numbers(prior: SeparablePrior) -> Array:
            lasting = () if prior.lasting is None else prior.lasting.data
            return np.r_[prior.Q.data, prior.decay, prior.noise, prior.first, lasting]

        return np.array_equal(numbers(self), numbers(other))

    def carried(self, first: int, last: int) -> tuple[float, float]:
        """With no data after `first`, Cov x[last] is these multiples of Cov x[first] and of Σ."""
        kept, added = 1.0, 0.0
        for decay, noise in zip(self.decay[first:last], self.noise[first:last], strict=True):
            kept, added = decay**2 * kept, decay**2 * added + noise
        return kept, added

    def shares_of_noise(self, t: int) -> Array:
        """x[t] is a draw made from white noise: this mix of that of slices 0 to t."""
        carried = np.r_[np.cumprod(self.decay[:t][::-1])[::-1], 1.0]
        return carried * np.sqrt(np.r_[self.first, self.noise[:t]] / self.scales[t])

    def between(self, first: int, last: int) -> Self:
        """The prior of these slices alone."""
        steps = slice(first, last)
        return replace(
            self, decay=self.decay[steps], noise=self.noise[steps], first=self.scales[first]
        )

    def lasting_mean(self, states: Array) -> Array:
        """The lasting field's mean given each of a stack of states."""
        return self.lasting_factors[1].solve(self.Q @ (self.row_sums @ states).T).T

    def times(self, x: Array, out: Array | None = None, added: Array | None = None) -> Array:
        """The precision, with the diagonal `added`, times a stack of shape (k, T, n)."""
        y = np.empty_like(x) if out is None else out
        added = np.zeros((0, 0)) if added is None else added
        lasting = np.zeros((len(x), x.shape[2]))
        if self.lasting is not None:
            lasting[:] = self.lasting_mean(x)
        arrays = self._rows, *self.in_time, self.row_sums, lasting, added, x, y
        in_parallel(lambda part: _times(*arrays, part.start, part.stop), shares(x.shape[1], x.size))
        return y

    @cached_property
    def _rows(self) -> tuple[Array, Array, Array]:
        return unsigned(self.Q)

    def log_density(self, states: Array) -> float:
        energy = dot(states, self.times(states[None]))
        return 0.5 * (self.logdet - states.size * LOG_2PI - energy)

    def solve(self, rhs: Array) -> Array:
        """The covariance times an array of shape (T, n)."""
        x = np.ascontiguousarray(self.factor.solve(rhs.T).T)
        for t in range(len(x) - 2, -1, -1):
            x[t] += self.decay[t] * x[t + 1]
        x = self._evolved(x * np.r_[self.first, self.noise][:, None])
        return x if self.lasting is None else x + self.lasting_factors[0].solve(rhs.sum(axis=0))

    def sample(self, noise: Array) -> Array:
        """A draw of the states, from white noise with one row more than they have."""
        x = np.ascontiguousarray(self.factor.sample(noise[:-1].T).T)
        x = self._evolved(x * np.sqrt(np.r_[self.first, self.noise])[:, None])
        return x if self.lasting is None else x + self.lasting_factors[0].sample(noise[-1])

    def _evolved(self, x: Array) -> Array:
        for t, decay in enumerate(self.decay):
            x[t + 1] += decay * x[t]
        return x


@short_row_kernel
def _times(
    Q: tuple,
    diagonal: Array,
    beside: Array,
    row_sums: Array,
    lasting: Array,
    added: Array,
    x: Array,
    y: Array,
    first: int,
    stop: int,
) -> None:
    """Slices first..stop of y = (Qₜ ⊗ Q)(x − lasting) + added ∘ x."""
    length, n = x.shape[1:]
    mixed, image = np.zeros((n, WIDTH)), np.empty((TILE, WIDTH))
    for k in range(len(x)):
        for start in range(first, stop, WIDTH):
            lanes = min(WIDTH, stop - start)
            for low in range(0, n, TILE):
                nodes = slice(low, min(low + TILE, n))
                tile, u = mixed[nodes], lasting[k, nodes]
                for lane in range(lanes):
                    t = start + lane
                    before, after = x[k, max(t - 1, 0), nodes], x[k, min(t + 1, length - 1), nodes]
                    a, c = beside[t - 1] if t else 0.0, beside[t] if t < length - 1 else 0.0
                    b, w, now = diagonal[t], row_sums[t], x[k, t, nodes]
                    for i in range(len(now)):
                        tile[i, lane] = a * before[i] + b * now[i] + c * after[i] - w * u[i]
            for low in range(0, n, TILE):
                nodes = slice(low, min(low + TILE, n))
                for i in range(nodes.start, nodes.stop):
                    store(image, i - low, row_times(Q, i, mixed))
                for lane in range(lanes):
                    now, out = x[k, start + lane, nodes], y[k, start + lane, nodes]
                    for i in range(len(out)):
                        out[i] = image[i, lane]
                    if len(added):
                        own = added[start + lane, nodes]
                        for i in range(len(out)):
                            out[i] += own[i] * now[i]
