"""The folder of results, and what every command puts in it."""

import contextlib
import json
import math
import tempfile
import time
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

from epgraph.cli.console import Console
from epgraph.errors import DataError, InferenceError, quietly
from epgraph.posterior import Posterior
from epgraph.solvers import EP
from epgraph.solvers.learning import Fit

SUMMARY = "summary.json"
SUMMARY_FORMAT = 1

Summary = dict[str, Any]


@contextlib.contextmanager
def staged(folder: Path, inputs: tuple[Path, ...] = ()) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` only once all of them are whole.

    It is made at once, so that a folder that cannot be written is found before a long fit.
    """
    is_new = not folder.exists()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(prefix=".unfinished-", dir=folder)
    except OSError as error:
        raise DataError(f"cannot write to {folder}: {error.strerror}; give another --out") from None
    try:
        with scratch as name:
            yield Path(name)
            _publish(Path(name), folder, {path.resolve() for path in inputs})
    except OSError as error:
        raise OSError(f"cannot write the results to {folder}: {error.strerror or error}") from None
    finally:
        if is_new and not any(folder.iterdir()):
            folder.rmdir()


def _publish(scratch: Path, folder: Path, inputs: set[Path]) -> None:
    names = sorted((path.name for path in scratch.iterdir()), key=SUMMARY.__eq__)
    for name in names:
        if (folder / name).resolve() in inputs or (folder / name).is_dir():
            raise DataError(f"a result would replace {folder / name}: give another --out")
    stale = _earlier_files(folder).difference(names)
    for name in names:
        (scratch / name).replace(folder / name)
    for path in folder.iterdir():
        if path.name in stale and path.resolve() not in inputs:
            path.unlink()


def _earlier_files(folder: Path) -> set[str]:
    """What an earlier run wrote here, which must not pass for a part of this one."""
    try:
        earlier = json.loads((folder / SUMMARY).read_bytes())
        return set(earlier["files"]) if "epgraph_version" in earlier else set()
    except (OSError, ValueError, KeyError, TypeError):
        return set()


def from_scratch(fit: Fit, solver: EP) -> Posterior:
    """The posterior at the learned values, with a record of sweeps that is worth showing.

    Learning's own last run starts at the answer. It is kept only if this one does not get there.
    """
    with quietly(), contextlib.suppress(InferenceError):
        posterior = solver.solve(fit.graph)
        if posterior.converged and fit.posterior.converged:
            return posterior
    return fit.posterior


def estimates(fit: Fit) -> Summary:
    """The summary's entries for learned parameters."""
    return {
        "parameters": dict(fit.parameters),
        "parameter_sd": dict(fit.sd),
        "parameter_intervals": {name: fit.interval(name) for name in fit.parameters},
    }


def outcome(posterior: Posterior, converged: bool) -> Summary:
    """The summary's entries for the run of EP."""
    diagnostics = posterior.diagnostics
    return {
        "log_evidence": posterior.log_evidence,
        "converged": bool(converged),
        "sweeps": diagnostics.sweeps,
        "backbone": diagnostics.backbone,
        "repairs": dict(diagnostics.repairs),
    }


def write_summary(scratch: Path, summary: Summary, console: Console) -> None:
    """Write the summary last: it lists the other files."""
    whole = {
        **summary,
        "notes": console.notes,
        "warnings": console.warnings,
        "files": sorted([*(path.name for path in scratch.iterdir()), SUMMARY]),
        "seconds": round(time.perf_counter() - console.started, 2),
        "epgraph_version": version("epgraph"),
        "format": SUMMARY_FORMAT,
    }
    # Strict JSON has neither NumPy's types nor NaN.
    lenient = json.dumps(whole, default=lambda array: array.tolist())
    strict = json.loads(lenient, parse_constant=lambda _: None)
    (scratch / SUMMARY).write_text(json.dumps(strict, indent=2) + "\n", encoding="utf-8")


def pretty(value: float | None, digits: int = 3) -> str:
    """A number for people to read."""
    if value is None or not math.isfinite(value):
        return "unknown"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value:.{digits}g}"


def parameter_rows(summary: Summary) -> list[tuple[str, str, str]]:
    """Each parameter's name, value and 95% interval (empty if it was not learned)."""
    intervals = summary["parameter_intervals"]
    return [
        (name, pretty(value), " to ".join(map(pretty, intervals.get(name, ()))))
        for name, value in summary["parameters"].items()
    ]


def closing_lines(summary: Summary, folder: Path) -> list[tuple[str, str]]:
    """The end of the printed result, which is the same for every command."""
    state = "yes" if summary["converged"] else "NO"
    return [
        *(
            (name, f"{value}  (95%: {interval})" if interval else value)
            for name, value, interval in parameter_rows(summary)
        ),
        ("log evidence", pretty(summary["log_evidence"], 5)),
        ("converged", f"{state}, at sweep {summary['sweeps']}"),
        ("report", str(folder / "report.html")),
    ]
