"""Constraints that read no unknown, and are broken by rounding alone.

A condensed controller's first row is one: it compares the present state with a limit that the last step met.
"""

import dataclasses
import functools
from typing import Any

import numpy as np

from ..kernels.numerics import epsilon, finite_or, namespace
from ..linalg.maps import Map
from .form import Flow, Form

# Such a row has no terms to be judged by, so it is zero within this many roundings of the largest limit.
_ROUNDINGS = 16


def _row_sums(sizes: Map) -> Any:
    return sizes.dot(np.ones(sizes.shape[1], sizes.dtype))


def _reads_nothing(form: Form, at: int) -> Any:
    """For each row of a block, whether it reads no unknown and no atom."""
    block, flow = form.blocks[at], Flow()
    for child in form.blocks:
        if child.parent == at:
            flow.add(child, np.ones(child.link.shape[1], block.offset.dtype), child.link.entrywise(abs))
    own = 0 * block.offset if block.sizes is None else _row_sums(block.sizes)
    return flow.into(at, own.reshape(block.offset.shape)) == 0


def without_rounded_zero_rows(form: Form) -> Form:
    """The form in which those rows hold."""
    if not form.may_be_infeasible:
        return form
    limits = [block.offset for block in form.blocks if block.is_constraint]
    limits += [form.equalities.targets] if form.equalities else []
    xp, eps = namespace(*limits), epsilon(form.slope)
    largest = functools.reduce(xp.maximum, (abs(finite_or(part)).max() for part in limits))
    # A huge limit that stands for infinity must excuse nothing, so half the digits of 1 are the most.
    allowed = xp.minimum(_ROUNDINGS * eps * largest, eps**0.5)
    is_slight = lambda excess: (excess > 0) & (excess <= allowed)
    blocks, equalities = list(form.blocks), form.equalities
    if xp is np and not any(is_slight(abs(part)).any() for part in limits):
        return form
    for at in form.constraints:
        is_rounding = is_slight(blocks[at].offset) & _reads_nothing(form, at)
        offset = namespace(is_rounding).where(is_rounding, -1, blocks[at].offset)
        blocks[at] = dataclasses.replace(blocks[at], offset=offset)
    if equalities:
        is_rounding = is_slight(abs(equalities.targets)) & (_row_sums(equalities.sizes) == 0)
        equalities = equalities._replace(targets=namespace(is_rounding).where(is_rounding, 0, equalities.targets))
    return dataclasses.replace(form, blocks=tuple(blocks), equalities=equalities)
