"""`run_nutpie`: sample with nutpie until the rule says stop."""

import time
from contextlib import closing
from functools import partial
from typing import Any, Unpack

from chainstop.draws.idata import to_idata
from chainstop.errors import require
from chainstop.errors.arguments import whole_number
from chainstop.report.views.live import open_status
from chainstop.runs.live import LiveRun, Run
from chainstop.samplers.ending import run_to_end
from chainstop.samplers.loop import follow
from chainstop.samplers.nutpie.model import prepare
from chainstop.samplers.nutpie.options import checked_options, option_names
from chainstop.samplers.nutpie.result import add_warmup, describe_run
from chainstop.samplers.nutpie.sampler import NutpieSampler
from chainstop.samplers.pymc.traces import with_model_facts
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
    max_draws = whole_number("max_draws", max_draws, 1)
    chains = whole_number("chains", chains, 1)
    if cores is not None:
        cores = whole_number("cores", cores, 1)
    prepared = prepare(model, parsed.selection, compile_kwargs)

    with closing(NutpieSampler(prepared.compiled, max_draws, chains, cores, options)) as sampler:
        if prepared.model:
            sampler.template = with_model_facts(sampler.template, prepared.model)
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
                add_warmup(idata, warmup, sampler.template)
            live.add_notes(sampler.notes)
            live.attach(idata)
            attrs = {"inference_library": "nutpie", "inference_library_version": nutpie.__version__}
            tuned = min(sampler.tune, sampler.length)
            describe_run(idata, prepared.data, attrs, sampler.seconds, tuned)
            return idata

        sample = partial(follow, sampler, live, least_draws=parsed.every)
        return run_to_end(live, sample, result, "nutpie")
