"""What a rule has made of some sites."""

from typing import NamedTuple

from epgraph.arrays import Array
from epgraph.backbones.base import Patch
from epgraph.families import Parameters


class Proposal(NamedTuple):
    """New sites for a patch, not yet given to the backbone."""

    patch: Patch
    marginal: Parameters
    old: Parameters
    new: Parameters
    skipped: Array
    """The sites that stay as they are, for want of a proper cavity or a finite update."""
    mismatch: float
    """The largest undamped gap between moments and marginal, in posterior sds."""
    unmatched: bool
    """Whether some site had no moments to compare, for want of a proper cavity."""
