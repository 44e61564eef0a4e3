"""The commands and their options. Each imports its work when it runs, so that --help is instant."""

import math
from pathlib import Path
from typing import Any

import click
from click import Argument, Option

import epgraph as ep
from epgraph.cli.console import running

_NOISES = ["normal", "lognormal", "relative", "poisson", "negative-binomial"]
_CLOSURES = ["auto", "gaussian", "linearised", "lna", "ode", "exact"]
_FILE = click.Path(dir_okay=False, path_type=Path)
_FOLDER = click.Path(file_okay=False, path_type=Path)
_DIALECT = ("encoding", "decimal", "dates", "sheet", "missing")
_Parameter = click.Parameter | None
_Context = click.Context | None


class _Amount(click.FloatRange):
    """A finite number: click's own range lets NaN through."""

    name = "number"

    def convert(self, value: float, param: _Parameter, ctx: _Context) -> float:
        if not math.isfinite(number := super().convert(value, param, ctx)):
            self.fail(f"{value!r} is not a finite number", param, ctx)
        return number


class _Count(click.IntRange):
    """Named so that a fault reads "is not a valid whole number"."""

    name = "whole number"


class _Assignment(click.ParamType):
    name = "name=value"

    def __init__(self, value_type: click.ParamType) -> None:
        self._value_type = value_type

    def convert(self, value: str, param: _Parameter, ctx: _Context) -> tuple[str, Any]:
        name, equals, text = value.partition("=")
        if not equals:
            self.fail(f"{value!r} is not of the form NAME=VALUE", param, ctx)
        return name.strip(), self._value_type.convert(text.strip(), param, ctx)


class _LearningCommand(click.Command):
    """Lets one --learn take several names, which a click option cannot do by itself."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        words: list[str] = []
        for word in args:
            if words[-2:-1] == ["--learn"] and word.isidentifier() and not Path(word).is_file():
                words.append("--learn")
            words += word.split("=", 1) if word.startswith("--learn=") else [word]
        return super().parse_args(ctx, words)


_quiet = click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
_SHARED = [
    Option(["--time"], metavar="COL", help="The column of times."),
    Option(["--dates"], type=click.Choice(["dmy", "mdy", "ymd"]), help="The order in dates."),
    Option(["--decimal"], type=click.Choice(["point", "comma"]), help="The decimal mark."),
    Option(["--encoding"], metavar="NAME", help="The code page of text, such as cp1251."),
    Option(["--sheet"], metavar="NAME", help="The sheet of a workbook."),
    Option(["--missing"], metavar="TEXT", multiple=True, help="This too means no value."),
    Option(["--max-sweeps"], type=_Count(1), default=200, metavar="N",
           help="Give up after this many sweeps of EP.  [default: 200]"),
    Option(["--out"], type=_FOLDER, required=True, metavar="DIR", help="Where results go."),
]  # fmt: skip


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="epgraph", message="epgraph %(version)s")
@_quiet
def main(quiet: bool) -> None:
    """From a table to a posterior, by expectation propagation.

    \b
    Examples:
      epgraph demo
      epgraph lgcp sightings.csv --window park.geojson --out map
      epgraph kinetics model.xml counts.csv --out paths

    The exit status is 0 on success, 2 for bad input, and 3 if the fit did not converge.
    """


@main.command(params=[
    Argument(["events"], type=_FILE),
    Option(["--window"], type=_FILE, help="Where events were looked for: GeoJSON, WKT, vertices."),
    Option(["--grid"], type=_Count(2), metavar="N", help="N cells along the longer side."),
    Option(["--mesh"], type=_Count(10), metavar="NODES", help="A mesh of triangles."),
    Option(["--step"], metavar="STEP", help="Fit over time, in steps such as 7D, 1M, 1Y or 10."),
    Option(["--lasting"], is_flag=True, help="Over time, add a field that stays."),
    Option(["--no-changing"], is_flag=True, help="Over time, leave out the field that changes."),
    Option(["--trend"], is_flag=True, help="Add a trend that the whole window shares."),
    Option(["--season"], metavar="PERIOD", help="Add a cycle that it shares, such as 1Y."),
    Option(["--covariates"], type=_FILE, help="A table of x, y and what was measured there."),
    Option(["--x"], metavar="COL", help="The column of x or longitude."),
    Option(["--y"], metavar="COL", help="The column of y or latitude."),
    Option(["--crs"], metavar="CRS", help="The coordinates' system: lonlat, EPSG:32632, ..."),
    *_SHARED,
])  # fmt: skip
@_quiet
def lgcp(out: Path, quiet: bool, max_sweeps: int, **options: Any) -> None:
    """Map the intensity of the events in a table.

    EVENTS is a CSV, TSV, xlsx or Parquet file with one row for each event. The model is a
    log-Gaussian Cox process. What you leave out is found or learned, and the run says how.

    \b
    Examples:
      epgraph lgcp nests.xlsx --out nests
      epgraph lgcp trees.csv --window plot.wkt --covariates soil.csv --grid 100 --out trees
      epgraph lgcp fires.csv --window region.geojson --step 1M --mesh 2000 --out fires
    """
    if options["grid"] and options["mesh"]:
        raise click.UsageError("give --grid or --mesh, not both")
    if options["time"] and options["step"] is None:
        raise click.UsageError("--time needs --step, such as --step 7D, to fit over time")
    for name in ("lasting", "no_changing", "trend", "season"):
        if options[name] and options["step"] is None:
            raise click.UsageError(f"--{name.replace('_', '-')} needs --step, to fit over time")
    dialect = {name: options.pop(name) for name in _DIALECT}
    space = {name: options.pop(name) for name in ("grid", "mesh", "lasting", "trend")}
    space["changing"] = not options.pop("no_changing")
    with running(quiet) as console:
        from epgraph.cli.lgcp import inputs, run

        survey = inputs.read_survey(console, dialect, **options)
        run.run(console, survey, out, ep.solvers.EP(max_sweeps=max_sweeps, progress=False), **space)


@main.command(cls=_LearningCommand, params=[
    Argument(["model"], type=_FILE),
    Argument(["data"], type=_FILE, required=False),
    Option(["--until"], type=_Amount(0, min_open=True), metavar="T",
           help="The last time.  [default: that of the data]"),
    Option(["--points"], type=_Count(2, 1_000_000), default=101, metavar="N",
           help="Times to report, from 0 to T.  [default: 101]"),
    Option(["--learn"], multiple=True, metavar="RATE...", help="Parameters to learn."),
    Option(["--set", "values"], type=_Assignment(_Amount()), multiple=True,
           help="Set a parameter, or a species' initial amount."),
    Option(["--initial-sd"], type=_Amount(0), default=0.0, metavar="SD",
           help="The uncertainty of the initial amounts.  [default: 0]"),
    Option(["--observe"], type=_Assignment(click.STRING), multiple=True, metavar="FORMULA=COL",
           help="The column that measures a species, or a formula as in 'A+2*B=total'."),
    Option(["--incidence"], type=_Assignment(click.STRING), multiple=True, metavar="REACTION=COL",
           help="The column that counts a reaction's firings since the row before."),
    Option(["--size"], type=_Amount(0, min_open=True), metavar="N",
           help="The molecules in one unit of amount, for a model in moles or fractions."),
    Option(["--noise"], type=click.Choice(_NOISES), default="normal",
           help="How measurements scatter about the amounts.  [default: normal]"),
    Option(["--noise-sd"], type=_Amount(0, min_open=True), metavar="SD",
           help="The sd of that scatter.  [default: learned for each column]"),
    Option(["--closure"], type=click.Choice(_CLOSURES),
           default="auto", help="How the moment equations are closed.  [default: auto]"),
    Option(["--start"], metavar="TIME",
           help="The data's time at the model's time 0.  [default: 0, or the first date]"),
    *_SHARED,
])  # fmt: skip
@_quiet
def kinetics(out: Path, quiet: bool, max_sweeps: int, **options: Any) -> None:
    """Follow a reaction network through time.

    MODEL is SBML, or text with lines such as 'X + Y -> 2 Y : beta', 'beta = 0.004' and 'X = 120'.
    DATA has a column of times and one for each measured species. Without it you get the prior.

    \b
    Examples:
      epgraph kinetics dimers.xml --until 50 --points 51 --out prior
      epgraph kinetics predation.txt counts.csv --noise lognormal --noise-sd 27 --out paths
      epgraph kinetics sir.txt flu.csv --observe I=in_bed --learn beta gamma --out flu
    """
    if options["data"] is None:
        if options["until"] is None:
            raise click.UsageError("without DATA, give the last time with --until")
        if options["learn"] or options["observe"] or options["incidence"]:
            raise click.UsageError("--incidence, --learn and --observe need DATA")
    if options["noise"] in ("poisson", "negative-binomial") and options["noise_sd"]:
        kind = options["noise"].capitalize()
        raise click.UsageError(f"{kind} noise has no sd of its own: leave out --noise-sd")
    dialect = {name: options.pop(name) for name in _DIALECT}
    learn, points, closure = (options.pop(name) for name in ("learn", "points", "closure"))
    with running(quiet) as console:
        from epgraph.cli.kinetics import inputs, run

        experiment = inputs.read_experiment(console, dialect, **options)
        solver = ep.solvers.EP(max_sweeps=max_sweeps, closure=closure, progress=False)
        run.run(console, experiment, out, solver, list(learn), points)


@main.command()
@click.option("--out", type=_FOLDER, default="output", metavar="DIR", show_default=True)
@_quiet
def demo(out: Path, quiet: bool) -> None:
    """Map 823 bramble canes, with no files needed.

    \b
    Example:
      epgraph demo --out brambles
    """
    with running(quiet) as console:
        from epgraph.cli.lgcp import inputs, run

        solver = ep.solvers.EP(progress=False)
        run.run(console, inputs.bramble_canes(), out, solver, grid=64, mesh=None)
