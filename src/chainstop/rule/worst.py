"""Finding the worst element in whatever a criterion's measure returns."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from chainstop.criteria import Criterion
from chainstop.draws import Scalars
from chainstop.draws.scalars import element_label
from chainstop.stats.arrays import Bools, Floats, Ints


def badness(criterion: Criterion, values: Floats) -> Floats:
    """Put `values` on a scale where larger is worse, and NaN and infinity are worst."""
    if criterion.above is not None:
        values = -values
    return np.where(np.isfinite(values), values, np.inf)


def worst_first(criterion: Criterion, values: Floats) -> Ints:
    """The positions of `values`, from the worst to the best."""
    return np.argsort(-badness(criterion, values), kind="stable")


def as_floats(result: Any) -> Floats:
    values = np.asarray(result)
    if values.dtype.kind not in "iuf":
        kind = f"an array of {values.dtype}" if values.ndim else type(result).__name__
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
    candidates = []
    for name, array in _arrays_in(result).items():
        if array.size == 0:
            continue
        values = as_floats(array.values)
        skipped = _constant_elements(name, array, scalars, constant)
        scores = np.where(skipped, -np.inf, badness(criterion, values))
        at = np.unravel_index(scores.argmax(), values.shape)
        if scores[at] > -math.inf:
            where = [array[dim].values[i] for dim, i in zip(array.dims, at, strict=True)]
            label = element_label("" if name is None else str(name), where)
            candidates.append((float(scores[at]), float(values[at]), label or None))
    if not candidates:
        raise ValueError("its measure returned no values for the variables that move")
    _, value, worst = max(candidates, key=lambda candidate: candidate[0])
    return value, worst


def _arrays_in(result: Any) -> Mapping[Any, Any]:
    if hasattr(result, "subtree"):
        return {name: array for node in result.subtree for name, array in node.data_vars.items()}
    if hasattr(result, "data_vars"):
        return result.data_vars
    return {result.name: result}


def _constant_elements(name: Any, array: Any, scalars: Scalars, constant: Bools) -> Any:
    """Which elements of a result are constant or not selected, in the variable of that name."""
    if name not in scalars.spans:
        return False
    mask = scalars.on_grid(name, constant)
    if mask.all() or not mask.any():
        return mask.all()
    sizes = scalars.sizes(name)
    if any(array.sizes.get(dim) != size for dim, size in sizes.items()):
        return False
    variable = type(array.variable)(tuple(sizes), mask)
    return variable.set_dims(array.sizes).values
