"""Twelve everyday PyMC models with weak priors, for posteriordb's data (stan-dev/posteriordb)."""

from __future__ import annotations

import json
import zipfile
from collections.abc import Callable
from typing import Any

import numpy as np
from posteriordb import DATA

Data = dict[str, np.ndarray]


def model(name: str) -> Any:
    import pymc as pm

    with zipfile.ZipFile(DATA / "everyday" / f"{name}.json.zip") as archive:
        stored = json.loads(archive.read(f"{name}.json"))
    with pm.Model() as built:
        MODELS[name](pm, {key: np.array(value) for key, value in stored.items()})
    return built


def _sesame(pm: Any, data: Data) -> None:
    beta = pm.Normal("beta", 0, 100, shape=2)
    mean = beta[0] + beta[1] * data["encouraged"]
    pm.Normal("y", mean, pm.HalfNormal("sigma", 50), observed=data["y"])


def _diamonds(pm: Any, data: Data) -> None:
    x, y = data["X"][:, 1:], data["Y"]
    design = np.column_stack([np.ones(len(y)), x - x.mean(axis=0)])
    beta = pm.Normal("beta", np.eye(design.shape[1])[0] * 8, 2, shape=design.shape[1])
    sigma = pm.HalfNormal("sigma", 10)
    # The same likelihood from 25 numbers in place of 5,000 rows.
    q, r = np.linalg.qr(design)
    squares = ((q.T @ y - (r * beta).sum(axis=1)) ** 2).sum() + y @ y - (q.T @ y) @ (q.T @ y)
    pm.Potential("y", -len(y) * pm.math.log(sigma) - squares / (2 * sigma**2))


def _nes(pm: Any, data: Data) -> None:
    income, group = np.unique(data["income"], return_inverse=True)
    beta = pm.Normal("beta", 0, 5, shape=2)
    votes, people = np.bincount(group, data["vote"]), np.bincount(group)
    pm.Binomial("vote", people, logit_p=beta[0] + beta[1] * income, observed=votes)


def _binomial(pm: Any, data: Data) -> None:
    beta, year = pm.Normal("beta", 0, 10, shape=3), data["year"]
    odds = beta[0] + beta[1] * year + beta[2] * year**2
    pm.Binomial("C", data["N"], logit_p=odds, observed=data["C"])


def _effects(pm: Any, name: str, size: int, scale: float = 1) -> Any:
    """Non-centred effects with a scale of their own."""
    return pm.HalfNormal(f"{name}_sd", scale) * pm.Normal(name, shape=size)


def _logistic(pm: Any, odds: Any, y: np.ndarray) -> None:
    pm.Potential("y", -pm.math.log1pexp((1 - 2 * y) * odds).sum())


def _dogs(pm: Any, data: Data) -> None:
    y = data["y"]
    shocks = y.cumsum(axis=1) - y
    avoided = np.arange(y.shape[1]) - shocks
    beta = pm.Normal("beta", 0, 5, shape=3)
    dog = _effects(pm, "dog", len(y))[:, None]
    _logistic(pm, beta[0] + dog + beta[1] * shocks + beta[2] * avoided, y)


def _election(pm: Any, data: Data) -> None:
    rows = np.linspace(0, len(data["y"]) - 1, 2000).astype(int)
    beta = pm.Normal("beta", 0, 2.5, shape=3)
    odds = beta[0] + beta[1] * data["black"][rows] + beta[2] * data["female"][rows]
    for name in ("state", "region_full", "age", "edu"):
        odds += _effects(pm, name, int(data[f"n_{name}"]), 0.5)[data[name][rows] - 1]
    _logistic(pm, odds, data["y"][rows])


def _lsat(pm: Any, data: Data) -> None:
    y = np.repeat(data["response"], np.diff(data["culm"], prepend=0), axis=0)
    ability = _effects(pm, "ability", len(y), 2)
    _logistic(pm, ability[:, None] - pm.Normal("difficulty", 0, 5, shape=y.shape[1]), y)


def _science(pm: Any, data: Data) -> None:
    """Partial credit: each step up an item's scale has a difficulty."""
    y = np.zeros((int(data["J"]), int(data["I"])), dtype=int)
    y[data["jj"] - 1, data["ii"] - 1] = data["y"]
    ability = _effects(pm, "ability", len(y), 2)[:, None]
    steps = pm.Normal("steps", 0, 3, shape=(y.max(), y.shape[1]))
    odds, total, chosen = 0, 1, 0
    for level in range(y.max()):
        odds += ability - steps[level]
        total, chosen = total + pm.math.exp(odds), chosen + odds * (y == level + 1)
    pm.Potential("y", (chosen - pm.math.log(total)).sum())


def _gaussian_process(pm: Any, data: Data) -> None:
    import pytensor.tensor as pt

    x = data["x"]
    length, height = pm.Gamma("length", 25, 4), pm.HalfNormal("height", 2)
    kernel = height**2 * pt.exp(-0.5 * (x[:, None] - x) ** 2 / length**2) + 1e-8 * np.eye(len(x))
    f = pm.Deterministic("f", pt.linalg.cholesky(kernel) @ pm.Normal("z", shape=len(x)))
    pm.Poisson("k", pt.exp(f), observed=data["k"])


def _splines(pm: Any, data: Data) -> None:
    basis = data["Zs_1_1"]
    curve = pm.math.dot(basis, _effects(pm, "weights", basis.shape[1], 30))
    line = pm.Normal("intercept", -13, 36) + pm.Normal("slope", 0, 50) * data["Xs"][:, 0]
    pm.Normal("Y", line + curve, pm.HalfNormal("sigma", 36), observed=data["Y"])


def _drivers(pm: Any, data: Data) -> None:
    level = pm.Normal("level", 7, 2, shape=len(data["y"]))
    steps = pm.Normal.dist(0, pm.HalfNormal("level_sd", 0.5))
    pm.Potential("walk", pm.logp(steps, level[1:] - level[:-1]).sum())
    beta = pm.Normal("beta", 0, 1, shape=2)
    mean = level + beta[0] * (data["x"] - data["x"].mean()) + beta[1] * data["w"]
    pm.Normal("y", mean, pm.HalfNormal("sigma", 0.5), observed=data["y"])


def _losses(pm: Any, data: Data) -> None:
    cohort, time = data["cohort_id"] - 1, data["t_value"][data["t_idx"] - 1]
    centre, spread = pm.Normal("centre", 0, 0.5), pm.LogNormal("spread", 0, 0.5)
    ratio = pm.LogNormal("ratio", centre, spread, shape=int(data["n_cohort"]))
    shape, scale = pm.LogNormal("shape", 0, 0.5), pm.LogNormal("scale", 0, 0.5)
    premium = data["premium"][cohort]
    mean = premium * ratio[cohort] * (1 - pm.math.exp(-((time / scale) ** shape)))
    pm.Normal("loss", mean, premium * pm.LogNormal("sigma", 0, 0.7), observed=data["loss"])


#: By the name of the data set. Like models stand side by side.
MODELS: dict[str, Callable[[Any, Data], None]] = {
    "sesame_data": _sesame,
    "diamonds": _diamonds,
    "GLM_Binomial_data": _binomial,
    "nes_logit_data": _nes,
    "dogs": _dogs,
    "election88": _election,
    "lsat_data": _lsat,
    "science_irt": _science,
    "mcycle_splines": _splines,
    "gp_pois_regr": _gaussian_process,
    "uk_drivers": _drivers,
    "loss_curves": _losses,
}
