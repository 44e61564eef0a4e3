"""The figures page, docs/benchmarks.md: one section for each benchmark."""

import contextlib
import math
import os
import platform
import re
from pathlib import Path

from benchmarks.harness import ROOT, locked

PAGE = ROOT / "docs" / "benchmarks.md"
INTRODUCTION = """\
# Benchmarks

Every measured figure stands on this page, which `python -m benchmarks` writes. Name benchmarks to
run only those, or pass `--timing` to skip the accuracy studies. Those on real data read it from the
folder that `EPGRAPH_DATA` names. Peers are installed on first use, under `build/peers/`.

Times are warm unless a row says otherwise: code is compiled, and the best of a few runs counts.
"""
HEADING = re.compile(r"^## .* \{#(\w+)\}$", re.MULTILINE)


def hardware():
    """The processor, threads and BLAS kernels of this process."""
    import scipy.linalg  # noqa: F401
    from threadpoolctl import threadpool_info

    from epgraph.compiling.kernels import cores

    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    kernels = sorted({pool.get("architecture") or "" for pool in threadpool_info()} - {""})
    blas = f", OpenBLAS kernels for {' and '.join(kernels)}" if kernels else ""
    threads = f"{cores()} of {os.cpu_count()} cores"
    return f"{processor}, {threads}{blas}, Python {platform.python_version()}"


def number(value, digits=3):
    if math.isfinite(value) and 10**digits <= abs(value) + 0.5 < 1e9:
        return f"{value:,.0f}"
    return f"{value:.{digits}g}"


def cells(figure):
    """What was measured, its value, its target and the verdict."""
    low, high = figure.at_least, figure.at_most
    # As many digits as it takes to tell the value from the ends of its target.
    ends = [end for end in (low, high) if end is not None and end != figure.value]
    digits = figure.digits
    while digits < 12 and any(number(figure.value, digits) == number(end, digits) for end in ends):
        digits += 1
    value = f"{number(figure.value, digits)} {figure.unit}".strip()
    if low is None and high is None:
        return figure.what, value, "", ""
    if low is None or high is None:
        target = f"≤ {number(high, 6)}" if low is None else f"≥ {number(low, 6)}"
    else:
        target = f"{number(low, 6)} to {number(high, 6)}"
    return figure.what, value, target, "met" if figure.met else "**not met**"


def section(name, docstring, figures, machine):
    title, _, method = docstring.partition("\n")
    rows = [("figure", "measured", "target", ""), ("---", "---:", "---:", "---")]
    rows += [cells(figure) for figure in figures]
    table = "\n".join("| " + " | ".join(c.replace("|", r"\|") for c in row) + " |" for row in rows)
    heading = f"## {title.rstrip('.')} {{#{name}}}"
    parts = heading, method.strip(), table, f"`python -m benchmarks {name}` on {machine}."
    return "\n\n".join(part for part in parts if part) + "\n"


def rewrite(name, text):
    with _sections() as sections:
        sections[name] = text


def keep_only(names):
    with _sections() as sections:
        for name in set(sections) - set(names):
            del sections[name]


@contextlib.contextmanager
def _sections():
    with locked("page"):
        text = PAGE.read_text(encoding="utf-8") if PAGE.exists() else ""
        headings = list(HEADING.finditer(text))
        ends = [heading.start() for heading in headings[1:]] + [len(text)]
        sections = {h[1]: text[h.start() : end] for h, end in zip(headings, ends, strict=False)}
        yield sections
        names = sorted(sections, key=lambda name: (name.startswith("study_"), name))
        parts = [INTRODUCTION, *(sections[name].rstrip() + "\n" for name in names)]
        PAGE.write_text("\n".join(parts), encoding="utf-8")
