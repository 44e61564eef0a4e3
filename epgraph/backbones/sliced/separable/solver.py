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
_PROBED_STATES, _FEWEST_PROBES, _MOST_PROBES = 2**18, 2, 64


class SeparableSolver(ConjugateGradients):
    """By modes in time; or by slices, where the sites change too much from step to step."""

    messages: SeparableMessages
    _patience = 40

    def _cheap_preconditioner(self) -> Preconditioner:
        return TimeModes(self.messages)

    def _prefers_slices_for_draws(self) -> bool:
        return False

    def logdet(self) -> tuple[float, float]:
        """log |J|, and its standard error."""
        precision, close = self.messages.precision, self.preconditioner
        if precision.shape[0] == 2 and precision.prior.lasting is None:
            return cholesky(self.messages.pair_matrix(0)).logdet, 0.0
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
