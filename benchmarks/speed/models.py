"""The models that are measured: everyday ones, large ones, and some hard to warm up."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import everyday
import numpy as np
import posteriordb
from calibration import simulated


def model(name: str) -> Any:
    import pymc as pm

    if name in posteriordb.FILES:
        return posteriordb.posterior(name)[0]
    if name not in HARD | LARGE:
        return (everyday if name in everyday.MODELS else simulated).model(name)
    with pm.Model() as built:
        (HARD | LARGE)[name](pm, np.random.default_rng(0))
    return built


def _large_logistic(pm: Any, rng: np.random.Generator) -> None:
    x = rng.normal(size=(7000, 20))
    y = rng.logistic(size=len(x)) < x[:, :3].sum(axis=1)
    pm.Bernoulli("y", logit_p=pm.math.dot(x, pm.Normal("beta", shape=20)), observed=y)


def _large_counts(pm: Any, rng: np.random.Generator) -> None:
    x = rng.normal(size=(5500, 8))
    y = rng.poisson(np.exp(1 + x[:, 0] / 2) * rng.gamma(3, 1 / 3, len(x)))
    rate = pm.Normal("intercept", 0, 3) + pm.math.dot(x, pm.Normal("beta", shape=8))
    pm.NegativeBinomial("y", mu=pm.math.exp(rate), alpha=pm.Exponential("alpha", 0.2), observed=y)


def _large_hierarchy(pm: Any, rng: np.random.Generator) -> None:
    group = rng.integers(150, size=10_000)
    y = rng.logistic(size=len(group)) < rng.normal(-0.5, 0.8, 150)[group]
    effect = pm.Normal("effect", pm.Normal("mu", 0, 5), pm.HalfNormal("sd", 1), shape=150)
    pm.Bernoulli("y", logit_p=effect[group], observed=y)


def _scales(pm: Any, _: np.random.Generator) -> None:
    pm.Normal("x", 0, np.logspace(-4, 4, 9))


def _far_start(pm: Any, _: np.random.Generator) -> None:
    pm.StudentT("x", nu=30, mu=np.full(5, 1e4), initval=np.zeros(5))


def _correlated(pm: Any, _: np.random.Generator) -> None:
    pm.Normal("y", pm.Normal("x", 0, 1), 0.07, shape=3)


def _prices(pm: Any, rng: np.random.Generator) -> None:
    """A regression in raw units, with vague priors."""
    area = rng.normal(0, 40, 60)
    mean = pm.Normal("intercept", 0, 1e6) + pm.Normal("slope", 0, 1e4) * area
    y = 3e5 + 2e3 * area + rng.normal(0, 2e4, 60)
    pm.Normal("y", mean, pm.HalfCauchy("sigma", 1), observed=y)


def _pressures(pm: Any, rng: np.random.Generator) -> None:
    """Precise measurements, a long way from the centre of the prior."""
    y = 1013 + rng.normal(0, 0.05, (20, 3))
    pm.Normal("y", pm.Normal("level", 0, 1e4, shape=3), pm.HalfNormal("sigma", 10), observed=y)


def _decay(pm: Any, rng: np.random.Generator) -> None:
    """A curve whose parameters differ by seven orders of magnitude."""
    time = np.linspace(0, 3000, 40)
    y = 500 + 2e4 * np.exp(-1e-3 * time) + rng.normal(0, 100, 40)
    height, floor = pm.Normal("height", 0, 1e5), pm.Normal("floor", 0, 1e3)
    mean = floor + height * pm.math.exp(-pm.LogNormal("rate", -7, 1) * time)
    pm.Normal("y", mean, pm.HalfNormal("sigma", 300), observed=y)


def _years(pm: Any, rng: np.random.Generator) -> None:
    """A trend in a covariate that is not centred."""
    year = np.arange(60, 100)
    mean = pm.Normal("intercept", 0, 1e3) + pm.Normal("slope", 0, 10) * year
    pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=2 * year + rng.normal(0, 0.1, 40) - 300)


LARGE: dict[str, Callable[[Any, np.random.Generator], None]] = {
    "large_logistic": _large_logistic,
    "large_counts": _large_counts,
    "large_hierarchy": _large_hierarchy,
}
HARD: dict[str, Callable[[Any, np.random.Generator], None]] = {
    "scales": _scales,
    "far_start": _far_start,
    "correlated": _correlated,
    "prices": _prices,
    "pressures": _pressures,
    "decay": _decay,
    "years": _years,
}
