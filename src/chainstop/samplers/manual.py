"""`Monitor`, for any sampler that can hand over its draws a block at a time."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from chainstop.draws import as_draws
from chainstop.draws.convert import as_arrays, standard_stats
from chainstop.errors import InputError
from chainstop.errors.arguments import whole_number
from chainstop.report import Report, ShowsReport
from chainstop.report.views.live import open_status
from chainstop.runs.live import LiveRun
from chainstop.settings.keywords import Keywords, shows_settings, takes_any_setting
from chainstop.settings.parsing import parse_settings
from chainstop.verdict.entry_point import EntryPoint
from chainstop.verdict.writing import unchecked_report


@shows_settings
class Monitor(ShowsReport):
    """Tells a hand-written sampling loop when to stop.

    Args:
        max_draws: A cap on draws per chain, burn-in included.
        ensemble: Each chain's ensemble, when the chains are walkers.
        existing: Draws per chain from an earlier run, which you pass to `update` first. The run
            does not stop short of them.
        resume_hint: For a package that wraps a sampler: the sentence that tells its users how to
            get more draws. ``{max_draws}`` in it stands for the cap that the report suggests.
    """

    @takes_any_setting
    def __init__(
        self,
        *,
        max_draws: int | None = None,
        ensemble: Sequence[Any] | None = None,
        existing: int = 0,
        resume_hint: str = "",
        **settings: Unpack[Keywords],
    ) -> None:
        self._settings = parse_settings(settings, also_known=["max_draws", "ensemble"])
        self._max_draws = None if max_draws is None else whole_number("max_draws", max_draws, 1)
        self._ensemble = None if ensemble is None else np.asarray(ensemble)
        self._existing = whole_number("existing", existing, 0)
        self._entry_point = EntryPoint("Monitor", resume_hint=resume_hint)
        self._started = time.monotonic()
        self._live: LiveRun | None = None

    def update(self, block: Any, sample_stats: Mapping[str, Any] | None = None) -> bool:
        """Add the next draws of every chain, and return True when it is time to stop.

        Args:
            block: A ``(chain, draw, ...)`` array, a dict of them, or a Dataset (which brings its
                dims and coords), of any length. It is copied. Draws past the stop are not kept.
            sample_stats: ``(chain, draw)`` arrays for the same draws. The log density, as ``lp``,
                sharpens the automatic burn-in.
        """
        draws = as_draws(block)
        if sample_stats is not None:
            draws = replace(draws, sample_stats=standard_stats(as_arrays(sample_stats)))
        if self._live is None:
            template = replace(
                draws,
                ensemble=draws.ensemble if self._ensemble is None else self._ensemble,
                auto_burn=True,
                earliest_stop=None,
            )
            self._live = LiveRun(
                self._settings,
                template,
                max_draws=self._max_draws,
                existing=self._existing,
                status=open_status(self._settings.progress),
                started=self._started,
                entry_point=self._entry_point,
            )
        halt = self._live.feed(draws.posterior, draws.sample_stats)
        if halt:
            self._live.finish()
        return halt

    def finish(self) -> Report:
        """End a run that your loop left early, as after Ctrl-C, and return its report.

        This closes the live status, tells observers, and warns if the run did not converge. After
        `update` has returned True, all that has been done already.
        """
        return self.report if self._live is None else self._live.finish("interrupt")

    @property
    def report(self) -> Report:
        """The report on the draws so far."""
        if self._live is None:
            return unchecked_report(self._settings, "No check ran: update was never called.")
        return self._live.report

    @property
    def idata(self) -> Any:
        """The draws so far, with burn-in split off and the report attached."""
        if self._live is None:
            raise InputError("There are no draws yet: update was never called.")
        return self._live.idata()
