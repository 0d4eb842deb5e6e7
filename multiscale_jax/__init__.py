from . import kernels
from .core.status import Status
from .smooth.entry import minimize
from .smooth.newton import NewtonCG
from .smooth.gradient_methods import GD, AGD, BSLS, AcBSLS
from .smooth.band_search import BandSearch
from .smooth.estimation import estimate_bands
from .smooth.rate import optimal_rate
from .smooth.optax_bridge import Optax, bsls, bsls_schedule
from .smooth.stochastic import StochBSLS, minimize_stochastic
