"""A run and its report, with the draws of a few scalars read on demand."""

import math
import os
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.criteria import Criterion
from chainstop.draws import Draws, Scalars, Selection, as_draws
from chainstop.draws.angles import unwrapped
from chainstop.draws.convert import group_of, is_grouped
from chainstop.errors import InputError, SettingError
from chainstop.errors.arguments import as_list
from chainstop.report import Report, ShowsReport
from chainstop.report.views.parameters import Show, chosen, worst_first
from chainstop.rule.making import as_usual
from chainstop.runs import saved
from chainstop.settings.parsing import Settings, parse_settings
from chainstop.stats.arrays import Bools, Floats
from chainstop.verdict.evidence import diverged, statistic

#: Squares of anything larger overflow, in our sums and in matplotlib's.
_LARGEST = 1e150


class Subject:
    """A report to plot, and its draws. Unless given, those are loaded from `source` if needed."""

    def __init__(
        self, source: Any, settings: Settings, report: Report, draws: Draws | None = None
    ) -> None:
        self._source, self._settings, self.report = source, settings, report
        if draws is not None:
            self.draws = draws

    @cached_property
    def draws(self) -> Draws:
        return _load(self._source, self._settings)

    @cached_property
    def scalars(self) -> Scalars:
        return Scalars(self.draws, self._settings.selection)

    @cached_property
    def criteria(self) -> dict[str, Criterion]:
        """The report's criteria that are registered, in the form that its rule gives them."""
        known = {c.name: c for c in self._settings.registry.criteria.values()}
        if self.report.preset is None and "criteria" not in (self.report.settings or {}):
            known = {name: as_usual(criterion) for name, criterion in known.items()}
        return {name: known[name] for name in self.report.criteria if name in known}

    def limit_on(self, statistic: str) -> float | None:
        """The least value of `statistic` that the report's criteria ask for, if any does."""
        names = [name for name, c in self.criteria.items() if c.statistic == statistic]
        return max((self.report.criteria[name].threshold for name in names), default=None)

    def column(self, name: str) -> dict[str, float]:
        """One column of the report's parameter table, by label, without its NaNs."""
        table = self.report.parameter_columns
        pairs = zip(table["label"], table.get(name, ()), strict=False)
        return {label: value for label, value in pairs if not math.isnan(value)}

    def labels(self, show: Show, order: Callable[[Report], list[str]] = worst_first) -> list[str]:
        """The scalars that `show` picks, worst first by `order`."""
        present, renamed = dict.fromkeys(self.scalars.labels), self.scalars.renamed
        judged = (renamed.get(label, label) for label in order(self.report))
        labels = dict.fromkeys(label for label in judged if label in present)
        if isinstance(show, str | list | tuple):
            show = [renamed.get(name, name) for name in as_list(show)]
        # Constants were not judged. They are drawn if named, or if there is nothing else.
        if not labels or not (isinstance(show, Integral) or show == ["all"]):
            labels |= present
        names = list(labels)
        return [names[at] for at in chosen(names, show)]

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

    def values(self, label: str) -> Floats:
        """One scalar's kept ``(chain, draw)`` values, with NaN for any that cannot be drawn."""
        values, kept = self.whole(label, with_burn_in=False)
        return values[:, kept]

    def whole(self, label: str, *, with_burn_in: bool = True) -> tuple[Floats, slice]:
        """Like `values`, with any burn-in and a replay's unneeded draws. Also says which are kept.

        An angle's values lie within half a turn of its mean, as they did when it was judged.
        """
        values, start = _values(self.scalars, self.draws, label), self.kept.start
        if with_burn_in and (earlier := self._earlier(label)) is not None:
            values, start = np.hstack([earlier, values]), start + earlier.shape[1]
        if period := self.column("period").get(label):
            centre = self.column("mean").get(label, np.nan)
            values = unwrapped(values[None], np.array([period]), np.array([centre]))[0]
        return values, slice(start, start + self.report.draws)

    def _earlier(self, label: str) -> Floats | None:
        """The burn-in that a live run moved out of the posterior."""
        source, selection = self._source, self._settings.selection
        if self.draws.earliest_stop is None or "draw" in selection.coords:
            return None
        if isinstance(source, list | tuple) and len(source) == 1:
            source = source[0]
        # Another format, such as RadVel's, raises. So does a run with no report of its cut.
        with suppress(OSError, ValueError), _opened(source) as idata:
            group = group_of(idata, "warmup_posterior") if is_grouped(idata) else None
            if group is not None and (burn := Report.from_idata(idata).burn):
                # The sampler's own warm-up may come first in this group.
                warmup = selection.samples(as_draws(group.isel(draw=slice(-burn, None))))
                scalars = Scalars(warmup, Selection())
                if warmup.chains == self.draws.chains and label in scalars.labels:
                    return _values(scalars, warmup, label)
        return None


def _opened(source: Any) -> Any:
    """A context that gives `source`, or the groups of the file that it names."""
    if not isinstance(source, str | os.PathLike):
        return nullcontext(source)
    import xarray as xr

    path = Path(source).expanduser()
    zarr: dict[str, Any] = {"engine": "zarr", "consolidated": False} if path.is_dir() else {}
    return xr.open_datatree(path, **zarr)


def _values(scalars: Scalars, draws: Draws, label: str) -> Floats:
    values = scalars.read(draws, 0, draws.length, np.flatnonzero(scalars.labels == label)[:1])[0]
    return np.where(np.abs(values) < _LARGEST, values, np.nan)


def _load(data: Any, settings: Settings) -> Draws:
    if isinstance(data, Report):
        raise InputError("A report holds no draws. Pass the draws, with report= beside them.")
    return saved.load(data.idata if isinstance(data, ShowsReport) else data, settings)


def subject_of(
    data: Any, report: Report | None, keywords: Mapping[str, Any], *, full_history: bool = False
) -> Subject:
    """Load `data`, and check it unless there is a report on it already."""
    if isinstance(data, ShowsReport):
        data, report = data.idata, data.report if report is None else report
    if isinstance(data, Iterator):
        data = list(data)
    settings = parse_settings(keywords)
    draws = _load(data, settings)
    if report is None:
        report = checked_quietly(draws, settings, full_history=full_history)
    elif not isinstance(report, Report):
        raise SettingError(f"report must be a chainstop.Report, not {type(report).__name__}.")
    else:
        _refuse(keywords.keys() - {"var_names", "filter_vars", "coords"})
        whole = draws.length == report.draws or draws.length >= report.burn + report.draws
        if draws.chains != report.chains or not whole:
            raise InputError(
                f"These draws are (chain, draw) = {(draws.chains, draws.length)}, but the report "
                f"is about {(report.chains, report.burn + report.draws)}."
            )
    return Subject(data, settings, report, draws)


def checks_of(data: Any, keywords: Mapping[str, Any]) -> Subject:
    """The report that `data` is or has, or else a new one with a history of the whole run."""
    if not isinstance(data, Report | ShowsReport):
        return subject_of(data, None, keywords, full_history=True)
    _refuse(keywords)
    return Subject(data, parse_settings({}), data if isinstance(data, Report) else data.report)


def checked_quietly(draws: Draws, settings: Settings, *, full_history: bool) -> Report:
    """Check `draws` without telling the observers, since a plot is not an event in a run."""
    quiet = replace(settings, registry=replace(settings.registry, observers=[]))
    return saved.check_draws(draws, quiet, full_history=full_history)


def _refuse(keywords: Collection[str]) -> None:
    for name in keywords:
        raise SettingError(
            f"{name} cannot change a report that is already made. To judge the run again, pass "
            "only its draws."
        )
