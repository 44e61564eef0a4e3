"""Solves with the precision J of a separable field, and its determinant.

For a preconditioner P, log |J| = log |P| + tr log(P⁻¹J). Conjugate gradients from a random start
build a Gauss rule for that trace (Ubaru, Chen and Saad, 2017). The estimate has no bias, and the
closer P is to J the less noise. Its random numbers are fixed, so it is smooth in the model's.
"""

import numpy as np

from epgraph.backbones.sliced.iterative import ConjugateGradients, Preconditioner
from epgraph.backbones.sliced.precision import Indefinite
from epgraph.backbones.sliced.separable.messages import SeparableMessages
from epgraph.backbones.sliced.separable.time_modes import TimeModes
from epgraph.linalg.cholesky import cholesky
from epgraph.linalg.conjugate_gradients import CGIteration

_SETTLED = 0.02  # of the noise that is left: a smaller change ends the iteration
_MOST_STEPS = 500
_WATCHED = np.s_[::4]  # the slices that show whether the variances have moved
_STALE = 0.3  # in the log of a variance
_TYPICAL = 3.0  # an error's squared norm over its residual's, before any step has shown it
_RECENT, _SLOWEST = 3, 0.95
_PROBED_STATES, _FEWEST_PROBES, _MOST_PROBES = 2**18, 2, 64


class SeparableSolver(ConjugateGradients):
    """By the modes in time, and never by slices."""

    messages: SeparableMessages

    def _cheap_preconditioner(self) -> Preconditioner:
        self._built_for = self.messages.variance[_WATCHED].copy()
        return TimeModes(self.messages)

    def refresh(self) -> None:
        """The preconditioner stays until the variances have moved."""
        if self._preconditioner is not None:
            moves = np.log(self.messages.variance[_WATCHED] / self._built_for)
            if np.abs(moves).max() < _STALE:
                return
        super().refresh()

    def _switch_to_slices(self) -> None:
        """Their factors would take more memory than all else, for a gain only at short memories."""

    def _prepare_for_draws(self) -> None:
        """The modes serve for draws too."""

    def _is_solved_already(self, norm: float, accuracy: float) -> bool:
        return _TYPICAL * norm <= accuracy**2

    def _unsolved(self, run: CGIteration, lowest: float) -> float:
        """The sum of the steps to come, if they go on falling as the last few did.

        The bound by the lowest eigenvalue would ask for twice the steps.
        """
        if not run.lengths:
            return _TYPICAL * run.norms[0]
        span = min(len(run.lengths), _RECENT)
        rate = min((run.norms[-1] / run.norms[-1 - span]) ** (1 / span), _SLOWEST)
        return float(run.norms[-1] * np.mean(run.lengths[-span:]) / (1 - rate))

    def logdet(self) -> tuple[float, float]:
        """log |J|, and its standard error."""
        precision = self.messages.precision
        if precision.shape[0] == 2 and precision.prior.lasting is None:
            return cholesky(self.messages.pair_matrix(0)).logdet, 0.0
        close = TimeModes(self.messages)
        count = int(
            np.clip(_PROBED_STATES // precision.diagonal.size, _FEWEST_PROBES, _MOST_PROBES)
        )
        # Step by step, so that a longer model has the same numbers in the steps that it shares.
        length, n = close.noise_shape
        signs = np.random.default_rng(0).integers(0, 2, (length, count, n), np.int8)
        rhs = precision.multiply(close.sample(2.0 * signs.swapaxes(0, 1) - 1))
        run = CGIteration(precision.multiply, close.solve, np.zeros(rhs.shape), rhs)
        trace = error = 0.0
        while len(run.lengths) < _MOST_STEPS and run.norms[-1] > 1e-20 * run.norms[0]:
            if not run.step():
                raise Indefinite
            values, weights = run.gauss_rule()
            # The start is J times a draw of P, which weights each eigenvalue by its square.
            weights, logs, before = weights / values**2 / count, np.log(values), trace
            trace, error = weights @ logs, np.sqrt(2 * (weights @ logs**2) / count)
            if len(values) > 2 and abs(trace - before) * len(values) < _SETTLED * error:
                break
        return close.logdet + float(trace), float(error)
