"""A request on nutpie.

No argument of ``pm.sample`` reaches nutpie's background sampler. So we run a private copy of
``pm.sample``, in which ``nutpie.sample`` is ours. PyMC's own code then derives the seed, maps the
options, compiles the model and completes the result, and no module is changed.
"""

from __future__ import annotations

import builtins
from contextlib import closing
from types import FunctionType, ModuleType
from typing import Any

from chainstop.errors import require
from chainstop.runs.live import LiveRun, Run
from chainstop.samplers.ending import run_to_end
from chainstop.samplers.interrupts import interrupts_held
from chainstop.samplers.nutpie.poller import TracePoller
from chainstop.samplers.nutpie.sampler import BackgroundChains
from chainstop.samplers.nutpie.trace import Layout
from chainstop.samplers.pymc.attach import attach_as_sampled
from chainstop.samplers.sampling.request import Request
from chainstop.views.live import open_status


def sample_on_nutpie(request: Request) -> Run:
    """Run ``pm.sample`` with a nutpie that ends at the stop."""
    from pymc.sampling import mcmc

    nutpie, stopping = require("nutpie", "nutpie"), _Stopping(request)
    stand_in = ModuleType(nutpie.__name__)
    vars(stand_in).update(vars(nutpie), sample=stopping.sample)

    def importing(name: str, *rest: Any) -> Any:
        module = builtins.__import__(name, *rest)
        return stand_in if module is nutpie else module

    external = _rebound(
        mcmc._sample_external_nuts, __builtins__=vars(builtins) | {"__import__": importing}
    )
    sample = _rebound(mcmc.sample, _sample_external_nuts=external)
    idata = sample(**request.arguments(nuts_sampler="nutpie"))
    return Run(attach_as_sampled(stopping.live, idata), stopping.live.report)


class _Stopping:
    """Stands in for ``nutpie.sample``."""

    live: LiveRun

    def __init__(self, request: Request) -> None:
        self._request = request

    def sample(
        self, compiled: Any, *, draws: int, chains: int, cores: int | None = None, **options: Any
    ) -> Any:
        request = self._request
        with (
            interrupts_held(polled=True) as ctrl_c,
            closing(BackgroundChains(compiled, draws, chains, cores, options)) as sampler,
        ):
            layout = Layout(compiled, sampler.look(), options)
            self.live = live = LiveRun(
                request.settings,
                layout.template,
                max_draws=draws,
                status=open_status(request.settings.progress),
                started=request.started,
                workers=sampler.cores,
            )
            request.announce(live)
            poller = TracePoller(sampler, layout, live, draws, request.started)
            return run_to_end(
                live, lambda: poller.follow(ctrl_c), lambda: sampler.result(live.length), "nutpie"
            ).idata


def _rebound(function: Any, **names: Any) -> Any:
    """A copy of `function` for which some global `names` mean something else."""
    copy = FunctionType(
        function.__code__,
        function.__globals__ | names,
        argdefs=function.__defaults__,
        closure=function.__closure__,
    )
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy
