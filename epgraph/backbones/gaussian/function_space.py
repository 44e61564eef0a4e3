"""The dense backbone for a kernel of high rank: algebra on the sites, and not on the prior's root.

With G the prior covariance of what the sites touch, and S² their precisions, every marginal follows
from one Cholesky factor of I + S G S and its inverse (Rasmussen and Williams, 2006, 3.6).

Variances cost n³, and means only n², by conjugate gradients from the last factorisation. Cavity
variances also settle much sooner. So the default sweep holds them through several updates, and
factorises once at its end (after Seeger and Nickisch, 2011), in single precision while the sites
are still far from settled. A run that this does not speed along goes on with plain sweeps.

Negative or very precise sites, and sequential sweeps, need the whitened form, which then takes over
for the rest of the run.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from epgraph.arrays import Array
from epgraph.backbones.base import Patch, State
from epgraph.backbones.gaussian.dense import DenseBackbone
from epgraph.factors.noise import GaussianTerm
from epgraph.families import Gaussian, GaussianMoments, GaussianNatural
from epgraph.linalg.inverse_cholesky import InverseCholesky, inverse_cholesky
from epgraph.posterior.beliefs.conditioned import ConditionedBelief
from epgraph.posterior.beliefs.dense import DenseBelief
from epgraph.sites.base import FLAT, GaussianSites
from epgraph.structure.conditioning import Prior

_FEWEST_SITES = 256  # below, a sweep costs more in Python than in algebra
_LEAST_RANK = 0.3  # for each site: here a run costs about the same in either form
# The trace of S G S bounds the condition number, and the ratio of any prior variance to its
# posterior's. Up to these, variances keep ten digits, or in single precision three.
_LARGEST_TRACE = {np.float64: 1e6, np.float32: 1e4}
_UPDATES = 3  # in a sweep; after these, the held variances are the larger error
_MOST_CHANGE = 1.0  # of a marginal's precision; after more, the cavities are too far off to hold
_NEAR = 1.0  # sds; from here on a held update is a Newton step, which damping would only slow
_BRISK = 0.25  # of the move two sweeps before; a slower run is left to the loop's own control
_SETTLED = 1e-3  # sds; a shorter move may be a run's last, and would be lost in single precision
_SOLVED = 1e-9  # sds of error in the means, in all
_REDUCTION = 0.03  # of that error in a held update, whose successor removes the rest
_MOST_ITERATIONS = 12  # they cost about as much as a small factorisation


class _Factorised(NamedTuple):
    """Some sites, all groups end to end, and the variances that they give."""

    sites: GaussianNatural
    scale: Array
    factor: InverseCholesky
    var: Array


def suits(terms: Sequence[GaussianTerm], groups: Sequence[GaussianSites]) -> bool:
    """Whether the sites are scalar, and not many more than the rank of some dense covariance."""
    count = sum(group.count for group in groups)
    kernels = (t.noise for t in terms if t.noise.by_covariance and not t.noise.is_diagonal)
    return (
        count >= _FEWEST_SITES
        and all(isinstance(group.family, Gaussian) for group in groups)
        and any(noise.rank >= _LEAST_RANK * count for noise in kernels)
    )


class FunctionSpaceBackbone(DenseBackbone):
    """The views' mean is their prior mean plus G times `_weights`."""

    _prior_form: Prior | None = None
    """None once the whitened form has taken over."""
    _brisk = False

    def _prepare(self) -> None:
        prior = Prior.of(self.layout.size, [term.on(self.layout) for term in self.terms])
        views = [group.view for group in self.groups]
        self._matrix = sp.vstack([sp.csr_array(self.layout.matrix(v)) for v in views], "csr")
        if prior is None or not ((cov := prior.cov_of(self._matrix)).diagonal() > 0).all():
            super()._prepare()
            return
        self._cov = cov
        self._centre = self._matrix @ prior.mean + np.concatenate([v.offset for v in views])
        self._prior_form, self.threaded_blas = prior, False
        self._splits = np.cumsum([view.size for view in views])[:-1]
        self._weights, self._mean = np.zeros(len(self._cov)), self._centre
        self._var = self._cov.diagonal()
        self._holding, self._rough = False, True

    def _leave(self, sites: list[GaussianNatural]) -> None:
        """Go over to the whitened form, with these sites."""
        self._prior_form, self.undamped, self.residual = None, False, 0.0
        for name in ("_cov", "_last"):
            vars(self).pop(name, None)
        with self._threads():
            super()._prepare()
        if hasattr(self, "sites"):  # in case the new ones are improper
            super().refresh(self.sites)
        super().refresh(sites)

    def begin(self, sites: list[GaussianNatural] | None = None, state: State | None = None) -> None:
        self._moves = np.inf, np.inf
        """Of the last two sweeps, in posterior sds."""
        self._brisk, self.undamped, self.residual = True, False, 0.0
        super().begin(sites, state)

    def stages(self, schedule: str) -> Iterator[list[Patch]]:
        if self._prior_form and schedule in ("sequential", "filter"):
            self._leave(self.sites)
        if not (self._prior_form and self._brisk and schedule == "auto"):
            self.undamped, self.residual = False, 0.0
            yield from super().stages(schedule)
            return
        # Held cavities are an iteration of the backbone's own, which a `residual` declares.
        self.undamped = self._moves[-1] < _NEAR
        self.residual = self._moves[-1] if self.undamped else 0.0
        before, self._holding = (self._mean, self._var), True
        try:
            for _ in range(_UPDATES):
                yield from super().stages(schedule)
                if not self._prior_form or self._moved(*before) < _SETTLED:
                    break
        finally:
            self._holding = False
        if self._prior_form:
            move, (earlier, last) = self._moved(*before), self._moves
            self._brisk = move < (_BRISK if earlier < _NEAR else 1.0) * earlier
            self._moves, self.residual = (last, move), move if self.undamped else 0.0
            self._catch_up(self._rough and self._brisk and move > _SETTLED)

    def _moved(self, mean: Array, var: Array) -> float:
        gaps = (self._mean - mean) / np.sqrt(var), np.sqrt(self._var / var) - 1
        return float(np.abs(gaps).max())

    def _catch_up(self, rough: bool = False) -> None:
        """Factorise with the sites as they are, unless that has been done well enough."""
        if self._prior_form and (self._held or not (rough or _is_exact(self._last))):
            self._take(self.sites, hold=False, rough=rough)

    def refresh(self, sites: list[GaussianNatural]) -> None:
        if self._prior_form:
            self._take(sites, hold=self._holding, rough=self._holding and self._rough)
        else:
            super().refresh(sites)

    def _take(self, sites: list[GaussianNatural], hold: bool, rough: bool) -> None:
        """By the cheapest means that works."""
        joined = GaussianNatural(*map(np.concatenate, zip(*(s.parts for s in sites), strict=True)))
        usable = joined.is_finite().all() and (joined.precision * self._var > -FLAT).all()
        with self._threads():
            taken = usable and (
                (hold and self._hold(joined))
                or (rough and self._factorise(joined, np.float32))
                or self._factorise(joined, np.float64)
            )
        if taken:
            self.sites, self._marginals = sites, {}
        else:
            self._leave(sites)

    def _hold(self, sites: GaussianNatural) -> bool:
        """New means, under the cavity variances of the last factorisation."""
        change = (sites.precision - self._last.sites.precision) * self._last.var
        far = change.max() > _MOST_CHANGE or not self._last.scale.any()
        if far or not self._solve_means(sites, self._last, _REDUCTION):
            return False
        self._var, self._held = self._last.var / (1 + change), True
        return True

    def _factorise(self, sites: GaussianNatural, dtype: Any) -> bool:
        prior_var = self._cov.diagonal()
        if (sites.precision * prior_var).sum() > _LARGEST_TRACE[dtype]:
            return False
        if sites.precision.any():  # a variance is read through its site, so none may be quite flat
            scale = np.sqrt(np.maximum(sites.precision, np.finfo(dtype).eps / prior_var))
        else:
            scale, dtype = sites.precision, np.float64
        with contextlib.suppress(np.linalg.LinAlgError):
            factor = inverse_cholesky(self._cov, scale, dtype)
            var = factor.explained / scale**2 if scale.any() else prior_var.copy()
            new = _Factorised(sites, scale, factor, var)
            if (var > 0).all() and self._solve_means(sites, new, 0.0):
                self._last, self._var, self._held = new, var, False
                return True
        self._rough = False
        return False

    def _times_cov(self, vector: Array) -> Array:
        return la.blas.dsymv(1.0, self._cov.T, vector, lower=1)

    def _solve_means(self, sites: GaussianNatural, known: _Factorised, reduction: float) -> bool:
        """Conjugate gradients on G⁻¹ + τ, preconditioned by the covariance that is `known`.

        Each vector is kept beside its weights, which are G⁻¹ times it, so G is never inverted.
        """
        weights, (precision, shift) = self._weights, sites.parts
        mean = self._centre + self._times_cov(weights)
        residual = shift - precision * mean - weights
        direction, last, goal = np.zeros((2, len(mean))), np.inf, None
        for _ in range(_MOST_ITERATIONS):
            seen = known.scale * self._times_cov(residual)
            step = residual - known.scale * known.factor.solve(seen)
            move = self._times_cov(step)
            error = float((residual * move).sum())  # squared, in posterior sds
            goal = goal or max(reduction**2 * error, _SOLVED**2)
            if abs(error) <= goal:
                self._weights, self._mean = weights + step, mean + move
                return True
            direction, last = np.array([step, move]) + error / last * direction, error
            pull = direction[0] + precision * direction[1]
            if not (bend := (pull * direction[1]).sum()) > 0:
                break
            weights, mean = np.array([weights, mean]) + error / bend * direction
            residual = residual - error / bend * pull
        return False

    def _moments(self, group: int) -> GaussianMoments:
        if not self._prior_form:
            return super()._moments(group)
        var = np.split(self._var, self._splits)[group]
        return self.groups[group].moments(self.view_mean(group), var)

    def view_mean(self, group: int) -> Array:
        if not self._prior_form:
            return super().view_mean(group)
        return np.split(self._mean, self._splits)[group]

    def log_normaliser(self) -> float:
        self._catch_up()
        if not self._prior_form:
            return super().log_normaliser()
        misfit = float((self._weights * (self._mean - self._centre)).sum())
        return -0.5 * (misfit + self._last.factor.log_det)

    def belief(self) -> DenseBelief:
        self._catch_up()
        if not (prior := self._prior_form):
            return super().belief()
        _, scale, factor, var = self._last
        with self._threads():
            mean = prior.mean + prior.cov @ (self._matrix.T @ self._weights)
        return ConditionedBelief(self.layout, mean, prior, self._matrix, scale, factor.lower, var)


def _is_exact(known: _Factorised) -> bool:
    return bool(known.factor.lower.dtype == np.float64)
