"""Every example runs, and so does every ```python block of the manual and the README."""

import re
import runpy
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import epgraph as ep

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")] if BLOCK.search(page.read_text())
]
# These examples read a file that the user supplies.
DIARY = ["spacetime/afghan_war_diary.csv", "spacetime/afghan_war_diary_window.geojson"]
ARGUMENTS = {
    "afghan_war_diary": [*DIARY, "--nodes", "200"],
    "helmand": [DIARY[0], "--nodes", "30", "--start", "2009-06-01"],
}


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example(script, request, monkeypatch, capsys):
    words = ARGUMENTS.get(script.stem, [])
    words = [str(request.getfixturevalue("data") / w) if "/" in w else w for w in words]
    monkeypatch.setattr(sys, "argv", [str(script), *words])
    monkeypatch.syspath_prepend(script.parent)
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed.strip() and not re.search(r"\bnan\b", printed)


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda path: path.stem)
def test_page(page):
    text, namespace = page.read_text(), {"__name__": "__main__"}
    with warnings.catch_warnings():
        warnings.simplefilter("error", ep.ConvergenceWarning)
        for block in BLOCK.finditer(text):
            padding = "\n" * text.count(
                "\n", 0, block.start(1)
            )  # so that line numbers are the page's
            exec(compile(padding + block.group(1), str(page), "exec"), namespace)
