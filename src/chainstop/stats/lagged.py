"""Sums of lagged products, which τ and the effective sample sizes are both built on."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from chainstop.stats.arrays import Bools, Floats
from chainstop.stats.compiled import kernels
from chainstop.stats.layout import CHUNK, vecdot

#: Up to this many lags, products beat a Fourier transform. An indicator has few of them to add.
DIRECT_LAGS, _INDICATOR_LAGS = 48, 600
#: OpenBLAS spreads a longer dot product over threads, which would take cores from a sampler.
_LONGEST_DOT = 8192


def dot(a: Floats, b: Floats) -> Floats:
    """Dot products along the last axis, on one thread."""
    total = vecdot(a[..., :_LONGEST_DOT], b[..., :_LONGEST_DOT])
    for start in range(_LONGEST_DOT, a.shape[-1], _LONGEST_DOT):
        span = slice(start, start + _LONGEST_DOT)
        total += vecdot(a[..., span], b[..., span])
    return total


def centred(x: Floats, *, overwrite: bool = False) -> Floats:
    """Each series less its mean. The first draw goes first, so a large offset costs no digits."""
    y = np.subtract(x, x[..., :1].copy(), out=x if overwrite else None)
    y -= y.mean(axis=-1, keepdims=True)
    return y


def fft_length(least: int) -> int:
    """A length of at least `least` that transforms quickly."""
    unit = 1 << max(0, least.bit_length() - 6)
    return unit * next(f for f in (32, 36, 40, 45, 48, 50, 54, 60, 64) if unit * f >= least)


def _transform(y: Floats, size: int) -> Any:
    # NumPy transforms several series at once only if it does not have to pad them.
    padded = np.empty((*y.shape[:-1], size))
    padded[..., : y.shape[-1]], padded[..., y.shape[-1] :] = y, 0
    return np.fft.rfft(padded)


def lagged_sums(y: Floats, lags: int) -> Floats:
    """Σₜ yₜ·yₜ₊ₖ of each series, for k = 0 to `lags`."""
    if lags <= DIRECT_LAGS:
        # All lags in one call: NumPy holds the GIL through a call that has few results.
        opening = np.concatenate([np.zeros((*y.shape[:-1], lags)), y[..., :lags]], axis=-1)
        return added_lagged_sums(opening, lags) + added_lagged_sums(y, lags)
    size = fft_length(y.shape[-1] + lags)
    spectrum = _transform(y, size)
    spectrum *= spectrum.conj()
    return np.fft.irfft(spectrum, size)[..., : lags + 1].copy()


def pooled_lagged_sums(y: Floats, weights: Floats, lags: int) -> Floats:
    """`lagged_sums` of ``(scalar, chain, draw)``, added over chains with `weights`."""
    if lags <= DIRECT_LAGS:
        return over_chains(weights, lagged_sums(y, lags))
    size = fft_length(y.shape[-1] + lags)
    # A few chains at a time stay in cache and need no new pages. Fours suit NumPy's vectors.
    step = 4 * max(1, CHUNK // (8 * size))
    squares = np.zeros((len(y), 2 * (size // 2 + 1)))
    for start in range(0, y.shape[1], step):
        parts = _transform(y[:, start : start + step], size).view(np.float64)
        squares += over_chains(weights[:, start : start + step], np.square(parts, out=parts))
    # Power spectra add, so one inverse transform serves all chains.
    return np.fft.irfft(squares[:, ::2] + squares[:, 1::2], size)[:, : lags + 1]


def over_chains(weights: Floats, values: Floats) -> Floats:
    """Σ over chains of ``(scalar, chain)`` `weights` times ``(scalar, chain, k)`` `values`."""
    return np.einsum("sc,sck->sk", weights, values)


def added_lagged_sums(window: Floats, lags: int) -> Floats:
    """What the draws of `window` after its first `lags` add to `lagged_sums`."""
    new = window[..., lags:]
    if lags <= 2 * DIRECT_LAGS:
        step = window.strides[-1]
        shape = (*new.shape[:-1], lags + 1, new.shape[-1])
        earlier = as_strided(new, shape, (*window.strides[:-1], -step, step), writeable=False)
        return dot(earlier, new[..., None, :])
    size = fft_length(window.shape[-1])
    spectrum = _transform(new, size)
    np.conjugate(spectrum, out=spectrum)
    spectrum *= _transform(window, size)
    return np.fft.irfft(spectrum, size)[..., lags::-1]


def with_enough_lags(
    y: Floats,
    weights: Floats,
    estimate: Callable[[Floats, Bools], tuple[Floats, Bools]],
    *,
    indicator: bool = False,
) -> Floats:
    """Run an estimator that truncates the autocovariance, computing few more lags than it reads.

    ``estimate(sums, which)`` is given the pooled sums of the scalars `which`, and returns its
    results (scalars last) and whether each was settled within those lags. An `indicator` has two
    values in each series, and the same weight for every chain.
    """
    scalars, _, draws = y.shape
    head = y[:, :4, :2048]
    rho = dot(head[..., 1:], head[..., :-1]).sum(1) / dot(head, head).sum(1)
    # Most of the scalars would be settled within this many lags, if they were AR(1).
    usual = float(np.sort(np.fmin(rho, 0.999))[scalars * 3 // 4]) if scalars else 0.0
    likely = max(0, int(6.5 * (1 + usual) / (1 - max(usual, 0)))) | 15
    compiled = kernels() if indicator else None
    # An indicator's autocorrelation drops at once and then lingers, so lag 1 understates it.
    guesses = [likely, 4 * likely + 3] if compiled else [likely]
    attempts = [lags for lags in guesses if lags <= (_INDICATOR_LAGS if compiled else DIRECT_LAGS)]
    attempts += [max(256, draws // 8, *attempts), draws - 1]
    pending = np.ones(scalars, dtype=bool)
    out = None
    for lags in attempts:
        some = slice(None) if pending.all() else pending
        if compiled and lags <= _INDICATOR_LAGS:
            sums = np.zeros((np.count_nonzero(pending), min(lags + 1, draws)))
            compiled.add_indicator_sums(y[some], sums)
            sums *= weights[some, :1]
        else:
            sums = pooled_lagged_sums(y[some], weights[some], min(lags, draws - 1))
        result, settled = estimate(sums, pending)
        if out is None:
            out = result
        else:
            out[..., pending] = result
        pending[pending] = ~settled
        if lags >= draws - 1 or not pending.any():
            break
    assert out is not None
    return out
