"""A report as plain text."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence

from chainstop.report_data import CriterionResult, ReportData, Warmup
from chainstop.views.criteria import Row, report_rows
from chainstop.wording import count, listing, number, plain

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
_INSTEAD = {
    "divergences": "the sampler diverges",
    "transient": "the start is a transient",
    "strays": "stray chains",
    "minus_inf": "the log probability is -inf",
    "angle": "an angle may wrap",
    "axes": "the axes may be out of order",
}
DIVERGENCES = re.compile(r"[\d,]+ divergences? in [\d,]+ draws")
_WIDTH, _MEANING = 80, 22
_CODE = re.compile(r"(\w+ = )?chainstop\.\w+\((?:[^()]|\([^()]*\))*\)|`with model:`|--[a-z-]+ \S+")


def shortfall(name: str, result: CriterionResult) -> str:
    """``maxRhat is 1.83 at mu[1] (needs < 1.01)``."""
    where = f" at {result.worst}" if result.worst else ""
    needs = f"(needs {result.comparison} {number(result.threshold)})"
    return f"{name} is {number(result.value, result.threshold)}{where} {needs}"


def run_summary(report: ReportData) -> str:
    """``4 chains of 1,200 draws, stopped by the criteria``."""
    parts = [f"{count(report.chains, 'chain')} of {count(report.draws, 'draw')}"]
    if report.burn:
        parts[0] += f" after a burn-in of {report.burn:,}"
    if report.stopped_by:
        parts.append(STOPS[report.stopped_by])
    return ", ".join(parts)


def headline(report: ReportData) -> str:
    """The status in words. Where length is not the trouble, it does not ask for more draws."""
    cause = (report.cause or "") if report.status == "needs_more_draws" else ""
    return f"Not converged: {_INSTEAD[cause]}" if cause in _INSTEAD else VERDICTS[report.status]


def warmup_text(warmup: Warmup | None) -> str:
    """One sentence on a warm-up whose length was chosen, or else an empty string."""
    if warmup is None:
        return ""
    why = {
        "settled": "once the chains agreed and their tuning had settled",
        "limit": "which is its limit, before the chains had settled",
    }
    return f"Warm-up ended after {count(warmup.draws, 'draw')}, {why[warmup.reason]}."


def further_warnings(report: ReportData) -> list[str]:
    """Those that say something which the message has not."""

    def gist(warning: str) -> str:
        return found[0] if (found := DIVERGENCES.match(warning)) else warning

    return [warning for warning in report.warnings if gist(warning) not in report.message]


def warning_text(report: ReportData) -> str:
    """The verdict for a warning, which has no table to name the criteria in."""
    unmet = [row.name for row in report_rows(report) if row.state in {"FAIL", "waiting"}]
    return plain(f"Not converged ({run_summary(report)}). {report.message}") + (
        f"\nUnmet in the report's table: {listing(unmet, 12)}." if unmet else ""
    )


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


def report_text(report: ReportData) -> str:
    """The verdict and what to do next, then the criteria, then the warnings."""
    lines = [*wrapped(f"{headline(report)} ({run_summary(report)})"), *wrapped(report.message)]
    lines += wrapped(warmup_text(report.warmup))
    if rows := report_rows(report):
        lines += ["", *_folded(rows)]
    if warnings := further_warnings(report):
        lines += ["", *(line for warning in warnings for line in wrapped(warning, "  ! "))]
    return "\n".join(lines)


def criteria_table(rows: Sequence[Row], *, meanings: bool = True) -> list[str]:
    """The header, and one line for each row."""
    cells = [("criterion", "meaning", "value", "needs", "result", "worst")]
    for row in rows:
        meaning = row.meaning if len(row.meaning) <= _MEANING else ""
        result = f"wait {row.streak}" if row.state == "waiting" and row.streak else row.state
        cells.append((row.name, meaning, row.value, row.needs, result, row.worst))
    shown = cells if meanings else [(name, *rest) for name, _, *rest in cells]
    return [f"  {line}" for line in table(shown, right=[2 if meanings else 1])]


def _folded(rows: Sequence[Row]) -> list[str]:
    """The table within the width. A long label is cut short only where nothing is wrong."""
    header, *wide = criteria_table(rows)
    lines, start = [header], header.rindex("worst")
    for row, line in zip(rows, wide, strict=True):
        if len(line) <= _WIDTH or not row.worst:
            lines.append(line)
        elif row.state == "pass" and start < _WIDTH - 8:
            lines.append(f"{line[: _WIDTH - 3]}...")
        else:
            lines += [line[:start].rstrip(), f"at {row.worst}".rjust(_WIDTH)]
        if len(row.meaning) > _MEANING:
            lines += wrapped(row.meaning, "    ")
    return lines


def wrapped(text: str, bullet: str = "", width: int = _WIDTH) -> list[str]:
    """Lines that keep a call or a flag whole where it fits, so that it can be copied."""
    room = width - len(bullet)

    def glued(code: re.Match[str]) -> str:
        return code[0].replace(" ", "\0") if len(code[0]) < room else code[0]

    lines = textwrap.wrap(
        _CODE.sub(glued, plain(text)),
        width,
        initial_indent=bullet,
        subsequent_indent=" " * len(bullet),
        break_long_words=False,
        break_on_hyphens=False,
    )
    return [line.replace("\0", " ") for line in lines]
