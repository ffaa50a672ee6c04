"""The integrated autocorrelation time τ, as emcee estimates it (Sokal 1997)."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from chainstop.stats.arrays import Bools, Floats
from chainstop.stats.guard import guarded
from chainstop.stats.lagged import centred, dot, with_enough_lags
from chainstop.stats.layout import per_scalar

#: The sum stops at the first lag M with M ≥ SOKAL·τ(M).
SOKAL = 5


def autocorr_time(x: ArrayLike) -> Any:
    """τ of ``(chain, draw, ...)``, in draws. NaN where a chain is flat or not finite.

    Each chain's autocorrelation is normalised by its own variance and these are averaged.
    Anticorrelated draws give τ below 1; the criteria, not this function, floor it.
    """
    return per_scalar(guarded(lambda y: _of_centred(centred(y, overwrite=True), False)[0]), x)


def tau_and_window(x: Floats) -> Floats:
    """τ and Sokal's window M of ``(scalar, chain, draw)``, as two rows. M is 0 if τ is NaN."""
    tau, window = guarded(lambda y: _of_centred(centred(y), skip_flat=True), 2)(x)
    return np.array([tau, np.fmax(window, 0)])


def _of_centred(y: Floats, skip_flat: bool) -> Floats:
    weights = chain_weights(dot(y, y), skip_flat=skip_flat)
    return with_enough_lags(y, weights, lambda correlation, _: sokal(correlation))


def chain_weights(squares: Floats, *, skip_flat: bool = True) -> Floats:
    """Weights that turn each chain's lagged sums into the mean autocorrelation.

    A flat chain has no autocorrelation. It is left out, or else makes the scalar NaN.
    """
    flat = squares <= 0
    counted = (~flat).sum(axis=1, keepdims=True)
    weights = np.where(flat, 0.0 if skip_flat else np.nan, 1 / (squares * counted))
    return np.where((counted == 0) | np.isinf(squares), np.nan, weights)


def sokal(correlation: Floats) -> tuple[Floats, Bools]:
    """τ and M from ``(scalar, lag)`` autocorrelations, and whether M was among those lags."""
    taus = 2 * np.cumsum(correlation, axis=1) - 1
    closed = ~(np.arange(taus.shape[1]) < SOKAL * taus)
    found = np.asarray(closed.any(axis=1))
    window = np.where(found, closed.argmax(axis=1), taus.shape[1] - 1)
    return np.array([taus[np.arange(len(taus)), window], window]), found
