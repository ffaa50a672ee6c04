"""What `sample` hands back of a live run, however ``pm.sample`` ended."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from chainstop.draws.convert import group_names, group_of
from chainstop.draws.idata import set_group
from chainstop.errors import warn
from chainstop.runs.live import LiveRun, Run
from chainstop.samplers.ending import carry
from chainstop.samplers.pymc.attach import is_trace


def finished(live: LiveRun, result: Any) -> Run:
    """`result` with the report attached. One that ended in tuning gets a posterior of no draws."""
    if is_trace(result):
        return Run(result, live.report)
    for name in ("posterior", "sample_stats"):
        if name not in group_names(result) and f"warmup_{name}" in group_names(result):
            set_group(result, name, group_of(result, f"warmup_{name}").isel(draw=slice(0)))
    return Run(live.attach(result), live.report)


def rescued(live: LiveRun | None, error: BaseException) -> Run:
    """The draws that were judged, after Ctrl-C. Any other `error` is raised, carrying them."""
    run = None
    if live is not None and live.length and not getattr(error, "chainstop_run", None):
        with suppress(Exception):
            live.finish("interrupt")
            # A resumed run's own attach is for the sampler's part of it, and stores nothing.
            run = Run(LiveRun.attach(live, live.idata()), live.report)
    if run is None:
        raise error
    if not isinstance(error, KeyboardInterrupt):
        carry(
            error,
            run,
            "The draws before this error, and their report, are in this "
            "exception's chainstop_run attribute.",
        )
        raise error
    warn("Ctrl-C cut the result short, so it holds only the posterior and the sample statistics.")
    return run
