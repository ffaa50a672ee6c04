"""A request on PyMC's own step methods, which a callback stops."""

from __future__ import annotations

import warnings
from contextlib import closing
from typing import Any

from chainstop.runs.live import LiveRun, Run
from chainstop.samplers.ending import TOO_FEW_DRAWS
from chainstop.samplers.interrupts import interrupts_held
from chainstop.samplers.pymc.callback import Callback
from chainstop.samplers.pymc.growing import GrowingTraces
from chainstop.samplers.sampling.afterwards import checked_afterwards
from chainstop.samplers.sampling.rebinding import rebound
from chainstop.samplers.sampling.request import Request
from chainstop.samplers.sampling.result import finished, rescued


def sample_on_pymc(request: Request, **stand_ins: Any) -> Run:
    """Run ``pm.sample`` with our callback, any of the user's own, and `stand_ins` for its parts."""
    from pymc.sampling import mcmc

    ours = Callback(
        request.settings,
        started=request.started,
        on_live=request.announce,
        open_live=request.open_live,
    )
    theirs = request.keywords.get("callback")

    def both(trace: Any, draw: Any) -> None:
        ours(trace, draw)
        theirs(trace=trace, draw=draw)  # type: ignore[misc]

    arguments = request.arguments(callback=ours if theirs is None else both, nuts_sampler="pymc")
    try:
        with closing(GrowingTraces()) as traces:
            result = rebound(mcmc.sample, init_traces=traces, _sample_return=_package, **stand_ins)(
                **arguments
            )
        if isinstance(ours.latest, LiveRun):
            return finished(ours.latest, result)
    except BaseException as error:
        return rescued(ours.latest if isinstance(ours.latest, LiveRun) else None, error)
    return checked_afterwards(
        request,
        result,
        "chainstop could not steer this run, so it took all its draws and was checked afterwards.",
    )


def _package(**arguments: Any) -> Any:
    """PyMC's last step, which would lose the draws to a Ctrl-C or to a warning that is an error."""
    from pymc.sampling import mcmc

    if len(arguments["traces"][0]) <= arguments["tune"]:  # there is no posterior to compute it on
        arguments["idata_kwargs"].pop("log_likelihood", None)
    with interrupts_held(insistent=True, deliver=False), warnings.catch_warnings():
        warnings.filterwarnings("ignore", TOO_FEW_DRAWS)
        return mcmc._sample_return(**arguments)
