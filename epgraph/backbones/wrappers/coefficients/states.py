"""The chain and sliced backbones, under a `Step` that changes from sweep to sweep.

The learned states come first in each slice. Any others follow known chains, which stay as they are.
"""

from abc import ABC, abstractmethod

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from epgraph.arrays import LOG_2PI, Array, Matrix
from epgraph.backbones.gaussian.chain import ChainBackbone, LinearSteps
from epgraph.backbones.sliced.backbone import SlicedBackbone
from epgraph.backbones.sliced.precision import StepPrecision
from epgraph.backbones.wrappers.coefficients.regression import Step


class States(ABC):
    """A backbone in which the dynamics of the first `n` states are exp(−energy / 2)."""

    @abstractmethod
    def take(self, step: Step) -> None:
        """Use this step from the backbone's next refresh on."""

    @abstractmethod
    def moments(self) -> tuple[Array, Matrix]:
        """Their means, and Σₜ Cov(x[t], x[t+1])."""

    @abstractmethod
    def log_normaliser(self) -> float:
        """The backbone's, with the dynamics scaled as above."""


class ChainStates(States):
    """The spread joins each step's message, and the rest is an ordinary transition."""

    def __init__(self, chain: ChainBackbone, n: int) -> None:
        self._chain, self._n, self._known = chain, n, chain.steps

    def take(self, step: Step) -> None:
        self._step, upper, n, known = step, la.cholesky(step.Q.toarray()), self._n, self._known
        self._log_density_at_zero = np.log(upper.diagonal()).sum() - 0.5 * n * LOG_2PI
        others, rest = known.root[n:], (0, len(known.A) - n)
        self._chain.steps = LinearSteps(
            la.block_diag(step.A.toarray(), known.A[n:, n:]),
            np.hstack([step.drive, known.drive[:, n:]]),
            la.block_diag(la.solve_triangular(upper, np.eye(n)), others[:, others.any(axis=0)]),
            (np.pad(step.spread.toarray(), rest), np.pad(step.shift, ((0, 0), rest))),
        )

    def moments(self) -> tuple[Array, Matrix]:
        (means, covs, gains, *_), n = self._chain.smoothed, self._n
        across = np.tensordot(gains[:, :n], covs[:-1, :, :n], ((0, 2), (0, 1)))
        before, after = covs[:-1, :n, :n].sum(axis=0), covs[1:, :n, :n].sum(axis=0)
        return means[:, :n], np.block([[before, across.T], [across, after]])

    def log_normaliser(self) -> float:
        step, means = self._step, self._chain.smoothed.means[:-1, : self._n]
        energy = np.vdot(means, means @ step.spread - 2 * step.shift) + step.constant
        scale = 0.5 * energy + len(means) * self._log_density_at_zero
        return self._chain.log_normaliser() - float(scale)


class SlicedStates(States):
    def __init__(self, sliced: SlicedBackbone, n: int, log_constant: float) -> None:
        """`log_constant` is that of the noise which the first `n` states were built with."""
        self._sliced, self._n, self._known = sliced, n, sliced.model
        self._log_known = len(sliced.model.drive) * (sliced.model.log_constant - log_constant)

    def take(self, step: Step) -> None:
        (A, drive, Q, spread, *_), n, known = step, self._n, self._known.transition
        if known.n > n:
            A, Q = (
                sp.block_diag([own, its[n:, n:]], "csr")
                for own, its in ((A, known.A), (Q, known.Q))
            )
            spread = sp.block_diag([spread, sp.csr_array((known.n - n,) * 2)], "csr")
            drive = np.hstack([drive, self._known.drive[:, n:]])
        weighted = drive @ Q
        linear = np.zeros((len(drive) + 1, known.n))
        linear[1:] += weighted
        linear[:-1] -= weighted @ A
        linear[:-1, :n] += step.shift
        self._constant = float(np.vdot(weighted, drive)) + step.constant
        self._sliced.set_transition(
            StepPrecision(A, Q, spread if spread.count_nonzero() else None), linear
        )

    def moments(self) -> tuple[Array, Matrix]:
        (means, covariance), n = self._sliced.two_slice_moments(), self._n
        own = np.r_[:n, means.shape[1] + np.arange(n)]
        return means[:, :n], covariance if means.shape[1] == n else covariance[own][:, own]

    def log_normaliser(self) -> float:
        return self._sliced.log_normaliser() + self._log_known - 0.5 * self._constant
