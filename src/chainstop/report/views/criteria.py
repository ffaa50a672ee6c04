"""The rows of the table of criteria, which every view shows alike."""

import math
import operator
from typing import Literal, NamedTuple

from chainstop.criteria.built_in import chainstop_criteria
from chainstop.report.data import CriterionResult, Progress, ReportData
from chainstop.wording import number, plain

#: A report stores only the meanings that differ from these.
BUILT_IN_MEANINGS = {criterion.name: criterion.meaning for criterion in chainstop_criteria()}
_CLEARS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}

#: "waiting" passes but lacks its streak, and "blocked" would pass but for a fault in the draws.
#: The last three are for a costly criterion that the latest live check had no need to evaluate.
State = Literal["pass", "waiting", "FAIL", "blocked", "was pass", "was FAIL", "skipped"]


class Row(NamedTuple):
    """One criterion, as text that is safe for a terminal."""

    name: str
    meaning: str
    value: str
    needs: str
    streak: str
    state: State
    worst: str


def report_rows(report: ReportData) -> list[Row]:
    """A row for each criterion if a check ran, and one for length if that is all that lacks."""
    if not report.history_columns["draw"]:
        return []
    meanings = report.meanings or {}
    rows = [_row(name, result, meanings.get(name)) for name, result in report.criteria.items()]
    if report.draws_needed and all(row.state == "pass" for row in rows):
        value, needs = f"{report.draws:,}", f">= {report.draws_needed:,}"
        rows.append(Row("draws", "least length of a run", value, needs, "", "waiting", ""))
    return rows


def progress_rows(progress: Progress) -> list[Row]:
    """A row for each criterion. One that this check did not need shows its last result as past."""
    rows = []
    for name, result in progress.criteria.items():
        row = _row(name, result, None)
        if math.isnan(result.value):
            state: State = "skipped" if name in progress.skipped else "waiting"
            row = row._replace(value="", streak="", state=state, worst="")
        elif name in progress.skipped:
            row = row._replace(streak="", state="was pass" if result.passed else "was FAIL")
        rows.append(row)
    return rows


def _row(name: str, result: CriterionResult, meaning: str | None) -> Row:
    state: State = "FAIL"
    if result.passed:
        state = "pass" if result.streak >= result.consecutive else "waiting"
    elif math.isfinite(result.value) and _CLEARS[result.comparison](result.value, result.threshold):
        state = "blocked"
    return Row(
        plain(name),
        plain(meaning or BUILT_IN_MEANINGS.get(name, "")),
        number(result.value, result.threshold),
        f"{result.comparison} {number(result.threshold)}",
        f"{min(result.streak, result.consecutive)}/{result.consecutive}",
        state,
        plain(result.worst or ""),
    )
