"""Samplers on targets whose truth is known. Each yields blocks of ``(chain, draw, scalar)``."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import optimize, signal, special, stats

from chainstop.stats.layout import vecdot

Block = tuple[np.ndarray, np.ndarray | None]
Sampler = Callable[[np.random.Generator], Iterator[Block]]
BLOCK = 500
_Z95 = special.ndtri(0.95)


@dataclass(frozen=True)
class Truth:
    """Each is one number, or one for each scalar. `error` is the standard error of `mean`."""

    mean: Any = 0.0
    sd: Any = 1.0
    q05: Any = -_Z95
    q95: Any = _Z95
    error: Any = 0.0


@dataclass(frozen=True)
class Target:
    """One cell of the study.

    Attributes:
        sampler: Yields the draws and, where the sampler has it, the log density.
        compared: How many of the `runs` the other rules read too.
        scored: Maps draws to what is compared with the truth.
        blind: Whether some draws hold no sign of the trouble.
        tuned: Whether the sampler has its own warm-up, so that no burn-in is cut.
    """

    name: str
    easy: bool
    sampler: Sampler
    truth: Callable[[], Truth] = Truth
    runs: int = 200
    compared: int = 400
    cap: int = 20_000
    scored: Callable[[np.ndarray], np.ndarray] = np.asarray
    blind: Callable[[np.ndarray], bool] | None = None
    tuned: bool = False
    walkers: bool = False


def ar1(rng: np.random.Generator, tau: float, chains: int = 4, scalars: int = 1) -> Iterator[Block]:
    phi = (tau - 1) / (tau + 1)
    state = phi * rng.standard_normal((chains, 1, scalars))
    while True:
        noise = rng.standard_normal((chains, BLOCK, scalars))
        x, state = signal.lfilter([math.sqrt(1 - phi**2)], [1, -phi], noise, axis=1, zi=state)
        yield x, None


def bivariate_gibbs(rng: np.random.Generator, rho: float = 0.9) -> Iterator[Block]:
    """Alternate updates of a bivariate normal are one AR(1) in rho, read two values at a time."""
    state = rho * np.array([[-10.0], [-3], [3], [10]])
    while True:
        noise = rng.standard_normal((4, 2 * BLOCK))
        x, state = signal.lfilter([math.sqrt(1 - rho**2)], [1, -rho], noise, zi=state)
        yield x.reshape(4, BLOCK, 2), None


def slow_drift(rng: np.random.Generator) -> Iterator[Block]:
    """All chains begin 1 sd off, and lose that with a time constant of 1,000 draws."""
    for block, (x, _) in enumerate(ar1(rng, 2)):
        yield x + np.exp(-(block * BLOCK + np.arange(BLOCK)) / 1000)[:, None], None


def slow_component(rng: np.random.Generator) -> Iterator[Block]:
    for (fast, _), (slow, _) in zip(ar1(rng, 2), ar1(rng, 2000), strict=True):
        yield math.sqrt(0.95) * fast + math.sqrt(0.05) * slow, None


def unequal_scales(rng: np.random.Generator) -> Iterator[Block]:
    """Two of four chains miss the tails: they have half the spread."""
    for x, _ in ar1(rng, 3):
        yield x * np.array([1, 1, 0.5, 0.5])[:, None, None], None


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


def _normal_mixture(weights: list[float], means: list[float], sd: float) -> Truth:
    low = optimize.brentq(lambda x: weights @ stats.norm.cdf(x, means, sd) - 0.05, -20, 20)
    return Truth(0.0, math.sqrt(np.dot(weights, np.square(means)) + sd**2), low, -low)


def _one_mode(x: np.ndarray) -> bool:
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


def _gaussian(x: np.ndarray) -> np.ndarray:
    return -0.5 * vecdot(x, x)


_BEND = 0.5


def _banana(x: np.ndarray) -> np.ndarray:
    return -0.5 * (x[:, 0] ** 2 + (x[:, 1] - _BEND * (x[:, 0] ** 2 - 1)) ** 2)


def _banana_truth() -> Truth:
    nodes, weights = special.roots_hermitenorm(120)

    def quantile(p: float) -> float:
        centres = _BEND * (nodes**2 - 1)
        return optimize.brentq(
            lambda y: np.average(special.ndtr(y - centres), 0, weights) - p, -9, 9
        )

    normal = Truth()
    sd = np.array([1, math.sqrt(1 + 2 * _BEND**2)])
    return Truth(0.0, sd, [normal.q05, quantile(0.05)], [normal.q95, quantile(0.95)])


def _with_minor_mode(x: np.ndarray) -> np.ndarray:
    return np.logaddexp(_gaussian(x), _gaussian((x - 12) / 0.3) - 8)


def _stranded(rng: np.random.Generator) -> np.ndarray:
    coords = rng.standard_normal((32, 3))
    coords[0] = 12 + 0.3 * coords[0]
    return coords


def _ball(
    centre: float, radius: float, scalars: int
) -> Callable[[np.random.Generator], np.ndarray]:
    return lambda rng: centre + radius * rng.standard_normal((32, scalars))


@cache
def _compiled(name: str) -> tuple[Any, dict[str, dict[str, float]]]:
    import nutpie
    from posteriordb import posterior

    model, reference = posterior(name)
    return nutpie.compile_pymc_model(model), reference


def nuts(rng: np.random.Generator, name: str) -> Iterator[Block]:
    """nutpie's NUTS. A longer run with the same seed begins with the same draws."""
    import nutpie
    from posteriordb import column

    (compiled, reference), seed, done = _compiled(name), int(rng.integers(2**31)), 0
    while True:
        draws = max(2500, 3 * done)
        trace = nutpie.sample(
            compiled, draws=draws, tune=500, chains=4, cores=1, seed=seed, progress_bar=False
        )
        yield np.stack([column(trace.posterior, k) for k in reference], axis=-1)[:, done:], None
        done = draws


def _reference(name: str) -> Truth:
    rows = _compiled(name)[1].values()
    return Truth(
        *(np.array([r[k] for r in rows]) for k in ("mean", "sd", "q05", "q95", "mcse_mean"))
    )


def _ar1(tau: float, scalars: int, runs: int = 200, compared: int = 200) -> Target:
    name = f"AR(1), τ={tau:g}, {scalars:,} parameter{'s' * (scalars > 1)}"
    sampler = partial(ar1, tau=tau, scalars=scalars)
    return Target(name, True, sampler, runs=runs, compared=compared, cap=500_000)


def _nuts(name: str, title: str, *, easy: bool = True, runs: int = 100) -> Target:
    sampler, truth = partial(nuts, name=name), partial(_reference, name)
    cap = 60_000 if easy else 7500
    return Target(f"NUTS, {title}", easy, sampler, truth, runs, cap=cap, tuned=True)


def _emcee(title: str, log_density: Any, start: Any, **fields: Any) -> Target:
    sampler = partial(ensemble, log_density=log_density, start=start)
    fields = {"easy": True, "runs": 50, "cap": 100_000, **fields}
    return Target(f"emcee, {title}", sampler=sampler, walkers=True, **fields)


def _mixture(title: str, starts: tuple[float, ...] | None, runs: int = 200) -> Target:
    truth = partial(_normal_mixture, [0.45, 0.1, 0.45], [-3, 0, 3], 3**-0.5)
    sampler = partial(mixture_gibbs, starts=starts)
    return Target(f"Mixture, {title}", False, sampler, truth, runs, cap=10_000, blind=_one_mode)


TARGETS = [
    _ar1(0.3, 10),
    _ar1(1, 1),
    _ar1(10, 1),
    _ar1(10, 10),
    _ar1(200, 1, compared=20),
    _ar1(2, 100, compared=50),
    _ar1(1, 1000, runs=20, compared=6),
    Target("Bivariate Gibbs", True, bivariate_gibbs, cap=100_000),
    _nuts("eight_schools", "eight schools"),
    _nuts("kidiq", "kidiq"),
    _nuts("sblrc", "sblrc"),
    _nuts("garch", "garch"),
    _emcee("Gaussian, near", _gaussian, _ball(0, 1e-3, 3)),
    _emcee("Gaussian, 1000 sd away", _gaussian, _ball(1000 / math.sqrt(3), 1, 3)),
    _emcee("curved, near", _banana, _ball(0, 1e-3, 2), truth=_banana_truth),
    _emcee("curved, 100 sd away", _banana, _ball([0, -100], 1, 2), truth=_banana_truth),
    _mixture("1 chain", None, runs=400),
    _mixture("2 chains", (-3, 3)),
    _mixture("4 chains", (-3, -1, 1, 3)),
    _mixture("2 chains from one mode", (3, 3)),
    Target("Slow drift", False, slow_drift, cap=10_000),
    Target("Small slow component", False, slow_component, cap=10_000),
    Target("Unequal scales", False, unequal_scales, cap=5000),
    Target(
        "Cauchy, by Metropolis",
        False,
        cauchy_metropolis,
        scored=lambda x: special.ndtri(stats.cauchy.cdf(x)),
    ),
    _nuts("eight_schools_centred", "centred eight schools", easy=False),
    _emcee("a stranded walker", _with_minor_mode, _stranded, easy=False, cap=8000),
    Target(
        "Label switching",
        False,
        label_switching,
        partial(_normal_mixture, [0.5, 0.5], [-4, 4], 1),
        cap=10_000,
        blind=_one_mode,
    ),
]
