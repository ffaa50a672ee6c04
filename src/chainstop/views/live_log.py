"""The live status as plain lines, for a log."""

from __future__ import annotations

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from chainstop.report_data import Progress, ReportData
from chainstop.views.criteria import Row, progress_rows, report_rows
from chainstop.views.live_screens import encodable
from chainstop.views.live_text import final_title, outlook, progress_title
from chainstop.wording import plain

#: A check is logged when the run has grown by this factor, or after this many seconds.
_GROWTH, _SECONDS = 1.25, 60.0


class LogStatus:
    """Appends to a path, or writes to an open file, which it flushes and leaves open."""

    def __init__(self, target: Any) -> None:
        # The sampler, or the user, may change directory before the run ends.
        self._target = target.absolute() if isinstance(target, Path) else target
        self._unwritten: Progress | None = None
        self._next_length = 0.0
        self._next_time = 0.0
        self._troubled = False

    def note(self, text: str) -> None:
        self._write(text)

    def update(self, progress: Progress) -> None:
        self._unwritten = progress
        length, now = progress.burn + progress.draws, time.monotonic()
        troubled = progress.trouble is not None
        if length >= self._next_length or now >= self._next_time or troubled != self._troubled:
            self._next_length, self._next_time = length * _GROWTH, now + _SECONDS
            self._troubled = troubled
            self._write_check()

    def close(self, report: ReportData | None) -> None:
        self._write_check()
        if report is not None:
            criteria = _criteria(report_rows(report))
            self._write(final_title(report), *criteria, report.message)

    def _write_check(self) -> None:
        progress, self._unwritten = self._unwritten, None
        if progress is not None:
            criteria = _criteria(progress_rows(progress))
            self._write(progress_title(progress), *criteria, outlook(progress), progress.trouble)

    def _write(self, *fields: str | None) -> None:
        text = plain(" | ".join(field for field in fields if field))
        line = f"{time.strftime('%Y-%m-%d %H:%M:%S')} chainstop: {text}\n"
        if isinstance(self._target, Path):
            with self._target.open("a", encoding="utf-8") as log:
                log.write(line)
        else:
            self._target.write(encodable(line, self._target))
            if hasattr(self._target, "flush"):
                self._target.flush()


def _criteria(rows: Sequence[Row]) -> list[str]:
    return [
        f"{row.name} skipped"
        if row.state == "skipped"
        else f"{row.name} {row.value}{f' at {row.worst}' if row.worst else ''} "
        f"(needs {row.needs}{f', streak {row.streak}' if row.streak else ''})"
        for row in rows
    ]
