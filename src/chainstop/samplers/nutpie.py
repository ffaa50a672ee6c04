"""`run_nutpie`: sample with nutpie until the rule says stop."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from contextlib import closing
from typing import Any

from chainstop.criteria.criterion import whole_number
from chainstop.draws import Draws
from chainstop.draws.idata import posterior_of, set_group, to_dataset, to_idata
from chainstop.errors import require
from chainstop.monitor.watch import Run, Watch
from chainstop.samplers.ending import CtrlC, run_to_end
from chainstop.samplers.nutpie_model import prepare
from chainstop.samplers.nutpie_options import checked_options, option_names
from chainstop.samplers.nutpie_sampler import BackgroundChains, ChainError
from chainstop.samplers.nutpie_trace import Layout, Snapshot
from chainstop.settings import split_settings
from chainstop.views.live import open_status

#: Bounds, in seconds, on the wait between looks at the trace. A costly look stretches the upper.
_SHORTEST_WAIT, _LONGEST_WAIT = 0.01, 2.0
#: Once a chain has died, the shortest is taken to be that one if it rests for this many seconds.
_DEAD_AFTER = 1.0


def run_nutpie(
    model: Any = None,
    *,
    max_draws: int = 20_000,
    chains: int = 4,
    seed: int | None = None,
    tune: int | None = None,
    cores: int | None = None,
    save_warmup: bool = False,
    compile_kwargs: dict[str, Any] | None = None,
    **settings: Any,
) -> Run:
    """Sample with nutpie until the chains have converged.

    If a chain fails, the exception carries the run so far as ``chainstop_run``.

    Args:
        model: A PyMC model (by default the one in context), or a model compiled by nutpie.
        max_draws: The cap on draws per chain after tuning.
        seed: The draws are the first that ``nutpie.sample`` gives for this seed.
        tune: Tuning draws per chain. The default is nutpie's.
        cores: How many CPUs the chains share, on Linux. All chains run at once in any case,
            because a check needs them all.
        save_warmup: Keep the tuning draws, in the warm-up groups.
        compile_kwargs: For ``nutpie.compile_pymc_model``.
        **settings: The settings that every entry point takes, and nutpie's own, such as
            ``target_accept`` and ``maxdepth``.
    """
    started = time.monotonic()
    nutpie = require("nutpie", "nutpie")
    parsed, options = split_settings(settings, option_names(nutpie))
    options = checked_options(options, seed=seed, tune=tune)
    max_draws, chains = whole_number("max_draws", max_draws, 1), whole_number("chains", chains, 1)
    cores = None if cores is None else whole_number("cores", cores, 1)
    prepared = prepare(model, parsed.selection, compile_kwargs)

    with (
        CtrlC() as ctrl_c,
        closing(BackgroundChains(prepared.compiled, max_draws, chains, cores, options)) as sampler,
    ):
        layout = Layout(prepared.compiled, sampler.look(), options)
        to_idata(layout.template)  # labels that cannot be stored must fail now, not at the end
        watch = Watch(
            parsed,
            layout.template,
            max_draws=max_draws,
            status=open_status(parsed.progress),
            started=started,
        )
        follower = _Follower(sampler, layout, watch, max_draws, started)

        def result() -> Any:
            warmup = layout.warmup(sampler.latest) if save_warmup else None
            idata = _assemble(watch, warmup, prepared.data)
            posterior_of(idata).attrs.update(
                inference_library="nutpie",
                inference_library_version=nutpie.__version__,
                sampling_time=sampler.seconds,
                tuning_steps=min(sampler.latest.tuning),
            )
            return idata

        return run_to_end(watch, "nutpie", lambda: follower.follow(ctrl_c), result)


def _assemble(watch: Watch, warmup: Draws | None, data: Mapping[str, Any]) -> Any:
    """A finished run's groups. Tuning draws go in first, so that burn-in is put after them."""
    idata = to_idata(watch.course.table.draws.take(draws=slice(watch.length)))
    if warmup is not None and warmup.length:
        set_group(idata, "warmup_posterior", to_dataset(warmup, warmup.posterior))
        set_group(idata, "warmup_sample_stats", to_dataset(warmup, warmup.sample_stats))
    watch.attach(idata)
    for name, dataset in data.items():
        set_group(idata, name, dataset)
    return idata


class _Follower:
    """Looks at the trace now and then, and feeds the watch the draws that every chain has.

    When it looks decides only how many draws are wasted, never where the run stops.
    """

    def __init__(
        self, sampler: BackgroundChains, layout: Layout, watch: Watch, cap: int, started: float
    ) -> None:
        self._sampler, self._layout, self._watch, self._cap = sampler, layout, watch, cap
        settings = watch.settings
        self._deadline = started + (settings.max_time or math.inf)
        burn = settings.burn if isinstance(settings.burn, int) else 0
        checks = max(settings.longest_streak, math.ceil(settings.min_draws / settings.every))
        self._earliest_stop = min(cap, burn + checks * settings.every)
        self._first_check = min(cap, settings.every)

    def follow(self, ctrl_c: CtrlC) -> None:
        """Sample until the watch halts or Ctrl-C is pressed, and leave no chain running."""
        try:
            self._poll(ctrl_c)
        finally:
            try:
                if not self._watch.stopped_by:
                    self._keep_the_rest()
            finally:
                failure = self._sampler.close()
        # A chain that died beyond the stop is as good as one that was halted there.
        if failure and self._watch.stopped_by not in ("criteria", "cap", "gave_up"):
            raise failure
        if not self._watch.stopped_by and not ctrl_c.pressed:
            raise ChainError("a chain ended early")

    def _poll(self, ctrl_c: CtrlC) -> None:
        sampler = self._sampler
        before, moved = sampler.latest, time.monotonic()
        while not ctrl_c.pressed:
            snapshot = sampler.look()
            if min(snapshot.rows) > min(before.rows):
                moved = snapshot.taken
            # A thread came free, though even now no chain is at the cap.
            lost = before.spare_started and max(snapshot.lengths) < self._cap
            dead = lost and snapshot.taken - moved > _DEAD_AFTER
            # Asking can cost the trace, so ask only when this copy has all that is to be had.
            ended = (dead or snapshot.rows == before.rows) and sampler.ended()
            if self._feed(snapshot) or dead or ended:
                return
            before = snapshot
            ctrl_c.sleep(self._wait(snapshot))

    def _feed(self, snapshot: Snapshot) -> bool:
        watch = self._watch
        # The watch halts for time only when fed, so tuning always leads to at least one check.
        if snapshot.length < self._first_check:
            return False
        block = self._layout.draws(snapshot, watch.length)
        # Draws made during these checks may be past the stop, and would slow the checks down.
        hold = self._sampler.crowded and snapshot.length >= self._earliest_stop and block.length
        if hold:
            self._sampler.pause()
        halt = watch.feed(block.posterior, block.sample_stats)
        if hold and not halt:
            self._sampler.resume()
        return halt

    def _keep_the_rest(self) -> None:
        snapshot = self._sampler.look()
        if snapshot.length > self._watch.length:
            block = self._layout.draws(snapshot, self._watch.length)
            self._watch.keep(block.posterior, block.sample_stats)

    def _wait(self, snapshot: Snapshot) -> float:
        """Seconds until the next look, which will copy the whole trace."""
        now, sampling, cost = time.monotonic(), self._sampler.seconds, snapshot.cost
        rows = min(snapshot.rows)
        pace = snapshot.sampled_for / rows if rows else math.inf

        def until(length: int) -> float:
            return (length - snapshot.length) * pace - (sampling - snapshot.sampled_for)

        if snapshot.length < self._earliest_stop:
            wait = max(until(self._earliest_stop), 2 * cost)
        else:
            # Over a run of T seconds, looks w apart cost cT/w and overshoot by about w.
            wait = max(until(self._watch.next_check), math.sqrt(2 * cost * sampling))
            wait = min(wait, max(until(self._cap), 2 * cost))
        # The pace changes during tuning, so no wait may be longer than the run so far.
        wait = min(wait, max(sampling, 2 * cost), max(_LONGEST_WAIT, 20 * cost))
        if now < self._deadline:
            wait = min(wait, self._deadline - now)
        return max(wait, _SHORTEST_WAIT)
