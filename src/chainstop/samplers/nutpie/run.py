"""`run_nutpie`: sample with nutpie until the rule says stop."""

import time
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

from chainstop.draws.convert import standard_stats
from chainstop.draws.idata import posterior_of, set_group, to_dataset, to_idata
from chainstop.errors import require
from chainstop.errors.arguments import whole_number
from chainstop.report.views.live import open_status
from chainstop.runs.live import LiveRun, Run
from chainstop.samplers.ending import run_to_end
from chainstop.samplers.loop import follow
from chainstop.samplers.nutpie.model import prepare
from chainstop.samplers.nutpie.options import checked_options, option_names
from chainstop.samplers.nutpie.sampler import NutpieSampler
from chainstop.samplers.pymc.traces import with_angles
from chainstop.settings.keywords import Keywords, shows_settings
from chainstop.settings.parsing import split_settings
from chainstop.stats.layout import available_cores
from chainstop.verdict.entry_point import EntryPoint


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

    with closing(NutpieSampler(prepared.compiled, max_draws, chains, cores, options)) as sampler:
        if prepared.model:
            sampler.template = with_angles(sampler.template, prepared.model)
        to_idata(sampler.template)  # labels that cannot be stored must fail now, not at the end
        live = LiveRun(
            parsed,
            sampler.template,
            max_draws=sampler.cap,
            status=open_status(parsed.progress, terminal_taken=options["progress_bar"]),
            started=started,
            workers=min(chains, cores or chains, available_cores()),
            entry_point=EntryPoint("compiled" if prepared.compiled is model else "nutpie"),
        )

        def result() -> Any:
            idata = to_idata(live.kept)
            # Tuning draws go in first, so that burn-in is put after them.
            if save_warmup and (warmup := sampler.warmup()).length:
                stats = standard_stats(warmup.sample_stats)
                stats = {name: stats[name] for name in live.draws.sample_stats}
                draws = replace(sampler.template, posterior=warmup.posterior, sample_stats=stats)
                set_group(idata, "warmup_posterior", to_dataset(draws, draws.posterior))
                set_group(idata, "warmup_sample_stats", to_dataset(draws, stats))
            live.add_notes(sampler.notes)
            live.attach(idata)
            for name, dataset in prepared.data.items():
                set_group(idata, name, dataset)
            posterior_of(idata).attrs.update(
                inference_library="nutpie",
                inference_library_version=nutpie.__version__,
                sampling_time=sampler.seconds,
                tuning_steps=min(sampler.tune, sampler.length),
            )
            return idata

        sample = partial(follow, sampler, live, least_draws=parsed.every)
        return run_to_end(live, sample, result, "nutpie")
