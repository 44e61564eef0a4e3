"""Reading a saved posterior."""

import os

from epgraph.posterior import Belief, Posterior, storage


def load(path: str | os.PathLike[str]) -> Posterior:
    """Read what `Posterior.save` wrote. No code is run from the file.

    The result answers for names, and for views of the original graph or of a rebuilt one.
    """
    return storage.read(path, Belief.of_kind)
