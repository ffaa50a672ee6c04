"""The cells of the study."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import everyday
import numpy as np
import posteriordb
from scipy import special, stats

from calibration import samplers as of
from calibration import simulated
from calibration.recorded import PART_DRAWS, STRETCH, parts
from calibration.samplers import Block, Sampler, Truth

#: The everyday models that were in view when the default thresholds were chosen.
_SEEN = {
    "sesame_data", "GLM_Binomial_data", "nes_logit_data", "dogs", "mcycle_splines", "loss_curves",
    "eight_schools", "kidiq", "sblrc", "garch",
    "small_regression", "robust_regression", "counts", "conversion_rates",
}  # fmt: skip
#: Only the full study records these.
_FULL_ONLY = {
    "diamonds", "election88", "lsat_data", "science_irt", "gp_pois_regr", "uk_drivers",
    "mcycle_splines", "loss_curves", "kidiq", "sblrc", "garch", "counts",
}  # fmt: skip
#: Lower seeds were in view too, so the study leaves them out.
_FIRST_SEED = 1000
EASY, SEEN, HELD_OUT = "Easy targets", "Everyday models, for tuning", "Everyday models, held out"
SHAPES = "Skewed and discrete targets"
TRAPS, SPREAD, RARE = "Treacherous targets", "Drifting spreads", "Rarely visited regions"
BY_CHAINS = "Traps by the number of chains"


@dataclass(frozen=True)
class Target:
    """One cell of the study.

    Attributes:
        sampler: Yields the draws and, where the sampler has it, the log density. Or it names an
            everyday model, whose recording is read.
        runs: How many the study makes. The full study makes `full_runs`.
        scored: Maps draws to what is compared with the truth.
        blind: Whether some draws hold no sign of the trouble.
        tuned: Whether the sampler has its own warm-up, so that no burn-in is cut.
    """

    name: str
    group: str
    sampler: Sampler | str
    truth: Callable[[], Truth] = Truth
    runs: int = 10
    cap: int = 10_000
    scored: Callable[[np.ndarray], np.ndarray] = np.asarray
    blind: Callable[[np.ndarray], bool] | None = None
    tuned: bool = False
    walkers: bool = False

    @property
    def healthy(self) -> bool:
        return self.group in (EASY, SEEN, HELD_OUT, SHAPES)

    @property
    def full_runs(self) -> int:
        if isinstance(self.sampler, str):
            return parts(self.sampler) * PART_DRAWS // STRETCH
        return 10 * self.runs

    def blocks(self, run: int) -> Iterator[Block]:
        if isinstance(self.sampler, str):
            return of.stretch(self.sampler, run)
        seed = [zlib.crc32(self.name.encode()), _FIRST_SEED + run]
        return self.sampler(np.random.default_rng(seed))


def _ar1(tau: float, scalars: int, runs: int = 20) -> Target:
    name = f"AR(1), τ={tau:g}, {scalars:,} parameter{'s' * (scalars > 1)}"
    sampler = partial(of.ar1, tau=tau, scalars=scalars)
    return Target(name, EASY, sampler, runs=runs, cap=500_000)


def _shaped(title: str, shape: Any, runs: int, *, scalars: int, **process: Any) -> Target:
    sampler = partial(of.shaped, shape=shape, scalars=scalars, **process)
    truth = partial(of.shaped_truth, shape, scalars)
    return Target(title, SHAPES, sampler, truth, runs, cap=50_000, tuned=True)


def _nuts(name: str, group: str | None = None) -> Target:
    group = group or (SEEN if name in _SEEN else HELD_OUT)
    truth = partial(of.reference_truth if name in posteriordb.FILES else of.recorded_truth, name)
    target = Target(f"NUTS, {name.removesuffix('_data')}", group, name, truth, cap=5000, tuned=True)
    return replace(target, runs=0 if name in _FULL_ONLY else target.full_runs)


def _spread(title: str, start: float, draws: int, runs: int = 10) -> Target:
    return Target(title, SPREAD, partial(of.changing_spread, start=start, draws=draws), runs=runs)


def _emcee(title: str, log_density: Any, start: Any, **fields: Any) -> Target:
    sampler = partial(of.ensemble, log_density=log_density, start=start)
    fields = {"group": EASY, "runs": 2, "cap": 100_000, **fields}
    return Target(f"emcee, {title}", sampler=sampler, walkers=True, **fields)


def _mixture(title: str, starts: tuple[float, ...] | None) -> Target:
    truth = partial(of.normal_mixture, [0.45, 0.1, 0.45], [-3, 0, 3], 3**-0.5)
    sampler = partial(of.mixture_gibbs, starts=starts)
    return Target(f"Mixture, {title}", TRAPS, sampler, truth, runs=20, blind=of.one_mode)


def _by_chains(title: str, sampler: Any, **options: Any) -> list[Target]:
    """One trap for each number of chains. They are tuned, so nothing is cut as burn-in."""
    samplers = {chains: partial(sampler, chains=chains, **options) for chains in (4, 8, 16, 64)}
    return [
        Target(f"{title}, {chains} chains", BY_CHAINS, each, runs=20, cap=5000, tuned=True)
        for chains, each in samplers.items()
    ]


_EVERYDAY = [*everyday.MODELS, *sorted(_SEEN & posteriordb.FILES.keys()), *simulated.MODELS]
TARGETS = [
    _ar1(0.3, 10),
    _ar1(1, 1),
    _ar1(10, 1),
    _ar1(10, 10, runs=5),
    _ar1(200, 1, runs=1),
    _ar1(2, 100, runs=3),
    Target("Bivariate Gibbs", EASY, of.bivariate_gibbs, runs=20, cap=100_000),
    _emcee("Gaussian, near", of.gaussian, of.ball(0, 1e-3, 3)),
    _emcee("Gaussian, 1000 sd away", of.gaussian, of.ball(1000 / math.sqrt(3), 1, 3)),
    _emcee("curved, near", of.banana, of.ball(0, 1e-3, 2), truth=of.banana_truth),
    _emcee("curved, 100 sd away", of.banana, of.ball([0, -100], 1, 2), truth=of.banana_truth),
    *sorted(map(_nuts, _EVERYDAY), key=lambda target: target.group != SEEN),
    _shaped("Log-normal, τ=1.5, 3 parameters", of.log_normal, 40, tau=1.5, scalars=3),
    _shaped("Log-normal, τ=5, 1 parameter", of.log_normal, 40, tau=5, scalars=1),
    _shaped("Log-normal, τ=1, 300 parameters", of.log_normal, 4, tau=1, scalars=300),
    _shaped("Log-normal, τ=2, 1 chain", of.log_normal, 10, tau=2, scalars=5, chains=1),
    _shaped("Log-normal, τ=2, 8 chains", of.log_normal, 20, tau=2, scalars=5, chains=8),
    _shaped("Log-normal, τ=2, 16 chains", of.log_normal, 20, tau=2, scalars=5, chains=16),
    _shaped("Log-normal, τ=10, 64 chains", of.log_normal, 20, tau=10, scalars=5, chains=64),
    _shaped("Indicators, τ=3, 30 parameters", of.indicators, 20, tau=3, scalars=30),
    _shaped("Counts, τ=5, 5 parameters", of.counts, 20, tau=5, scalars=5),
    _emcee(
        "gamma, 5 parameters",
        of.gamma,
        of.ball(2, 0.1, 5),
        truth=of.gamma_truth,
        group=SHAPES,
        runs=4,
    ),
    _mixture("1 chain", None),
    _mixture("2 chains", (-3, 3)),
    _mixture("4 chains", (-3, -1, 1, 3)),
    _mixture("2 chains from one mode", (3, 3)),
    Target("Slow drift", TRAPS, of.slow_drift),
    Target("Small slow component", TRAPS, of.slow_component, runs=20),
    Target("Unequal scales", TRAPS, of.unequal_scales, cap=5000),
    Target(
        "Cauchy, by Metropolis",
        TRAPS,
        of.cauchy_metropolis,
        cap=20_000,
        scored=lambda x: special.ndtri(stats.cauchy.cdf(x)),
    ),
    _nuts("eight_schools_centred", TRAPS),
    _emcee("a stranded walker", of.with_minor_mode, of.stranded, group=TRAPS, cap=8000),
    Target(
        "Label switching",
        TRAPS,
        of.label_switching,
        partial(of.normal_mixture, [0.5, 0.5], [-4, 4], 1),
        runs=20,
        blind=of.one_mode,
    ),
    _spread("Growing spread", 0.5, 1000, runs=30),
    _spread("Slowly growing spread", 0.5, 3000),
    _spread("Shrinking spread", 2, 1000),
    Target(
        "A proposal with light tails",
        RARE,
        of.light_proposal,
        partial(Truth, 1, 1, -math.log(0.95), -math.log(0.05)),
    ),
    Target(
        "Rare spells in a second mode",
        RARE,
        of.rare_spells,
        partial(of.normal_mixture, [0.9, 0.1], [0, 4], 1),
    ),
    *_by_chains("Slower drift", of.slow_drift, draws=3000),
    *_by_chains("Slower drift under τ=20", of.slow_drift, draws=5000, tau=20),
    *_by_chains("Slowly growing spread", of.changing_spread, start=0.5, draws=3000),
    *_by_chains("Unequal scales", of.unequal_scales),
]
