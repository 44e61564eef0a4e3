"""What all the pictures share."""

from matplotlib.axes import Axes

INK, FAINT = "#1f2933", "#9aa5b1"
BLUE, ORANGE, GREEN = "#1f6fb2", "#d9650f", "#2a8a5b"


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (6.4, 4.0)) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # only now: it picks a backend, and keeps figures alive

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(name: object) -> str:
    """A name as it is spelled: matplotlib would read text between dollar signs as mathematics."""
    return str(name).replace("$", r"\$")
