from . import factors as factors
from . import families as families
from . import io as io
from . import kinetics as kinetics
from . import lgcp as lgcp
from . import mrf as mrf
from . import plot as plot
from . import solvers as solvers
from .errors import AccuracyWarning as AccuracyWarning
from .errors import ConvergenceWarning as ConvergenceWarning
from .errors import DataError as DataError
from .errors import DataWarning as DataWarning
from .errors import InferenceError as InferenceError
from .errors import ModelError as ModelError
from .factors.check import check_factor as check_factor
from .graph import FactorGraph as FactorGraph
from .graph import Variable as Variable
from .graph import View as View
from .graph import concatenate as concatenate
from .io.results import load as load
from .posterior import Posterior as Posterior
from .solvers.comparison import compare as compare
from .solvers.inference import infer as infer
from .solvers.learning import Fit as Fit
from .solvers.learning import learn as learn
from .solvers.mcmc.density import joint_density as joint_density

__version__: str
