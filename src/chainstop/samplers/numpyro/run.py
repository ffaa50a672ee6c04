"""`run_numpyro`: sample with NumPyro until the rule says stop."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

from chainstop.arguments import whole_number
from chainstop.draws.idata import posterior_of, set_group
from chainstop.errors import require
from chainstop.keywords import Keywords, shows_settings
from chainstop.runs.live import LiveRun, Run
from chainstop.samplers.ending import run_to_end
from chainstop.samplers.interrupts import CtrlC, interrupts_held
from chainstop.settings import split_settings
from chainstop.verdict.entry_point import EntryPoint
from chainstop.views.live import open_status

if TYPE_CHECKING:
    from chainstop.samplers.numpyro.chains import Chains

_OWN = {"max_draws", "model_kwargs", "init_params", "extra_fields", "idata_kwargs"}
#: Compiled code cannot be interrupted, so it is entered for about this many seconds at a time.
_SPELL = 0.5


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
    from chainstop.samplers.numpyro.chains import Chains
    from chainstop.samplers.numpyro.inputs import MCMC_OPTIONS, as_mcmc, chain_keys, model_keywords
    from chainstop.samplers.numpyro.labels import Labels

    for_model = model_keywords(kernel, model_args, model_kwargs or {}, settings)
    parsed, foreign = split_settings(settings, _OWN | MCMC_OPTIONS | for_model)
    max_draws = whole_number("max_draws", max_draws, 1)
    kwargs = {**(model_kwargs or {}), **{n: foreign.pop(n) for n in for_model & foreign.keys()}}
    mcmc = as_mcmc(mcmc, foreign)

    keys = chain_keys(rng_key, mcmc.num_chains)
    chains = Chains(mcmc, keys, model_args, kwargs, init_params, extra_fields, parsed.every)
    labels = Labels(chains, model_args, kwargs, idata_kwargs or {})
    live = LiveRun(
        parsed,
        labels.template,
        max_draws=max_draws,
        status=open_status(parsed.progress),
        started=started,
        entry_point=EntryPoint("numpyro"),
    )
    live.notes.extend(labels.notes)

    def result() -> Any:
        idata = live.idata()
        if labels.observed is not None:
            set_group(idata, "observed_data", labels.observed)
        posterior_of(idata).attrs.update(
            inference_library="numpyro",
            inference_library_version=numpyro.__version__,
            sampling_time=time.monotonic() - started,
            tuning_steps=mcmc.num_warmup,
        )
        chains.hand_back(live.draws, live.report.burn, live.length)
        return idata

    with interrupts_held(polled=True) as ctrl_c:
        return run_to_end(live, lambda: _sample(chains, live, ctrl_c), result, "NumPyro")


def _sample(chains: Chains, live: LiveRun, ctrl_c: CtrlC) -> None:
    left, steps = chains.warmup_steps, 1.0
    while not ctrl_c.pressed:
        start = time.monotonic()
        if left:
            taken = min(left, max(1, int(steps)))
            chains.skip(taken)
            left, block = left - taken, None
        else:
            wanted = min(live.next_check - live.length, chains.room)
            count = min(wanted, max(1, int(steps / chains.thinning)))
            block, taken = chains.draw(count), count * chains.thinning
        # Steps can grow much slower in warm-up, so the spell is only allowed to lengthen gently.
        steps = min(_SPELL * taken / max(time.monotonic() - start, 1e-6), 4 * max(steps, 1))
        if block is None:
            continue
        if not live.length:
            live.learn(chains.roles())
        # The live run halts for time only when fed, so warm-up always leads to at least one check.
        if live.length + count < min(live.next_check, live.settings.every):
            live.keep(*block)
        elif live.feed(*block):
            return
