from . import kernels
from .core.status import Status
from .smooth.entry import minimize
from .smooth.newton import NewtonCG
