"""`run_nutpie`: sample with nutpie until the rule says stop."""

from __future__ import annotations

import time
from collections.abc import Mapping
from contextlib import closing
from typing import Any, Unpack

from chainstop.arguments import whole_number
from chainstop.draws import Draws
from chainstop.draws.idata import posterior_of, set_group, to_dataset, to_idata
from chainstop.errors import require
from chainstop.keywords import Keywords, shows_settings
from chainstop.runs.live import LiveRun, Run
from chainstop.samplers.ending import run_to_end
from chainstop.samplers.interrupts import interrupts_held
from chainstop.samplers.nutpie.model import prepare
from chainstop.samplers.nutpie.options import checked_options, option_names
from chainstop.samplers.nutpie.poller import TracePoller
from chainstop.samplers.nutpie.sampler import BackgroundChains
from chainstop.samplers.nutpie.trace import Layout
from chainstop.settings import split_settings
from chainstop.verdict.entry_point import EntryPoint
from chainstop.views.live import open_status


@shows_settings
def run_nutpie(
    model: Any = None,
    *,
    max_draws: int = 20_000,
    chains: int = 4,
    seed: int | None = None,
    tune: int | None = None,
    cores: int | None = None,
    save_warmup: bool = False,
    compile_kwargs: dict[str, Any] | None = None,
    **settings: Unpack[Keywords],
) -> Run:
    """Sample with nutpie until the chains have converged.

    If a chain fails, the exception carries the run so far as ``chainstop_run``.

    Args:
        model: A PyMC model (by default the one in context), or a model compiled by nutpie.
        max_draws: The cap on draws per chain after tuning.
        seed: The draws are the first that ``nutpie.sample`` gives for this seed.
        tune: Tuning draws per chain. The default is nutpie's.
        cores: How many CPUs the chains share, on Linux. All chains run at once in any case,
            because a check needs them all.
        save_warmup: Keep the tuning draws, in the warm-up groups.
        compile_kwargs: For ``nutpie.compile_pymc_model``.
        **settings: The settings that every entry point takes, and nutpie's own, such as
            ``target_accept`` and ``maxdepth``.
    """
    started = time.monotonic()
    nutpie = require("nutpie", "nutpie")
    parsed, options = split_settings(settings, option_names(nutpie, settings))
    options = checked_options(nutpie, options, seed=seed, tune=tune)
    max_draws, chains = whole_number("max_draws", max_draws, 1), whole_number("chains", chains, 1)
    cores = None if cores is None else whole_number("cores", cores, 1)
    prepared = prepare(model, parsed.selection, compile_kwargs)

    with (
        interrupts_held(polled=True) as ctrl_c,
        closing(BackgroundChains(prepared.compiled, max_draws, chains, cores, options)) as sampler,
    ):
        max_draws = sampler.draws
        layout = Layout(prepared.compiled, sampler.look(), options)
        to_idata(layout.template)  # labels that cannot be stored must fail now, not at the end
        live = LiveRun(
            parsed,
            layout.template,
            max_draws=max_draws,
            status=open_status(parsed.progress, terminal_taken=options["progress_bar"]),
            started=started,
            workers=sampler.cores,
            entry_point=EntryPoint("compiled" if prepared.compiled is model else "nutpie"),
        )
        poller = TracePoller(sampler, layout, live, max_draws, started)

        def result() -> Any:
            warmup = layout.warmup(sampler.latest) if save_warmup else None
            idata = _assemble(live, warmup, prepared.data)
            posterior_of(idata).attrs.update(
                inference_library="nutpie",
                inference_library_version=nutpie.__version__,
                sampling_time=sampler.seconds,
                tuning_steps=min(sampler.latest.tuning),
            )
            return idata

        return run_to_end(live, lambda: poller.follow(ctrl_c), result, "nutpie")


def _assemble(live: LiveRun, warmup: Draws | None, data: Mapping[str, Any]) -> Any:
    """A finished run's groups. Tuning draws go in first, so that burn-in is put after them."""
    idata = to_idata(live.draws.take(draws=slice(live.length)))
    if warmup is not None and warmup.length:
        set_group(idata, "warmup_posterior", to_dataset(warmup, warmup.posterior))
        set_group(idata, "warmup_sample_stats", to_dataset(warmup, warmup.sample_stats))
    live.attach(idata)
    for name, dataset in data.items():
        set_group(idata, name, dataset)
    return idata
