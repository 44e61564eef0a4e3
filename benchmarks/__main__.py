"""Run benchmarks, and write their figures into docs/benchmarks.md.

python -m benchmarks             all of them
python -m benchmarks --timing    all but the accuracy studies (study_*)
python -m benchmarks NAME...     those named
"""

import argparse
import ast
import dataclasses
import importlib
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks import page
from benchmarks.harness import ROOT, Figure, Unavailable

# These pin OpenBLAS to an older processor's kernels, and are only safe to drop together.
PINNED_BLAS = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")


def discover():
    """The docstring of every module here that defines `run`, by name."""
    found = {}
    for path in sorted(Path(__file__).parent.glob("[!_]*.py")):
        module = ast.parse(path.read_text(encoding="utf-8"))
        if any(isinstance(node, ast.FunctionDef) and node.name == "run" for node in module.body):
            found[path.stem] = ast.get_docstring(module) or path.stem
    return found


def measure_here(name, output):
    figures = []
    try:
        for figure in importlib.import_module(f"benchmarks.{name}").run():
            print("  " + "  ".join(page.cells(figure)), flush=True)
            figures.append(dataclasses.asdict(figure))
        result = {"figures": figures, "hardware": page.hardware()}
    except Unavailable as reason:
        result = {"unavailable": str(reason)}
    output.write_text(json.dumps(result, default=float))


def measure_apart(name):
    """A fresh process for each benchmark keeps its memory and its warm caches its own."""
    environment = {key: value for key, value in os.environ.items() if key not in PINNED_BLAS}
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "result.json"
        command = [sys.executable, "-m", "benchmarks", name, "--into", str(output)]
        subprocess.run(command, cwd=ROOT, env=environment, check=False)
        return json.loads(output.read_text()) if output.exists() else None


def record(name, docstring):
    """Run one benchmark and rewrite its section. Returns what went wrong, if anything."""
    print(name, flush=True)
    start = time.perf_counter()
    result = measure_apart(name)
    if result is None:
        return "failed"
    if "unavailable" in result:
        print(f"  skipped, and its section kept: {result['unavailable']}")
        return None
    figures = [Figure(**figure) for figure in result["figures"]]
    page.rewrite(name, page.section(name, docstring, figures, result["hardware"]))
    print(f"  ({time.perf_counter() - start:.0f} s)")
    return None if all(figure.met for figure in figures) else "missed a target"


def main():
    parser = argparse.ArgumentParser(
        "python -m benchmarks", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--timing", action="store_true", help="skip the accuracy studies")
    parser.add_argument("--into", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.into:
        return measure_here(options.names[0], options.into)

    known = discover()
    if unknown := set(options.names) - set(known):
        parser.error(f"no benchmark {', '.join(sorted(unknown))}; choose from {', '.join(known)}")
    names = [n for n in options.names or known if not (options.timing and n.startswith("study_"))]
    problems = {name: record(name, known[name]) for name in names}
    if not options.names:
        page.keep_only(known)
    for name, problem in problems.items():
        if problem:
            print(f"{name} {problem}", file=sys.stderr)
    return int("failed" in problems.values())


if __name__ == "__main__":
    sys.exit(main())
