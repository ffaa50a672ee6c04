"""How an object that holds a report shows itself."""

from __future__ import annotations

from typing import Any


class ShowsReport:
    """Displays as its ``report``, in a terminal and in a notebook."""

    def __repr__(self: Any) -> str:
        return repr(self.report)

    def _repr_html_(self: Any) -> str:
        return self.report._repr_html_()
