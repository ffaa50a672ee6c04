"""Gradient evaluations to a checked posterior, over those of ``pm.sample``, warm-up included."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from statistics import median
from typing import Any
from unittest.mock import patch

import numpy as np
import nutpie
import pymc as pm
from calibration.recorded import recording
from calibration.study import TOLERANCE

import chainstop
from chainstop.samplers.nutpie.sampler import NutpieSampler
from speed.models import HARD, model
from speed.tables import median_and_range, print_header, print_row

_CHEAP = ["nes_logit_data", "small_regression", "robust_regression", "logistic", "conversion_rates"]
_EVERYDAY = [*_CHEAP, "saturation", "loss_curves"]
_HARD = ["pressures", "decay", "years"]
#: The kind of model, its sampler, the models and the seeds of each. None of these models played a
#: part in choosing the lengths or the test of an automatic warm-up.
GROUPS = [
    ("Everyday", "nutpie", _EVERYDAY, 3),
    ("Hard to warm up", "nutpie", _HARD, 3),
    ("Everyday", "pymc", _CHEAP, 1),
    ("Hard to warm up", "pymc", _HARD, 1),
]
TUNES = {"nutpie": {"usual": None, "auto": "auto"}, "pymc": {"auto": "auto"}}
#: The cap on draws, which bounds the cost of a run that cannot converge.
CAP = 5000
CHAINS = 4
_model = cache(model)


@dataclass(frozen=True)
class Result:
    """One run. `per_ess` is the gradients of its kept draws, over their least bulk ESS."""

    gradients: float
    tune: int
    draws: int
    per_ess: float
    divergences: int
    converged: bool
    wrong: bool


def measure(models: Sequence[str] = (), sampler: str | None = None, seeds: int = 0) -> None:
    titles = "Gradients", "Gradients per ESS", "Warm-up", "Draws"
    titles += "Divergences per 1,000 (`pm.sample`'s)", "Not converged", "Wrong stops"
    totals = []
    print_header("Model", "Sampler", "`tune`", *titles)
    with patch.object(nutpie, "compile_pymc_model", cache(nutpie.compile_pymc_model)):
        for kind, backend, names, usual_seeds in GROUPS:
            chosen = [name for name in names if not models or name in models]
            if chosen and sampler in (None, backend):
                found = [_measure_model(n, backend, seeds or usual_seeds) for n in chosen]
                totals += [
                    (kind, backend, tune, *_cells([each[tune] for each in found]))
                    for tune in TUNES[backend]
                ]
    print_header("Models", "Sampler", "`tune`", *titles)
    for row in totals:
        print_row(*row)


def _measure_model(name: str, sampler: str, seeds: int) -> dict[str, list[tuple[Result, Result]]]:
    """By kind of warm-up, each seed's run and ``pm.sample``'s run with that seed."""
    built, pairs = _model(name), {label: [] for label in TUNES[sampler]}
    truth = _truth(name)
    for seed in range(1, seeds + 1):
        options = {"model": built, "nuts_sampler": sampler, "random_seed": seed, "chains": CHAINS}
        options |= {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
        options |= {"discard_tuned_samples": False}
        plain = _result(pm.sample(**options), built, truth)
        for label, tune in TUNES[sampler].items():
            with _counting_nutpie() as counts:
                idata = chainstop.sample(CAP, tune=tune, progress=False, **options)
            pairs[label].append((_result(idata, built, truth, sum(counts)), plain))
    for label, each in pairs.items():
        print_row(name, sampler, label, *_cells([each]))
    return pairs


def _cells(models: Sequence[Sequence[tuple[Result, Result]]]) -> list[str]:
    """Medians over the models of each one's median over its seeds, and counts of runs."""
    gradients, per_ess, tune, draws = np.transpose(
        [
            np.median(
                [(a.gradients / b.gradients, a.per_ess / b.per_ess, a.tune, a.draws) for a, b in m],
                axis=0,
            )
            for m in models
        ]
    )
    runs, plain = zip(*(pair for pairs in models for pair in pairs), strict=True)
    ratio = median_and_range if len(models) > 1 else lambda values: f"{values[0]:.2f}"
    tunes = sorted({min(run.tune for run in runs), max(run.tune for run in runs)})
    return [
        ratio(gradients),
        ratio(per_ess),
        f"{median(tune):,.0f}" + (f" ({tunes[0]:,} to {tunes[1]:,})" if len(tunes) > 1 else ""),
        f"{median(draws):,.0f}",
        f"{_divergence_rate(runs):.1f} ({_divergence_rate(plain):.1f})",
        f"{sum(not run.converged for run in runs)} of {len(runs)}",
        str(sum(run.converged and run.wrong for run in runs)),
    ]


def _divergence_rate(runs: Sequence[Result]) -> float:
    return 1000 * float(np.mean([run.divergences / (CHAINS * run.draws) for run in runs]))


@contextmanager
def _counting_nutpie() -> Iterator[list[float]]:
    """Collect the gradients of each chain of each run of nutpie, those past the stop included."""
    counts, close = [], NutpieSampler.close

    def count_and_close(run: NutpieSampler) -> None:
        if hasattr(run, "_sampler"):
            run._look()
            for table in run._snapshot.stats:
                steps = np.asarray(table["n_steps"])
                counts.append(steps.sum() + steps[-20:].mean())  # a held chain has one more draw
        close(run)

    with patch.object(NutpieSampler, "close", count_and_close):
        yield counts


def _result(idata: Any, built: Any, truth: np.ndarray, gradients: float = 0) -> Result:
    warmup, kept = (idata[group]["n_steps"] for group in ("warmup_sample_stats", "sample_stats"))
    x, judged = _scalars(idata, built), "chainstop_report" in idata["posterior"].attrs
    return Result(
        gradients=gradients or float(warmup.sum() + kept.sum()),
        tune=warmup.sizes["draw"],
        draws=kept.sizes["draw"],
        per_ess=float(kept.sum() / np.min(chainstop.stats.ess_bulk(x))),
        divergences=int(idata["sample_stats"]["diverging"].sum()),
        converged=judged and chainstop.Report.from_idata(idata).converged,
        wrong=bool((abs(_estimates(x) - truth)[:3] / truth[3]).max() > TOLERANCE),
    )


@cache
def _truth(name: str) -> np.ndarray:
    if name not in HARD:
        return _estimates(recording(name))
    built, options = _model(name), {"chains": CHAINS, "seed": 0, "progress_bar": False}
    compiled = nutpie.compile_pymc_model(built, var_names=None, backend="numba")
    x = _scalars(nutpie.sample(compiled, tune=2000, draws=8000, **options), built)
    assert np.max(chainstop.stats.rhat(x)) < 1.01
    return _estimates(x)


def _scalars(idata: Any, built: Any) -> np.ndarray:
    arrays = (idata["posterior"][v.name].values for v in [*built.free_RVs, *built.deterministics])
    return np.concatenate([x.reshape(*x.shape[:2], -1) for x in arrays], axis=-1)


def _estimates(x: np.ndarray) -> np.ndarray:
    """Each scalar's mean, 5% and 95% quantiles, and sd."""
    pooled = x.reshape(-1, x.shape[-1])
    return np.array([pooled.mean(0), *np.quantile(pooled, [0.05, 0.95], axis=0), pooled.std(0)])
