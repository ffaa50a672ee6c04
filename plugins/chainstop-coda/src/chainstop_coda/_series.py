"""coda judges each chain of each scalar by itself. Here such a series is one column."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

import chainstop

Floats = NDArray[np.float64]


def as_series(x: ArrayLike) -> tuple[Floats, tuple[int, ...]]:
    """``(chain, draw, ...)`` as ``(draw, series)``, and the shape ``(chain, ...)`` of a result.

    A 1-D array is a single chain, whose result is a number.
    """
    array = np.asarray(x)
    if array.dtype.kind not in "biuf" or array.ndim == 0 or array.size == 0:
        raise chainstop.ChainstopError(
            f"Expected real numbers of shape (chain, draw, ...), not {array.dtype} of shape "
            f"{array.shape}."
        )
    by_draw = array if array.ndim == 1 else np.moveaxis(array, 1, 0)
    return by_draw.reshape(len(by_draw), -1).astype(float, copy=False), by_draw.shape[1:]


def spectrum0(series: Floats) -> Floats:
    """Each column's spectral density at zero: coda's ``spectrum0.ar``."""
    return chainstop.stats.spectral_density_at_zero(series[None])[0]


def corrected(p: Floats) -> Floats:
    """Šidák's correction: the chance that any of this many tests gives so small a p-value."""
    with np.errstate(divide="ignore"):
        return -np.expm1(p.size * np.log1p(-p))


def require_fractions(**values: Any) -> None:
    for name, value in values.items():
        if not isinstance(value, Real) or not 0 < float(value) < 1:
            raise chainstop.ChainstopError(f"{name} must lie between 0 and 1, not {value!r}.")


def require_options(criterion: str, options: Mapping[str, Any], known: Collection[str]) -> None:
    for name in options:
        if name not in known:
            raise chainstop.ChainstopError(
                f"{criterion} has no option {name!r}. Its options are {', '.join(known)}."
            )
    require_fractions(**options)
