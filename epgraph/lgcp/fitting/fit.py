"""Learn a point process: its mean, variance and range, and the effects of covariates.

EP's evidence is maximised as `epgraph.learn` does it, under penalised-complexity priors and from a
start by minimum contrast. `models/decaying.py` has the model in space and time.
"""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from epgraph.errors import AccuracyWarning, ModelError, listening, quietly, warn
from epgraph.graph import concatenate
from epgraph.lgcp.fitting import spaces
from epgraph.lgcp.fitting.family import Family
from epgraph.lgcp.fitting.result import ProcessFit, level_views, with_level
from epgraph.lgcp.geometry.space import Space
from epgraph.lgcp.geometry.window import WindowLike, as_window
from epgraph.lgcp.models.covariates import Design
from epgraph.lgcp.models.events import bin_in_space, bin_in_time
from epgraph.lgcp.models.parts import Parts
from epgraph.runtime.progress import running
from epgraph.solvers.ep.solver import EP
from epgraph.solvers.inference import Solver, infer
from epgraph.solvers.learning import Fit
from epgraph.solvers.learning.maximise import learn_following
from epgraph.times import Length, Time, Times

# Steps × nodes², up to which the whole field is factorised at once: for a search, and an integral.
_EXACT_WORK, _EXACT_WORK_TO_INTEGRATE = 1e5, 2e6
_MOST_MESHES = 3
_TAIL = 1e-4
_FAINT = 0.6  # a field is faint if the log of its variance has a larger standard error
_UNTRUSTED = "so the intervals of the parameters and of the intensity are not to be trusted"


def fit(
    xy: ArrayLike,
    space: Space | WindowLike,
    covariates: Any = None,
    *,
    times: Times | None = None,
    step: Length | None = None,
    start: Time | None = None,
    end: Time | None = None,
    changing: bool = True,
    lasting: bool = False,
    trend: bool | int = False,
    season: Length | None = None,
    smoothness: int = 1,
    priors: Mapping[str, Any] | None = None,
    learn_on: Space | None = None,
    solver: Solver | None = None,
    integrate: bool = False,
    noise: str = "auto",
) -> ProcessFit:
    """Fit a log-Gaussian Cox process, and learn its parameters.

    They are "mean", "variance" and "range"; "timescale", in steps, if there are times; those of
    the other parts; and the effect of each covariate, under its name.

    Args:
        xy: the events' locations, (N, 2).
        space: a `Grid`; a `Mesh`, whose `cells()` are used; or just a window, which gets one
            of them with a margin. In time that is a mesh that suits the learned range.
        covariates: as for `spatial` and `dynamic`.
        times: the events' times, for a fit in space-time.
        step: as for `dynamic`.
        start: as for `dynamic`.
        end: as for `dynamic`.
        changing: whether there is a field that changes in time.
        lasting: whether there is one that stays, with "lasting_variance" and "lasting_range".
        trend: whether the whole window shares a trend, with "trend_sd"; or its number of knots.
        season: the period of a cycle that the whole window shares, such as "1Y", with "season_sd".
        smoothness: of the Matérn fields, 1 or 2.
        priors: SciPy distributions or log densities by name, in place of the default ones.
        learn_on: another space on which to learn the parameters, before one fit on `space`. It
            gives a warning, since they are then those of another model.
        solver: as for `epgraph.learn`.
        integrate: whether the posterior averages over the parameters' uncertainty.
        noise: "matern", which "auto" means too. "independent" ends with a fit of a diffusion that
            is matched to the learned parameters, and gives a warning.
    """
    started, asked = time.perf_counter(), (changing, lasting, trend, season)
    _check_options(times, step, (start, end), asked, noise, integrate, learn_on)
    solver, priors = EP() if solver is None else solver, dict(priors or {})
    with listening() as heard, running("lgcp.fit", getattr(solver, "progress", "auto")):
        may_refine = not isinstance(space, Space) and times is not None
        if not isinstance(space, Space):
            space = spaces.first_space(as_window(space), timed=times is not None)
        if times is None or step is None:
            binned = bin_in_space(xy, spaces.piecewise_constant(space))
        else:
            binned = bin_in_time(xy, times, spaces.piecewise_constant(space), step, start, end)
        if may_refine:
            binned = replace(binned, space=spaces.following_the_data(binned, smoothness))
        parts = Parts() if binned.steps is None else Parts.of(binned.steps, *asked)
        family = Family(binned, Design.of(covariates, binned), smoothness, parts, priors)
        first = None
        for tries_left in reversed(range(_MOST_MESHES if may_refine and not learn_on else 1)):
            searched = family.on(spaces.piecewise_constant(learn_on or family.binned.space))
            with quietly() as said:
                learned = _learned(searched, first, priors, solver, integrate)
            name, shortest = _shortest_range(learned)
            if not (tries_left and (finer := spaces.refined(family.binned, shortest))):
                break
            binned, first = replace(binned, space=finer), learned.parameters
            family = replace(family, binned=binned, design=Design.of(covariates, binned))
        result = ProcessFit(
            **vars(learned), learned_on=searched.binned.space, smoothness=smoothness
        )
        refits = searched is not family or noise == "independent"
        for notice in said:  # the accuracy of a posterior that is replaced is of no concern
            if not (refits and notice.category is AccuracyWarning):
                warn(notice, notice.category)
        if times is not None and not integrate:
            _warn_of_faint_fields(learned)
        if refits:
            _refit(result, family, noise, solver)
        elif times is not None and shortest < spaces.FEWEST_SPACINGS * binned.space.spacing:
            _warn_unresolved(name, shortest, binned.space)
        elif may_refine and smoothness == 1 and np.isfinite(shortest):
            _warn_of_averaging(name, learned, binned.space)
    result.posterior.warnings = list(dict.fromkeys(heard))
    result.seconds = time.perf_counter() - started
    return result


def _check_options(
    times: object,
    step: object,
    period: tuple[Any, Any],
    parts: tuple[Any, ...],
    noise: str,
    integrate: bool,
    learn_on: Space | None,
) -> None:
    is_plain = parts[0] and not any(parts[1:3]) and parts[3] is None
    if noise not in ("auto", "matern", "independent"):
        raise ModelError(f'noise must be "auto", "matern" or "independent", not {noise!r}')
    if noise == "independent" and (step is None or integrate):
        raise ModelError('noise="independent" needs times= and step=, and cannot integrate')
    if noise == "independent" and not is_plain:
        raise ModelError('noise="independent" is for the changing field alone, with no other part')
    if (times is None) != (step is None) or (step is None and any(t is not None for t in period)):
        raise ModelError("a fit in space-time needs both times= and step=")
    if step is None and not is_plain:
        raise ModelError("changing, lasting, trend and season are for a fit with times= and step=")
    if integrate and learn_on is not None:
        raise ModelError("integrate=True needs the parameters learned on the space itself")


def _learned(
    family: Family,
    near: Mapping[str, float] | None,
    priors: Mapping[str, Any],
    solver: Solver,
    integrate: bool,
) -> Fit:
    first = family.start() if near is None else {name: near[name] for name in family.searched}
    first |= {name: _within(first[name], priors[name]) for name in first.keys() & priors.keys()}
    fit, given, responses = learn_following(
        family.build,
        first,
        family.positive,
        family.priors() | dict(priors),
        _suited(solver, family, _EXACT_WORK_TO_INTEGRATE if integrate else _EXACT_WORK),
        integrate,
        family.scales(first),
        followed=lambda graph: (
            concatenate([v.ravel() for v in level_views(graph).values()])
            if level_views(graph)
            else None
        ),
    )
    return fit if given is None else with_level(fit, family, given, responses)


def _within(start: float, prior: Any) -> float:
    """The start; or the median of a SciPy prior that it is not well inside of."""
    is_outside = hasattr(prior, "cdf") and not _TAIL < prior.cdf(start) < 1 - _TAIL
    return float(prior.median()) if is_outside else start


def _is_default(solver: Solver) -> bool:
    return type(solver) is EP and solver.backbone == solver.messages == "auto"


def _suited(solver: Any, family: Family, exact_work: float) -> Solver:
    """One exact factorisation if that is cheap, unless the user's options call for another way."""
    if not _is_default(solver) or solver.families:
        return solver
    counts = family.binned.counts
    is_large = solver.executor is not None or counts.size * counts.shape[-1] > exact_work
    if counts.ndim == 2 and family.parts.changing and is_large:
        return replace(solver, messages="separable")
    return solver if solver.executor is not None else replace(solver, backbone="sparse")


def _fields(learned: Fit) -> dict[str, bool]:
    """The prefix of each field's parameters, and whether the events show that field clearly."""
    names = (name for name in ("variance", "lasting_variance") if name in learned.positive)
    return {
        name.removesuffix("variance"): learned.sd[name] < _FAINT * learned.parameters[name]
        for name in names
    }


def _shortest_range(learned: Fit) -> tuple[str, float]:
    names = (prefix + "range" for prefix, is_clear in _fields(learned).items() if is_clear)
    ranges = ((name, learned.parameters[name]) for name in names)
    return min(ranges, key=lambda item: item[1], default=("range", np.inf))


def _warn_of_faint_fields(learned: Fit) -> None:
    for prefix in (prefix for prefix, is_clear in _fields(learned).items() if not is_clear):
        part, without = ("lasts", "lasting=False") if prefix else ("changes", "changing=False")
        warn(
            f"the events show little sign of a field that {part}, so '{prefix}variance' and "
            f"'{prefix}range' mostly reflect their priors, and other values may fit as well: use "
            f"integrate=True, or {without}",
            AccuracyWarning,
        )


def _warn_unresolved(name: str, range: float, space: Space) -> None:
    nodes = space.size * (4 * space.spacing / range) ** 2
    warn(
        f"the learned {name}, {range:.3g}, is only {range / space.spacing:.1f} times the distance "
        "between nodes, so it and its variance depend on the mesh, and the true one may be "
        f"shorter: use a grid or a mesh of {float(f'{nodes:.2g}'):,.0f} nodes or more; if many "
        "events share their coordinates, no mesh will do, and the map is of these cells' averages",
        AccuracyWarning,
    )


def _warn_of_averaging(name: str, learned: Fit, space: Space) -> None:
    """The user gave no space, and so has asked for the range of the field itself."""
    range, excess = learned.parameters[name], spaces.ADDED_BY_CELLS * space.spacing
    if excess > 2 * learned.sd[name]:
        warn(
            f"the learned {name}, {range:.3g}, is that of averages over this mesh's cells, which "
            f"are smoother than the field: its own is about {range - excess:.2g}. The maps are of "
            "those averages. Give a finer mesh to narrow the gap, or this one to accept it",
            AccuracyWarning,
        )


def _refit(result: ProcessFit, family: Family, noise: str, solver: Any) -> None:
    """Replace the posterior by that of a model for which the parameters were not learned."""
    if result.learned_on is not family.binned.space:
        warn(
            f"the parameters were learned on another space, of {result.learned_on.size:,} nodes, "
            f"{_UNTRUSTED}: leave out learn_on=",
            AccuracyWarning,
        )
    if noise == "independent":
        warn(
            f"the map is of a diffusion that only imitates the learned field, {_UNTRUSTED}: leave "
            "out noise=",
            AccuracyWarning,
        )
        result.noise, result.graph = noise, family.matched(**result.parameters)
        solver = replace(solver, messages="diag") if _is_default(solver) else solver
    else:
        result.graph, solver = (
            family.build(**result.parameters),
            _suited(solver, family, _EXACT_WORK),
        )
    result.posterior = infer(result.graph, solver)
    result.converged &= result.posterior.converged
