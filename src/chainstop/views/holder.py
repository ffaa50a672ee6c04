"""How an object that holds a report shows itself."""

from __future__ import annotations

from typing import Any


class ShowsReport:
    """Holds a run's ``idata`` and ``report``, and displays as the report."""

    def __repr__(self: Any) -> str:
        return repr(self.report)

    def _repr_html_(self: Any) -> str:
        return self.report._repr_html_()
