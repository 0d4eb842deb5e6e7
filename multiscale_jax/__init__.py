"""Convex solvers for multiscale curvature, the worst of N losses, and parallel non-smooth objectives."""

from . import kernels, problems
from .comparison import Comparison, compare
from .core.constraints import ConvexConstraint, LinearConstraint, Multipliers
from .core.history import History
from .core.solution import Solution
from .core.status import Status
from .cutting.oracle import BatchedOracle
from .cutting.parallel_bundle import ParallelBundle
from .cutting.working_set import WorkingSet
from .fits.ball import enclosing_ball
from .fits.chebyshev import chebyshev_fit
from .fits.groups import worst_group_fit
from .fits.margin import max_margin
from .fits.quantile import quantile_fit
from .interior.method import SmoothedNewton
from .newton.method import NewtonCG
from .papers.acceleration.proximal_methods import ProximalPoint, TaylorDescent
from .papers.ball.ball_acceleration import BallAcceleration
from .papers.ball.linearized_agd import LinearizedAGD
from .papers.ball.softmax_agd import SoftmaxAGD
from .papers.multiscale.band_search import BandSearch
from .papers.multiscale.estimation import estimate_bands
from .papers.multiscale.gradient_methods import AGD, BSLS, GD, AcBSLS
from .papers.multiscale.optax_bridge import Optax, bsls, bsls_schedule
from .papers.multiscale.rate import optimal_rate
from .papers.multiscale.stochastic import StochBSLS
from .papers.parallel.highly_parallel import HighlyParallel
from .papers.parallel.randomized_smoothing import RandomizedSmoothing
from .papers.subgradient import Subgradient
from .solvers.maximum import minimize_max
from .solvers.nonsmooth import minimize_nonsmooth
from .solvers.scipy_bridge import scipy_method
from .solvers.smooth import minimize
from .solvers.stochastic import minimize_stochastic

__version__ = "0.2.0"

__all__ = [
    "AGD",
    "BSLS",
    "GD",
    "AcBSLS",
    "BallAcceleration",
    "BandSearch",
    "BatchedOracle",
    "Comparison",
    "ConvexConstraint",
    "HighlyParallel",
    "History",
    "LinearConstraint",
    "LinearizedAGD",
    "Multipliers",
    "NewtonCG",
    "Optax",
    "ParallelBundle",
    "ProximalPoint",
    "RandomizedSmoothing",
    "SmoothedNewton",
    "SoftmaxAGD",
    "Solution",
    "Status",
    "StochBSLS",
    "Subgradient",
    "TaylorDescent",
    "WorkingSet",
    "bsls",
    "bsls_schedule",
    "chebyshev_fit",
    "compare",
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
    "quantile_fit",
    "scipy_method",
    "worst_group_fit",
]
