"""PyMC models for posteriordb's reference posteriors (stan-dev/posteriordb, BSD-3)."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

DATA = Path(os.environ.get("CHAINSTOP_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
FILES = {
    "eight_schools": "eight_schools-eight_schools_noncentered.json",
    "eight_schools_centred": "eight_schools-eight_schools_noncentered.json",
    "garch": "garch-garch11.json",
    "kidiq": "kidiq-kidscore_momiq.json",
    "sblrc": "sblrc-blr.json",
}


def posterior(name: str) -> tuple[Any, dict[str, dict[str, float]]]:
    """The model, and the reference statistics by Stan's label."""
    import pymc as pm

    stored = json.loads((DATA / "models" / FILES[name]).read_text())
    with pm.Model() as model:
        globals()[f"_{name}"](pm, {key: np.array(value) for key, value in stored["data"].items()})
    return model, stored["reference"]


def column(draws: Any, label: str) -> np.ndarray:
    """The ``(chain, draw)`` values of Stan's ``beta[1]`` in a posterior group."""
    name, _, index = label.rstrip("]").partition("[")
    values = np.asarray(draws[name])
    return values[..., int(index) - 1] if index else values


def _eight_schools(pm: Any, data: dict[str, Any]) -> None:
    mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
    theta = pm.Deterministic("theta", mu + tau * pm.Normal("theta_trans", shape=8))
    pm.Normal("y", theta, data["sigma"], observed=data["y"])


def _eight_schools_centred(pm: Any, data: dict[str, Any]) -> None:
    theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=8)
    pm.Normal("y", theta, data["sigma"], observed=data["y"])


def _kidiq(pm: Any, data: dict[str, Any]) -> None:
    beta = pm.Flat("beta", shape=2)
    mean = beta[0] + beta[1] * data["mom_iq"]
    pm.Normal("y", mean, pm.HalfCauchy("sigma", 2.5), observed=data["kid_score"])


def _sblrc(pm: Any, data: dict[str, Any]) -> None:
    beta = pm.Normal("beta", 0, 10, shape=int(data["D"]))
    pm.Normal("y", (data["X"] * beta).sum(axis=1), pm.HalfNormal("sigma", 10), observed=data["y"])


def _garch(pm: Any, data: dict[str, Any]) -> None:
    import pytensor.tensor as pt

    y = data["y"]
    mu, alpha0, alpha1 = pm.Flat("mu"), pm.HalfFlat("alpha0"), pm.Uniform("alpha1")
    beta1 = pm.Deterministic("beta1", (1 - alpha1) * pm.Uniform("share"))
    pm.Potential("jointly_flat", pt.log1p(-alpha1))
    variance = pt.concatenate([[data["sigma1"] ** 2], alpha0 + alpha1 * (y[:-1] - mu) ** 2])
    # variance[t] += beta1·variance[t-1], by doubling the lag, which is far quicker than a scan.
    for lag in 2 ** np.arange(int(np.ceil(np.log2(len(y))))):
        variance += beta1 ** float(lag) * pt.concatenate([np.zeros(lag), variance[:-lag]])
    pm.Normal("y", mu, pt.sqrt(variance), observed=y)
