"""The rows of the table of criteria, which every view shows alike."""

import math
import operator
from typing import Literal, NamedTuple

from chainstop.report.data import CriterionResult, Progress, ReportData
from chainstop.wording import number, plain

#: The built-in criteria, in as few words as leave room for a label in 80 columns.
MEANINGS = {
    "minAfactor": "length / autocorr time",
    "maxArchange": "autocorr time's change",
    "maxGR": "gap in chains' means",
    "minTz": "independent draws",
    "maxRhat": "chains differ (R-hat)",
    "minBulkESS": "effective draws, bulk",
    "minTailESS": "effective draws, tails",
    "maxTailError": "5%, 95% error, in sd",
    "maxDrift": "trend over the run",
    "maxSpreadDrift": "trend in the spread",
    "maxError": "margin of error, in sd",
    "maxMCSE": "Monte Carlo error",
    "maxTauGrowth": "autocorr time's growth",
    "maxNestedRhat": "ensembles differ",
    "maxDivergences": "share that diverged",
    "minBFMI": "mixing of the energy",
}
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
        plain(meaning or MEANINGS.get(name, "")),
        number(result.value, result.threshold),
        f"{result.comparison} {number(result.threshold)}",
        f"{min(result.streak, result.consecutive)}/{result.consecutive}",
        state,
        plain(result.worst or ""),
    )
