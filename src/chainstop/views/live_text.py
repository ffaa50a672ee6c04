"""What the live status says, as lines that fit the screen."""

from __future__ import annotations

from typing import Literal

from chainstop.report_data import Progress, ReportData
from chainstop.views.criteria import Row, progress_rows
from chainstop.views.text import criteria_table, further_warnings, run_summary, title, wrapped
from chainstop.wording import count

Tone = Literal["title", "quiet", "good", "plain", "alarm"]
Panel = list[tuple[Tone, str]]

#: A run's last panel shows as many whole warnings as fit in this many lines.
_WARNING_LINES = 6
_TONES: dict[str, Tone] = {"pass": "good", "FAIL": "plain", "waiting": "plain", "blocked": "plain"}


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
