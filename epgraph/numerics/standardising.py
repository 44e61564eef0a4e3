"""A user's log factor, ready for quadrature: in a Gaussian's standard units, and free of NaN."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from epgraph.arrays import Array
from epgraph.errors import ModelError
from epgraph.numerics.quadrature import LogFactor

Landmarks = list[tuple[Array | float, Array | float]]
"""The location and width of each narrow feature of a factor. A width of NaN is unknown."""

NAN_MATTERS_WITHIN = 8.0
"""Standard deviations. The Gaussian has 1e-15 of its mass beyond, where NaN counts as overflow."""
_UNKNOWN_WIDTH = 1e-4  # sds; the scan round a landmark widens from here to over one sd
_ON_THE_WAY = ContextVar("on_the_way", default=False)


@contextmanager
def on_the_way() -> Iterator[None]:
    """Meanwhile NaN counts as overflow, unless there is nothing else.

    Early cavities can be far wider than the posterior. The last ones are checked in earnest.
    """
    token = _ON_THE_WAY.set(True)
    try:
        yield
    finally:
        _ON_THE_WAY.reset(token)


def standardised(
    log_factor: LogFactor,
    mean: Array,
    sd: Array,
    landmarks: Landmarks,
    describe: Callable[[int], str] | None = None,
) -> tuple[LogFactor, Array, Array]:
    """The log factor, its landmarks and their widths, in units t = (x − mean) / sd.

    `log_factor` gets x shaped (any, problems). With `describe`, its values are `checked` too.
    """

    def of_t(t: Array, which: Array) -> Array:
        if not len(which):
            return t
        x = mean[which] + sd[which] * np.atleast_2d(t)
        values = log_factor(x, which)
        return (checked(values, [x], which, describe, t) if describe else values).reshape(t.shape)

    marks, scales = np.empty((2, len(landmarks), len(mean)))
    for k, (location, width) in enumerate(landmarks):
        marks[k] = np.nan_to_num((location - mean) / sd, posinf=0.0, neginf=0.0)
        scales[k] = np.nan_to_num(width / sd, nan=_UNKNOWN_WIDTH, posinf=1.0)
    return of_t, marks, scales


def checked(
    values: Array,
    arguments: Sequence[Array],
    problems: Array,
    describe: Callable[[int], str],
    sds_away: Array | float = 0.0,
) -> Array:
    """Log densities shaped (points, problems), with −inf where they have overflowed.

    Raises:
        ModelError: for NaN at a point that carries weight, naming its problem and `arguments`.
    """
    if (defined := values < np.inf).all():
        return values
    matters = np.isnan(values) & (np.abs(sds_away) < NAN_MATTERS_WITHIN)
    if _ON_THE_WAY.get():
        matters &= np.isnan(values).all(axis=0) & (len(values) > 1)
    for row, column in np.argwhere(matters)[:1]:
        point = (np.broadcast_to(argument, values.shape)[row, column] for argument in arguments)
        raise ModelError(
            f"{describe(problems[column])} returns NaN at {', '.join(f'{x:g}' for x in point)}; "
            "outside its support a log density must return -inf"
        )
    return np.where(defined, values, -np.inf)
