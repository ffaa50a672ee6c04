"""Pictures that explain a verdict. They need matplotlib, from the ``plot`` extra.

Every function takes what `chainstop.check` takes, settings included, or a `chainstop.Stop`, `Run`,
`Monitor` or `ZeusStop`. Each plot returns its figure, and draws on `ax` if given one axis or
several, as far as they go.
`show` is how many of the worst to draw, "all", or the names or labels of those wanted. `report` is
a report on these draws, such as a replay's, to use instead of checking them again.
"""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from chainstop.errors import require
from chainstop.plots.output import PAGE_SUFFIXES, Page, check_destination, write
from chainstop.plots.subject import Subject, checks_of, subject_of
from chainstop.report import Report
from chainstop.report.views.parameters import Show
from chainstop.settings.keywords import Keywords, shows_settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = [
    "correlogram",
    "divergences",
    "energy",
    "ess",
    "history",
    "lag_scatter",
    "page",
    "rank",
    "tau",
    "trace",
]


@shows_settings
def tau(data: Any, *, ax: Any = None, **settings: Unpack[Keywords]) -> Figure:
    """The smallest, mean and largest τ against N, with N/minAfactor and the stop.

    `data` may also be a `Report`.
    """
    return _plot("tau", checks_of(data, settings), ax)


@shows_settings
def history(
    data: Any, *, show: Show = "all", ax: Any = None, **settings: Unpack[Keywords]
) -> Figure:
    """Each criterion against its threshold at every check, with its streak, failing ones first.

    `data` may also be a `Report`. `show` names criteria.
    """
    return _plot("history", checks_of(data, settings), ax, show)


@shows_settings
def trace(
    data: Any,
    *,
    show: Show = 4,
    report: Report | None = None,
    ax: Any = None,
    **settings: Unpack[Keywords],
) -> Figure:
    """Each chain in order, with its divergences, the mean, the burn-in and a histogram."""
    return _plot("trace", subject_of(data, report, settings), ax, show)


@shows_settings
def rank(
    data: Any,
    *,
    show: Show = 4,
    report: Report | None = None,
    ax: Any = None,
    **settings: Unpack[Keywords],
) -> Figure:
    """Each chain's share of the ranks of all the kept draws, which is even if the chains agree."""
    return _plot("rank", subject_of(data, report, settings), ax, show)


@shows_settings
def ess(
    data: Any,
    *,
    show: Show = 4,
    report: Report | None = None,
    ax: Any = None,
    **settings: Unpack[Keywords],
) -> Figure:
    """The bulk and tail effective sample sizes against the draws, with what the criteria need."""
    return _plot("ess", subject_of(data, report, settings), ax, show)


@shows_settings
def divergences(
    data: Any,
    *,
    show: Show = "all",
    report: Report | None = None,
    ax: Any = None,
    **settings: Unpack[Keywords],
) -> Figure:
    """A scatter of the pair of parameters in which the divergences gather, with those in red.

    Args:
        show: The parameters among which to find the pair. Given one, its partner is found.
    """
    return _plot("divergences", subject_of(data, report, settings), ax, show)


@shows_settings
def energy(
    data: Any, *, report: Report | None = None, ax: Any = None, **settings: Unpack[Keywords]
) -> Figure:
    """The spread of a Hamiltonian sampler's energy beside that of its changes, with the E-BFMI."""
    return _plot("energy", subject_of(data, report, settings), ax)


@shows_settings
def correlogram(
    data: Any,
    *,
    show: Show = 4,
    max_lag: int | None = None,
    report: Report | None = None,
    ax: Any = None,
    **settings: Unpack[Keywords],
) -> Figure:
    """The autocorrelation of the kept draws, with the white-noise and large-lag bands at 95%.

    Args:
        max_lag: By default 5τ, but at least 30 and at most half the run.
    """
    return _plot("correlogram", subject_of(data, report, settings), ax, show, max_lag)


@shows_settings
def lag_scatter(
    data: Any,
    *,
    show: Show = 2,
    lags: int | Iterable[int] = (1, 5, 25),
    report: Report | None = None,
    ax: Any = None,
    **settings: Unpack[Keywords],
) -> Figure:
    """Each kept draw against an earlier one, with the fitted line, r, N and r's 95% threshold.

    Args:
        lags: A panel is drawn for each of these, for each parameter.
    """
    return _plot("lag-scatter", subject_of(data, report, settings), ax, show, lags)


@shows_settings
def page(
    data: Any,
    path: str | os.PathLike[str] | None = None,
    *,
    title: str = "Convergence report",
    show: Show = 3,
    report: Report | None = None,
    **settings: Unpack[Keywords],
) -> str:
    """One self-contained HTML page with the verdict, the tables and every plot.

    Args:
        path: Where to write the page, which is returned in any case. Without one, a notebook
            shows the page.
    """
    require("matplotlib", "plot")
    from chainstop.plots.document import document

    if path is not None:
        check_destination(Path(path), PAGE_SUFFIXES, data)
    html = document(subject_of(data, report, settings, full_history=True), title, show)
    if path is not None:
        write(Path(path), html.encode())
    return Page(html, None if path is None else Path(path))


def _plot(kind: str, subject: Subject, ax: Any, show: Show = "all", *options: Any) -> Figure:
    require("matplotlib", "plot")
    from chainstop.plots import kinds, panels

    return panels.arrange(kinds.KINDS[kind].panels(subject, show, *options), ax)
