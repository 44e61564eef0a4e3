"""Telling the user when, and in which component, a closure has gone wrong."""

import warnings

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.continuous.mesh import Mesh
from epgraph.backbones.continuous.model import Model
from epgraph.backbones.continuous.passes import Breakdown
from epgraph.backbones.continuous.path import Path
from epgraph.backbones.relaxation import variances
from epgraph.errors import AccuracyWarning, InferenceError

_TOO_FEW = "counts this low are beyond a Gaussian closure; see docs/diffusions.md"


def explained(model: Model, failure: Breakdown) -> InferenceError:
    return InferenceError(
        f"the moment equations break down after t = {model.state.describe(failure.time)}, in "
        f"{model.names[failure.component]}: a moment blows up, a variance turns negative, or the "
        "drift or covariance is not finite there. Check the rates, or add observations near that "
        "time; EP with closure='auto' withstands the most"
    )


def warn_of_retreat(model: Model, failure: Breakdown) -> None:
    warnings.warn(
        f"the Gaussian closure breaks down after t = {model.state.describe(failure.time)}, in "
        f"{model.names[failure.component]}, so this result is from the cruder linear noise "
        "approximation, which ignores extinction and what the spread does to the mean. "
        "Observations before that time would avoid this",
        AccuracyWarning,
        stacklevel=6,
    )


def require_valid_noise(model: Model, mesh: Mesh, noise: Array) -> None:
    """The average covariance must be symmetric and positive semi-definite at every node."""
    if model.counts.all():  # a sum of squares, by construction
        return
    sd = np.sqrt(np.abs(variances(noise)))
    sd = np.where(sd > 0, sd, 1.0)
    scaled = noise / (sd[..., :, None] * sd[..., None, :])
    values, vectors = np.linalg.eigh(scaled)
    lopsided = np.abs(scaled - scaled.swapaxes(-1, -2)).max(-1)
    faults = lopsided + np.maximum(-values[..., :1], 0) * np.abs(vectors[..., 0])
    if (faults > 1e-6).any():
        raise InferenceError(
            "the diffusion's covariance is not symmetric and positive semi-definite "
            f"{_first(model, mesh, faults > 1e-6)}: it must be so wherever the state may go"
        )


def check_counts(model: Model, path: Path) -> None:
    """Raise if the amount of a species is surely negative; warn if it is doubtful."""
    mean, sd = path.mean, np.sqrt(np.abs(variances(path.cov)))
    slack = 1e-2 * path.unit()[:, None]
    negative = model.counts & (mean < -slack)
    if (absurd := negative & (mean < -3 * sd - 1)).any():
        raise InferenceError(
            f"the mean count is far below zero {_first(model, path.mesh, absurd)}: check the "
            f"observations and the rates; {_TOO_FEW}"
        )
    vague = model.counts & (sd > 2 * np.maximum(mean, 1)) & (model.system.drift.degree > 1)
    for fault, what in (
        (negative, "the mean count is negative"),
        (vague, "the sd exceeds twice the mean count"),
    ):
        if fault.any():
            message = f"{what} {_first(model, path.mesh, fault)}: {_TOO_FEW}"
            warnings.warn(message, AccuracyWarning, stacklevel=6)
            return


def _first(model: Model, mesh: Mesh, fault: Array) -> str:
    where = Breakdown.at_first(mesh, fault)
    return f"at t = {model.state.describe(round(where.time, 9))}, in {model.names[where.component]}"
