"""The live status: which display a ``progress`` setting gets."""

from __future__ import annotations

import math
import sys
import textwrap
import time
from pathlib import Path
from typing import Any, Protocol

from chainstop.report_data import Progress, ReportData
from chainstop.views.live_log import LogStatus
from chainstop.views.live_screens import BesideBars, Footer, NotebookOutput, Screen, is_terminal
from chainstop.views.live_text import Panel, final_panel, progress_panel
from chainstop.views.text import wrapped

#: Seconds between redraws. Checks can come far faster than anyone reads.
_REDRAW = 0.2
_REMAINING = 'PyMC\'s bars and "Remaining" time count to the cap (draws=), not to the stop.'


class LiveStatus(Protocol):
    def note(self, text: str) -> None:
        """Show one line, such as how warm-up is going. It stays until the next note."""

    def update(self, progress: Progress) -> None: ...
    def close(self, report: ReportData | None) -> None: ...


def open_status(
    progress: Any, *, beside: Any = None, terminal_taken: bool = False
) -> LiveStatus | None:
    """The display for a ``progress`` setting, or None for none.

    Nothing is written before the first update, and no thread is ever started.

    Args:
        beside: A sampler's running ``rich.progress.Progress``, with which to share the screen.
        terminal_taken: The sampler redraws bars of another kind, so a terminal gets only the end.
    """
    if progress is False:
        return None
    if isinstance(progress, Path) or hasattr(progress, "write"):
        return LogStatus(progress)
    if _in_notebook():
        return PanelStatus(NotebookOutput(beside), under_bars=beside is not None)
    if beside is not None and beside.console.is_interactive:
        return PanelStatus(BesideBars(beside), under_bars=True)
    if is_terminal(sys.stderr):
        return PanelStatus(Footer(sys.stderr), redraws=not terminal_taken)
    return LogStatus(sys.stderr) if progress else None


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython.get_ipython(), "kernel") if ipython else False


class PanelStatus:
    """A table of the criteria that is redrawn in place.

    Args:
        under_bars: Whether PyMC's bars are above it, with a time left that is not our forecast.
        redraws: False shows it only when the run has ended.
    """

    def __init__(self, screen: Screen, *, under_bars: bool = False, redraws: bool = True) -> None:
        self._screen, self._under_bars = screen, under_bars
        self._latest: Progress | None = None
        self._next_redraw = 0.0 if redraws else math.inf
        self._note = ""

    def note(self, text: str) -> None:
        self._note = text
        if self._latest is None and self._next_redraw < math.inf:
            self._screen.show(self._caption())

    def update(self, progress: Progress) -> None:
        self._latest = progress
        now = time.monotonic()
        if now >= self._next_redraw:
            self._next_redraw = now + _REDRAW
            self._screen.show(self._caption() + progress_panel(progress, self._screen.width))

    def close(self, report: ReportData | None) -> None:
        panel: Panel = []
        if report is not None:
            panel = final_panel(report, self._screen.width)
        elif self._latest is not None:
            panel = progress_panel(self._latest, self._screen.width)
        # The bars' last frame stays, with the time that the rest of the cap would have taken.
        early = report is not None and report.stopped_by != "cap"
        self._screen.leave(self._caption() + panel if early else panel)

    def _caption(self) -> Panel:
        lines = textwrap.wrap(_REMAINING, max(self._screen.width, 8)) if self._under_bars else []
        lines += wrapped(self._note, width=max(self._screen.width, 8))
        return [("quiet", line) for line in lines]
