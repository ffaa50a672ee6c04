"""Which axis of an unlabelled array counts draws.

Read with chains and draws exchanged, any run looks like many short and perfectly mixed chains.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from chainstop.errors import InputError

#: Rows and columns looked at, and the fewest that can show anything.
_WINDOW, _LEAST = 200, 12
#: Mean squared step over twice the variance. It is 1 for independent values.
_SMOOTH, _ROUGH = 0.6, 0.85


def draws_come_first(arrays: Sequence[Any]) -> bool:
    """Whether `arrays` are ``(step, walker, ...)``, as emcee's are, not ``(chain, draw, ...)``."""
    rows, columns = arrays[0].shape[:2]
    if rows < _LEAST and rows <= columns:
        return False
    down, across = _roughness(arrays)
    shape = max((array.shape for array in arrays), key=len)
    if down < _SMOOTH and across > _ROUGH:
        if len(shape) > 2:
            return True
    elif rows <= columns or (across < _SMOOTH and down > _ROUGH):
        return False
    others = "(step, walker, ...)" if len(shape) > 2 else "(draw, chain) or (draw, parameter)"
    raise InputError(
        f"The order of the axes is ambiguous: an array of shape {shape} may be {others} rather "
        "than (chain, draw, ...). Save it as (chain, draw, parameter), with a first axis of 1 for "
        "a single chain, or load it and pass the array to chainstop.check."
    )


def _roughness(arrays: Sequence[Any]) -> tuple[float, float]:
    """How unlike its neighbour a value is along each of the first two axes, or 1 if unknown."""
    found: tuple[list[float], list[float]] = ([], [])
    for array in arrays[:4]:
        # The start is used because the end may be unwritten.
        box = (slice(_WINDOW), slice(_WINDOW), *[slice(3)] * len(array.shape[2:]))
        window = np.asarray(array[box], dtype=float)
        window = window.reshape(*window.shape[:2], -1)
        for axis in (0, 1):
            if window.shape[axis] >= _LEAST:
                with np.errstate(all="ignore"):
                    steps = np.square(np.diff(window, axis=axis)).mean(axis=axis)
                    ratios = steps / (2 * window.var(axis=axis, ddof=1))
                found[axis].extend(ratios[np.isfinite(ratios)].tolist())
    down, across = (float(np.median(ratios)) if ratios else 1.0 for ratios in found)
    return down, across
