"""The chain and sliced backbones, under a `Step` that changes from sweep to sweep."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from epgraph.arrays import LOG_2PI, Array, Matrix
from epgraph.backbones.base import Backbone
from epgraph.backbones.choose import gaussian_backbone
from epgraph.backbones.gaussian.chain import ChainBackbone, NotAChain, Transitions
from epgraph.backbones.wrappers.coefficients.regression import Step
from epgraph.graph import FactorGraph, Layout

# Above this many states a sparse step is left to the sliced backbone, which picks its messages.
_CHAIN_UP_TO = 64


class States(ABC):
    """A backbone whose dynamics are exp(−energy / 2)."""

    backbone: Backbone

    @abstractmethod
    def take(self, step: Step) -> None:
        """Use this step from the backbone's next refresh on."""

    @abstractmethod
    def moments(self) -> tuple[Array, Matrix]:
        """The means, and Σₜ Cov(x[t], x[t+1])."""

    @abstractmethod
    def log_normaliser(self) -> float | None:
        """The backbone's, with the dynamics scaled as above."""


def states_of(graph: FactorGraph, A: Matrix, messages: Any, tol: float) -> States:
    """For a graph with known dynamics, whose transition has the pattern of `A`."""
    n = A.shape[0]
    if messages in ("auto", "full") and (n <= _CHAIN_UP_TO or A.nnz > n**2 / 4):
        try:
            return ChainStates(graph)
        except NotAChain:
            pass
    return SlicedStates(graph, messages, tol)


class ChainStates(States, ChainBackbone):
    """The spread joins each step's message, and the rest is an ordinary transition."""

    def __init__(self, graph: FactorGraph) -> None:
        layout = Layout(graph.variables.values())
        chain: Any = gaussian_backbone(layout, graph.batches(), kind="chain")
        super().__init__(layout, chain.transitions, chain.terms, chain.groups)
        self.backbone = self
        self._without_spread = self._precision, self._shift

    def take(self, step: Step) -> None:
        self._step, upper = step, la.cholesky(step.Q.toarray())
        root = la.solve_triangular(upper, np.eye(self.dim))
        self.transitions = Transitions(step.A.toarray(), step.drive, root)
        self._log_density_at_zero = np.log(upper.diagonal()).sum() - 0.5 * self.dim * LOG_2PI
        self._precision, self._shift = (part.copy() for part in self._without_spread)
        self._precision[:-1] += step.spread.toarray()
        self._shift[:-1] += step.pull

    def moments(self) -> tuple[Array, Matrix]:
        covs, gains = self.joint.covs, self.joint.gains
        assert gains is not None
        across = np.tensordot(gains, covs[:-1], ((0, 2), (0, 1)))
        joint = np.block([[covs[:-1].sum(axis=0), across.T], [across, covs[1:].sum(axis=0)]])
        return self.joint.means, joint

    def log_normaliser(self) -> float:
        step, means = self._step, self.joint.means[:-1]
        energy = np.vdot(means, means @ step.spread - 2 * step.pull) + step.constant
        scale = 0.5 * energy + len(means) * self._log_density_at_zero
        return ChainBackbone.log_normaliser(self) - float(scale)


class SlicedStates(States):
    def __init__(self, graph: FactorGraph, messages: Any, tol: float) -> None:
        from epgraph.backbones.sliced import SlicedBackbone

        self.backbone = self._sliced = SlicedBackbone(graph, messages, tol)

    def take(self, step: Step) -> None:
        from epgraph.backbones.sliced.precision import StepPrecision

        pushes = step.drive @ step.Q
        linear = np.zeros((len(pushes) + 1, pushes.shape[1]))
        linear[1:] += pushes
        linear[:-1] += step.pull - pushes @ step.A
        self._constant = float(np.vdot(pushes, step.drive)) + step.constant
        spread = step.spread if step.spread.count_nonzero() else None
        self._sliced.set_transition(StepPrecision(step.A, step.Q, spread), linear)

    def moments(self) -> tuple[Array, Matrix]:
        means, covariance = self._sliced.two_slice_moments()
        return means, sp.csr_array(covariance)

    def log_normaliser(self) -> float | None:
        known = self._sliced.log_normaliser()
        return None if known is None else known - 0.5 * self._constant
