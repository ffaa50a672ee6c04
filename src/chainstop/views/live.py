"""The live status."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    from chainstop.report import Progress, Report


class LiveStatus(Protocol):
    def update(self, progress: Progress) -> None: ...
    def close(self, report: Report | None) -> None: ...


def open_status(progress: Any) -> LiveStatus | None:
    """The display for a ``progress`` setting, or None for none."""
    return None
