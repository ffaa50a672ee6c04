"""Bare arrays whose draws lie along some other axis than the second."""

import numpy as np

from chainstop.draws import Draws
from chainstop.stats.arrays import Floats
from chainstop.verdict.evidence import Finding
from chainstop.wording import count

#: An axis is suspect if it is this long, and this many times as long as that of the draws.
_LONG, _LONGER = 100, 4
#: Neighbours that are correlated by more than this follow one from another.
_LINKED = 0.2
#: How much of an array is looked at: along the suspect axis, and along the others.
_ALONG, _ACROSS = 500, 32


def swapped_axes(draws: Draws) -> Finding | None:
    """Find an unlabelled array whose longest axis looks more like draws than its second does."""
    labelled = draws.sample_stats or draws.library or draws.ensemble is not None
    if labelled or not draws.length:
        return None
    array = max(draws.posterior.values(), key=lambda array: max(array.shape))
    shape = tuple(array.shape)
    axis = int(np.argmax(shape))
    if shape[axis] < max(_LONG, _LONGER * draws.length) or array.dtype.kind != "f":
        return None
    box = tuple(slice(_ALONG if at == axis else _ACROSS) for at in range(len(shape)))
    x = np.asarray(array[box], dtype=float)
    with np.errstate(all="ignore"):
        along, drawn = _linkage(x, axis), _linkage(x, 1)
    # Many short chains are rare, but a parameter with many elements is not.
    if drawn > _LINKED or not (along > _LINKED or axis == 0):
        return None
    if axis == 0:
        fix = "array.swapaxes(0, 1), as for emcee's get_chain()"
        fix += ", or array[None] if it is one chain" if len(shape) == 2 else ""
    elif axis == 2 and len(shape) == 4:
        fix = "array[0], the cold chains, if it is (temperature, walker, step, parameter)"
    else:
        fix = f"np.moveaxis(array, {axis}, 1)"
    return Finding(
        "axes",
        f"An array of shape {shape} was read as {count(draws.chains, 'chain')} of "
        f"{count(draws.length, 'draw')}, but its axis of {shape[axis]:,} looks like the draws. "
        f"The axis order must be (chain, draw, ...), so pass {fix}.",
    )


def _linkage(x: Floats, axis: int) -> float:
    """The typical correlation of neighbours along `axis`."""
    series = np.moveaxis(x, axis, -1)
    if series.shape[-1] < 3:
        return 0.0
    steps = np.mean(np.diff(series) ** 2, axis=-1) / (2 * series.var(axis=-1, ddof=1))
    return float(1 - np.median(np.nan_to_num(steps, nan=1)))
