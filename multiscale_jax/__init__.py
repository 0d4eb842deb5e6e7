"""Convex solvers for multiscale curvature, the worst of N losses, and parallel non-smooth objectives."""

from . import kernels, problems
from .core.history import History
from .core.solution import Solution
from .core.status import Status
from .cutting.subgradient import Subgradient
from .minimax.ball_acceleration import BallAcceleration
from .minimax.entry import minimize_max
from .minimax.linearized_agd import LinearizedAGD
from .minimax.softmax_agd import SoftmaxAGD
from .minimax.working_set import WorkingSet
from .nonsmooth.entry import minimize_nonsmooth
from .nonsmooth.highly_parallel import HighlyParallel
from .nonsmooth.oracle import BatchedOracle
from .nonsmooth.parallel_bundle import ParallelBundle
from .nonsmooth.randomized_smoothing import RandomizedSmoothing
from .problems.ball import enclosing_ball
from .problems.chebyshev import chebyshev_fit
from .problems.groups import worst_group_fit
from .problems.margin import max_margin
from .smooth.band_search import BandSearch
from .smooth.entry import minimize
from .smooth.estimation import estimate_bands
from .smooth.gradient_methods import AGD, BSLS, GD, AcBSLS
from .smooth.newton import NewtonCG
from .smooth.optax_bridge import Optax, bsls, bsls_schedule
from .smooth.rate import optimal_rate
from .smooth.stochastic import StochBSLS, minimize_stochastic

__all__ = [
    "AGD",
    "BSLS",
    "GD",
    "AcBSLS",
    "BallAcceleration",
    "BandSearch",
    "BatchedOracle",
    "HighlyParallel",
    "History",
    "LinearizedAGD",
    "NewtonCG",
    "Optax",
    "ParallelBundle",
    "RandomizedSmoothing",
    "SoftmaxAGD",
    "Solution",
    "Status",
    "StochBSLS",
    "Subgradient",
    "WorkingSet",
    "bsls",
    "bsls_schedule",
    "chebyshev_fit",
    "enclosing_ball",
    "estimate_bands",
    "kernels",
    "max_margin",
    "minimize",
    "minimize_max",
    "minimize_nonsmooth",
    "minimize_stochastic",
    "optimal_rate",
    "problems",
    "worst_group_fit",
]
