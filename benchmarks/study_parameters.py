"""Unknown parameters, against long runs of NUTS

Each model is written as its statement reads (`posteriordb_models.py`, `bugs_models.py`), and fitted
by `ep.infer(g)` with no settings. The references are posteriordb's 10,000 draws; and for the other
ten, 40,000 draws of NumPyro at a target acceptance of 0.95. A figure is the largest error over all
of a model's entries, its latent effects too, so it includes the reference's own noise.
"""

import json
import warnings
from pathlib import Path

import numpy as np

from benchmarks import bugs_models, posteriordb_models
from benchmarks.harness import ROOT, Figure, data_folder
from benchmarks.peers import run_peer
from benchmarks.posteriordb_models import errors, fitted

LIMITS = {"means": 0.1, "sds": 0.1, "2.5% and 97.5% points": 0.2}


def by_numpyro(model, data, acceptance=0.8, blocks=2):
    script = Path(__file__).with_name("numpyro_models.py")
    settings = {"model": model.__name__, "acceptance": acceptance, "blocks": blocks}
    return run_peer("numpyro", ["numpyro", "scipy"], script, data, **settings)


def long_run(model, data):
    """The reference in posteriordb's form. It is kept under build/, since it takes minutes."""
    path = ROOT / "build" / "references" / f"{model.__name__}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(by_numpyro(model, data, 0.95, 40)))
    reference = {}
    for name, columns in json.loads(path.read_text())["summaries"].items():
        rows = np.array(columns).T
        reference |= (
            {name: rows} if rows.ndim == 1 else {f"{name}[{k + 1}]": r for k, r in enumerate(rows)}
        )
    return reference


def cases(folder):
    """Each one's name, model and data; and its reference, if that is published."""
    for name, model in posteriordb_models.MODELS.items():
        yield name, model, *posteriordb_models.read(folder, name)
    for name, model in bugs_models.MODELS.items():
        yield model.__name__, model, bugs_models.read(folder, name), None


def run():
    warned = 0
    for name, model, data, published in cases(data_folder()):
        reference = published or long_run(model, data)
        with warnings.catch_warnings(action="ignore"):
            post, views = fitted(model, data)
        warned += bool(post.warnings)
        for (what, limit), error in zip(
            LIMITS.items(), errors(post, views, reference), strict=True
        ):
            yield Figure(f"{name}: {what}", error, "sd", at_most=limit, digits=2)
    yield Figure("models that warned", warned)
