"""A run and its report, with the draws of a few scalars read on demand."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from chainstop import offline
from chainstop.draws import Draws, Scalars, Selection, as_draws
from chainstop.draws.convert import group_of, is_grouped
from chainstop.errors import InputError, SettingError
from chainstop.monitor.watch import Run
from chainstop.report import Report
from chainstop.settings import parse_settings
from chainstop.stats.layout import Floats
from chainstop.views.parameters import Show, chosen, worst_first

#: Squares of anything larger overflow, in our sums and in matplotlib's.
_LARGEST = 1e150


@dataclass(frozen=True)
class Series:
    """One scalar's ``(chain, draw)`` values, with NaN for any that cannot be drawn.

    Attributes:
        start, stop: The kept draws. Burn-in comes before them, and a replay's unneeded draws after.
        tau: Its autocorrelation time, or NaN.
    """

    label: str
    values: Floats
    start: int
    stop: int
    tau: float

    @property
    def kept(self) -> Floats:
        return self.values[:, self.start : self.stop]


@dataclass(frozen=True)
class Subject:
    """What is plotted. `source` is whatever `draws` were loaded from."""

    source: Any
    draws: Draws
    selection: Selection
    report: Report

    def series(self, show: Show, *, with_burn_in: bool = False) -> list[Series]:
        """The scalars that `show` picks, worst first."""
        report, draws = self.report, self.draws
        scalars = Scalars(draws, self.selection)
        columns = {label: column for column, label in reversed(list(enumerate(scalars.labels)))}
        judged = [label for label in worst_first(report) if label in columns]
        # Constants were not judged. They are drawn if named, or if there is nothing else.
        counted = isinstance(show, int) or show == "all"
        labels = list(dict.fromkeys(judged if judged and counted else [*judged, *scalars.labels]))
        labels = [labels[at] for at in chosen(labels, show)]
        table = report.parameter_columns
        taus = dict(zip(table["label"], table.get("tau", ()), strict=True))
        start = report.burn if draws.length >= report.burn + report.draws else 0
        earlier = self._earlier(labels) if with_burn_in else {}
        found = []
        for label in labels:
            values = scalars.read(draws, 0, draws.length, np.array([columns[label]]))[0]
            values = np.hstack([earlier.get(label, values[:, :0]), values])
            values[~(np.abs(values) < _LARGEST)] = np.nan
            first = start + values.shape[1] - draws.length
            found.append(
                Series(label, values, first, first + report.draws, taus.get(label, np.nan))
            )
        return found

    def _earlier(self, labels: list[str]) -> dict[str, Floats]:
        """The burn-in that a live run moved out of the posterior."""
        if self.draws.earliest_stop is None or "draw" in self.selection.coords:
            return {}
        source = self.source
        if isinstance(source, list | tuple) and len(source) == 1:
            source = source[0]
        try:
            if not isinstance(source, str | os.PathLike):
                return self._burn_in_of(source, labels) if is_grouped(source) else {}
            import xarray as xr

            path = Path(source).expanduser()
            zarr = {"engine": "zarr", "consolidated": False} if path.is_dir() else {}
            with xr.open_datatree(path, **zarr) as tree:  # type: ignore[arg-type]
                return self._burn_in_of(tree, labels)
        except (OSError, ValueError):
            return {}  # another format, such as RadVel's, or no report to say how much was cut

    def _burn_in_of(self, idata: Any, labels: list[str]) -> dict[str, Floats]:
        group, burn = group_of(idata, "warmup_posterior"), Report.from_idata(idata).burn
        if group is None or not burn:
            return {}
        # The sampler's own warm-up may come first in this group.
        warmup = self.selection.samples(as_draws(group.isel(draw=slice(-burn, None))))
        if warmup.chains != self.draws.chains:
            return {}
        scalars = Scalars(warmup, Selection())
        return {
            label: scalars.read(warmup, 0, warmup.length, np.array([column]))[0]
            for column, label in enumerate(scalars.labels)
            if label in labels
        }


def subject_of(
    data: Any, report: Report | None, keywords: Mapping[str, Any], *, full_history: bool
) -> Subject:
    """Load `data`, and check it unless there is a report on it already."""
    if isinstance(data, Report):
        raise InputError("A report holds no draws. Pass the draws, with report= beside them.")
    if isinstance(data, Run):
        data, report = data.idata, data.report if report is None else report
    if isinstance(data, Iterator):
        data = list(data)
    settings = parse_settings(keywords)
    draws = offline.load(data, settings)
    if report is None:
        # Drawing a run is not an event in it, so observers are not told.
        unobserved = replace(settings.registry, on_check=[], on_finish=[])
        quiet = replace(settings, registry=unobserved)
        report = offline.check_draws(draws, quiet, full_history=full_history)
    elif not isinstance(report, Report):
        raise SettingError(f"report must be a chainstop.Report, not {type(report).__name__}.")
    else:
        _only_selection(keywords, {"var_names", "filter_vars", "coords"})
        whole = draws.length == report.draws or draws.length >= report.burn + report.draws
        if draws.chains != report.chains or not whole:
            raise InputError(
                f"These draws are (chain, draw) = {(draws.chains, draws.length)}, but the report "
                f"is about {(report.chains, report.burn + report.draws)}."
            )
    return Subject(data, draws, settings.selection, report)


def report_of(data: Any, keywords: Mapping[str, Any]) -> Report:
    """The report that `data` is or has, or else a new one with a history of the whole run."""
    if isinstance(data, Report | Run):
        _only_selection(keywords, set())
        return data if isinstance(data, Report) else data.report
    return subject_of(data, None, keywords, full_history=True).report


def _only_selection(keywords: Mapping[str, Any], allowed: set[str]) -> None:
    for name in keywords.keys() - allowed:
        raise SettingError(
            f"{name} cannot change a report that is already made. To judge the run again, pass "
            "only its draws."
        )
