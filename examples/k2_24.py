"""Weigh the two planets of K2-24 with four emcee ensembles.

The 32 radial velocities are Keck/HIRES measurements by Petigura et al. (2016), as shipped with
the radvel package (pip install radvel). The orbits are circular, with the periods and times of
conjunction that the transits give. RadVel's own fit finds amplitudes of 4.71 and 3.93 m/s.

    python examples/k2_24.py [VELOCITIES.csv]
"""

import sys
from collections.abc import Callable
from pathlib import Path

import emcee
import numpy as np
import pandas as pd
from numpy.typing import NDArray

import chainstop

Floats = NDArray[np.float64]

PERIODS = np.array([20.885258, 42.363011])  # days
CONJUNCTIONS = np.array([2072.79438, 2082.62516])  # BJD - 2454833
NAMES = ["k_b", "k_c", "offset", "slope", "curvature", "jitter"]
ENSEMBLES, WALKERS = 4, 32


def packaged_velocities() -> Path:
    import radvel

    return Path(radvel.DATADIR) / "epic203771098.csv"


def log_posterior(path: Path) -> Callable[[Floats], Floats]:
    """The log posterior of a ``(walker, parameter)`` array, under flat priors."""
    time, velocity, error = pd.read_csv(path)[["t", "vel", "errvel"]].to_numpy().T
    # With the orbits fixed, the velocity is linear in every parameter but the jitter.
    orbits = -np.sin(2 * np.pi * (time - CONJUNCTIONS[:, None]) / PERIODS[:, None])
    days = time - (time.min() + time.max()) / 2
    design = np.vstack([orbits, days**0, days, days**2])

    def log_prob(walkers: Floats) -> Floats:
        amplitudes, jitter = walkers[:, :2], walkers[:, 5]
        variance = error**2 + jitter[:, None] ** 2
        residual = velocity - walkers[:, :5] @ design
        log_likelihood = -0.5 * (residual**2 / variance + np.log(variance)).sum(axis=1)
        allowed = (amplitudes > 0).all(axis=1) & (jitter > 0) & (jitter < 15)
        return np.where(allowed, log_likelihood, -np.inf)

    return log_prob


def ensembles(
    log_prob: Callable[[Floats], Floats], seed: int = 24
) -> tuple[list[emcee.EnsembleSampler], list[Floats]]:
    """The samplers, and their starts."""
    rng = np.random.default_rng(seed)
    samplers, starts = [], []
    for _ in range(ENSEMBLES):
        # Differential evolution mixes about three times faster here than the default stretch.
        move = emcee.moves.DEMove()
        sampler = emcee.EnsembleSampler(WALKERS, len(NAMES), log_prob, moves=move, vectorize=True)
        sampler.random_state = np.random.RandomState(rng.integers(2**32)).get_state()
        samplers.append(sampler)
        # Each ensemble starts somewhere else, so that their agreement means something.
        guess = rng.uniform([1, 1, -10, -0.2, -0.005, 1], [12, 12, 10, 0.2, 0.005, 8])
        starts.append(guess * rng.normal(1, 0.05, (WALKERS, len(NAMES))))
    return samplers, starts


def fit(path: Path) -> chainstop.Run:
    samplers, starts = ensembles(log_posterior(path))
    return chainstop.run_emcee(samplers, starts, parameter_names=NAMES, max_draws=50_000)


def main() -> None:
    run = fit(Path(sys.argv[1]) if len(sys.argv) > 1 else packaged_velocities())
    print(run.report, end="\n\n")
    for planet in "bc":
        low, median, high = np.quantile(run.idata.posterior[f"k_{planet}"], [0.159, 0.5, 0.841])
        print(f"K2-24 {planet}: K = {median:.2f} +{high - median:.2f} -{median - low:.2f} m/s")


if __name__ == "__main__":
    main()
