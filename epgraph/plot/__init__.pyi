from .marginals import bands as bands
from .marginals import intervals as intervals
from .marginals import marginal as marginal
from .plates import graph as graph
from .sites import site as site
from .spaces import field as field
from .spaces import mesh as mesh
from .sweeps import convergence as convergence
