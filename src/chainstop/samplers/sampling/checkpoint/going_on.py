"""The request that goes on from what a checkpoint holds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from chainstop.samplers.checkpoint.writer import Checkpoint
from chainstop.samplers.sampling.checkpoint.stored_run import as_idata
from chainstop.samplers.sampling.request import Request


def going_on(request: Request, checkpoint: Checkpoint, *, same_release: bool) -> Request:
    """`request`, changed so that it goes on. The checkpoint is readied for what it will write."""
    contents, state = checkpoint.contents, checkpoint.state or {}
    if "places" in state and same_release:
        return _exactly(request, checkpoint)
    chains = len(contents.lengths)
    request = replace(request, keywords={**request.keywords, "chains": chains})
    checkpoint.state = None
    if contents.shortest <= contents.tune:
        checkpoint.contents = replace(contents, lengths=[0] * chains)
        return request
    checkpoint.contents = replace(contents, lengths=[contents.shortest] * chains)
    warmup = not request.keywords.get("discard_tuned_samples", True)
    return replace(
        request, resume=as_idata(checkpoint.path, contents, request.model, warmup=warmup)
    )


def _exactly(request: Request, checkpoint: Checkpoint) -> Request:
    """The run as it began. Its `Keeper` puts the chains back at their first draw."""
    contents = checkpoint.contents
    fixed = {"chains": len(contents.lengths), "tune": contents.tune, "nuts_sampler": "pymc"}
    if theirs := request.keywords.get("callback"):
        fixed["callback"] = _renumbered(theirs, contents.lengths, contents.tune)
    return replace(request, keywords={**request.keywords, **fixed})


def _renumbered(callback: Callable[..., None], lengths: list[int], tune: int) -> Any:
    """A user's callback, shown each new draw under its number in the whole run."""

    def show(trace: Any, draw: Any) -> None:
        if (at := len(trace) - 1) >= lengths[draw.chain]:
            callback(trace=trace, draw=draw._replace(draw_idx=at, tuning=at < tune))

    return show
