"""A request on PyMC's own step methods, which a callback stops."""

from __future__ import annotations

from typing import Any

from chainstop.runs.live import LiveRun, Run
from chainstop.samplers.pymc.attach import attach_as_sampled
from chainstop.samplers.pymc.callback import Callback
from chainstop.samplers.sampling.afterwards import checked_afterwards
from chainstop.samplers.sampling.request import Request


def sample_on_pymc(request: Request) -> Run:
    """Run ``pm.sample`` with our callback, after any of the user's own."""
    from pymc.sampling import mcmc

    ours = Callback(request.settings, started=request.started, on_live=request.announce)
    theirs = request.keywords.get("callback")

    def both(trace: Any, draw: Any) -> None:
        theirs(trace=trace, draw=draw)  # type: ignore[misc]
        ours(trace, draw)

    callback = ours if theirs is None else both
    result = mcmc.sample(**request.arguments(callback=callback, nuts_sampler="pymc"))
    if not isinstance(ours.latest, LiveRun):
        return checked_afterwards(request, result, "This run was checked afterwards.")
    return Run(attach_as_sampled(ours.latest, result), ours.latest.report)
