"""A run and its report, with the draws of a few scalars read on demand."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.arrays import Bools, Floats
from chainstop.draws import Draws, Scalars, Selection, as_draws
from chainstop.draws.angles import unwrapped
from chainstop.draws.convert import group_of, is_grouped
from chainstop.errors import InputError, SettingError
from chainstop.report import Report
from chainstop.runs import saved
from chainstop.settings import Settings, parse_settings
from chainstop.verdict.sampler_warnings import diverged, statistic
from chainstop.views.holder import ShowsReport
from chainstop.views.parameters import Show, chosen, periods, worst_first

#: Squares of anything larger overflow, in our sums and in matplotlib's.
_LARGEST = 1e150
#: A search through all the scalars reads this many values at a time.
_BLOCK = 4_000_000


@dataclass(frozen=True)
class Series:
    """One scalar's ``(chain, draw)`` values, with NaN for any that cannot be drawn.

    An angle's values lie within half a turn of its mean, as they did when it was judged.

    Attributes:
        start, stop: The kept draws. Burn-in comes before them, and a replay's unneeded draws after.
        tau: Its autocorrelation time, or NaN.
    """

    values: Floats
    start: int
    stop: int
    tau: float

    @property
    def kept(self) -> Floats:
        return self.values[:, self.start : self.stop]


class Subject:
    """The draws to plot, with their report. `source` is whatever they were loaded from."""

    def __init__(self, source: Any, draws: Draws, selection: Selection, report: Report) -> None:
        self.draws, self.report = draws, report
        self._source = (
            source[0] if isinstance(source, list | tuple) and len(source) == 1 else source
        )
        self._selection = selection
        self.scalars = Scalars(draws, selection)
        self._read: dict[str, Floats] = {}

    def labels(self, show: Show, order: Callable[[Report], list[str]] = worst_first) -> list[str]:
        """The scalars that `show` picks, worst first by `order`."""
        present = dict.fromkeys(self.scalars.labels)
        labels = dict.fromkeys(x for x in map(self._current, order(self.report)) if x in present)
        if isinstance(show, str | list | tuple):
            show = [self._current(name) for name in ([show] if isinstance(show, str) else show)]
        # Constants were not judged. They are drawn if named, or if there is nothing else.
        if not labels or not (isinstance(show, Integral) or show == ["all"]):
            labels |= present
        names = list(labels)
        return [names[at] for at in chosen(names, show)]

    def _current(self, label: str) -> str:
        return self.scalars.renamed.get(label, label)

    @property
    def kept(self) -> slice:
        """The draws that the report is about."""
        burn, length = self.report.burn, self.report.draws
        start = burn if self.draws.length >= burn + length else 0
        return slice(start, start + length)

    @cached_property
    def energy(self) -> NDArray[Any] | None:
        """The energy of the kept draws, as ``(chain, draw, step method)``, if it is recorded."""
        return statistic(self.draws, "energy", self.kept.start, self.kept.stop)

    @cached_property
    def diverging(self) -> Bools | None:
        """Whether each kept ``(chain, draw)`` diverged, if that is recorded."""
        return diverged(self.draws, self.kept.start, self.kept.stop)

    def blocks(self, labels: Collection[str]) -> Iterator[tuple[NDArray[Any], Floats]]:
        """Some labels at a time, with their kept ``(scalar, chain, draw)`` values."""
        known, kept = self.scalars.labels, self.kept
        columns = np.flatnonzero([label in labels for label in known])
        size = max(1, _BLOCK // (self.draws.chains * self.report.draws))
        for first in range(0, len(columns), size):
            some = columns[first : first + size]
            yield known[some], self.scalars.read(self.draws, kept.start, kept.stop, some)

    def series(self, label: str, *, with_burn_in: bool = False) -> Series:
        report, table = self.report, self.report.parameter_columns
        if label not in self._read:
            self._read[label] = _values(self.scalars, self.draws, label)
        values = self._read[label]
        start = self.kept.start
        if with_burn_in and (earlier := self._earlier(label)) is not None:
            values, start = np.hstack([earlier, values]), start + earlier.shape[1]
        row = table["label"].index(label) if label in table["label"] else None
        if label in periods(report):
            period, centre = (np.array([table[key][row or 0]]) for key in ("period", "mean"))
            values = unwrapped(values[None], period, centre)[0]
        tau = np.nan if row is None else table["tau"][row]
        return Series(values, start, start + report.draws, tau)

    def _earlier(self, label: str) -> Floats | None:
        """The burn-in that a live run moved out of the posterior."""
        source = self._source
        if self.draws.earliest_stop is None or "draw" in self._selection.coords:
            return None
        try:
            if not isinstance(source, str | os.PathLike):
                return self._burn_in_of(source, label) if is_grouped(source) else None
            import xarray as xr

            path = Path(source).expanduser()
            zarr = {"engine": "zarr", "consolidated": False} if path.is_dir() else {}
            with xr.open_datatree(path, **zarr) as tree:  # type: ignore[arg-type]
                return self._burn_in_of(tree, label)
        except (OSError, ValueError):
            return None  # another format, such as RadVel's, or no report to say how much was cut

    def _burn_in_of(self, idata: Any, label: str) -> Floats | None:
        group = group_of(idata, "warmup_posterior")
        if group is None or not (burn := Report.from_idata(idata).burn):
            return None
        # The sampler's own warm-up may come first in this group.
        warmup = self._selection.samples(as_draws(group.isel(draw=slice(-burn, None))))
        scalars = Scalars(warmup, Selection())
        fits = warmup.chains == self.draws.chains and label in scalars.labels
        return _values(scalars, warmup, label) if fits else None


def _values(scalars: Scalars, draws: Draws, label: str) -> Floats:
    values = scalars.read(draws, 0, draws.length, np.flatnonzero(scalars.labels == label)[:1])[0]
    return np.where(np.abs(values) < _LARGEST, values, np.nan)


def subject_of(
    data: Any, report: Report | None, keywords: Mapping[str, Any], *, full_history: bool = False
) -> Subject:
    """Load `data`, and check it unless there is a report on it already."""
    if isinstance(data, Report):
        raise InputError("A report holds no draws. Pass the draws, with report= beside them.")
    if isinstance(data, ShowsReport):
        data, report = data.idata, data.report if report is None else report
    if isinstance(data, Iterator):
        data = list(data)
    settings = parse_settings(keywords)
    draws = saved.load(data, settings)
    if report is None:
        report = checked_quietly(draws, settings, full_history=full_history)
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


def checked_quietly(draws: Draws, settings: Settings, *, full_history: bool) -> Report:
    """Check `draws` without telling the observers, since a plot is not an event in a run."""
    quiet = replace(settings, registry=replace(settings.registry, observers=[]))
    return saved.check_draws(draws, quiet, full_history=full_history)


def report_of(data: Any, keywords: Mapping[str, Any]) -> Report:
    """The report that `data` is or has, or else a new one with a history of the whole run."""
    if isinstance(data, Report | ShowsReport):
        _only_selection(keywords, set())
        return data if isinstance(data, Report) else data.report
    return subject_of(data, None, keywords, full_history=True).report


def _only_selection(keywords: Mapping[str, Any], allowed: set[str]) -> None:
    for name in keywords.keys() - allowed:
        raise SettingError(
            f"{name} cannot change a report that is already made. To judge the run again, pass "
            "only its draws."
        )
