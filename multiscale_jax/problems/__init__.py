"""The ready-made fits, and the hard instances from the papers' lower bounds."""

from .hard_max import zero_chain
from .hard_nonsmooth import nemirovski, shielded_nemirovski
from .hard_smooth import tridiagonal_instance

__all__ = ["nemirovski", "shielded_nemirovski", "tridiagonal_instance", "zero_chain"]
