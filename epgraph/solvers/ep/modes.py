"""Several starts, where factors are not log-concave and EP may have several fixed points.

Each fixed point's evidence estimates the mass of the mode that it has found. The best is kept, and
the others are warned of if they would move its moments. The starts are the centre of the prior, the
first answer's mirror image in it, draws from the prior, and the other peaks of factors that have
several. A backbone with an iteration of its own is costly, and gets only the last.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.base import Patch, State
from epgraph.errors import AccuracyWarning, Improper, InferenceError, ModelError, quietly, warn
from epgraph.families import GaussianNatural, Parameters
from epgraph.graph import FactorGraph
from epgraph.posterior import Belief
from epgraph.runtime.progress import counted
from epgraph.sites.base import SiteGroup
from epgraph.sites.scalar import ScalarSites
from epgraph.solvers.ep.run import Run
from epgraph.structure.values import value_shape

_MOST_UNKNOWNS, _MOST_SITES = 200, 5000  # beyond, a few draws say little, and each is costly
_DRAWS = 3  # each is also mirrored
_EXTRA_SWEEPS = 40  # that a start gets to leave its pins; and at most as many again
_HOLD = 4.0  # a start is held with this multiple of the first answer's precision
_SAME = 0.3  # sds from a known fixed point, at which a start has found nothing new
_APART = 2.0  # sds; a nearer fixed point describes the same mode
_MATTERS = 0.25  # share of the mass × squared distance: it widens an sd by over a tenth
_HEAVY = 0.05  # of the best mode's mass, from which another is listed in the diagnostics
_ROUGH = 0.02  # sds; the evidence is stationary, so it is right to much less
_SCAN = np.sinh(np.linspace(-8, 8, 161))[:, None]  # sds from a marginal's mean, out to 1,500
_VALLEY = 1.0  # nats that a factor must rise again by, to have another peak

Point = dict[str, Array]


class _Mode(NamedTuple):
    run: Run
    sites: list[Parameters]
    state: State
    marginals: list[Parameters]
    belief: Belief
    log_evidence: float


def may_have_modes(run: Run) -> bool:
    """Whether other starts could end elsewhere, and are cheap."""
    backbone, variables = run.backbone, run.graph.variables.values()
    free = [group for group in backbone.groups if not group.fixed]
    return (
        not any(group.delegated for group in free)
        and not all(group.factor.is_log_concave for group in free)
        and bool(run.graph.processes or not all(v.is_discrete for v in variables))
        and sum(group.count for group in free) > 1
        and sum(map(_cost, free)) <= _MOST_SITES
        and sum(variable.size for variable in variables) <= _MOST_UNKNOWNS
    )


def _cost(group: SiteGroup) -> float:
    """In sites on one number. Cubature takes about ten times the points for each further one."""
    numbers = sum(view.size for view in group.factor.views) / max(group.count, 1)
    return group.count * 10 ** np.clip(numbers - 1, 0, 3)


def plain_values(graph: FactorGraph) -> dict[str, float]:
    """A start at the origin of the log and logit scales, where little overflows."""
    origins: dict[str | int, float] = {"positive": 1.0, "unit": 0.5}
    return {name: origins[v.domain] for name, v in graph.variables.items() if v.domain in origins}


def best_of_several(first: Run, tol: float) -> Run:
    """A run that is at the best fixed point found, or near it. It shares `first`'s backbone."""
    backbone, modes = first.backbone, [_found(first)]
    with quietly():
        starts: list[Point | list[Parameters]] = [*_at_other_peaks(first)]
        starts += _starts(first, modes[0].belief) if backbone.is_memoryless else ()
        if not starts:
            return first
        for start in counted(starts, "other starts"):
            with contextlib.suppress(ModelError, InferenceError, Improper):
                modes += _explore(first, start, modes, max(tol, _ROUGH))
    best = max(modes, key=lambda mode: mode.log_evidence)
    if first.converged and _are_near(best, modes[0], 1.0):
        best = modes[0]
    backbone.begin(best.sites, best.state or None)
    best.run.loop.largest_move()
    best.run.details |= {"starts": 1 + len(starts), "fixed_points": len(modes)}
    heavy = (mode for mode in modes if mode.log_evidence > best.log_evidence + np.log(_HEAVY))
    best.run.details["modes"] = [_means(mode.run.graph, mode.belief) for mode in heavy]
    _warn_of_others(best, [mode for mode in modes if mode is not best])
    return best.run


def _found(run: Run) -> _Mode:
    log_evidence = run.loop.evidence()[0] if run.converged else None
    sites = [site.copy() for site in run.backbone.sites]
    known = -np.inf if log_evidence is None else log_evidence
    return _Mode(
        run, sites, run.backbone.state(), run.loop.marginals(), run.backbone.belief(), known
    )


def _means(graph: FactorGraph, belief: Belief) -> Point:
    return {name: np.asarray(belief.marginal(v).mean) for name, v in graph.variables.items()}


def _at_other_peaks(run: Run) -> Iterator[list[Parameters]]:
    """The sites, with each moved to the highest peak of its factor that lies beyond a valley."""
    backbone, moved = run.backbone, False
    sites = [site.copy() for site in backbone.sites]
    for k, group in enumerate(backbone.groups):
        if (
            not isinstance(group, ScalarSites)
            or group.factor.is_log_concave
            or not group.has_density
        ):
            continue
        marginal = backbone.marginal(Patch(k))
        points = marginal.mean + np.sqrt(marginal.var) * _SCAN
        logs = np.nan_to_num(group.log_factor(points, slice(None)), nan=-np.inf, posinf=-np.inf)
        middle, rises = len(logs) // 2, np.zeros(logs.shape)
        for outward in slice(middle, None), slice(middle, None, -1):
            fallen = np.maximum.accumulate(logs[outward]) - logs[outward] > _VALLEY
            lowest = np.minimum.accumulate(np.where(fallen, logs[outward], np.inf))
            rises[outward] = logs[outward] - lowest
        peaks = np.where(rises > _VALLEY, logs, -np.inf)
        some = np.flatnonzero(peaks.max(axis=0) > -np.inf)
        precision = 1 / marginal.var[some]
        sites[k][some] = GaussianNatural(
            precision, precision * points[peaks.argmax(axis=0)[some], some]
        )
        moved |= bool(len(some))
    if moved:
        yield sites


def _starts(run: Run, fit: Belief) -> Iterator[Point]:
    backbone, variables = run.backbone, run.graph.variables
    try:
        backbone.begin([g.first_sites() * float(g.fixed) for g in backbone.groups])
    except ModelError:
        return
    prior = backbone.belief()
    centre = _means(run.graph, prior)
    draws = prior.sample(_DRAWS, np.random.default_rng(0))

    def mirrored(point: Point) -> Point:
        real = (name for name, variable in variables.items() if variable.domain == "real")
        return point | {name: 2 * centre[name] - point[name] for name in real}

    yield centre
    yield mirrored(_means(run.graph, fit))
    for k in range(_DRAWS):
        yield (point := {name: values[k] for name, values in draws.items()})
        yield mirrored(point)


def _explore(
    first: Run, start: Point | list[Parameters], known: list[_Mode], tol: float
) -> list[_Mode]:
    """The new fixed point that this start leads to, if any."""
    run = first.another()
    run.loop.schedule = "auto"  # the fixed points are the same, and it is the fastest
    if isinstance(start, dict):
        run.backbone.begin([site.copy() for site in known[0].sites])
        run.backbone.move_to(start, _HOLD)
    else:
        run.backbone.begin(start)
    run.loop.largest_move()
    settled = [mode for mode in known if mode.run.converged]
    for _ in range(_EXTRA_SWEEPS + min(first.loop.sweeps, _EXTRA_SWEEPS)):
        run.residuals.append(run.loop.sweep())
        if any(run.loop.distance_from(mode.marginals) < _SAME for mode in settled):
            break
        if run.residuals[-1] < tol:
            run.converged = True
            return [_found(run)]
    return []


def _are_near(mode: _Mode, other: _Mode, sds: float) -> bool:
    return max(_gap(mode, other)[0], _gap(other, mode)[0]) < sds


def _gap(mode: _Mode, other: _Mode) -> tuple[float, str]:
    """The largest gap between their means, in the first one's sds; and where `other` lies."""
    largest, where = 0.0, ""
    for name, variable in (mode.run.graph.variables | mode.run.graph.processes).items():
        own, its = mode.belief.marginal(variable), np.ravel(other.belief.marginal(variable).mean)
        gaps = np.abs(its - np.ravel(own.mean)) / np.maximum(np.ravel(own.sd), 1e-300)
        if not variable.is_discrete and gaps.max() > largest:
            k = int(gaps.argmax())
            entry = f"{name}{list(map(int, np.unravel_index(k, value_shape(variable)))) or ''}"
            largest, where = gaps[k], f"{entry} = {its[k]:.4g}, not {np.ravel(own.mean)[k]:.4g}"
    return largest, where


def _warn_of_others(best: _Mode, others: list[_Mode]) -> None:
    apart = [mode for mode in others if not _are_near(best, mode, _APART)]
    if not apart or best.log_evidence == -np.inf:
        return
    odds = np.exp([mode.log_evidence - best.log_evidence for mode in apart])
    shares, gaps = odds / (1 + odds.sum()), [_gap(best, mode) for mode in apart]
    effects = shares * np.array([gap for gap, _ in gaps]) ** 2
    if effects.sum() > _MATTERS:
        warn(
            f"the posterior has several modes, and this is only the best: another, with "
            f"{gaps[effects.argmax()][1]}, holds about {100 * shares[effects.argmax()]:.2g}% of "
            "the mass. Fit it with start={name: value}, or rule it out with a prior",
            AccuracyWarning,
        )
