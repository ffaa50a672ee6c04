"""The live status: a panel that is redrawn in place, or lines in a log."""

import sys
import time
from pathlib import Path
from typing import Any

from chainstop.report.data import Progress, ReportData
from chainstop.report.views import live_screens as screens
from chainstop.report.views.criteria import Row, progress_rows, report_rows
from chainstop.report.views.live_screens import Panel, Screen, Tone
from chainstop.report.views.text import (
    criteria_table,
    further_warnings,
    run_summary,
    title,
    warmup_text,
    wrapped,
)
from chainstop.wording import count, plain

#: Seconds between redraws. Checks can come far faster than anyone reads.
_REDRAW = 0.2
#: A check is logged when the run has grown by this factor, or after this many seconds.
_GROWTH, _SECONDS = 1.25, 60.0
_ABOUT_BARS = "The bars and their time left count to the cap (draws=), not to the stop."
#: A run's last panel shows as many whole warnings as fit in this many lines.
_WARNING_LINES = 6
_TONES: dict[str, Tone] = {"pass": "good", "FAIL": "plain", "waiting": "plain", "blocked": "plain"}


def open_status(
    progress: Any, *, beside: Any = None, terminal_taken: bool = False
) -> "LiveStatus | None":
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
    if (ipython := sys.modules.get("IPython")) and hasattr(ipython.get_ipython(), "kernel"):
        return PanelStatus(screens.NotebookOutput(beside), under_bars=beside is not None)
    if beside is not None and beside.console.is_interactive:
        return PanelStatus(screens.BesideBars(beside), under_bars=True)
    if screens.is_terminal(sys.stderr):
        return PanelStatus(screens.Footer(sys.stderr), redraws=not terminal_taken)
    return LogStatus(sys.stderr) if progress else None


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
        """Show one line. A `passing` one may be skipped, and gives way to the first check."""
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
            first, last = progress_title(progress), outlook(progress)
            self._write(first, *map(_logged, progress_rows(progress)), last, progress.trouble)

    def _write(self, *fields: str | None) -> None:
        text = plain(" | ".join(field for field in fields if field))
        line = f"{time.strftime('%Y-%m-%d %H:%M:%S')} chainstop: {text}\n"
        if isinstance(self._target, Path):
            with self._target.open("a", encoding="utf-8") as log:
                log.write(line)
        else:
            self._target.write(screens.encodable(line, self._target))
            if hasattr(self._target, "flush"):
                self._target.flush()


LiveStatus = PanelStatus | LogStatus


def _logged(row: Row) -> str:
    if row.state in {"skipped", "was pass", "was FAIL"}:
        return f"{row.name} skipped"
    where, streak = row.worst and f" at {row.worst}", row.streak and f", streak {row.streak}"
    return f"{row.name} {row.value}{where} (needs {row.needs}{streak})"


def duration(seconds: float) -> str:
    """A forecast time, no more exactly than it is known."""
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    if seconds < 90 * 60:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h" if seconds < 48 * 3600 else f"{seconds / 86400:,.0f} days"


def progress_title(progress: Progress) -> str:
    diverged = f", {count(progress.divergences, 'divergence')}" if progress.divergences else ""
    return run_summary(progress) + diverged


def outlook(progress: Progress) -> str:
    """The forecast, or an empty string."""
    needed, seconds = progress.draws_needed, progress.seconds_left
    if needed is None or needed <= progress.draws:
        return ""
    text = f"forecast: about {needed:,} draws"
    return text if seconds is None else f"{text}, {duration(seconds)} left"


def progress_panel(progress: Progress, width: int, height: int = 100) -> Panel:
    """The latest check. Where height is short, rows give way to the warning, passing ones first."""
    top = paragraph("title", f"chainstop: {progress_title(progress)}", width)
    bottom = paragraph("plain", outlook(progress), width, "  ")
    bottom += paragraph("alarm", progress.trouble or "", width, "  ! ")
    rows = progress_rows(progress)
    urgent = sorted(rows, key=lambda row: ("FAIL" not in row.state, row.state != "waiting"))
    shown = urgent[: max(height - len(top) - len(bottom) - 1, 0)]
    return top + _table([row for row in rows if row in shown], width) + bottom


def final_panel(report: ReportData, width: int) -> Panel:
    """The verdict in a few lines. An unconverged run's message is in the warning that follows."""
    panel = paragraph("title", f"chainstop: {title(report)}", width)
    if report.converged:
        panel += paragraph("alarm" if report.divergences else "plain", report.message, width, "  ")
    limit, left_out = len(panel) + _WARNING_LINES, 0
    for warning in further_warnings(report):
        lines = paragraph("alarm", warning, width, "  ! ")
        if len(panel) + len(lines) <= limit:
            panel += lines
        else:
            left_out += 1
    more = f"The report has {count(left_out, 'more warning')}." if left_out else ""
    return panel + paragraph("alarm", more, width, "  ! ")


def paragraph(tone: Tone, text: str, width: int, bullet: str = "") -> Panel:
    return [(tone, _cropped(line, width)) for line in wrapped(text, bullet, max(width, 8))]


def _table(rows: list[Row], width: int) -> Panel:
    if not rows:
        return []
    tones: list[Tone] = ["quiet", *(_TONES.get(row.state, "quiet") for row in rows)]
    lines = criteria_table(rows)
    if max(map(len, lines)) > width:
        room = max(width - criteria_table(rows, meanings=False)[0].rindex("worst"), 12)
        rows = [row._replace(worst=_elided(row.worst, room)) for row in rows]
        lines = criteria_table(rows, meanings=False)
    return [(tone, _cropped(line, width)) for tone, line in zip(tones, lines, strict=True)]


def _elided(label: str, room: int) -> str:
    """Shorten the variable's name first, since the index is what tells its elements apart."""
    tail = min(max(len(label.partition("[")[2]) + 1, room // 2), room - 9)
    return label if len(label) <= room else f"{label[: room - tail - 3]}...{label[-tail:]}"


def _cropped(line: str, width: int) -> str:
    """A line that wrapped on the screen would throw out the count of lines to redraw."""
    from rich.cells import cell_len, set_cell_size

    return line if cell_len(line) <= width else set_cell_size(line, max(width - 3, 0)) + "..."
