"""Samplers that only ``pm.sample`` can run. They take all their draws, and are then judged."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from pymc.sampling import mcmc

from chainstop.draws import Draws, as_draws
from chainstop.errors import log
from chainstop.samplers.protocol import Block, concatenate
from chainstop.samplers.sampling.adapters import PYMC
from chainstop.samplers.sampling.continuation import Continuation
from chainstop.samplers.sampling.on_pymc.retuning import Retuner
from chainstop.samplers.sampling.planning import make_plan
from chainstop.samplers.sampling.previous import PreviousRun
from chainstop.samplers.sampling.request import Request
from chainstop.wording import count

#: PyMC's own default. Our cap would be taken in full.
_DEFAULT_DRAWS = 1000
#: The arguments of ``pm.sample`` that still apply to a run that has begun.
_OF_RESUMING = ("cores", "blas_cores", "mp_ctx", "callback", "progressbar", "quiet")


def sample_in_one_piece(
    request: Request, previous: PreviousRun, obstacle: str
) -> tuple[Any, list[str], bool]:
    """Run ``pm.sample`` to its end, because of `obstacle`.

    Returns:
        The result, with any previous draws; notes for the report; and whether it is complete.
    """
    draws = _DEFAULT_DRAWS
    if request.draws:
        draws = request.draws - previous.length
    note = _explanation(request, draws, obstacle)
    log(note)
    if previous.draws:
        return _resume(request, replace(previous, state=None), draws, note)
    keywords = dict(request.keywords)
    for name, value in request.keywords.items():
        if type(value) is dict:  # PyMC writes ``target_accept`` into the dict given as ``nuts``
            keywords[name] = dict(value)
    if keywords.get("tune") == "auto":
        del keywords["tune"]
    result = mcmc.sample(draws, model=request.model, **keywords)
    is_complete = not hasattr(result, "posterior") or result["posterior"].sizes["draw"] >= draws
    return result, [note], is_complete


def _explanation(request: Request, draws: int, obstacle: str) -> str:
    """The note that says why the run takes all its draws, and which arguments have no effect."""
    note = (
        f"This run cannot be stopped early ({obstacle}), so it takes all "
        f"{count(draws, 'draw')} and is checked afterwards."
    )
    if request.draws is None:
        note += " That is PyMC's default: set draws= for another number."
    if request.settings.max_time is not None:
        note += " max_time has no effect on it."
    if request["tune"] == "auto":
        note += " Its warm-up has the usual length."
    return note


def _resume(
    request: Request, previous: PreviousRun, draws: int, note: str
) -> tuple[Any, list[str], bool]:
    """Take `draws` more from the previous run's last ones, and join the two runs."""
    _, plan = make_plan(request, previous, PYMC.name)
    retuner = Retuner(request, previous, plan)
    new = mcmc.sample(
        draws * previous.thinning,
        step=retuner.steps(),
        tune=retuner.settling,
        initvals=plan.points,
        model=request.model,
        chains=plan.chains,
        random_seed=plan.seed,
        var_names=plan.var_names,
        compute_convergence_checks=False,
        **{name: request[name] for name in _OF_RESUMING if name in request.keywords},
    )
    added = as_draws(new)
    continuation = Continuation(request, previous, _Finished(added))  # type: ignore[arg-type]
    blocks = [continuation.earlier]
    if block := continuation.advance(continuation.tune + continuation.cap, lambda: False):
        blocks.append(block)
    whole = concatenate(blocks)
    all_draws = replace(
        continuation.template, posterior=whole.posterior, sample_stats=whole.sample_stats
    )
    idata = continuation.idata(all_draws)
    return idata, [note, *plan.notes, *continuation.notes], added.length >= draws


class _Finished:
    """A `Sampler` that has taken all its draws already."""

    def __init__(self, draws: Draws) -> None:
        self.template = draws
        self.attrs = {"inference_library": PYMC.name}
        self.length = 0
        self.tune = 0
        self.cap = draws.length
        self.notes: list[str] = []

    def advance(self, limit: int, halting: Callable[[], bool]) -> Block | None:  # noqa: ARG002
        self.length = self.cap
        return Block(dict(self.template.posterior), dict(self.template.sample_stats))
