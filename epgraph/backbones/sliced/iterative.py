"""Means and samples, from products with the precision J of all slices.

At a fixed point of Gaussian message passing the means solve J m = h exactly, whatever the
messages' structure (Weiss and Freeman, 2001). So they need not travel in the messages, where
they oscillate: conjugate gradients find them directly.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Protocol

import numpy as np
from numpy.polynomial import Chebyshev
from scipy import sparse

from epgraph.arrays import Array
from epgraph.backbones.sliced.messages import Messages, Pivot
from epgraph.backbones.sliced.precision import Indefinite, SlicedPrecision, shares
from epgraph.compiling.kernels import in_parallel, kernel
from epgraph.linalg.cholesky import cholesky
from epgraph.linalg.conjugate_gradients import CGIteration
from epgraph.linalg.vectors import largest_ratio

_SAMPLE_ACCURACY = 1e-4  # of a draw's sd; telling that apart would take 1e8 draws
_QUERY_REDUCTION, _PROBE_REDUCTION = 1e-9, 1e-8
"""Of a solve's error: for a variance, to nine digits; and until the Ritz values have converged."""
_PATIENCE = 150  # steps; then slices are factored, which costs more to set up and takes fewer steps
_MOST_STEPS = 20_000  # only a guard against an endless solve; the error that is left is reported
_WIDENED = (0.8, 1.05)  # Ritz values lie inside the spectrum, and the lowest converges last


class Preconditioner(Protocol):
    """A Gaussian close to J's, on stacks of shape (k, T, n). Each draw takes `noise_shape`."""

    noise_shape: tuple[int, int]

    def solve(self, rhs: Array, out: Array) -> Array: ...

    def sample(self, noise: Array) -> Array: ...


class NodeChains:
    """Each node's own chain through time, which is tridiagonal.

    The first slice keeps its couplings too: a smooth prior there is far from diagonal.
    """

    def __init__(self, precision: SlicedPrecision) -> None:
        step = precision.transition
        self._link, self.noise_shape = step.QA.diagonal(), precision.shape
        self._variance = np.empty(precision.shape)  # of a state given the one before
        diagonals = precision.diagonal, step.Q.diagonal(), step.AtQA.diagonal()
        _eliminate(*diagonals, self._link, self._variance)
        if not (self._variance.min() > 0 and self._variance.max() < np.inf):
            t, node = np.argwhere(~((self._variance > 0) & (self._variance < np.inf)))[-1]
            raise Indefinite(int(t), int(node))
        self._first = None
        if precision.coupled(0).stop:
            first = precision.coupling_matrix(0) + sparse.diags_array(1 / self._variance[0])
            with suppress(np.linalg.LinAlgError):  # negative sites can do this to a proper J's part
                self._first = cholesky(first)

    def _along(self, recursion: Callable[..., None], *arrays: Array) -> None:
        in_parallel(
            lambda nodes: recursion(self._link, self._variance, *arrays, nodes.start, nodes.stop),
            shares(len(self._link), arrays[0].size),
        )

    def solve(self, rhs: Array, out: Array) -> Array:
        self._along(_backward, rhs, out)
        if self._first is not None:
            out[:, 0] = self._first.solve((out[:, 0] / self._variance[0]).T).T
        self._along(_forward, out)
        return out

    def sample(self, noise: Array) -> Array:
        draws = noise * np.sqrt(self._variance)
        if self._first is not None:
            draws[:, 0] = self._first.sample(noise[:, 0].T).T
        self._along(_forward, draws)
        return draws


class SliceSweeps:
    """Block elimination through time, given the factored pivot of every slice.

    Exact with the pivots of full messages, and close with chordal ones; symmetric
    Gauss-Seidel with J's diagonal blocks.
    """

    def __init__(self, precision: SlicedPrecision, pivots: Sequence[Pivot]) -> None:
        self._link, self._pivots = precision.transition.QA, pivots
        self._back, self.noise_shape = sparse.csr_array(self._link.T), precision.shape

    def solve(self, rhs: Array, out: Array) -> Array:
        for t, pivot in enumerate(self._pivots):
            carried = self._link @ out[:, t - 1].T if t else 0.0
            out[:, t] = pivot.solve(rhs[:, t].T + carried).T
        return self._substitute(out)

    def sample(self, noise: Array) -> Array:
        draws = [pivot.sample(noise[:, t].T).T for t, pivot in enumerate(self._pivots)]
        return self._substitute(np.ascontiguousarray(np.stack(draws, axis=1)))

    def _substitute(self, x: Array) -> Array:
        for t in range(len(self._pivots) - 2, -1, -1):
            x[:, t] += self._pivots[t].solve(self._back @ x[:, t + 1].T).T
        return x


class ConjugateGradients:
    """Solves with J, by node chains; or by slices where `messages` are exact or chains are slow."""

    def __init__(self, messages: Messages) -> None:
        self._precision, self._pivots = messages.precision, messages.pivots
        self.messages, self._variance = messages, messages.variance
        self._preconditioner: Preconditioner | None = None
        self._by_slices = messages.exact
        self._spectrum = (1.0, 1.0)
        self.steps = 0

    def restarted(self) -> "ConjugateGradients":
        """Another solver for the same J, by the cheap preconditioner."""
        return type(self)(self.messages)

    def refresh(self) -> None:
        """Note that J has changed."""
        self._preconditioner = None

    @property
    def preconditioner(self) -> Preconditioner:
        if self._preconditioner is None:
            pivots = self._pivots() if self._by_slices else None
            self._preconditioner = (
                SliceSweeps(self._precision, pivots) if pivots else self._cheap_preconditioner()
            )
        return self._preconditioner

    def _cheap_preconditioner(self) -> Preconditioner:
        return NodeChains(self._precision)

    def _prepare_for_draws(self) -> None:
        if not self._precision.transition.independent_noise and not self._by_slices:
            self._switch_to_slices()

    def improve(
        self, x: Array, rhs: Array, accuracy: float, reduction: float = 0.0, worst: float = np.inf
    ) -> float:
        """Move x toward J⁻¹ rhs, in place, and return the error left.

        The iteration stops when the error's norm under J, which no single error in sds exceeds,
        is down to `accuracy` or has shrunk by the factor `reduction`. That norm grows with the
        number of states, so what is returned is an estimate of the largest single error. The
        iteration goes on while the preconditioner itself sees an error above `worst`.
        """
        residual = self._precision.multiply(x.reshape(-1, *self._precision.shape))
        np.subtract(rhs, residual, out=residual)
        if not self._by_slices:
            error, met = self._iterate(x, residual, accuracy, reduction, worst, _PATIENCE)
            if met:
                return error
            self._switch_to_slices()
        return self._iterate(x, residual, accuracy, reduction, worst, _MOST_STEPS)[0]

    def _switch_to_slices(self) -> None:
        self._by_slices, self._preconditioner, self._spectrum = True, None, (1.0, 1.0)

    def solve(self, rhs: Array, reduction: float = _QUERY_REDUCTION) -> Array:
        """J⁻¹ rhs, for one right-hand side or a stack of them."""
        x = np.zeros(rhs.shape)
        self.improve(x, rhs, 0.0, reduction)
        return x

    def _is_solved_already(self, norm: float, accuracy: float) -> bool:
        """Without a step nothing is known of the spectrum."""
        return False

    def _unsolved(self, run: CGIteration, lowest: float) -> float:
        """The squared norm of the error, given the lowest eigenvalue that is known."""
        return run.norms[-1] / lowest

    def _iterate(
        self, x: Array, residual: Array, accuracy: float, reduction: float, worst: float, most: int
    ) -> tuple[float, bool]:
        run = CGIteration(self._precision.multiply, self.preconditioner.solve, x, residual)
        lowest, norms = self._spectrum[0], run.norms
        met = self._is_solved_already(norms[0], accuracy)
        error = self._largest_error(run, lowest) if met else np.inf
        while len(run.lengths) < most and norms[-1] > 0 and not met:
            if not run.step():
                raise Indefinite
            goal = max(accuracy**2, reduction**2 * np.dot(run.lengths, norms[:-1]))
            if self._unsolved(run, lowest) <= goal:
                self._spectrum = run.ritz_range()
                lowest = min(lowest, self._spectrum[0])
                if self._unsolved(run, lowest) <= goal:
                    error = self._largest_error(run, lowest)
                    met = error * lowest <= worst
                    reduction *= 1.0 if met else min(worst / (error * lowest), 0.5)
        self.steps += len(run.lengths)
        return (error if met else float(np.sqrt(self._unsolved(run, lowest)))), met or norms[
            -1
        ] == 0

    def _largest_error(self, run: CGIteration, lowest: float) -> float:
        single = largest_ratio(run.preconditioned, self._variance) / lowest**2
        return float(np.sqrt(min(self._unsolved(run, lowest), single)))

    def sampler(self) -> Callable[[Array], Array]:
        """A map from stacks of the preconditioner's white noise to draws with covariance J⁻¹.

        A draw y of the preconditioner P becomes one of J as (P⁻¹J)^(−1/2) y, and the root is a
        Chebyshev polynomial on the spectrum, which is estimated by a solve from a random start.
        """
        self._prepare_for_draws()
        probe = np.random.default_rng(0).standard_normal((1, *self.preconditioner.noise_shape))
        self.solve(self._precision.multiply(self.preconditioner.sample(probe))[0], _PROBE_REDUCTION)
        low, high = np.multiply(_WIDENED, self._spectrum)
        degree = int(np.log(1 / _SAMPLE_ACCURACY) / (2 * np.arctanh(np.sqrt(low / high)))) + 1
        weights = Chebyshev.interpolate(lambda value: value**-0.5, degree, (low, high)).coef

        def shifted(y: Array) -> Array:
            image = self.preconditioner.solve(self._precision.multiply(y), np.empty_like(y))
            return (2 * image - (high + low) * y) / (high - low)

        def draw(noise: Array) -> Array:
            previous = self.preconditioner.sample(noise)
            current = shifted(previous)
            total = weights[0] * previous + weights[1] * current
            for weight in weights[2:]:
                previous, current = current, 2 * shifted(current) - previous
                total += weight * current
            return total

        return draw


@kernel
def _eliminate(local: Array, q: Array, outgoing: Array, link: Array, variance: Array) -> None:
    length, n = local.shape
    for i in range(n):
        variance[length - 1, i] = 1 / (local[length - 1, i] + q[i])
    for t in range(length - 2, -1, -1):
        for i in range(n):
            own = local[t, i] + (q[i] if t else 0.0)
            variance[t, i] = 1 / (own + outgoing[i] - link[i] ** 2 * variance[t + 1, i])


@kernel
def _backward(link: Array, variance: Array, rhs: Array, x: Array, first: int, stop: int) -> None:
    last, links = len(variance) - 1, link[first:stop]
    for k in range(len(x)):
        for i in range(first, stop):
            x[k, last, i] = rhs[k, last, i] * variance[last, i]
        for t in range(last - 1, -1, -1):
            now, then = x[k, t, first:stop], x[k, t + 1, first:stop]
            source, scale = rhs[k, t, first:stop], variance[t, first:stop]
            for i in range(stop - first):
                now[i] = (source[i] + links[i] * then[i]) * scale[i]


@kernel
def _forward(link: Array, variance: Array, x: Array, first: int, stop: int) -> None:
    links = link[first:stop]
    for k in range(len(x)):
        for t in range(1, len(variance)):
            now, before = x[k, t, first:stop], x[k, t - 1, first:stop]
            scale = variance[t, first:stop]
            for i in range(stop - first):
                now[i] += links[i] * scale[i] * before[i]
