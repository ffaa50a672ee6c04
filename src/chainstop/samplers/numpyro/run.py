"""`run_numpyro`: sample with NumPyro until the rule says stop."""

import time
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Unpack

from chainstop.draws.idata import posterior_of
from chainstop.errors import require
from chainstop.errors.arguments import whole_number
from chainstop.report.views.live import open_status
from chainstop.runs.live import LiveRun, Run
from chainstop.samplers.ending import run_to_end
from chainstop.samplers.loop import follow
from chainstop.settings.keywords import Keywords, shows_settings
from chainstop.settings.parsing import split_settings
from chainstop.verdict.entry_point import EntryPoint

_OWN = {"max_draws", "model_kwargs", "init_params", "extra_fields", "idata_kwargs"}


@shows_settings
def run_numpyro(
    mcmc: Any,
    rng_key: Any,
    *model_args: Any,
    max_draws: int = 20_000,
    model_kwargs: Mapping[str, Any] | None = None,
    init_params: Any = None,
    extra_fields: Sequence[str] = (),
    idata_kwargs: Mapping[str, Any] | None = None,
    **settings: Unpack[Keywords],
) -> Run:
    """Do what ``mcmc.run(rng_key, *model_args)`` does, until the chains have converged.

    If sampling raises, the exception carries the run so far as ``chainstop_run``.

    Args:
        mcmc: An ``MCMC``, whose ``num_samples`` is replaced by the length at the stop, and which
            then holds the draws too. Or a kernel, with any of the keywords ``num_warmup`` (1000),
            ``num_chains`` (4), ``chain_method`` and ``thinning``.
        rng_key: A JAX key, one key for each chain, or an integer seed.
        max_draws: The cap on draws per chain, after warm-up and thinning.
        model_kwargs: Keywords for the model. Those that its signature names can also be given
            directly, unless a setting has the same name.
        init_params, extra_fields: As for ``MCMC.run``.
        idata_kwargs: ``dims`` and ``coords`` for the result, as ``arviz.from_numpyro`` takes them.
    """
    started = time.monotonic()
    numpyro = require("numpyro", "numpyro")
    kernel = mcmc.sampler if isinstance(mcmc, numpyro.infer.MCMC) else mcmc
    # These import JAX, which `from chainstop import run_numpyro` must do without.
    from chainstop.samplers.numpyro.inputs import MCMC_OPTIONS, as_mcmc, model_keywords
    from chainstop.samplers.numpyro.sampler import NumpyroSampler

    for_model = model_keywords(kernel, model_args, model_kwargs or {}, settings)
    parsed, foreign = split_settings(settings, _OWN | MCMC_OPTIONS | for_model)
    max_draws = whole_number("max_draws", max_draws, 1)
    kwargs = {**(model_kwargs or {}), **{n: foreign.pop(n) for n in for_model & foreign.keys()}}
    sampler = NumpyroSampler(
        as_mcmc(mcmc, foreign),
        rng_key,
        (model_args, kwargs),
        cap=max_draws,
        every=parsed.every,
        init_params=init_params,
        extra_fields=extra_fields,
        idata_kwargs=idata_kwargs or {},
    )
    live = LiveRun(
        parsed,
        sampler.template,
        max_draws=max_draws,
        status=open_status(parsed.progress),
        started=started,
        entry_point=EntryPoint("numpyro"),
    )
    live.add_notes(sampler.notes)

    def result() -> Any:
        idata = live.attach(sampler.idata(live.kept))
        posterior_of(idata).attrs["sampling_time"] = time.monotonic() - started
        if live.report.draws:
            sampler.hand_back(live.kept.take(draws=slice(live.report.burn, None)))
        return idata

    sample = partial(follow, sampler, live, least_draws=parsed.every)
    return run_to_end(live, sample, result, "NumPyro")
