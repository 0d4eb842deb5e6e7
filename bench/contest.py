"""One row of the speed table."""


def table_row(*cells):
    return dict(zip(("work", "against", "ours", "our first call", "theirs", "result"), cells, strict=True))


def beside(on_cpu, on_device, device):
    """A row with the device's figures after the CPU's. A peer in JAX runs there too."""
    return on_cpu | {f"{name}, {device}": on_device[name] for name in ("ours", "our first call", "theirs", "result")}


def faster(work, against, ours, theirs, cold=None, accurate=True):
    ratio = theirs / ours
    result = f"{ratio:.3g}× faster" if ratio >= 1 else f"{1 / ratio:.3g}× slower"
    result += "" if accurate else "; the peer misses 1e-6"
    return table_row(work, against, f"{ours:.3g} s", "" if cold is None else f"{cold:.2g} s", f"{theirs:.3g} s", result)


def times(work, against, ours, theirs, unit):
    return table_row(work, against, f"{ours:.3g} {unit}", "", f"{theirs:.3g} {unit}", f"{ours / theirs:.3g}×")


def agree(solution, value):
    """Whether a peer's value is within 1e-6 of ours. Ours must be certified, and its gap true."""
    assert solution.success and solution.value - solution.gap <= value + 1e-12 * abs(value), (solution, value)
    assert solution.value <= value + 1.01e-6 * abs(value), (solution, value)
    return bool(value <= solution.value + 1e-6 * abs(value))
