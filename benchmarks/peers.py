"""Other libraries to measure against, each in a virtual environment of its own.

    result = run_peer("gpy", ["GPy"], SCRIPT, arrays={"X": X, "y": y}, repeats=2)

The script finds the arrays and keywords in the dict `inputs`, and leaves its answer in `result`:
anything that JSON can hold, NumPy and JAX arrays included.
"""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import ROOT, Unavailable, locked

DRIVER = """
import json, runpy, numpy
inputs = {**json.load(open("settings.json")), **numpy.load("arrays.npz")}
result = runpy.run_path("peer_script.py", {"inputs": inputs}, "__main__")["result"]
with open("result.json", "w") as file:
    json.dump(result, file, default=lambda value: numpy.asarray(value).tolist())
"""


def environment(name, requirements):
    """The Python of build/peers/NAME, made again only if the requirements have changed."""
    folder = ROOT / "build" / "peers" / name
    python, stamp = folder / "bin" / "python", folder / "requirements.txt"
    wanted = "\n".join(["numpy", *requirements])
    with locked(f"peer-{name}"):
        if not (python.exists() and stamp.exists() and stamp.read_text() == wanted):
            if shutil.which("uv"):
                create = ["uv", "venv", "-q", "-p", sys.executable, folder]
                install = ["uv", "pip", "install", "-q", "-p", python]
            else:
                create = [sys.executable, "-m", "venv", folder]
                install = [python, "-m", "pip", "install", "-q"]
            shutil.rmtree(folder, ignore_errors=True)
            for command in create, [*install, "numpy", *requirements]:
                done = subprocess.run(command, capture_output=True, text=True, check=False)
                if done.returncode:
                    raise Unavailable(f"{name} could not be installed: {done.stderr[-500:]}")
            stamp.write_text(wanted)
    return python


def run_peer(name, requirements, script, arrays=None, **settings):
    """Run `script` (source text, or a Path) in the peer's environment, and return its `result`."""
    python = environment(name, requirements)
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        source = script.read_text(encoding="utf-8") if isinstance(script, Path) else script
        (folder / "peer_script.py").write_text(source, encoding="utf-8")
        (folder / "settings.json").write_text(json.dumps(settings))
        np.savez(folder / "arrays.npz", **(arrays or {}))
        subprocess.run([python, "-c", DRIVER], cwd=folder, check=True)
        return json.loads((folder / "result.json").read_text())
