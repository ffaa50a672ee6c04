"""Reducing whatever a criterion's measure returns to its worst element."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from chainstop.arrays import Bools, Floats, Ints
from chainstop.criteria import Criterion
from chainstop.draws import Scalars
from chainstop.draws.scalars import element_label


def badness(criterion: Criterion, values: Floats) -> Floats:
    """`values` on a scale where larger is worse, and NaN and infinity are worst."""
    return np.where(np.isfinite(values), values if criterion.above is None else -values, np.inf)


def as_floats(result: Any) -> Floats:
    values = np.asarray(result)
    if values.dtype.kind not in "iuf":
        kind = type(result).__name__ if values.ndim == 0 else f"an array of {values.dtype}"
        raise TypeError(f"its measure returned {kind}, not a float, DataArray or Dataset")
    if values.size == 0:
        raise ValueError("its measure returned no values")
    if isinstance(result, np.ma.MaskedArray):
        return np.ma.filled(result.astype(float), np.nan)
    return values.astype(float, copy=False)


def is_labelled(result: Any) -> bool:
    return hasattr(result, "dims") and hasattr(result, "coords")


def worst_labelled(
    criterion: Criterion, result: Any, scalars: Scalars, constant: Bools
) -> tuple[float, str | None]:
    """The worst value and its label in a DataArray, Dataset or DataTree, constants aside."""
    arrays: Mapping[Any, Any]
    if hasattr(result, "subtree"):
        arrays = {name: array for node in result.subtree for name, array in node.data_vars.items()}
    else:
        arrays = result.data_vars if hasattr(result, "data_vars") else {result.name: result}
    candidates = []
    for name, array in arrays.items():
        if array.size == 0:
            continue
        values = as_floats(array.values)
        scores = badness(criterion, values)
        scores = np.where(_constant_elements(name, array, scalars, constant), -np.inf, scores)
        at: tuple[Ints, ...] = np.unravel_index(scores.argmax(), values.shape)  # type: ignore[assignment]
        if scores[at] > -math.inf:
            where = [array[dim].values[i] for dim, i in zip(array.dims, at, strict=True)]
            label = element_label("" if name is None else str(name), where) or None
            candidates.append((float(scores[at]), float(values[at]), label))
    if not candidates:
        raise ValueError("its measure returned no values for the variables that move")
    _, value, label = max(candidates, key=lambda candidate: candidate[0])
    return value, label


def _constant_elements(name: Any, array: Any, scalars: Scalars, constant: Bools) -> Any:
    """Which elements of a result are constant or not selected, in the variable of that name."""
    if name not in scalars.spans or not (mask := scalars.on_grid(name, constant)).any():
        return False
    sizes = scalars.sizes(name)
    if mask.all() or any(array.sizes.get(dim) != size for dim, size in sizes.items()):
        return mask.all()
    variable = type(array.variable)(tuple(sizes), mask)
    return variable.set_dims(array.sizes).values
