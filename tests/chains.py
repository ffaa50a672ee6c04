"""Seeded draws with known truth, for the tests."""

import numpy as np
from scipy.signal import lfilter


def ar1(chains=4, draws=1000, shape=(), phi=0.5, seed=0):
    """Stationary AR(1) with unit variance, so τ = (1 + φ)/(1 - φ), as (chain, draw, *shape)."""
    noise = np.random.default_rng(seed).standard_normal((chains, draws, *shape))
    noise[:, 1:] *= np.sqrt(1 - phi**2)
    return lfilter([1.0], [1.0, -phi], noise, axis=1)


def phi_for(tau):
    return (tau - 1) / (tau + 1)
