"""The page, its sections, and the sections that every report has."""

import base64
import hashlib
import io
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any, cast

import jinja2
import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epgraph import plot
from epgraph.cli.console import Console, printable
from epgraph.cli.results import Summary, parameter_rows, pretty
from epgraph.plot.axes import BLUE
from epgraph.posterior import Posterior


@dataclass(frozen=True)
class Section:
    """A card of the page. The first row of `table` is its heading."""

    title: str
    text: str = ""
    charts: Sequence[tuple[str, str]] = ()  # a description, and the picture as a data URI
    table: Sequence[Sequence[str]] = ()
    atlas: dict[str, Any] | None = None
    wide: bool = False


@dataclass(frozen=True)
class Report:
    """What one command has to show. `facts` are labelled figures under the title."""

    title: str
    subtitle: str
    facts: Sequence[tuple[str, str]]
    sections: Sequence[Section]


def write(path: Path, report: Report, converged: bool, console: Console) -> None:
    folder = files(__package__)
    template, style, script = (
        folder.joinpath(f"report.{kind}").read_text("utf-8") for kind in ("html", "css", "js")
    )
    engine = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    page = engine.from_string(template).render(
        vars(report) | {"title": printable(report.title)},
        converged=converged,
        console=console,
        style=style,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        version=version("epgraph"),
    )
    path.write_text(page, encoding="utf-8", newline="\n")


def data_uri(content: bytes, kind: str) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def new_chart(width: float = 5.4, height: float = 3.0) -> Axes:
    ax = Figure((width, height), layout="constrained").subplots()
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#e9edf1", linewidth=0.8)
    ax.set_axisbelow(True)
    return ax


def chart(description: str, ax: Axes) -> tuple[str, str]:
    content = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "epgraph"}):  # the same run gives the same page
        picture = cast(Figure, ax.figure)
        picture.savefig(content, format="svg", metadata={"Date": None, "Creator": None}, dpi=150)
    return description, data_uri(content.getvalue(), "image/svg+xml")


def parameter_section(summary: Summary, text: str) -> Section:
    rows = [(name, value, span or "fixed") for name, value, span in parameter_rows(summary)]
    return Section("Parameters", text, table=[("parameter", "value", "95% interval"), *rows])


def convergence_section(posterior: Posterior, summary: Summary) -> Section:
    repairs = sum(summary["repairs"].values())
    text = (
        f"EP {'converged' if posterior.converged else 'stopped short'} at sweep "
        f"{summary['sweeps']} (backbone: {summary['backbone']}). "
        f"{f'{repairs:,} updates were' if repairs else 'No update was'} shortened or skipped. "
        f"The log evidence is {pretty(summary['log_evidence'], 5)}."
    )
    if not any(posterior.diagnostics.residuals):
        return Section("Convergence", text)
    ax = plot.convergence(posterior, ax=new_chart(), color=BLUE)
    return Section("Convergence", text, [chart("The residual of each sweep", ax)])
