"""Errors and warnings that say when, and in which component, a closure has failed."""

import numpy as np

from epgraph.arrays import Array, variances
from epgraph.backbones import extinction
from epgraph.backbones.continuous.mesh import PathMoments, TimeMesh
from epgraph.backbones.continuous.model import DiffusionModel
from epgraph.backbones.continuous.passes import Breakdown
from epgraph.errors import AccuracyWarning, InferenceError, warn

_TOO_FEW = "counts this low are beyond a Gaussian closure, so use closure='exact'"
_WIDE = 0.3  # an sd, over the largest mean
_INVALID_NOISE = 1e-6  # on the scale of correlations: above rounding, even in single precision
_NEGATIVE = 1e-2  # of a component's scale: a mean nearer zero may be the integration's error


def explained(model: DiffusionModel, failure: Breakdown) -> InferenceError:
    return InferenceError(
        f"the moment equations break down after t = {model.state.describe(failure.time)}, in "
        f"{model.names[failure.component]}: a moment blows up, a variance turns negative, or the "
        "drift or covariance is not finite there. Check the rates, or add observations near that "
        "time; EP with closure='auto' withstands the most"
    )


def warn_of_fallback(model: DiffusionModel, failure: Breakdown) -> None:
    warn(
        f"the Gaussian closure breaks down after t = {model.state.describe(failure.time)}, in "
        f"{model.names[failure.component]}, so this result is from the cruder linear noise "
        "approximation, which ignores extinction and what the spread does to the mean. "
        "Observations before that time would avoid this",
        AccuracyWarning,
    )


def doubts_about_linear_noise(model: DiffusionModel, path: PathMoments, why: str) -> list[str]:
    """It ignores what the spread does to the mean, which matters once a species varies widely."""
    sd, size = np.sqrt(np.abs(variances(path.cov))), np.abs(path.mean).max(axis=(0, 1))
    if not (is_wide := model.counts & (sd > _WIDE * size) & (size > _WIDE)).any():
        return []
    return [
        f"this result is from the linear noise approximation, as {why}; but that ignores what the "
        f"spread does to the mean, and the spread is large {_first(model, path.mesh, is_wide)}: "
        "compare with network.simulate, or ask for closure='linearised'"
    ]


def require_valid_noise(model: DiffusionModel, mesh: TimeMesh, noise: Array) -> None:
    """The average covariance must be symmetric and positive semi-definite at every node."""
    if model.counts.all():  # a sum of squares, by construction
        return
    sd = np.sqrt(np.abs(variances(noise)))
    sd = np.where(sd > 0, sd, 1.0)
    scaled = noise / (sd[..., :, None] * sd[..., None, :])
    values, vectors = np.linalg.eigh(scaled)
    asymmetry = np.abs(scaled - scaled.swapaxes(-1, -2)).max(-1)
    faults = asymmetry + np.maximum(-values[..., :1], 0) * np.abs(vectors[..., 0])
    if (invalid := faults > _INVALID_NOISE).any():
        raise InferenceError(
            "the diffusion's covariance is not symmetric and positive semi-definite "
            f"{_first(model, mesh, invalid)}: it must be so wherever the state may go"
        )


def check_counts(model: DiffusionModel, path: PathMoments) -> None:
    """Raise if a mean count is too far below zero; warn if a few molecules or extinction matter."""
    mean, sd = path.mean, np.sqrt(np.abs(variances(path.cov)))
    negative = model.counts & (mean < -_NEGATIVE * path.unit()[:, None])
    lowest = -3 * sd - 1
    for law in model.dynamics if negative.any() else ():
        if extinction.last_observed(law) == law.process.t0:  # no noisy data pull it down
            half = 0.5 / extinction.molecules_per_unit(law)
            lowest[..., model.state.columns[law.process.name]] = -half
    if (impossible := negative & (mean < lowest)).any():
        raise InferenceError(
            f"the mean count is far below zero {_first(model, path.mesh, impossible)}: check the "
            f"observations and the rates; {_TOO_FEW}"
        )
    vague = model.counts & (sd > 2 * np.maximum(mean, 1)) & (model.system.drift.degree > 1)
    if (fault := negative if negative.any() else vague).any():
        what = "mean count is negative" if negative.any() else "sd exceeds twice the mean count"
        warn(f"the {what} {_first(model, path.mesh, fault)}: {_TOO_FEW}", AccuracyWarning)
        return
    for law in model.dynamics:
        own = model.state.columns[law.process.name]
        times = model.state.local(law.process, path.mesh.times)
        within = (times >= law.process.t0) & (times <= law.process.t1)
        marginals = times[within], mean[..., own][within], path.cov[..., own, own][within]
        if risk := extinction.risk_of_extinction(law, *marginals):
            when = model.state.describe(round(model.state.clock(law.process, risk.time), 9))
            warn(f"{risk.species} may die out after t = {when}: {_TOO_FEW}", AccuracyWarning)


def _first(model: DiffusionModel, mesh: TimeMesh, fault: Array) -> str:
    where = Breakdown.at_first(mesh, fault)
    return f"at t = {model.state.describe(round(where.time, 9))}, in {model.names[where.component]}"
