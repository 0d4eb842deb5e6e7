"""Single steps of the papers' algorithms. Each is pure and works under `jit` and `vmap`."""

from .agd import agd_query_point, agd_step
from .exponentiated_softmax import exponentiated_softmax, exponentiated_softmax_gradient
from .gaussian import gaussian_field
from .gd import gd_step
from .projections import project_ball, project_two_balls
from .softmax import softmax_value_and_grad

__all__ = [
    "agd_query_point",
    "agd_step",
    "exponentiated_softmax",
    "exponentiated_softmax_gradient",
    "gaussian_field",
    "gd_step",
    "project_ball",
    "project_two_balls",
    "softmax_value_and_grad",
]
