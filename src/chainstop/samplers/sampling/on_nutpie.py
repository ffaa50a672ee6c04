"""A request on nutpie.

No argument of ``pm.sample`` reaches nutpie's background sampler, so it runs as a private copy in
which ``nutpie.sample`` is ours.
"""

from __future__ import annotations

from contextlib import ExitStack, closing
from typing import Any

from chainstop.errors import require
from chainstop.runs.live import LiveRun, Run
from chainstop.samplers.ending import clock_start, ended_in_tuning, run_to_end
from chainstop.samplers.interrupts import interrupts_held
from chainstop.samplers.nutpie.poller import TracePoller
from chainstop.samplers.nutpie.sampler import BackgroundChains
from chainstop.samplers.nutpie.trace import Layout
from chainstop.samplers.pymc.internals import rich_bars
from chainstop.samplers.sampling.rebinding import importing, rebound
from chainstop.samplers.sampling.request import Request
from chainstop.samplers.sampling.result import finished, rescued
from chainstop.views.live import open_status


def sample_on_nutpie(request: Request) -> Run:
    """Run ``pm.sample`` with a nutpie that ends at the stop."""
    from pymc.sampling import mcmc

    nutpie, model = require("nutpie", "nutpie"), request.model
    request.settings.selection.names([variable.name for variable in model.unobserved_RVs])
    stopping = _Stopping(request)
    sample = rebound(
        mcmc.sample,
        assign_step_methods=lambda _model, step, **_: request.step_methods(step),
        _sample_external_nuts=importing(mcmc._sample_external_nuts, nutpie, sample=stopping.sample),
    )
    try:
        with stopping.guards:
            result = sample(**request.arguments(nuts_sampler="nutpie"))
            assert stopping.live
            run = finished(stopping.live, result)
    except BaseException as error:
        return rescued(stopping.live, stopping.failure or error)
    if stopping.failure:
        stopping.failure.chainstop_run = run  # type: ignore[attr-defined]
        raise stopping.failure
    return run


class _Stopping:
    """Stands in for ``nutpie.sample``.

    Attributes:
        failure: What ended the run after some draws. It is raised once PyMC has completed them.
        guards: Holds Ctrl-C from the first draw until then.
    """

    def __init__(self, request: Request) -> None:
        self._request, self.guards = request, ExitStack()
        self.live: LiveRun | None = None
        self.failure: Exception | None = None

    def sample(self, compiled: Any, *, draws: int, chains: int, **options: Any) -> Any:
        request, settings = self._request, self._request.settings
        # PyMC's default for cores is a guess, and no reason to tie threads to certain CPUs.
        cores = request.nutpie_options.get("cores", request.keywords.get("cores"))
        options.pop("cores", None)
        if request.restart:
            compiled, options = request.restart(compiled, options)
        bars: Any = getattr(options.get("progress_callback"), "__self__", None)
        ctrl_c = self.guards.enter_context(interrupts_held(polled=True))
        started = clock_start(request.started, settings.max_time)
        with closing(BackgroundChains(compiled, draws, chains, cores, options)) as sampler:
            draws = sampler.draws
            if hasattr(bars, "_draws"):
                bars._draws = draws  # from which they work out where tuning ends
            layout = Layout(compiled, sampler.look(), options)
            self.live = live = request.open_live(
                settings,
                layout.template,
                max_draws=draws,
                status=open_status(
                    settings.progress,
                    beside=rich_bars(bars),
                    terminal_taken=options["progress_bar"],
                ),
                started=started,
                workers=sampler.cores,
            )
            request.announce(live)
            poller = TracePoller(sampler, layout, live, draws, started, timed_tuning=True)

            def follow() -> None:
                try:
                    poller.follow(ctrl_c)
                finally:
                    if live.length == live.resumed:
                        ended_in_tuning(live)

            try:
                return run_to_end(
                    live,
                    follow,
                    lambda: sampler.result(live.length - live.resumed),
                    "nutpie",
                ).idata
            except Exception as error:
                if (run := getattr(error, "chainstop_run", None)) is None:
                    raise
                self.failure = error
                return run.idata
