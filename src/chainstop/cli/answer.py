"""What a command prints, and the code it exits with."""

from __future__ import annotations

from dataclasses import dataclass

from chainstop.cli.invocation import Invocation
from chainstop.errors import ChainstopError, describe
from chainstop.report import Report
from chainstop.views.parameters import Show, columns_for, parameter_rows
from chainstop.views.text import report_text, table
from chainstop.wording import plain

CONVERGED, NOT_CONVERGED, NOT_JUDGED, INTERRUPTED = 0, 1, 2, 130

_FEW = 5


@dataclass(frozen=True)
class Answer:
    text: str
    code: int


def verdict(invocation: Invocation, report: Report, *, wrote: str | None = None) -> Answer:
    """A report as the options ask for it. A command that `wrote` a file leaves the table to it."""
    code = CONVERGED if report.converged else NOT_CONVERGED
    if invocation.options.json:
        return Answer(report.to_json(), code)
    show = _FEW if invocation.options.show is None else invocation.options.show
    parts = [report_text(report), f"Wrote {plain(wrote)}" if wrote else _parameters(report, show)]
    return Answer(signed(invocation, *parts), code)


def signed(invocation: Invocation, *paragraphs: str) -> str:
    """The text, and the file whose settings shaped it, which the reader may not know of."""
    source = f"Settings from {plain(invocation.config)}" if invocation.config else ""
    return "\n\n".join(filter(None, [*paragraphs, source]))


def failure(error: BaseException) -> str:
    """Why there is no verdict."""
    if isinstance(error, ChainstopError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Judge fewer variables at once, with --var-names."
    return f"Unexpected failure ({describe(error)})."


def _parameters(report: Report, show: Show) -> str:
    columns = [column for column in columns_for(report) if column.short]
    rows = parameter_rows(report, show, columns)
    if not rows:
        return ""
    header = ["parameter", *(column.short or "" for column in columns)]
    lines = table([header, *rows], right=range(1, len(header)))
    total = len(report.parameter_columns["label"])
    if len(rows) < total and isinstance(show, int):
        lines.append(f"The worst {len(rows):,} of {total:,}; --show all lists every one.")
    return "\n".join(f"  {line}" for line in lines)
