"""Unknown noise precisions. Under Gamma priors their variational posterior is Gamma too."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import gammaln

from epgraph import families
from epgraph.arrays import LOG_2PI, Array, Matrix
from epgraph.errors import ModelError
from epgraph.factors import Gamma
from epgraph.graph import Factor, FactorGraph, Layout, View
from epgraph.posterior.beliefs.families import FamilyBelief

# The states' uncertainty may take up at most this share of a shape; see `Precisions.leap`.
_MOST_UNSURE = 0.999


class Residuals(NamedTuple):
    """`repeats` residuals for each precision in `matrix @ precisions`, and their expected squares.

    The squares come in two parts, of which `unsure` is due to the states' covariance.
    """

    matrix: Matrix
    repeats: int
    settled: Array
    unsure: Array


class Precisions:
    """The Gamma posteriors of the positive variables in `graph`, which holds only their priors."""

    def __init__(self, graph: FactorGraph) -> None:
        self.layout = Layout(graph.variables.values())
        self._prior_shape, self._prior_rate = np.ones(self.layout.size), np.zeros(self.layout.size)
        self._log_prior = 0.0
        for prior in graph.batches():
            if not isinstance(prior, Gamma) or prior.unknown:
                raise ModelError(
                    f"{prior.label} is on a precision of learned dynamics, which takes only a "
                    "Gamma prior with known parameters"
                )
            matrix, shape = self.matrix(prior.view, prior), prior.concentration
            self._prior_shape += matrix.sign().T @ (shape - 1)
            self._prior_rate += matrix.T @ prior.rate
            constants = shape * np.log(prior.rate) + (shape - 1) * np.log(matrix.data)
            self._log_prior += float((constants - gammaln(shape)).sum())
        for entry in np.flatnonzero((self._prior_rate == 0) | (self._prior_shape <= 0))[:1]:
            raise ModelError(
                f"the precision '{self.layout.describe(entry)}' needs one proper prior, such as "
                "Gamma(x, 1, 1)"
            )
        self.take([])

    def matrix(self, view: View, user: Factor) -> Matrix:
        """The matrix of a view, each of whose entries must be a multiple of one precision."""
        matrix = sp.csr_array(self.layout.matrix(view))
        if view.offset.any() or (np.diff(matrix.indptr) != 1).any() or (matrix.data <= 0).any():
            raise ModelError(
                f"{user.label}: each unknown precision must be one entry of a positive variable, "
                "or a positive multiple of one"
            )
        return matrix

    def take(self, residuals: Sequence[Residuals]) -> None:
        self.shape, self.rate = self._prior_shape.copy(), self._prior_rate.copy()
        self._unsure, self._log_scale = np.zeros(self.layout.size), 0.0
        for matrix, repeats, settled, unsure in residuals:
            self.shape += 0.5 * repeats * matrix.sign().sum(axis=0)
            self.rate += 0.5 * (matrix.T @ (settled + unsure))
            self._unsure += 0.5 * (matrix.T @ unsure)
            self._log_scale += 0.5 * repeats * float((np.log(matrix.data) - LOG_2PI).sum())

    @property
    def mean(self) -> Array:
        return self.shape / self.rate

    def leap(self, used: Array) -> Array:
        """The next value to try, after the states have been fitted with the precisions `used`.

        Where data are weak, the states' uncertainty just gives `used` back, and `mean` crawls.
        Moving that part across the equation used · rate = shape keeps its solution, and
        reaches it in far fewer sweeps (MacKay, 1992).
        """
        moved = np.minimum(self._unsure, _MOST_UNSURE * self.shape / used)
        return (self.shape - used * moved) / (self.rate - moved)

    def log_normaliser(self) -> float:
        """The log integral of the priors times the residuals' densities."""
        integrals = gammaln(self.shape) - self.shape * np.log(self.rate)
        return self._log_prior + self._log_scale + float(integrals.sum())

    def belief(self) -> FamilyBelief:
        family = families.Gamma()
        return FamilyBelief(self.layout, family, family.natural(self.shape, self.rate))
