"""Seeded draws whose truth is known. Each function returns ``(chains, draws, *shape)``."""

import numpy as np

from chainstop.errors.arguments import positive_number, whole_number
from chainstop.stats.arrays import Floats

Shape = tuple[int, ...]


def ar1(
    chains: int = 4, draws: int = 1000, shape: Shape = (), *, tau: float = 3, seed: int = 0
) -> Floats:
    """Healthy: a stationary AR(1) with mean 0, sd 1 and autocorrelation time `tau`.

    Its coefficient is φ = (τ - 1)/(τ + 1), so ``tau=1`` gives independent draws.
    """
    from scipy.signal import lfilter

    phi = (positive_number("tau", tau) - 1) / (tau + 1)
    noise = np.random.default_rng(seed).standard_normal(_size(chains, draws, shape))
    noise[:, 1:] *= np.sqrt(1 - phi**2)
    return lfilter([1.0], [1.0, -phi], noise, axis=1)


def heavy_tails(
    chains: int = 4, draws: int = 1000, shape: Shape = (), *, df: float = 1, seed: int = 0
) -> Floats:
    """Healthy but hard: `ar1` mapped to Student's t. At ``df=1`` (Cauchy) there is no mean."""
    from scipy.special import ndtr, stdtrit

    return stdtrit(positive_number("df", df), ndtr(ar1(chains, draws, shape, seed=seed)))


def drifting(
    chains: int = 4, draws: int = 1000, shape: Shape = (), *, drift: float = 3, seed: int = 0
) -> Floats:
    """Faulty: `ar1` whose mean climbs steadily from 0 to `drift`, alike in every chain."""
    x = ar1(chains, draws, shape, seed=seed)
    return x + np.linspace(0, drift, x.shape[1]).reshape(-1, *(1,) * (x.ndim - 2))


def stuck(chains: int = 4, draws: int = 1000, shape: Shape = (), *, seed: int = 0) -> Floats:
    """Faulty: `ar1` whose last chain never leaves its first draw."""
    x = ar1(chains, draws, shape, seed=seed)
    x[-1] = x[-1, 0]
    return x


def split_modes(
    chains: int = 4, draws: int = 1000, shape: Shape = (), *, gap: float = 6, seed: int = 0
) -> Floats:
    """Faulty: `ar1` with the later half of the chains in a second mode, `gap` away."""
    x = ar1(whole_number("chains", chains, 2), draws, shape, seed=seed)
    x[len(x) // 2 :] += gap
    return x


def unequal_scales(
    chains: int = 4, draws: int = 1000, shape: Shape = (), *, ratio: float = 3, seed: int = 0
) -> Floats:
    """Faulty: `ar1` with the later half of the chains `ratio` times as wide, about one mean."""
    x = ar1(whole_number("chains", chains, 2), draws, shape, seed=seed)
    x[len(x) // 2 :] *= ratio
    return x


def constant(chains: int = 4, draws: int = 1000, shape: Shape = (), *, value: float = 1) -> Floats:
    """Degenerate: one value throughout, as a fixed deterministic has."""
    return np.full(_size(chains, draws, shape), float(value))


def _size(chains: int, draws: int, shape: Shape) -> Shape:
    trailing = (whole_number("shape", side, 0) for side in np.atleast_1d(shape).tolist())
    return whole_number("chains", chains, 1), whole_number("draws", draws, 1), *trailing
