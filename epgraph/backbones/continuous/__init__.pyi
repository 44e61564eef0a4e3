from .backbone import DiffusionBackbone as DiffusionBackbone
from .closures import Cumulants as Cumulants
