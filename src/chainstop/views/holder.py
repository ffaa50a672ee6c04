"""How an object that holds a report shows itself."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any


class ShowsReport:
    """Holds a run's ``idata`` and ``report``, and displays as the report."""

    if TYPE_CHECKING:

        @property
        def idata(self) -> Any: ...
        @property
        def report(self) -> Any: ...

    def __repr__(self) -> str:
        return repr(self.report)

    def _repr_html_(self) -> str:
        return self.report._repr_html_()
