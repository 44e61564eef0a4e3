"""Checking a factor's closed-form moments against quadrature."""

from dataclasses import dataclass

import numpy as np

from epgraph.arrays import Array
from epgraph.compiling.tracing import float64_if_loaded
from epgraph.errors import ModelError
from epgraph.factors.likelihood import Likelihood
from epgraph.factors.potential import JointMoments, JointPotential
from epgraph.graph import Factor
from epgraph.numerics import cubature
from epgraph.numerics.quadrature import adaptive_nodes, node_moments

# The cavities to try, easiest first, so that an error names the simplest case that fails.
_SDS, _SDS_AWAY = (1.0, 0.3, 3.0, 1e-2, 1e-4, 100.0), (0.0, -1.0, 1.0, -5.0, 5.0, -50.0, 50.0)
_JOINT_SDS = (0.5, 0.1, 1e-3)  # narrow enough for cubature to serve as the reference
_MOST_ENTRIES = 12  # of a large batch, evenly spaced: each is tried with every cavity
_LARGE_LOG_Z = 1e7  # beyond this, rounding alone nears the tolerance, so the error is relative
_QUANTITIES = ("log Z", "mean", "sd")


@dataclass(frozen=True)
class FactorCheck:
    """The outcome of a check that passed."""

    cavities: int
    """How many were tried."""
    worst: float
    """The largest error: absolute in log Z, and in sds for the mean and sd."""


def check_factor(factor: Factor, tol: float = 1e-6) -> FactorCheck:
    """Compare `factor.moments` with quadrature of `factor.log_density`.

    Cavities have sds from 1e-4 to 100, and means up to 50 sds from the data. A `JointPotential` is
    tried on easy cavities only, against cubature, which needs it to be smooth.

    Raises:
        ModelError: at the easiest cavity where they differ by more than `tol`, naming the moment.
    """
    if isinstance(factor, Likelihood) and len(factor.views) == 1:
        names, errors = _scalar_errors(factor)
    elif isinstance(factor, JointPotential) and factor.moments:
        names, errors = _joint_errors(factor, factor.moments)
    else:
        raise ModelError(f"{factor!r} has no `moments` method to check")
    wrong = np.argwhere(~(np.abs(errors) <= tol))
    if len(wrong):
        case, quantity = wrong[0]
        raise ModelError(
            f"the {_QUANTITIES[quantity]} of {names[case]} is off by {errors[case, quantity]:.2g}; "
            f"{len(set(wrong[:, 0]))} of {len(names)} cavities miss the tolerance of {tol:g}"
        )
    return FactorCheck(len(names), float(np.abs(errors).max()))


def _scalar_errors(factor: Likelihood) -> tuple[list[str], Array]:
    batch = factor.merged([factor])
    if not batch.count:
        raise ModelError(f"{factor.label} has no observed entry to check")
    entries = np.unique(np.linspace(0, batch.count - 1, _MOST_ENTRIES).astype(int))
    cases = np.array([(e, sd, away) for away in _SDS_AWAY for sd in _SDS for e in entries])
    batch, sd = batch.take(cases[:, 0].astype(int)), cases[:, 1]
    centre = batch.landmarks()[0][0] if batch.landmarks() else 0.0
    mean = np.nan_to_num(centre, posinf=0.0, neginf=0.0) + cases[:, 2] * sd
    log_z, shift, var = node_moments(adaptive_nodes(*batch.standardised(mean, sd)))
    with float64_if_loaded(), np.errstate(all="ignore"):
        got = [np.asarray(part, float) for part in batch.moments(mean, sd**2)]
        exact_sd = sd * np.sqrt(var)
        errors = [
            (got[0] - log_z) / np.maximum(1.0, np.abs(log_z) / _LARGE_LOG_Z),
            (got[1] - mean - sd * shift) / exact_sd,
            np.sqrt(got[2]) / exact_sd - 1,
        ]
    names = [
        f"{batch.describe(k)}, for the cavity with mean {mean[k]:g} and sd {sd[k]:g},"
        for k in range(len(sd))
    ]
    return names, np.column_stack(errors)


def _joint_errors(factor: JointPotential, moments: JointMoments) -> tuple[list[str], Array]:
    batch, rng = factor.merged([factor]), np.random.default_rng(0)
    splits = np.cumsum([view.size for view in factor.views])
    size = int(splits[-1])

    def log_factor(points: Array, _: Array) -> Array:
        parts = zip(np.split(points, splits[:-1], axis=2), factor.shapes, strict=True)
        return batch.evaluate(*(part.reshape(-1, 1, *shape) for part, shape in parts))

    names, errors = [], []
    for sd in _JOINT_SDS:
        mean, mixing = rng.normal(size=size), rng.normal(size=(size, size))
        cov = sd**2 * (np.eye(size) + mixing @ mixing.T / size) / 2
        cavity = mean[None], cov[None]
        log_z, centre, var = (v[0] for v in cubature.tilted_moments(log_factor, *cavity, cavity))
        with float64_if_loaded():
            got = moments(mean, cov)
        scale = np.sqrt(var.diagonal())
        mean_error = (got[1] - centre) / scale
        cov_error = (got[2] - var) / np.outer(scale, scale)
        errors.append([got[0] - log_z, np.abs(mean_error).max(), np.abs(cov_error).max() / 2])
        names.append(f"{factor.label}, for a cavity with sds near {sd:g},")
    return names, np.array(errors, float)
