"""What the live status says."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

from chainstop.report_data import Progress, ReportData
from chainstop.views.criteria import Row, progress_rows, report_rows
from chainstop.views.text import DIVERGENCES, criteria_table, headline, run_summary, wrapped
from chainstop.wording import count

Tone = Literal["title", "quiet", "good", "plain", "alarm"]
Panel = list[tuple[Tone, str]]

_TROUBLE_LINES = 4
_TONES: dict[str, Tone] = {"pass": "good", "skipped": "quiet"}


def duration(seconds: float) -> str:
    """A forecast time, no more exactly than it is known."""
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    if seconds < 90 * 60:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h" if seconds < 48 * 3600 else f"{seconds / 86400:,.0f} days"


def progress_title(progress: Progress) -> str:
    title = f"{count(progress.chains, 'chain')} of {count(progress.draws, 'draw')}"
    return f"{title} after a burn-in of {progress.burn:,}" if progress.burn else title


def final_title(report: ReportData) -> str:
    return f"{headline(report)} ({run_summary(report)})"


def outlook(progress: Progress) -> str:
    """The forecast, or an empty string."""
    needed, seconds = progress.draws_needed, progress.seconds_left
    if needed is None or needed <= progress.draws:
        return ""
    text = f"forecast: about {needed:,} draws"
    return text if seconds is None else f"{text}, {duration(seconds)} left"


def progress_panel(progress: Progress, width: int) -> Panel:
    panel = _wrapped("title", f"chainstop: {progress_title(progress)}", width)
    panel += _table(progress_rows(progress), width)
    panel += _wrapped("plain", outlook(progress), width, "  ")
    trouble = _wrapped("alarm", progress.trouble or "", width, "  ! ")
    return panel + trouble[:_TROUBLE_LINES]


def final_panel(report: ReportData, width: int) -> Panel:
    """An unconverged run's message is left to the warning that follows."""
    panel = _wrapped("title", f"chainstop: {final_title(report)}", width)
    panel += _table(report_rows(report), width)
    diverged = [warning for warning in report.warnings if DIVERGENCES.match(warning)]
    if report.converged:
        return panel + _wrapped("alarm" if diverged else "plain", report.message, width, "  ")
    return panel + [line for text in diverged for line in _wrapped("alarm", text, width, "  ! ")]


def _table(rows: Sequence[Row], width: int) -> Panel:
    if not rows:
        return []
    tones: list[Tone] = ["quiet", *(_TONES.get(row.state, "plain") for row in rows)]
    lines = criteria_table(rows)
    if max(map(len, lines)) > width:
        lines = criteria_table(rows, meanings=False)
    return [(tone, _cropped(line, width)) for tone, line in zip(tones, lines, strict=True)]


def _wrapped(tone: Tone, text: str, width: int, bullet: str = "") -> Panel:
    return [(tone, _cropped(line, width)) for line in wrapped(text, bullet, max(width, 8))]


def _cropped(line: str, width: int) -> str:
    """A line that wrapped on the screen would throw out the count of lines to redraw."""
    from rich.cells import cell_len, set_cell_size

    return line if cell_len(line) <= width else set_cell_size(line, max(width - 3, 0)) + "..."
