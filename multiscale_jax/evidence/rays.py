"""Whether a ray shows that a standard form has no minimizer."""

from jax import Array

from ..atoms.quadratic import Product
from ..kernels.numerics import epsilon, finite_or, namespace
from ..lowering.form import OBJECTIVE, Flow, Form, Point
from .certificate import ROUNDINGS


def recession(form: Form, point: Point, ray: Array) -> tuple[Array, Array]:
    """Whether the constraints never stop the ray and the objective falls along it without limit; or never rises."""
    xp, allowed = namespace(ray), 4 * ROUNDINGS * epsilon(ray)
    rates, sizes, is_open = Flow(), Flow(), xp.isfinite(ray).all() & ray.any()
    for at, (block, u) in enumerate(zip(form.blocks, point.arguments, strict=True)):
        own = 0 * u if block.sizes is None else block.sizes.dot(abs(ray)).reshape(u.shape)
        du, size = rates.into(at, block.linear(ray)), sizes.into(at, own)
        du = xp.where((abs(du) <= allowed * size) & xp.isfinite(du), 0, du)
        if block.is_constraint:
            is_open &= (du <= 0).all()
            continue
        rate = block.atom.recession(u, du)
        if isinstance(
            block.atom, Product
        ):  # their sum's curvature along the ray must vanish, and then its slope is fixed
            is_open &= (block.link.dot(du[0] * du[1]) <= 0).all()
            rate = block.atom.recession(block.offset, du)
        rates.add(block, rate)
        sizes.add(
            block, block.atom.error(0 * u, size) if block.atom.cone else abs(finite_or(rate)), block.link.entrywise(abs)
        )
    if form.equalities:
        is_open &= (abs(form.equalities.matrix @ ray) <= allowed * (abs(form.equalities.matrix) @ abs(ray))).all()
    rate, size = rates.into(OBJECTIVE, form.slope @ ray), sizes.into(OBJECTIVE, abs(form.slope) @ abs(ray))
    return is_open & (rate < -allowed * size), is_open & (rate <= 0)
