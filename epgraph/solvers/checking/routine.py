"""The check that every fit with sites ends with.

The corrections to a Gaussian's marginals are cheap, and clear most log-concave models. Any other
answer is sampled from, if the model is small. If it is not, the corrections decide.
"""

from epgraph.errors import AccuracyWarning, InferenceError, ModelError, quietly, warn
from epgraph.posterior import Posterior
from epgraph.sites.base import GaussianSites
from epgraph.sites.product.doubts import product_doubts
from epgraph.solvers.checking.corrections import largest_error
from epgraph.solvers.checking.spikes import competing_spikes
from epgraph.solvers.checking.verdict import ROUTINE, by_sampling, describe
from epgraph.solvers.ep.run import Run

# The corrections look along two directions only, and understate an error by up to half.
_SUSPECT, _POOR = 0.08, 0.2


def check_run(run: Run, posterior: Posterior, remedy: str) -> None:
    """Warn of each reason to think the answer poor."""
    doubts = product_doubts(run.backbone.groups, run.backbone.sites, posterior.belief.marginal)
    for doubt in (doubts := doubts + run.backbone.doubts() + competing_spikes(run.backbone)):
        warn(doubt, AccuracyWarning)
    posterior.diagnostics.details |= run.backbone.details()
    if not doubts and (reason := _reason(run, posterior)):
        warn(f"{reason}: {remedy}", AccuracyWarning)


def _reason(run: Run, posterior: Posterior) -> str | None:
    free = [group for group in run.backbone.groups if not group.fixed]
    if not free or any(group.delegated for group in free):
        return None
    try:
        with quietly():
            error = largest_error(run.backbone)
    except (ModelError, InferenceError):  # a factor that is not defined far out
        error = None
    if error:
        posterior.diagnostics.details["correction"] = error.size
    log_concave = all(isinstance(g, GaussianSites) and g.factor.is_log_concave for g in free)
    if log_concave and (error is None or error.size < _SUSPECT):
        return None
    if sampled := by_sampling(posterior, ROUTINE, run.backbone.graph_parts):
        reason, settled, _ = sampled
        if reason or settled:
            return reason
    if error and error.size > _POOR:
        cause = "factors act together, so that the posterior is not Gaussian"
        size = describe(error.shift, error.ratio) if error.size < 1 else "the corrections are large"
        return f"{cause}, and along {error.where} {size}"
    return None
