"""The built-in factors as terms of an energy, for which event times or bounds are known."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from epgraph.factors.binomial import Bernoulli, Binomial
from epgraph.factors.counts import NegativeBinomial, Poisson
from epgraph.factors.inner_product import InnerProduct
from epgraph.factors.interval import Interval
from epgraph.factors.laplace import Laplace
from epgraph.factors.noise import GaussianTerm
from epgraph.factors.student_t import StudentT
from epgraph.graph import Factor, Layout, View, concatenate
from epgraph.solvers.mcmc.bouncy import terms
from epgraph.solvers.mcmc.bouncy.energy import Energy


def translate(factor: Factor, layout: Layout) -> Energy | None:
    """The terms of one batch, or None if the kernels do not know it."""
    if any(variable.domain != "real" for variable in factor.variables):
        return None

    def on(kind: int, view: View, p: Any = 0.0, q: Any = 0.0, length: int = 1) -> Energy:
        rows = sp.csr_array(layout.matrix(view))
        return Energy.of(kind, rows, view.offset, p, q, length)

    if (term := factor.gaussian()) is not None:
        if term.noise.is_singular:
            return None
        if term.noise.is_diagonal:
            return on(terms.SQUARE, term.residual * np.sqrt(term.noise.precision))
        return on(terms.PRODUCT, _paired(term.residual, _pulled(term)), length=2)
    if type(factor) is Poisson:
        return on(terms.POISSON, factor.view + np.log(factor.exposure), factor.y)
    if type(factor) is NegativeBinomial:
        view = factor.view + np.log(factor.exposure / factor.dispersion)
        return on(terms.LOGISTIC, view, factor.y, factor.dispersion)
    if type(factor) is Binomial or type(factor) is Bernoulli:
        kind = terms.PROBIT if factor.link == "probit" else terms.LOGISTIC
        return on(kind, factor.view, factor.y, factor.trials - factor.y)
    if type(factor) is Laplace:
        return on(terms.ABSOLUTE, (factor.view - factor.y) / factor.scale)
    if type(factor) is StudentT:
        view = (factor.view - factor.y) / (factor.scale * np.sqrt(factor.df))
        return on(terms.STUDENT, view, (factor.df + 1) / 2)
    if type(factor) is Interval:
        sides = [
            (np.isfinite(end), end, sign) for end, sign in ((factor.low, 1), (factor.high, -1))
        ]
        gaps = [sign * (factor.view[at] - end[at]) for at, end, sign in sides if at.any()]
        return on(terms.WALL, concatenate(gaps))
    if type(factor) is InnerProduct:
        length = 2 * factor.views[0].shape[-1]
        return on(terms.RATING, _paired(*factor.views), factor.y, factor.sd**-2, length=length)
    return None


def _pulled(term: GaussianTerm) -> View:
    """Q r, so that the energy ½ r·Q r is a sum of products, each as local as a row of Q."""
    return term.precision() @ term.residual.ravel()


def _paired(first: View, second: View) -> View:
    """Their entries, alternating."""
    return concatenate([first, second]).reshape(2, -1).T
