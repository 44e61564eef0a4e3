"""The modes of the parameters' posterior, and its curvature at each.

Newton's method runs on central differences, taken a fraction of an sd along the axes of the last
curvature. So it needs no gradient, bears the noise of a solver's tolerance, does not care about
units, and asks for many points at once.
"""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

from epgraph.arrays import Array
from epgraph.errors import DataError, InferenceError, ModelError
from epgraph.numerics.quasi_random import normal_points
from epgraph.solvers.integration.integral import failures_as_zero
from epgraph.solvers.integration.target import Target

_STEP = 0.3  # sds, for differences
_NEAR = 0.3  # sds from the mode; a last Newton step from there is not checked
_TRUSTED = 3.0  # sds; a shorter Newton step is usually taken as it is
_SETTLED = 4.0  # the curvature must be within this factor of that which its axes came from
_MOST_STEPS, _MOST_STALLS, _MOST_RETREATS = 80, 8, 5
_LONGEST, _WIDEST, _RUNAWAY = 3.0, 3.0, 120.0  # on a log scale: a step, an sd, and a position
_SHRINK, _GROW = 1e-3, 30.0  # an axis changes by at most these factors in a step
_ODD_SCALE = 3.0  # its log
_TIE = 1e-5  # a relative change in the curvature, far above rounding and below its own error
_SAME = 2.0  # sds from a known mode, at which a climb has found nothing new
_NEGLIGIBLE = 12.0  # nats of mass below the best mode
_MOST_STARTS, _MANY_MODES = 32, 4  # after so many, four times the points are tried
_FAR, _FAR_ON_LOG_SCALE = 100.0, 25.0  # sds, or at most this, for a look at the tails
# In nats. Further down, no integral follows a tail; and one like 1 / x loses log 2 over that half.
_NO_MASS, _LEAST_FALL = 18.0, 1.0


class Mode(NamedTuple):
    """Each column of `axes` is one sd along a principal direction."""

    centre: Array
    axes: Array
    height: float
    at_a_wall: bool = False
    """Whether the climb ended beside values that have no density."""

    @property
    def log_mass(self) -> float:
        return self.height + float(np.linalg.slogdet(self.axes)[1])

    def whitened(self, positions: Array) -> Array:
        return np.linalg.solve(self.axes, (positions - self.centre).T).T


def find_modes(target: Target, start: Array, axes: Array | None, explore: bool) -> list[Mode]:
    """Those that hold mass, the heaviest first. `axes` are a guess at those around `start`."""
    start, first = _better_start(target, start, axes, explore)
    guess = _rough_axes(target, start) if axes is None else axes
    modes = [climb(target, Mode(start, guess, first), [])] if first > -np.inf else []
    if not modes or (explore and (target.may_be_rugged or not target.is_costly)):
        modes = _with_other_starts(target, modes, guess)
    if not modes:
        error = target.error_at(start)
        raise (type(error) if isinstance(error, ModelError | DataError) else InferenceError)(
            f"at {target.coordinates.describe(start)}, {error}; and no other values that were "
            "tried worked. If some are possible, give them in start="
        ) from error
    modes.sort(key=lambda mode: -mode.log_mass)
    target.measure_by(modes[0].axes)
    _require_proper(target, modes[0])
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass - _NEGLIGIBLE]


def _rough_axes(target: Target, start: Array) -> Array:
    return np.diag(np.minimum(target.coordinates.spread, 1.0 + np.abs(start)))


def _better_start(
    target: Target, start: Array, axes: Array | None, explore: bool
) -> tuple[Array, float]:
    """With its height. The centre of a vague prior may be an absurd scale: so 1 is tried too."""
    plain = np.where(target.coordinates.is_linear | (np.abs(start) < _ODD_SCALE), start, 0.0)
    if explore and target.has_spare_room and (plain != start).any():
        heights = _heights(target, np.array([start, plain]), insist=False)
        if heights.max() > -np.inf:
            return (start, plain)[heights.argmax()], heights.max()
    elif target.has_spare_room and not target.is_cheap:
        axes = _rough_axes(target, start) if axes is None else axes
        target.look_ahead(np.vstack([start, start + _stencil(target.size) @ axes.T]))
    return start, _heights(target, start[None])[0]


def _with_other_starts(target: Target, modes: list[Mode], guess: Array) -> list[Mode]:
    """Climb from those of some points about the priors that may lie below another mode."""
    size, thorough = target.size, target.is_cheap or (target.may_be_rugged and not target.is_costly)
    count = (64 if target.is_cheap or size == 1 else 16) * size if thorough else 2 * size + 2
    count = count if modes else max(count, 8 * size + 8)
    for _ in range(2):
        starts = _spread_out(target, modes, count)
        heights = _heights(target, starts, insist=thorough or not modes)
        order = np.argsort(-heights, kind="stable")[: np.isfinite(heights).sum()]
        scaled = starts / target.coordinates.spread
        gaps = np.linalg.norm(scaled[order, None] - scaled, axis=2) if len(order) else scaled[:0]
        nearest = np.argsort(gaps, axis=1)[:, 1 : 2 * size + 1]
        if thorough or not modes:  # the local peaks among them
            peaks = (heights[nearest] <= heights[order, None]).all(axis=1)
            order = np.append(order[peaks], order[~peaks][: _MOST_STARTS * target.is_cheap])
        else:  # those with a valley on the way to the mode
            order = order[: size + 1 + 2 * target.coordinates.is_linear.any()]
            order = order[
                _heights(target, (starts[order] + modes[0].centre) / 2) < heights[order] - 1
            ]
        for tried, k in enumerate(order[:_MOST_STARTS]):
            if tried >= (2 + size // 2) * max(1, _count_peaks(modes)):
                break
            # Its first differences must not reach across a valley.
            room = np.sort(np.linalg.norm(scaled - scaled[k], axis=1))[1] if size == 1 else 1.0
            mode = climb(
                target, Mode(starts[k], guess * np.clip(room, 1e-3, 1.0), heights[k]), modes
            )
            modes = modes if any(mode is known for known in modes) else [*modes, mode]
        if _count_peaks(modes) < _MANY_MODES or target.is_costly:
            break
        count *= 4
    return modes


def _count_peaks(modes: list[Mode]) -> int:
    """A wall stops each climb at another place, which is no sign of a rugged density."""
    return sum(not mode.at_a_wall for mode in modes)


def _spread_out(target: Target, modes: list[Mode], count: int) -> Array:
    coordinates, size = target.coordinates, target.size
    # Under vague priors all but the narrower ones may be of no use.
    widths = np.resize([1.0, 1.0, 1.0, 0.3, 0.1] if size > 1 or not modes else [1.3], count)
    starts = coordinates.centre + normal_points(count, size) * coordinates.spread * widths[:, None]
    if not modes:
        return starts
    flips = np.eye(size)[coordinates.is_linear]  # the sign of a loading or a slope is often open
    flips = np.vstack([flips, coordinates.is_linear]) if len(flips) > 1 else flips
    return np.vstack([starts, modes[0].centre * (1 - 2 * flips)])


def climb(target: Target, here: Mode, known: list[Mode]) -> Mode:
    """The mode above `here`, or as near as could be got. It may be one of those `known`."""
    stalls, is_log = 0, ~target.coordinates.is_linear
    for _ in range(_MOST_STEPS):
        for mode in known:
            if np.linalg.norm(mode.whitened(here.centre)) < _SAME and here.height < mode.height + 1:
                return mode
        target.measure_by(here.axes)
        if (measured := _differences(target, here)) is None:
            return here._replace(at_a_wall=True)
        axes, gradient, curvature = measured
        was_at_a_wall, here = here.at_a_wall, here._replace(at_a_wall=(axes != here.axes).any())
        if was_at_a_wall and here.at_a_wall and any(mode.height > here.height for mode in known):
            break
        precisions, directions = _principal(curvature)
        axes, gradient = axes @ directions, gradient @ directions
        floor = np.abs(axes[is_log]).max(axis=0, initial=0.0) ** 2 / _WIDEST**2
        sizes = np.maximum(np.abs(precisions), np.maximum(floor, 1e-12))
        step, remaining = axes @ (gradient / sizes), np.linalg.norm(gradient / np.sqrt(sizes))
        here = here._replace(axes=axes * np.clip(sizes**-0.5, _SHRINK, _GROW))
        settled = np.abs(np.log(sizes)).max() < np.log(_SETTLED)
        if settled and remaining < _NEAR:
            last = (precisions > 0).all()
            return Mode(here.centre + last * step, here.axes, here.height + last * remaining**2 / 2)
        there = _along(target, here, step, remaining**2) if remaining > _NEAR / 3 else None
        stalls = 0 if there else stalls + 1 + 2 * settled
        here = there or here
        if stalls > _MOST_STALLS or np.abs(here.centre[is_log]).max(initial=0) > _RUNAWAY:
            break
    return here


def _principal(curvature: Array) -> tuple[Array, Array]:
    """Eigenvalues and vectors. Rounding decides no sign or tie, so that seeds carry over."""
    ramp = np.linspace(0.0, 1.0, len(curvature))
    vectors = np.linalg.eigh(curvature + np.diag(_TIE * ramp * np.abs(np.diag(curvature))))[1]
    values = (curvature @ vectors * vectors).sum(axis=0)
    return values, vectors * np.where(np.exp(ramp) @ vectors < 0, -1.0, 1.0)


@functools.cache
def _pairs(size: int) -> Array:
    return np.array([*itertools.combinations(range(size), 2)], int).reshape(-1, 2).T


def _stencil(size: int) -> Array:
    units, (first, second) = np.eye(size), _pairs(size)
    return _STEP * np.vstack([units, -units, units[first] + units[second]])


def _differences(target: Target, here: Mode) -> tuple[Array, Array, Array] | None:
    """Axes, and in their units the gradient and minus the Hessian. None at a wall."""
    axes, size = here.axes.copy(), target.size
    stencil, (first, second) = _stencil(size), _pairs(size)
    for _ in range(_MOST_RETREATS):
        rises = _heights(target, here.centre + stencil @ axes.T) - here.height
        if (failed := ~np.isfinite(rises)).any():
            blocked = failed[:size] | failed[size : 2 * size]
            axes[:, blocked if blocked.any() else stencil[failed].any(axis=0)] /= 8
            continue
        ahead, behind, diagonal = np.split(rises, [size, 2 * size])
        curvature = np.diag(-ahead - behind)
        curvature[first, second] = curvature[second, first] = (
            ahead[first] + ahead[second] - diagonal
        )
        return axes, (ahead - behind) / (2 * _STEP), np.clip(curvature / _STEP**2, -1e200, 1e200)
    return None


def _along(target: Target, here: Mode, step: Array, slope: float) -> Mode | None:
    """A higher point along `step`, over which the height rises by `slope` at first."""
    longest = np.abs(step[~target.coordinates.is_linear]).max(initial=1e-300)
    share = min(1.0, _LONGEST / longest)

    if target.is_closed_form or (target.has_spare_room and slope < _TRUSTED**2):
        # The likeliest trials; and if the step is short, the differences that will follow it.
        trials = here.centre + share * np.array([[1], [2], [4], [1 / 4], [1 / 16]]) * step
        if slope < _TRUSTED**2 and not target.is_cheap:
            trials = np.vstack([trials[:2], trials[0] + _stencil(target.size) @ here.axes.T])
        target.look_ahead(trials)

    def moved(share: float) -> Mode:
        centre = here.centre + share * step
        return here._replace(centre=centre, height=_heights(target, centre[None])[0])

    best = moved(share)
    if best.height - here.height > 0.55 * slope * share:  # flatter than a parabola, as exp is
        while 2 * share * longest < 4 * _LONGEST and share < 1e3:
            if not (further := moved(share := 2 * share)).height > best.height:
                break
            best = further
    for _ in range(_MOST_RETREATS):
        if best.height > here.height:
            return best
        best = moved(share := share / 4)
    return best if best.height > here.height else None


def _heights(target: Target, positions: Array, insist: bool = True) -> Array:
    return failures_as_zero(target(positions, insist)) if len(positions) else np.zeros(0)


def _require_proper(target: Target, mode: Mode) -> None:
    """Where a prior is missing, look far out along each axis."""
    coordinates = target.coordinates
    for k in np.flatnonzero(np.abs(mode.centre) * ~coordinates.is_linear > _RUNAWAY):
        raise ImproperPosterior(coordinates.name_of(int(k)), mode.centre[k] < 0)
    if not coordinates.without_prior:
        return
    on_log_scale = np.abs(mode.axes[~coordinates.is_linear]).max(axis=0, initial=1e-300)
    steps = (mode.axes * np.minimum(_FAR, _FAR_ON_LOG_SCALE / on_log_scale)).T
    steps = np.vstack([steps, -steps])
    far = _heights(target, mode.centre + steps)
    steps, far = (part[far > mode.height - _NO_MASS] for part in (steps, far))
    flat = steps[far > _heights(target, mode.centre + steps / 2) - _LEAST_FALL]
    names = np.array([coordinates.name_of(k) for k in range(target.size)])
    reach = np.abs(flat).sum(axis=0) / coordinates.spread
    if (
        len(flat)
        and (
            suspect := np.isin(names, coordinates.without_prior) & (reach > 0.1 * reach.max())
        ).any()
    ):
        raise ImproperPosterior(str(names[np.argmax(reach * suspect)]))


class ImproperPosterior(ModelError):
    def __init__(self, name: str, collapses: bool = False) -> None:
        self.name = name
        cause = "the data do not bound it, and nor does a prior"
        remedy = "Give it one, such as a Prior with scipy.stats.norm at a plausible scale"
        if collapses:
            cause = (
                "it grows without limit towards the lower bound, as where data are fitted exactly"
            )
            remedy = "Give it a prior that vanishes there, such as scipy.stats.lognorm"
        super().__init__(f"the posterior of '{name}' is improper: {cause}. {remedy}")

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return ModelError, self.args
