"""Whether a ray shows that a standard form has no minimizer."""

from jax import Array

from ..atoms.quadratic import Product
from ..kernels.numerics import epsilon, finite_or, namespace
from ..lowering.form import OBJECTIVE, Flow, Form, Point
from .certificate import ROUNDINGS


def recession(form: Form, point: Point, ray: Array) -> tuple[Array, Array]:
    """Whether the constraints never stop the ray and the objective falls along it without limit; or falls for good.

    The second needs a slope that is negative at the point, and never turns positive. A ray that is level from the
    start, as along an unknown that nothing reads, shows nothing.
    """
    xp, allowed = namespace(ray), 4 * ROUNDINGS * epsilon(ray)
    rates, sizes, is_open = Flow(), Flow(), xp.isfinite(ray).all() & ray.any()
    firsts, terms = Flow(), Flow()  # the rates at the point, or for kinks a bound on them; and their sizes
    for at, (block, u, expansion) in enumerate(zip(form.blocks, point.arguments, point.expansions, strict=True)):
        own = 0 * u if block.sizes is None else block.sizes.dot(abs(ray)).reshape(u.shape)
        moved, size = block.linear(ray), sizes.into(at, own)
        du, first = (flow.into(at, moved) for flow in (rates, firsts))
        du, first = (xp.where((abs(v) <= allowed * size) & xp.isfinite(v), 0, v) for v in (du, first))
        if block.is_constraint:
            is_open &= (du <= 0).all()
            continue
        rate = block.atom.recession(u, du)
        parts = expansion.slope * first if expansion else block.atom.recession(u, first)[None]
        firsts.add(block, parts.sum(axis=0))
        terms.add(block, abs(parts).sum(axis=0), block.link.entrywise(abs))
        if isinstance(block.atom, Product):
            # Their sum's curvature along the ray must vanish, and then its slope is fixed.
            is_open &= (block.link.dot(du[0] * du[1]) <= 0).all()
            rate = block.atom.recession(block.offset, du)
        rates.add(block, rate)
        sizes.add(
            block, block.atom.error(0 * u, size) if block.atom.cone else abs(finite_or(rate)), block.link.entrywise(abs)
        )
    if form.equalities:
        is_open &= (abs(form.equalities.matrix.dot(ray)) <= allowed * form.equalities.sizes.dot(abs(ray))).all()
    rate, first = (flow.into(OBJECTIVE, form.slope @ ray) for flow in (rates, firsts))
    size, first_size = (flow.into(OBJECTIVE, abs(form.slope) @ abs(ray)) for flow in (sizes, terms))
    return is_open & (rate < -allowed * size), is_open & (rate <= 0) & (first < -allowed * first_size)
