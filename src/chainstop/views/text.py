"""A report as plain text."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from chainstop.wording import count, number, plain

if TYPE_CHECKING:
    from chainstop.report import CriterionResult, Report

VERDICTS = {
    "converged": "Converged",
    "needs_more_draws": "Not converged: needs more draws",
    "not_mixing": "Not converged: not mixing",
    "undetermined": "Not converged: undetermined",
}
STOPS = {
    "criteria": "stopped by the criteria",
    "cap": "reached the cap",
    "time": "ran out of time",
    "interrupt": "interrupted",
    "gave_up": "gave up",
}
CRITERIA_HEADER = ("criterion", "value", "needs", "streak", "result", "worst")
_WIDTH = 80


def shortfall(name: str, result: CriterionResult) -> str:
    """``maxRhat is 1.83 at mu[1] (needs < 1.01)``."""
    where = f" at {result.worst}" if result.worst else ""
    needs = f"(needs {result.comparison} {number(result.threshold)})"
    return f"{name} is {number(result.value, result.threshold)}{where} {needs}"


def run_summary(report: Report) -> str:
    """``4 chains of 1,200 draws, stopped by the criteria``."""
    parts = [f"{count(report.chains, 'chain')} of {count(report.draws, 'draw')}"]
    if report.burn:
        parts[0] += f" after a burn-in of {report.burn:,}"
    if report.stopped_by:
        parts.append(STOPS[report.stopped_by])
    return ", ".join(parts)


def criteria_rows(criteria: Mapping[str, CriterionResult]) -> list[tuple[str, ...]]:
    """The cells under `CRITERIA_HEADER`."""
    return [
        (
            plain(name),
            number(result.value, result.threshold),
            f"{result.comparison} {number(result.threshold)}",
            f"{min(result.streak, result.consecutive)}/{result.consecutive}",
            "pass" if result.passed else "FAIL",
            plain(result.worst or ""),
        )
        for name, result in criteria.items()
    ]


def table(rows: Sequence[Sequence[str]], right: Sequence[int] = ()) -> list[str]:
    """Rows in aligned columns, with those numbered in `right` set flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.rjust(width) if column in right else cell.ljust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]


def report_text(report: Report) -> str:
    """The verdict and what to do next, then the criteria, then the warnings."""
    lines = [f"{VERDICTS[report.status]} ({run_summary(report)})", *_wrapped(report.message)]
    if report.draws:
        rows = table([CRITERIA_HEADER, *criteria_rows(report.criteria)], right=[1, 3])
        lines += ["", *(f"  {row}" for row in rows)]
    warnings = [warning for warning in report.warnings if warning not in report.message]
    if warnings:
        lines.append("")
    for warning in warnings:
        lines += _wrapped(warning, "  ! ")
    return "\n".join(lines)


def _wrapped(text: str, bullet: str = "") -> list[str]:
    return textwrap.wrap(
        plain(text),
        _WIDTH,
        initial_indent=bullet,
        subsequent_indent=" " * len(bullet),
        break_long_words=False,
        break_on_hyphens=False,
    )
