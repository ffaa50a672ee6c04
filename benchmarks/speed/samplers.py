"""Real samplers under chainstop, beside the same draws without it."""

from __future__ import annotations

import runpy
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import emcee
import numpy as np

import chainstop
from speed.interleaving import interleaved
from speed.measuring import Row, side_by_side

EXAMPLES = Path(__file__).parents[2] / "examples"


def eight_schools() -> Any:
    return runpy.run_path(str(EXAMPLES / "eight_schools.py"))["eight_schools"]()


def hierarchical() -> Any:
    """Ten observations in each of 300 groups: 303 parameters."""
    import pymc as pm

    rng = np.random.default_rng(0)
    group = np.arange(300).repeat(10)
    y = rng.normal(rng.normal(1, 0.5, 300)[group], 1)
    with pm.Model() as model:
        effect = pm.Normal("effect", pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 1), shape=300)
        pm.Normal("y", effect[group], pm.HalfNormal("sigma", 2), observed=y)
    return model


def pymc() -> Iterator[Row]:
    for title, model in (("eight schools", eight_schools()), ("300 groups", hierarchical())):
        for chains, cores in ((4, 1), (4, 2), (2, 2)):
            yield _pymc(f"`Stop`, {title}, {chains} chains on {cores}", model, chains, cores)


def noise() -> Iterator[Row]:
    """The same work on both sides, which shows how small a difference can be seen."""
    for cores in (1, 2):
        sample = partial(_sample(eight_schools(), 4, cores), draws=1500)
        sample()
        row = interleaved(sample, sample, 7).slower(f"Control: PyMC alone, 4 chains on {cores}", 0)
        yield replace(row, target="", met=None)


def _sample(model: Any, chains: int, cores: int) -> Callable[..., Any]:
    import pymc as pm

    return partial(
        pm.sample,
        model=model,
        chains=chains,
        cores=cores,
        random_seed=1,
        nuts_sampler="pymc",
        progressbar=False,
        compute_convergence_checks=False,
    )


def _pymc(work: str, model: Any, chains: int, cores: int) -> Row:
    sample, stop = _sample(model, chains, cores), chainstop.Stop(progress=False)
    # A model that PyTensor has just compiled rounds differently from one out of its cache.
    sample(draws=10, tune=10)
    sample(draws=20_000, callback=stop)
    assert stop.report.converged
    draws = stop.report.draws

    def ours() -> None:
        sample(draws=20_000, callback=stop)
        assert stop.report.draws == draws

    times = interleaved(ours, partial(sample, draws=draws), 7)
    return times.slower(f"{work} ({draws:,} draws)", 3)


def nutpie() -> Iterator[Row]:
    import nutpie

    model, options = hierarchical(), {"chains": 4, "seed": 1, "save_warmup": False}
    compiled = nutpie.compile_pymc_model(model)
    ours = partial(chainstop.run_nutpie, min_draws=5000, progress=False, **options)
    draws = ours(compiled).report.draws
    peer = partial(nutpie.sample, draws=draws, progress_bar=False, **options)
    peer(compiled)
    work = f"`run_nutpie`, 300 groups ({draws:,} draws)"
    times = side_by_side(partial(ours, compiled), partial(peer, compiled), 7)
    yield times.slower(f"{work}, compiled already", 25)
    times = side_by_side(partial(ours, model), lambda: peer(nutpie.compile_pymc_model(model)), 3)
    yield times.slower(f"{work}, compiling included", 25)


def ensembles() -> Iterator[Row]:
    example = runpy.run_path(str(EXAMPLES / "k2_24.py"))
    log_prob = example["log_posterior"](example["packaged_velocities"]())

    def one_at_a_time() -> tuple[list[Any], list[Any]]:
        samplers, starts = example["ensembles"](lambda walker: log_prob(walker[None])[0])
        for sampler in samplers:
            sampler.vectorize = False
        return samplers, starts

    def gaussian() -> tuple[list[Any], list[Any]]:
        sampler = emcee.EnsembleSampler(32, 5, lambda x: -0.5 * (x**2).sum(1), vectorize=True)
        sampler.random_state = np.random.RandomState(0).get_state()
        return [sampler], [np.random.default_rng(0).standard_normal((32, 5))]

    yield _emcee("K2-24, a walker at a time", one_at_a_time, 3, rounds=3)
    yield _emcee("K2-24, vectorised", partial(example["ensembles"], log_prob), 3, rounds=7)
    yield _emcee("a vectorised Gaussian", gaussian, 15, rounds=7)


def _emcee(
    title: str, make: Callable[[], tuple[list[Any], list[Any]]], most: float, rounds: int
) -> Row:
    def ours() -> chainstop.Report:
        return chainstop.run_emcee(*make(), progress=False).report

    report = ours()
    assert report.converged
    steps = report.burn + report.draws

    def peer() -> None:
        for sampler, start in zip(*make(), strict=True):
            sampler.run_mcmc(start, steps)

    return interleaved(ours, peer, rounds).slower(f"`run_emcee`, {title} ({steps:,} steps)", most)
