"""Resumed runs beside unbroken ones, on posteriors whose answers are known.

Each unbroken run is cut short, resumed with the same seed, and taken to the same length. Run it
with ``PYTHONPATH=benchmarks python -m resuming [runs]``.
"""

from __future__ import annotations

import logging
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm

import chainstop
from chainstop.draws.convert import group_names, group_of
from chainstop.draws.idata import from_datasets

CHAINS, TUNE, CUT, LENGTH, COPIES = 4, 500, 150, 450, 20
#: A rule that is never met, so that both runs have the same length.
NEVER = {"criteria": ["minAfactor"], "minAfactor": 1e9}
#: By variable, its true mean.
Truth = dict[str, Any]


def bounded() -> Truth:
    """Conjugate normals of very different scales, and uniforms whose bound is a gamma."""
    sd = np.logspace(-2, 2, COPIES)
    pm.Normal("y", pm.Normal("mu", 0, sd), sd, observed=sd)
    pm.Uniform("under", 0, pm.Gamma("top", 6, 2, shape=COPIES))
    return {"mu": sd / 2, "top": 3, "under": 1.5}


def constrained() -> Truth:
    """A simplex, a zero-sum vector and ordered pairs."""
    weights = np.arange(2.0, COPIES + 2)
    pm.Dirichlet("simplex", weights)
    pm.ZeroSumNormal("balanced", shape=COPIES)
    ordered, start = pm.distributions.transforms.ordered, np.tile([-1.0, 1], (COPIES // 2, 1))
    pm.Normal("pairs", shape=start.shape, transform=ordered, initval=start)
    return {"simplex": weights / weights.sum(), "balanced": 0, "pairs": start / np.sqrt(np.pi)}


def compound() -> Truth:
    """NUTS, Gibbs and Metropolis steps in turn."""
    rates = np.logspace(0.5, 3, COPIES // 2)
    pm.Normal("x", pm.Bernoulli("on", 0.3, shape=COPIES // 2))
    pm.Poisson("counts", rates)
    return {"x": 0.3, "on": 0.3, "counts": rates}


CASES = [(bounded, "pymc"), (bounded, "nutpie"), (constrained, "nutpie"), (compound, "pymc")]


def pair(model: Any, sampler: str, seed: int) -> tuple[Any, Any]:
    """An unbroken run, and its first draws resumed."""
    common = {"model": model, "random_seed": seed, "cores": 1, "progressbar": False}
    whole = pm.sample(
        LENGTH,
        tune=TUNE,
        chains=CHAINS,
        nuts_sampler=sampler,
        compute_convergence_checks=False,
        **common,
    )
    groups = {name: group_of(whole, name) for name in group_names(whole)}
    cut = {name: x.isel(draw=slice(CUT), missing_dims="ignore") for name, x in groups.items()}
    return whole, chainstop.sample(LENGTH, resume=from_datasets(cut), **common, **NEVER)


def measure(idata: Any, truth: Truth) -> list[float]:
    """Coverage, acceptance after the cut, effective draws, and the squared step across the cut."""
    covered, ess, jumps = [], [], []
    for name, mean in truth.items():
        x = idata.posterior[name].values.astype(float)
        x = (x - mean).reshape(CHAINS, LENGTH, -1)
        for each in np.moveaxis(x, -1, 0):
            covered.append(abs(each.mean()) < 1.96 * chainstop.stats.mcse_mean(each))
            ess.append(chainstop.stats.ess_mean(each))
            steps = np.diff(each) ** 2
            jumps.append(steps[:, CUT - 1].mean() / steps.mean())
    stats = idata.sample_stats
    accepted = stats["acceptance_rate" if "acceptance_rate" in stats else "mean_tree_accept"]
    return [np.mean(covered), accepted.values[:, CUT:].mean(), np.median(ess), np.mean(jumps)]


def row(build: Callable[[], Truth], sampler: str, runs: int) -> str:
    with pm.Model() as model:
        truth = build()
    figures = [[measure(x, truth) for x in pair(model, sampler, seed)] for seed in range(runs)]
    forms = ("{:.1%}", "{:.2f}", "{:,.0f}", "{:.2f}")
    cells = [
        " / ".join(map(form.format, both))
        for form, both in zip(forms, np.mean(figures, axis=0).T, strict=True)
    ]
    return f"| {build.__name__} | {sampler} | {' | '.join(cells)} |"


def main(runs: int = 6) -> None:
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", chainstop.ConvergenceWarning)
    print("Unbroken / resumed\n| Posterior | Sampler | Coverage | Acceptance | ESS | Jump |")
    for build, sampler in CASES:
        print(row(build, sampler, runs), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
