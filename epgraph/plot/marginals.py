"""Posterior marginals: as densities, as intervals side by side, and as bands over time."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from epgraph.errors import DataError
from epgraph.plot.axes import axes_or_new, literal
from epgraph.posterior import Marginal, Posterior

_MOST_CURVES = 12  # matplotlib's colours repeat after ten


def marginal(
    answer: Marginal, *, label: str | None = None, ax: Axes | None = None, **style: Any
) -> Axes:
    """Draw the density of each entry of `post[...]`, or the probabilities of its states."""
    _require_marginal(answer)
    shape = np.shape(answer.mean)
    if np.prod(shape) > _MOST_CURVES:
        raise DataError(
            f"{np.prod(shape):,} densities will not fit one picture: index the variable, as in "
            "post[x[:3]], or use plot.intervals"
        )
    ax = axes_or_new(ax)
    names = [
        literal(label or "") + (str(list(index)) if shape else "") for index in np.ndindex(shape)
    ]
    try:
        states = answer.probabilities
    except (AttributeError, ValueError):  # it is continuous
        _draw_densities(answer, names, ax, style)
    else:
        _draw_states(states.reshape(len(names), -1), names, ax, style)
    if any(names):
        ax.legend(frameon=False)
    return ax


def _draw_densities(answer: Marginal, names: list[str], ax: Axes, style: dict[str, Any]) -> None:
    x = np.linspace(answer.quantile(0.001), answer.quantile(0.999), 301)
    density = np.reshape(answer.pdf(x), (len(x), -1))
    for name, at, pdf in zip(names, x.reshape(len(x), -1).T, density.T, strict=True):
        (line,) = ax.plot(at, pdf, label=name, **style)
        ax.fill_between(at, pdf, color=line.get_color(), alpha=0.15, linewidth=0)
    ax.set_ylabel("density")


def _draw_states(states: np.ndarray, names: list[str], ax: Axes, style: dict[str, Any]) -> None:
    width, ticks = 0.8 / len(names), np.arange(states.shape[1])
    for i, (name, probabilities) in enumerate(zip(names, states, strict=True)):
        ax.bar(ticks - 0.4 + (i + 0.5) * width, probabilities, width, label=name, **style)
    ax.set(xlabel="state", ylabel="probability", xticks=ticks)


def intervals(
    answer: Marginal,
    names: Sequence[str] | None = None,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw each entry of `post[...]` on a row of its own: its mean and central interval."""
    mean, low, high = (np.ravel(values) for values in _summary(answer, level))
    if names is not None and len(names) != len(mean):
        raise DataError(f"{len(names)} names were given for {len(mean)} entries")
    ax = axes_or_new(ax, (6.0, min(1.2 + 0.3 * len(mean), 10)))
    rows = np.arange(len(mean))
    (dots,) = ax.plot(mean, rows, **{"marker": "o", "linestyle": "none", **style})
    ax.hlines(rows, low, high, color=dots.get_color())
    if names is not None:
        ax.set_yticks(rows, [literal(name) for name in names])
    ax.set(xlabel=f"mean and {100 * level:g}% interval", ylim=(len(mean) - 0.5, -0.5))
    return ax


def bands(
    times: ArrayLike,
    answer: Marginal,
    *,
    level: float = 0.95,
    transform: Callable[[np.ndarray], np.ndarray] | None = None,
    label: str | Sequence[str] | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw a path's mean inside its central interval.

    Args:
        times: Numbers or dates, in any order.
        answer: `post[...]`, of shape (len(times),), or (len(times), k) for k paths.
        level: The probability inside the band.
        transform: A monotone function to draw the path through, such as `np.exp`. The line is then
            the median.
        label: A name for the legend, or one for each path.
        ax: The axes to draw on.
        **style: For the lines.
    """
    times, curves = np.asarray(times), _summary(answer, level)
    if transform is not None:
        curves = [transform(values) for values in (answer.quantile(0.5), *curves[1:])]
    if np.shape(curves[0])[:1] != times.shape:
        raise DataError(f"times of shape {times.shape} do not fit a path of {np.shape(curves[0])}")
    order = np.argsort(times, kind="stable")
    paths = np.reshape(curves, (3, len(times), -1))[:, order].transpose(2, 0, 1)
    names = [label] if isinstance(label, str) else list(label or [])
    ax = axes_or_new(ax)
    for i, (centre, low, high) in enumerate(paths):
        name = literal(names[i]) if i < len(names) else None
        (line,) = ax.plot(times[order], centre, label=name, **style)
        ax.fill_between(times[order], low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    if names:
        ax.legend(frameon=False)
    return ax


def _require_marginal(answer: object) -> None:
    if isinstance(answer, Posterior):
        raise DataError(f"this draws one variable or view, such as post[{next(iter(answer))!r}]")


def _summary(answer: Marginal, level: float) -> list[np.ndarray]:
    _require_marginal(answer)
    if not 0 < level < 1:
        raise DataError(f"level is a probability such as 0.95, not {level!r}")
    return [answer.mean, answer.quantile((1 - level) / 2), answer.quantile((1 + level) / 2)]
