"""What the live status says."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal

from chainstop.views.text import CRITERIA_HEADER, VERDICTS, criteria_rows, run_summary, table
from chainstop.wording import count, plain

if TYPE_CHECKING:
    from chainstop.report import CriterionResult, Progress, Report

Tone = Literal["title", "quiet", "good", "plain", "alarm"]
Panel = list[tuple[Tone, str]]

_TROUBLE_LINES = 4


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


def final_title(report: Report) -> str:
    return f"{VERDICTS[report.status]} ({run_summary(report)})"


def outlook(progress: Progress) -> str:
    """The forecast, or an empty string."""
    needed, seconds = progress.draws_needed, progress.seconds_left
    if needed is None or needed <= progress.draws:
        return ""
    text = f"forecast: about {needed:,} draws"
    return text if seconds is None else f"{text}, {duration(seconds)} left"


def rows(criteria: Mapping[str, CriterionResult], *, running: bool) -> list[tuple[str, ...]]:
    """The cells under `CRITERIA_HEADER`. Mid-run, a criterion with no value yet is waiting."""
    cells: list[tuple[str, ...]] = []
    for result, row in zip(criteria.values(), criteria_rows(criteria), strict=True):
        name, value, needs, streak, _, worst = row
        if running and math.isnan(result.value):
            cells.append((name, "waiting", needs, streak, "", worst))
        elif running and result.passed and not result.streak:
            # A costly criterion that passed earlier, and has been skipped since.
            cells.append((name, value, needs, streak, "waiting", worst))
        else:
            cells.append((name, value, needs, streak, "pass" if result.passed else "fail", worst))
    return cells


def progress_panel(progress: Progress, width: int) -> Panel:
    panel = _wrapped("title", f"chainstop: {progress_title(progress)}", width)
    panel += _table(progress.criteria, width, running=True)
    panel += _wrapped("plain", outlook(progress), width, "  ")
    trouble = _wrapped("alarm", progress.trouble or "", width, "  ! ")
    return panel + trouble[:_TROUBLE_LINES]


def final_panel(report: Report, width: int) -> Panel:
    panel = _wrapped("title", f"chainstop: {final_title(report)}", width)
    return panel + (_table(report.criteria, width, running=False) if report.draws else [])


def _table(criteria: Mapping[str, CriterionResult], width: int, *, running: bool) -> Panel:
    header, *lines = table([CRITERIA_HEADER, *rows(criteria, running=running)], right=[1, 3])
    panel: Panel = [("quiet", _cropped(f"  {header}", width))]
    for result, line in zip(criteria.values(), lines, strict=True):
        panel.append(("good" if result.passed else "plain", _cropped(f"  {line}", width)))
    return panel


def _wrapped(tone: Tone, text: str, width: int, bullet: str = "") -> Panel:
    lines = textwrap.wrap(
        plain(text), max(width, 8), initial_indent=bullet, subsequent_indent=" " * len(bullet)
    )
    return [(tone, _cropped(line, width)) for line in lines]


def _cropped(line: str, width: int) -> str:
    """A line that wrapped on the screen would throw out the count of lines to redraw."""
    from rich.cells import cell_len, set_cell_size

    return line if cell_len(line) <= width else set_cell_size(line, max(width - 3, 0)) + "..."
