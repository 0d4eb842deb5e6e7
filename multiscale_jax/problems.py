"""The hard instances from the papers' lower bounds."""

from .papers.ball.hard import zero_chain
from .papers.multiscale.hard import tridiagonal_instance
from .papers.parallel.hard import nemirovski, shielded_nemirovski

__all__ = ["nemirovski", "shielded_nemirovski", "tridiagonal_instance", "zero_chain"]
