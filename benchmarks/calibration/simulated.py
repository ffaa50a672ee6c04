"""Eight more everyday PyMC models, on seeded simulated data. Most have a skewed posterior."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from typing import Any

import numpy as np


def model(name: str) -> Any:
    import pymc as pm

    with pm.Model() as built:
        MODELS[name](pm, np.random.default_rng(zlib.crc32(name.encode())))
    return built


def _small_regression(pm: Any, rng: np.random.Generator) -> None:
    x = rng.normal(size=(15, 2))
    mean = pm.Normal("intercept", 0, 10) + (x * pm.Normal("beta", 0, 10, shape=2)).sum(axis=1)
    pm.Normal("y", mean, pm.HalfNormal("sigma", 5), observed=1 + x[:, 0] + rng.normal(size=15))


def _robust_regression(pm: Any, rng: np.random.Generator) -> None:
    x = rng.normal(size=100)
    mean = pm.Normal("intercept", 0, 10) + pm.Normal("slope", 0, 10) * x
    nu, sigma = pm.Gamma("nu", 2, 0.1), pm.HalfNormal("sigma", 5)
    pm.StudentT("y", nu=nu, mu=mean, sigma=sigma, observed=2 * x + rng.standard_t(5, 100))


def _counts(pm: Any, rng: np.random.Generator) -> None:
    x = rng.normal(size=(120, 4))
    y = rng.poisson(np.exp(1 + x[:, 0] / 2) * rng.gamma(3, 1 / 3, 120))
    rate = pm.Normal("intercept", 0, 3) + (x * pm.Normal("beta", shape=4)).sum(axis=1)
    pm.NegativeBinomial("y", mu=pm.math.exp(rate), alpha=pm.Exponential("alpha", 0.2), observed=y)


def _varying_intercepts(pm: Any, rng: np.random.Generator) -> None:
    group = rng.integers(40, size=300)
    y = 0.5 * rng.normal(size=40)[group] + rng.normal(size=300)
    offsets = pm.HalfNormal("sd", 1) * pm.Normal("z", shape=40)
    means = pm.Deterministic("means", pm.Normal("mu", 0, 5) + offsets)
    pm.Normal("y", means[group], pm.HalfNormal("sigma", 2), observed=y)


def _logistic(pm: Any, rng: np.random.Generator) -> None:
    x = rng.normal(size=(200, 20))
    y = rng.logistic(size=200) < x[:, :3].sum(axis=1)
    pm.Bernoulli("y", logit_p=pm.math.dot(x, pm.Normal("beta", shape=20)), observed=y)


def _mixture(pm: Any, rng: np.random.Generator) -> None:
    y = rng.normal(size=120) + np.where(rng.random(120) < 0.3, -2, 2)
    means, sd = pm.Normal("means", [-2, 2], 0.5), pm.LogNormal("sd", 0, 0.5, shape=2)
    pm.NormalMixture("y", pm.Dirichlet("w", np.ones(2)), means, sd, observed=y)


def _conversion_rates(pm: Any, rng: np.random.Generator) -> None:
    rates = pm.Beta("rates", 1, 1, shape=6)
    pm.Binomial("y", 80, rates, observed=rng.binomial(80, 0.05, 6))
    pm.Deterministic("lift", rates[1:] - rates[0])


def _saturation(pm: Any, rng: np.random.Generator) -> None:
    spend = rng.gamma(2, 0.25, (100, 2))
    y = 1 + np.tanh(spend * [1, 2]).sum(axis=1) + 0.3 * rng.normal(size=100)
    effect, rate = pm.HalfNormal("effect", 2, shape=2), pm.Gamma("rate", 3, 2, shape=2)
    mean = pm.Normal("base", 0, 2) + (effect * pm.math.tanh(spend * rate)).sum(axis=1)
    pm.Normal("y", mean, pm.HalfNormal("sigma", 1), observed=y)


MODELS: dict[str, Callable[[Any, np.random.Generator], None]] = {
    "small_regression": _small_regression,
    "robust_regression": _robust_regression,
    "counts": _counts,
    "varying_intercepts": _varying_intercepts,
    "logistic": _logistic,
    "mixture": _mixture,
    "conversion_rates": _conversion_rates,
    "saturation": _saturation,
}
