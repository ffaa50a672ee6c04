"""The request that goes on from what a checkpoint holds."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from chainstop.draws import Draws
from chainstop.errors import InputError
from chainstop.samplers.checkpoint.writer import Checkpoint
from chainstop.samplers.sampling.checkpoint.stored_run import as_idata, level_draws
from chainstop.samplers.sampling.checkpoint.terms import other_run
from chainstop.samplers.sampling.choice import Choice, choose
from chainstop.samplers.sampling.request import Request
from chainstop.samplers.sampling.resume.earlier import Earlier, read_earlier
from chainstop.samplers.sampling.resume.evaluating import Evaluator
from chainstop.samplers.sampling.resume.joining import joined
from chainstop.samplers.sampling.resume.starts import CannotPlaceError, Starts
from chainstop.samplers.sampling.resume.tuning import MOST_SETTLING


def going_on(request: Request, checkpoint: Checkpoint, *, same_release: bool) -> Request:
    """`request`, changed so that it goes on. The checkpoint is readied for what it will write."""
    contents, state = checkpoint.contents, checkpoint.state or {}
    chains = len(contents.lengths)
    request = _with(request, chains=chains)
    if "places" in state and same_release and request.resume is None:
        exact = _exactly(request, checkpoint)
        if not choose(exact).obstacle:
            return exact
    checkpoint.state = None
    checkpoint.contents = replace(contents, lengths=[contents.shortest] * chains)
    if request.resume is not None:
        return _beyond_its_source(request, checkpoint)
    if contents.shortest > contents.tune:
        warmup = not request.keywords.get("discard_tuned_samples", True)
        idata = as_idata(checkpoint.path, contents, request.model, warmup=warmup)
        return replace(request, resume=idata)
    if "tune" in state and choose(request) == Choice("nutpie"):
        request = _tuning_on(request, checkpoint, state["tune"])
    checkpoint.contents = replace(contents, lengths=[0] * chains, tune=0)
    return request


def source_offset(earlier: Earlier, checkpoint: Checkpoint) -> int:
    """The row at which the checkpoint holds the run given as ``resume=``, as it must."""
    contents, draws = checkpoint.contents, earlier.draws
    # A finished run may have moved its first draws to the warm-up groups.
    for start in dict.fromkeys([contents.tune, *(contents.kept or ())[:1]]):
        length = min(contents.shortest - start, draws.length)
        if length > 0:
            stored = level_draws(checkpoint.path, contents, start, start + length).posterior
            shared = stored.keys() & draws.posterior.keys()
            if shared and all(
                np.array_equal(stored[name], draws.posterior[name][:, :length], equal_nan=True)
                for name in shared
            ):
                return start
    raise other_run(checkpoint, "another run", "it does not begin with the draws given as resume=")


def _exactly(request: Request, checkpoint: Checkpoint) -> Request:
    """The run as it began. Its `Keeper` puts the chains back at their first draw."""
    contents = checkpoint.contents
    if theirs := request.keywords.get("callback"):
        request = _with(request, callback=_renumbered(theirs, contents.lengths, contents.tune))
    return _with(request, tune=contents.tune, nuts_sampler="pymc")


def _renumbered(callback: Callable[..., None], lengths: list[int], tune: int) -> Any:
    """A user's callback, shown each new draw under its number in the whole run."""

    def show(trace: Any, draw: Any) -> None:
        if (at := len(trace) - 1) >= lengths[draw.chain]:
            callback(trace=trace, draw=draw._replace(draw_idx=at, tuning=at < tune))

    return show


def _tuning_on(request: Request, checkpoint: Checkpoint, planned: int) -> Request:
    """nutpie, started at its last tuning draws. It has to learn their scales again."""
    done = checkpoint.contents.shortest
    left = max(planned - done, min(planned, MOST_SETTLING))

    def restart(compiled: Any, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        seed = np.random.default_rng([options["seed"], done]).integers(2**30)
        shorter = {**options, "tune": left, "seed": int(seed)}
        with suppress(CannotPlaceError, InputError):
            return Starts.of(last, Evaluator(request.model)).placed(compiled, shorter), shorter
        return compiled, options

    last = level_draws(checkpoint.path, checkpoint.contents, done - 1, done)
    return replace(request, restart=restart)


def _beyond_its_source(request: Request, checkpoint: Checkpoint) -> Request:
    """A request that resumes a run, from that run and whatever the checkpoint has added to it."""
    earlier = read_earlier(request.resume, request.settings)
    contents = replace(checkpoint.contents, tune=source_offset(earlier, checkpoint))
    checkpoint.contents = contents
    if contents.shortest - contents.tune <= earlier.draws.length:
        return request
    whole: Draws = level_draws(checkpoint.path, contents, contents.tune, contents.shortest)
    idata, _ = joined(earlier, whole, Evaluator(request.model), request.keywords)
    return replace(request, resume=idata)


def _with(request: Request, **keywords: Any) -> Request:
    return replace(request, keywords={**request.keywords, **keywords})
