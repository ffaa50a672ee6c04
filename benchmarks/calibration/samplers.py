"""Samplers on posteriors whose truth is known. Each yields blocks of ``(chain, draw, scalar)``."""

from __future__ import annotations

import itertools
import json
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import posteriordb
from scipy import optimize, signal, special, stats

from calibration.recorded import STRETCH, recording
from chainstop.stats.layout import vecdot

Block = tuple[np.ndarray, np.ndarray | None]
Sampler = Callable[[np.random.Generator], Iterator[Block]]
BLOCK = 500
_Z95 = special.ndtri(0.95)


@dataclass(frozen=True)
class Truth:
    """Each is one number, or one for each scalar. Without quantiles, only means are scored."""

    mean: Any = 0.0
    sd: Any = 1.0
    q05: Any = -_Z95
    q95: Any = _Z95


def ar1(rng: np.random.Generator, tau: float, chains: int = 4, scalars: int = 1) -> Iterator[Block]:
    phi = (tau - 1) / (tau + 1)
    state = phi * rng.standard_normal((chains, 1, scalars))
    while True:
        noise = rng.standard_normal((chains, BLOCK, scalars))
        x, state = signal.lfilter([math.sqrt(1 - phi**2)], [1, -phi], noise, axis=1, zi=state)
        yield x, None


def shaped(
    rng: np.random.Generator, shape: Callable[[np.ndarray], np.ndarray], **process: Any
) -> Iterator[Block]:
    """AR(1) chains, with each standard normal draw mapped through the rising function `shape`."""
    for x, _ in ar1(rng, **process):
        yield shape(x), None


def log_normal(x: np.ndarray) -> np.ndarray:
    """A skewness of 1.75, as the scale of a few group effects has."""
    return np.exp(x / 2)


def indicators(x: np.ndarray) -> np.ndarray:
    """Each is 1 with its own chance, from 1% to a half."""
    return (x > np.linspace(2.33, 0, x.shape[-1])).astype(int)


def counts(x: np.ndarray) -> np.ndarray:
    return np.floor(4 * log_normal(x)).astype(int)


@cache
def shaped_truth(shape: Callable[[np.ndarray], np.ndarray], scalars: int) -> Truth:
    """Discrete quantiles are left out, since no run settles one at the edge of a jump."""
    grid = special.ndtri((np.arange(20_000) + 0.5) / 20_000)
    x = shape(np.repeat(grid[:, None], scalars, axis=1))
    quantiles = np.quantile(x, [0.05, 0.95], axis=0) if x.dtype == float else (None, None)
    return Truth(x.mean(axis=0), x.std(axis=0), *quantiles)


def bivariate_gibbs(rng: np.random.Generator, rho: float = 0.9) -> Iterator[Block]:
    """Alternate updates of a bivariate normal are one AR(1) in rho, read two values at a time."""
    state = rho * np.array([[-10.0], [-3], [3], [10]])
    while True:
        noise = rng.standard_normal((4, 2 * BLOCK))
        x, state = signal.lfilter([math.sqrt(1 - rho**2)], [1, -rho], noise, zi=state)
        yield x.reshape(4, BLOCK, 2), None


def slow_drift(
    rng: np.random.Generator, draws: float = 1000, tau: float = 2, chains: int = 4
) -> Iterator[Block]:
    """All chains begin 1 sd off, and lose that with a time constant of this many `draws`."""
    for block, (x, _) in enumerate(ar1(rng, tau, chains)):
        yield x + np.exp(-(block * BLOCK + np.arange(BLOCK)) / draws)[:, None], None


def slow_component(rng: np.random.Generator) -> Iterator[Block]:
    for (fast, _), (slow, _) in zip(ar1(rng, 2), ar1(rng, 2000), strict=True):
        yield math.sqrt(0.95) * fast + math.sqrt(0.05) * slow, None


def unequal_scales(rng: np.random.Generator, chains: int = 4) -> Iterator[Block]:
    """Half the chains miss the tails: they have half the spread."""
    scales = np.where(np.arange(chains) < chains / 2, 1, 0.5)
    for x, _ in ar1(rng, 3, chains):
        yield x * scales[:, None, None], None


def changing_spread(
    rng: np.random.Generator, start: float, draws: float, chains: int = 4
) -> Iterator[Block]:
    """All chains begin with `start` times the true spread, and settle with this time constant."""
    for block, (x, _) in enumerate(ar1(rng, 2, chains)):
        left = np.exp(-(block * BLOCK + np.arange(BLOCK)) / draws)
        yield x * (1 + (start - 1) * left)[:, None], None


def light_proposal(rng: np.random.Generator, rate: float = 3) -> Iterator[Block]:
    """An independence sampler for Exp(1). It seldom reaches the tail, and then sticks there."""
    state = rng.exponential(1, 4)
    while True:
        out = np.empty((4, BLOCK, 1))
        offers, slack = rng.exponential(1 / rate, (BLOCK, 4)), rng.exponential(1, (BLOCK, 4))
        for step in range(BLOCK):
            accepted = (rate - 1) * (state - offers[step]) < slack[step]
            out[:, step, 0] = state = np.where(accepted, offers[step], state)
        yield out, None


def rare_spells(rng: np.random.Generator) -> Iterator[Block]:
    """A tenth of the mass lies 4 sd away, and is visited in spells of 50 draws on average."""
    away = rng.random(4) < 0.1
    for x, _ in ar1(rng, 2):
        for step, chance in enumerate(rng.random((BLOCK, 4))):
            away ^= chance < np.where(away, 1 / 50, 1 / 450)
            x[:, step, 0] += 4 * away
        yield x, None


def cauchy_metropolis(rng: np.random.Generator) -> Iterator[Block]:
    state = rng.uniform(-2, 2, 4).tolist()
    while True:
        out = np.empty((4, BLOCK, 1))
        for chain, x in enumerate(state):
            steps, uniforms = rng.normal(0, 4, BLOCK).tolist(), rng.random(BLOCK).tolist()
            path = [x]
            for step, uniform in zip(steps, uniforms, strict=True):
                now = path[-1]
                path.append(now + step if uniform * (1 + (now + step) ** 2) < 1 + now**2 else now)
            out[chain, :, 0], state[chain] = path[1:], path[-1]
        yield out, None


def mixture_gibbs(rng: np.random.Generator, starts: tuple[float, ...] | None) -> Iterator[Block]:
    """Weights 0.45, 0.1 and 0.45 at -3, 0 and 3, variance 1/3. No `starts`: one from the target."""
    state = list(starts or [rng.choice([-3.0, 0.0, 3.0], p=[0.45, 0.1, 0.45])])
    while True:
        out = np.empty((len(state), BLOCK, 1))
        for chain, theta in enumerate(state):
            noise, uniforms = rng.normal(0, 3**-0.5, BLOCK).tolist(), rng.random(BLOCK).tolist()
            path = [theta]
            for offset, uniform in zip(noise, uniforms, strict=True):
                odds = math.exp(9 * path[-1])
                left, middle, right = 0.45 / odds, 0.1 * math.exp(13.5), 0.45 * odds
                pick = uniform * (left + middle + right)
                path.append((-3 if pick < left else 0 if pick < left + middle else 3) + offset)
            out[chain, :, 0], state[chain] = path[1:], path[-1]
        yield out, None


def label_switching(rng: np.random.Generator) -> Iterator[Block]:
    """Two means at -4 and 4 that swap once in 2,000 draws, from random labels."""
    sign = rng.choice([-1, 1], (4, 1))
    for x, _ in ar1(rng, 2, scalars=2):
        signs = sign * np.cumprod(np.where(rng.random((4, BLOCK)) < 1 / 2000, -1, 1), axis=1)
        sign = signs[:, -1:]
        yield x + signs[..., None] * np.array([-4, 4]), None


def normal_mixture(weights: list[float], means: list[float], sd: float) -> Truth:
    def quantile(p: float) -> float:
        return optimize.brentq(lambda x: weights @ stats.norm.cdf(x, means, sd) - p, -20, 20)

    mean = np.dot(weights, means)
    spread = math.sqrt(np.dot(weights, np.square(means)) - mean**2 + sd**2)
    return Truth(mean, spread, quantile(0.05), quantile(0.95))


def one_mode(x: np.ndarray) -> bool:
    """Whether no ten draws in a row of any chain stray from where the rest are."""
    tens = x[:, : x.shape[1] // 10 * 10, 0].reshape(-1, 10).mean(axis=1)
    return bool(np.ptp(tens) < 5 * np.median(x[..., 0].std(axis=1)) < 6)


def ensemble(
    rng: np.random.Generator, log_density: Any, start: Callable[[np.random.Generator], np.ndarray]
) -> Iterator[Block]:
    import emcee

    coords = start(rng)
    sampler = emcee.EnsembleSampler(*coords.shape, log_density, vectorize=True)
    seeded = np.random.RandomState(rng.integers(2**31)).get_state()
    steps = sampler.sample(emcee.State(coords, random_state=seeded), iterations=None, store=False)
    while True:
        x, lp = np.empty((len(coords), BLOCK, coords.shape[1])), np.empty((len(coords), BLOCK))
        for step in range(BLOCK):
            state = next(steps)
            x[:, step], lp[:, step] = state.coords, state.log_prob
        yield x, lp


def gaussian(x: np.ndarray) -> np.ndarray:
    return -0.5 * vecdot(x, x)


_BEND = 0.5


def banana(x: np.ndarray) -> np.ndarray:
    return -0.5 * (x[:, 0] ** 2 + (x[:, 1] - _BEND * (x[:, 0] ** 2 - 1)) ** 2)


def banana_truth() -> Truth:
    nodes, weights = special.roots_hermitenorm(120)

    def quantile(p: float) -> float:
        centres = _BEND * (nodes**2 - 1)
        return optimize.brentq(
            lambda y: np.average(special.ndtr(y - centres), 0, weights) - p, -9, 9
        )

    normal = Truth()
    sd = np.array([1, math.sqrt(1 + 2 * _BEND**2)])
    return Truth(0.0, sd, [normal.q05, quantile(0.05)], [normal.q95, quantile(0.95)])


def gamma(x: np.ndarray) -> np.ndarray:
    """Independent Gamma(3) variables."""
    return np.where(x > 0, 2 * np.log(abs(x)) - x, -np.inf).sum(axis=1)


def gamma_truth() -> Truth:
    return Truth(3, math.sqrt(3), *stats.gamma.ppf([0.05, 0.95], 3))


def with_minor_mode(x: np.ndarray) -> np.ndarray:
    return np.logaddexp(gaussian(x), gaussian((x - 12) / 0.3) - 8)


def stranded(rng: np.random.Generator) -> np.ndarray:
    coords = rng.standard_normal((32, 3))
    coords[0] = 12 + 0.3 * coords[0]
    return coords


def ball(centre: float, radius: float, scalars: int) -> Callable[[np.random.Generator], np.ndarray]:
    return lambda rng: centre + radius * rng.standard_normal((32, scalars))


@cache
def reference_truth(name: str) -> Truth:
    """posteriordb's own values."""
    stored = json.loads((posteriordb.DATA / "models" / posteriordb.FILES[name]).read_text())
    rows = stored["reference"].values()
    return Truth(*(np.array([r[k] for r in rows]) for k in ("mean", "sd", "q05", "q95")))


def stretch(name: str, run: int) -> Iterator[Block]:
    """A model's recording from the start of one stretch, going round at its end."""
    x = recording(name)
    for start in itertools.count(run * STRETCH, BLOCK):
        yield np.array(x[:, start % x.shape[1] :][:, :BLOCK]), None


@cache
def recorded_truth(name: str) -> Truth:
    x = np.concatenate(recording(name))
    return Truth(x.mean(axis=0), x.std(axis=0), *np.quantile(x, [0.05, 0.95], axis=0))
