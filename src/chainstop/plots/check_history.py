"""The early values of the costly criteria, which a live run had no need to work out."""

from __future__ import annotations

import math
from collections.abc import Collection

from chainstop.errors import ChainstopError
from chainstop.estimates.blocked import needs_blocks
from chainstop.plots.subject import Subject, checked_quietly
from chainstop.report import Report
from chainstop.settings import parse_settings

#: These depend on the draws alone. A plugin's may have been set in ways that a report omits.
_REPEATABLE = ("maxRhat", "minBulkESS", "minTailESS", "maxTailError", "maxDrift")


def hindsight(subject: Subject, names: Collection[str]) -> Report | None:
    """A report with a full history of those criteria in `names` that lack the first half of theirs.

    None if none does, or if the run's own results cannot be repeated from these draws.
    """
    report, scalars = subject.report, subject.scalars
    late = [name for name in _REPEATABLE if name in names and _starts_late(report, name)]
    if not late or needs_blocks(subject.draws, scalars):
        return None
    judged = set(report.parameter_columns["label"])
    variables = [name for name, at in scalars.spans.items() if judged & set(scalars.labels[at])]
    thresholds = {name: report.criteria[name].threshold for name in late}
    keywords = {"criteria": late, "var_names": variables, "burn": 0, "every": report.every}
    try:
        settings = parse_settings({**keywords, **thresholds, "consecutive": 1})
        again = checked_quietly(subject.draws.take(draws=subject.kept), settings, full_history=True)
    except ChainstopError:
        return None
    return again if set(again.parameter_columns["label"]) == judged else None


def _starts_late(report: Report, name: str) -> bool:
    columns = report.history_columns
    values = zip(columns["draw"], columns.get(name, ()), strict=False)
    first = next((draw for draw, value in values if math.isfinite(value)), 0)
    return first > max(report.draws / 2, report.every)
