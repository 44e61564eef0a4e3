"""INLA's corrections to the marginals of a Laplace approximation (Rue, Martino and Chopin, 2009).

Hold one entry u at a value, move the rest to their Gaussian mean given u, and take Laplace's
approximation there: that is the full correction. Its expansion to third order in u gives a shift
and a skewness, which is the simplified one. If site i has the variance vᵢ and the third derivative
dᵢ, and its mean moves by aᵢ for one sd of u, then in sds of u

    shift = ½ Σᵢ dᵢ vᵢ aᵢ,    skewness = Σᵢ dᵢ aᵢ³.
"""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtr

from epgraph.arrays import Array, Matrix, dense
from epgraph.backbones.base import Backbone, Patch
from epgraph.backbones.gaussian.base import GaussianBackbone
from epgraph.compiling.kernels import chunks
from epgraph.errors import AccuracyWarning, Improper, InferenceError, ModelError, warn
from epgraph.graph import FactorGraph, View
from epgraph.posterior import Belief, Marginal
from epgraph.posterior.beliefs.gaussian import GaussianBelief
from epgraph.posterior.beliefs.tabulated import TabulatedMarginal
from epgraph.sites.scalar import ScalarSites
from epgraph.solvers.expansions.site_updates import Quadratic, derivatives
from epgraph.structure.refusals import refusal

_GRID = np.linspace(-8, 8, 321)  # in sds, where densities are tabulated: a Gaussian ends at e⁻³²
_NODES = np.array([-5.0, -3.5, -2.2, -1.0, 0.0, 1.0, 2.2, 3.5, 5.0])
"""In sds, where the full correction is evaluated. Each costs a factorisation for every entry."""
_FEWEST_NODES = 4  # with a finite density: fewer say too little about the correction's shape
_MOST_SKEWNESS = 0.98  # a skew-normal's is below 0.9953
_LOADINGS_AT_ONCE = 2**22  # 32 MB
_LEAST_SD = 1e-13  # relative to the mean, so that the grid of a fixed entry has some width


def corrected_belief(backbone: Backbone, full: bool) -> Belief:
    gaussian = backbone.belief()
    if not (isinstance(backbone, GaussianBackbone) and isinstance(gaussian, GaussianBelief)):
        raise ModelError("corrected marginals need the graph's own backbone: leave backbone= out")
    for group in backbone.groups:
        if not isinstance(group, ScalarSites):
            reason = "its corrected marginals need factors on one number each"
            raise refusal("LaplaceApproximation", group.factor, reason, "marginals='gaussian'")
    groups = backbone.groups
    sites = sp.vstack([sp.csr_array(backbone.layout.matrix(g.view)) for g in groups], format="csr")
    marginals = [backbone.marginal(Patch(k)) for k in range(len(groups))]
    if full:
        modes = np.concatenate([marginal.mean for marginal in marginals])
        return FullLaplaceBelief(gaussian, {}, _Refit(backbone, gaussian, sites, modes))
    third = [derivatives(g.factor, m.mean)[3] for g, m in zip(groups, marginals, strict=True)]
    var = np.concatenate([marginal.var for marginal in marginals])
    return SimplifiedLaplaceBelief(gaussian, sites, np.concatenate(third), var)


def _loadings(gaussian: GaussianBelief, sites: Matrix, view: View) -> Iterator[tuple[slice, Array]]:
    """For blocks of the view's entries: how far each site's mean moves for one sd of each."""
    matrix = gaussian.layout.matrix(view)
    sd = np.sqrt(gaussian.variances(matrix))
    for rows in chunks(view.size, max(1, _LOADINGS_AT_ONCE // max(sites.shape))):
        moves = sites @ gaussian.solve(dense(matrix[rows]).T)
        yield rows, moves / np.where(sd[rows] > 0, sd[rows], np.inf)


def _tabulated(gaussian: Marginal, shift: Array | float, density: Array) -> Marginal:
    """From densities on the standard grid, moved by `shift` sds."""
    shape = np.shape(gaussian.mean)
    mean, sd = np.reshape(gaussian.mean, (-1, 1)), np.reshape(gaussian.sd, (-1, 1))
    points = mean + np.maximum(sd, _LEAST_SD * np.maximum(np.abs(mean), 1)) * (_GRID + shift)
    return TabulatedMarginal(
        points.reshape(*shape, -1), density.reshape(*shape, -1), lambda: gaussian.cov
    )


class _CorrectedBelief(Belief):
    """Only the marginals are corrected: draws come from the Gaussian."""

    gaussian: GaussianBelief

    def sample(self, n: int, rng: np.random.Generator) -> dict[str, Array]:
        return self.gaussian.sample(n, rng)

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], graph: FactorGraph) -> Self:
        return cls(**arrays)


class SimplifiedLaplaceBelief(_CorrectedBelief):
    """A Gaussian, with the third derivative and the variance at each site."""

    kind = "simplified laplace"

    def __init__(self, gaussian: GaussianBelief, sites: Matrix, third: Array, var: Array) -> None:
        self.gaussian, self.sites, self.third, self.var = gaussian, sites, third, var

    def marginal(self, view: View) -> Marginal:
        shift, skewness = np.empty((2, view.size, 1))
        for rows, moves in _loadings(self.gaussian, self.sites, view):
            shift[rows, 0] = 0.5 * (self.third * self.var) @ moves
            skewness[rows, 0] = self.third @ moves**3
        if beyond := np.count_nonzero(np.abs(skewness) > _MOST_SKEWNESS):
            warn(
                f"{beyond} entries of {view!r} are more skewed than a skew-normal can be, and got "
                "its limit: use marginals='full', or EP",
                AccuracyWarning,
            )
        density = _skew_normal(np.clip(skewness, -_MOST_SKEWNESS, _MOST_SKEWNESS))
        return _tabulated(self.gaussian.marginal(view), shift, density)

    def to_arrays(self) -> dict[str, Any]:
        return dict(vars(self))


def _skew_normal(skewness: Array) -> Array:
    """On the grid, with mean 0 and variance 1."""
    ratio = np.cbrt(2 * skewness / (4 - np.pi))
    scale = np.sqrt(1 + ratio**2)
    delta = ratio / scale * np.sqrt(np.pi / 2)
    z = (_GRID + ratio) / scale
    return np.exp(-0.5 * z**2) * ndtr(z * delta / np.sqrt(1 - delta**2))


class _Refit:
    """Laplace's approximation again, along the line of one entry."""

    def __init__(
        self, backbone: GaussianBackbone, gaussian: GaussianBelief, sites: Matrix, modes: Array
    ) -> None:
        self._backbone, self._gaussian, self._sites, self._modes = backbone, gaussian, sites, modes
        self._splits = np.cumsum([group.count for group in backbone.groups])[:-1]

    def densities(self, view: View) -> Array:
        """Each entry's density on the standard grid."""
        flat, out = view.ravel(), np.empty((view.size, len(_GRID)))
        base = self._gaussian.marginal(flat)
        for rows, moves in _loadings(self._gaussian, self._sites, view):
            for k, move in enumerate(moves.T, rows.start):
                out[k] = self._density(flat[k], base.mean[k], base.sd[k], move)
        return out

    def _density(self, entry: View, mean: float, sd: float, move: Array) -> Array:
        if not move.any():
            return np.exp(-0.5 * _GRID**2)
        log_p = np.array([self._log_density(entry, mean + sd * z, move * z) for z in _NODES])
        found = np.isfinite(log_p)
        if found.sum() < _FEWEST_NODES:
            raise InferenceError(f"{entry!r} has no Laplace approximation away from the mode")
        # Monotone pieces: a spline would overshoot beside a node of almost no density.
        correction = PchipInterpolator(_NODES[found], (log_p + 0.5 * _NODES**2)[found])
        within = np.clip(_GRID, _NODES[found][0], _NODES[found][-1])
        log_p = correction(within) + correction(within, 1) * (_GRID - within) - 0.5 * _GRID**2
        return np.exp(log_p - log_p.max())

    def _log_density(self, entry: View, value: float, move: Array) -> float:
        backbone = self._backbone
        points = np.split(self._modes + move, self._splits)
        expansions = []
        for group, x in zip(backbone.groups, points, strict=True):
            log_factor, gradient, curvature, _ = derivatives(group.factor, x)
            expansions.append(Quadratic(log_factor, gradient, -curvature))
        try:
            backbone.refresh([e.site(x) for e, x in zip(expansions, points, strict=True)])
        except Improper:
            return np.nan
        total = backbone.log_normaliser()
        for k, (e, x) in enumerate(zip(expansions, points, strict=True)):
            gap = backbone.view_mean(k) - x
            total += (e.value + gap * (e.gradient - 0.5 * e.precision * gap)).sum()
        fit = backbone.belief().marginal(entry)
        return float(total - 0.5 * ((value - fit.mean) ** 2 / fit.var + np.log(fit.var)))


class FullLaplaceBelief(_CorrectedBelief):
    """A Gaussian, and each variable's corrected densities once they have been worked out."""

    kind = "full laplace"

    def __init__(
        self, gaussian: GaussianBelief, densities: dict[str, Array], refit: _Refit | None = None
    ) -> None:
        self.gaussian, self._densities, self._refit = gaussian, densities, refit

    def marginal(self, view: View) -> Marginal:
        picked = view.as_selection()
        if picked and picked[0].name in self._densities:
            density = self._densities[picked[0].name][picked[1].reshape(-1)]
        elif self._refit is None:
            raise ModelError(
                f"a saved result has full Laplace marginals of variables' entries, not of {view!r}"
            )
        else:
            density = self._refit.densities(view)
            if picked and view is picked[0]:
                self._densities[picked[0].name] = density
        return _tabulated(self.gaussian.marginal(view), 0.0, density)

    def to_arrays(self) -> dict[str, Any]:
        for variable in self.gaussian.layout.variables:
            self.marginal(variable)
        return {"gaussian": self.gaussian, "densities": self._densities}
