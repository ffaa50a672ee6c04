"""The live status: a panel that is redrawn in place, or lines in a log."""

from __future__ import annotations

import sys
import time
from pathlib import Path
from typing import Any, Protocol

from chainstop.report_data import Progress, ReportData
from chainstop.views.criteria import Row, progress_rows, report_rows
from chainstop.views.live_screens import (
    BesideBars,
    Footer,
    NotebookOutput,
    Screen,
    encodable,
    is_terminal,
)
from chainstop.views.live_text import (
    Panel,
    final_panel,
    outlook,
    paragraph,
    progress_panel,
    progress_title,
)
from chainstop.views.text import title, warmup_text
from chainstop.wording import plain

#: Seconds between redraws. Checks can come far faster than anyone reads.
_REDRAW = 0.2
#: A check is logged when the run has grown by this factor, or after this many seconds.
_GROWTH, _SECONDS = 1.25, 60.0
_ABOUT_BARS = "The bars and their time left count to the cap (draws=), not to the stop."


class LiveStatus(Protocol):
    def note(self, text: str, *, passing: bool = False) -> None:
        """Show one line. A `passing` one may be skipped, and gives way to the first check."""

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
        self._redraws, self._next_redraw = redraws, 0.0
        self._note, self._passing = "", False

    def note(self, text: str, *, passing: bool = False) -> None:
        self._note, self._passing = text, passing
        self._redraw(at_once=not passing)

    def update(self, progress: Progress) -> None:
        first, self._latest = self._latest is None, progress
        self._note = "" if self._passing else self._note
        self._redraw(at_once=first)

    def _redraw(self, *, at_once: bool) -> None:
        if self._redraws and (at_once or time.monotonic() >= self._next_redraw):
            self._next_redraw = time.monotonic() + _REDRAW
            self._screen.show(self._panel())

    def close(self, report: ReportData | None) -> None:
        if report is None:
            self._screen.leave(self._panel() if self._latest else [])
            return
        # The bars' last frame stays, and may count far more draws than were kept.
        self._under_bars &= report.stopped_by != "cap"
        self._latest, self._note = None, warmup_text(report.warmup)
        self._screen.leave(self._panel() + final_panel(report, self._screen.width))

    def _panel(self) -> Panel:
        width = self._screen.width
        panel = paragraph("quiet", _ABOUT_BARS if self._under_bars else "", width)
        panel += paragraph("quiet", self._note, width)
        if self._latest is not None:
            panel += progress_panel(self._latest, width, self._screen.height - len(panel))
        return panel


class LogStatus:
    """Appends to a path, or writes to an open file, which it flushes and leaves open."""

    def __init__(self, target: Any) -> None:
        # The sampler, or the user, may change directory before the run ends.
        self._target = target.absolute() if isinstance(target, Path) else target
        self._unwritten: Progress | None = None
        self._next_length = self._next_time = self._next_note = 0.0
        self._troubled = False

    def note(self, text: str, *, passing: bool = False) -> None:
        if not passing or time.monotonic() >= self._next_note:
            self._next_note = time.monotonic() + _SECONDS / 2
            self._write(text)

    def update(self, progress: Progress) -> None:
        self._unwritten = progress
        length, now = progress.burn + progress.draws, time.monotonic()
        troubled = progress.trouble is not None
        if length >= self._next_length or now >= self._next_time or troubled != self._troubled:
            self._next_length, self._next_time = length * _GROWTH, now + _SECONDS
            self._troubled = troubled
            self._write_check()

    def close(self, report: ReportData | None) -> None:
        self._write_check()
        if report is not None:
            self._write(title(report), *map(_logged, report_rows(report)), report.message)

    def _write_check(self) -> None:
        progress, self._unwritten = self._unwritten, None
        if progress is not None:
            criteria = map(_logged, progress_rows(progress))
            self._write(progress_title(progress), *criteria, outlook(progress), progress.trouble)

    def _write(self, *fields: str | None) -> None:
        text = plain(" | ".join(field for field in fields if field))
        line = f"{time.strftime('%Y-%m-%d %H:%M:%S')} chainstop: {text}\n"
        if isinstance(self._target, Path):
            with self._target.open("a", encoding="utf-8") as log:
                log.write(line)
        else:
            self._target.write(encodable(line, self._target))
            if hasattr(self._target, "flush"):
                self._target.flush()


def _logged(row: Row) -> str:
    if row.state in {"skipped", "was pass", "was FAIL"}:
        return f"{row.name} skipped"
    where, streak = row.worst and f" at {row.worst}", row.streak and f", streak {row.streak}"
    return f"{row.name} {row.value}{where} (needs {row.needs}{streak})"
