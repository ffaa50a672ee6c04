"""`sample`, and the way of sampling that each request takes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from typing import Any, Unpack

from chainstop.keywords import Keywords, shows_settings
from chainstop.runs.live import Run
from chainstop.samplers.pymc.callback import Callback
from chainstop.samplers.sampling.afterwards import sample_then_check
from chainstop.samplers.sampling.block import innermost
from chainstop.samplers.sampling.choice import Choice, choose
from chainstop.samplers.sampling.on_nutpie import sample_on_nutpie
from chainstop.samplers.sampling.on_pymc import sample_on_pymc
from chainstop.samplers.sampling.request import Request, parse_request


@shows_settings
def sample(  # type: ignore[misc]  # var_names is PyMC's here
    draws: int | None = None,
    *,
    resume: Any = None,
    checkpoint: str | PathLike[str] | None = None,
    checkpoint_every: float = 30,
    var_names: Sequence[str] | None = None,
    **settings: Unpack[Keywords],
) -> Any:
    """``pm.sample``, until the chains have converged.

    It uses the sampler that ``pm.sample`` would, and returns what that returns, with the report
    attached: read it with `Report.from_idata`. If sampling fails, the exception carries the run so
    far as ``chainstop_run``.

    Args:
        draws: The cap on draws per chain after tuning, 20,000 by default.
        resume: An earlier run of this model, or its path, to add draws to.
        checkpoint: A path to save the run at as it goes, and to go on from after a kill.
        checkpoint_every: Seconds between those saves.
        var_names: As in ``pm.sample``: the variables to store. Only those are judged.
        **settings: The other arguments of ``pm.sample``, and the settings below.
    """
    named = {"resume": resume, "checkpoint": checkpoint, "checkpoint_every": checkpoint_every}
    given: dict[str, Any] = {"draws": draws, "var_names": var_names, **named, **settings}
    if isinstance(stop := given.get("callback"), Callback):
        # Its settings are meant, and a callback keeps pm.sample to its own step methods.
        given |= {"callback": None, "nuts_sampler": given.get("nuts_sampler") or "pymc"}
        with stop:  # type: ignore[attr-defined]
            return sample(**given)
    if enclosing := innermost():
        return enclosing(given)
    return fulfil(parse_request(given)).idata


def fulfil(request: Request) -> Run:
    """Do all that `request` asks. The result's `idata` is what ``pm.sample`` would return."""
    # These two are large, and a plain run should not wait for their import.
    if request.checkpoint is not None:
        from chainstop.samplers.sampling.checkpoint.run import checkpointed

        return checkpointed(request, fulfil)
    if request.resume is not None:
        from chainstop.samplers.sampling.checkpoint.stored_run import as_source
        from chainstop.samplers.sampling.resume.run import resume

        return resume(replace(request, resume=as_source(request.resume, request.model)))
    return sample_afresh(request, choose(request))


def sample_afresh(request: Request, choice: Choice) -> Run:
    """A new run, from tuning on."""
    if choice.obstacle:
        return sample_then_check(request, choice.obstacle)
    if choice.sampler == "nutpie":
        return sample_on_nutpie(request)
    return sample_on_pymc(request)
