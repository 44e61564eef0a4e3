"""The posterior of the coefficients: their priors, times the quadratic that the states give."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array, Matrix
from epgraph.backbones.base import Backbone
from epgraph.backbones.gaussian.sparse import SparseBackbone
from epgraph.backbones.wrappers.coefficients.regression import Regression, Weights
from epgraph.factors.noise import GaussianTerm
from epgraph.families import GaussianMoments
from epgraph.families.gaussian import GaussianNatural
from epgraph.graph import Layout
from epgraph.sites.base import GaussianSites


class CoefficientModel(NamedTuple):
    """The coefficients, how they enter the dynamics, and their Gaussian and other priors."""

    layout: Layout
    regression: Regression
    terms: Sequence[GaussianTerm]
    groups: Sequence[GaussianSites]


class Coefficients(Backbone[GaussianNatural, GaussianMoments]):
    """A backbone on the coefficients, which also holds exp(gᵀw − wᵀKw/2) for the weights w."""

    @abstractmethod
    def take(self, K: Array, g: Array) -> None:
        """Use this quadratic, with K given at the regression's pairs, from the next refresh on."""

    @abstractmethod
    def log_normaliser(self) -> float: ...

    @abstractmethod
    def weights(self) -> Weights:
        """The moments of the unknown weights."""


class CoupledCoefficients(SparseBackbone, Coefficients):
    """One sparse Gaussian, with a site for each prior that is not Gaussian.

    Correlated noise joins the rows of A, and so do coefficients that several weights share.
    """

    name = "EP"

    def __init__(self, model: CoefficientModel) -> None:
        layout, regression, terms, groups = model
        self.layout, self.terms, self.groups = layout, list(terms), list(groups)
        self._regression = regression
        left, right = regression.pairs
        self._both = regression.matrix[np.column_stack([left, right]).reshape(-1)]

    def take(self, K: Array, g: Array) -> None:
        matrix = self._regression.matrix
        self._K = matrix.T @ sp.csr_array((K, self._regression.pairs), (len(g),) * 2) @ matrix
        self._g = matrix.T @ g
        SparseBackbone.__init__(self, self.layout, self.terms, self.groups)

    def _exact_precision(self) -> tuple[Matrix, list[Array], list[Array]]:
        priors, wide, weights = super()._exact_precision()
        return sp.csr_array(priors + self._K), wide, weights

    def _exact_part(self, x: Array) -> tuple[Array, float]:
        (gradient, value), product = super()._exact_part(x), self._K @ x
        return gradient + self._g - product, value + float(x @ (self._g - 0.5 * product))

    def weights(self) -> Weights:
        joint = self.joint
        return Weights(self._regression.matrix @ joint.mean, joint.blocks(self._both, 2)[:, 0, 1])

    def without_spikes(self, K: Array, g: Array) -> Weights:
        """The weights if every spike-and-slab prior were its slab, and other sites were rough."""
        sites = [
            GaussianNatural(1 / spike.variance, np.zeros(group.count))
            if (spike := group.factor.as_spike_and_slab())
            else group.first_sites()
            for group in self.groups
        ]
        self.take(K, g)
        self.begin(sites)
        return self.weights()
