import contextlib
import json
import shlex
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
from click.testing import CliRunner

from epgraph.cli import main

MARKUP = "</script><b id=injected>$x^$ {{ 7 * 7 }}"


@dataclass
class Run:
    status: int
    stdout: str
    stderr: str
    out: Path

    @property
    def summary(self):
        assert (self.out / "summary.json").exists(), self.stderr
        return json.loads((self.out / "summary.json").read_text())

    def table(self, name):
        assert self.status == 0, self.stderr
        return pd.read_csv(self.out / name)


def epgraph(folder, line):
    """Run a command line in `folder`."""
    words = shlex.split(line)
    with contextlib.chdir(folder):
        result = CliRunner().invoke(main, words, catch_exceptions=False)
    out = words[words.index("--out") + 1] if "--out" in words else "output"
    return Run(result.exit_code, result.stdout, result.stderr, folder / out)
