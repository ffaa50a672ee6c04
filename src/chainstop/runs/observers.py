"""Telling plugins about one run's checks and its end."""

from __future__ import annotations

import logging
from typing import Any

from chainstop.errors import describe
from chainstop.hooks import Manager
from chainstop.report import Progress, Report
from chainstop.settings import Settings
from chainstop.wording import plain

_log = logging.getLogger("chainstop")


class Observers:
    """One that raises is named once, in `errors`, and not called again in this run."""

    def __init__(self, settings: Settings, errors: dict[str, str]) -> None:
        self._manager, self._errors = Manager(settings.registry.observers), errors
        self.want_checks = bool(self._manager.hook.chainstop_on_check.get_hookimpls())

    def checked(self, progress: Progress) -> None:
        self._call("chainstop_on_check", progress=progress)

    def finished(self, report: Report) -> None:
        self._call("chainstop_on_finish", report=report)

    def _call(self, hook: str, **arguments: Any) -> None:
        getattr(self._manager.hook, hook)(**arguments)
        for each, error in self._manager.faults.items():
            if (key := f"{each.plugin} {each.hook}") not in self._errors:
                self._errors[key] = (
                    f"Plugin {each.plugin} raised {describe(error).rstrip('.')} in {each.hook}, "
                    "and was not called again."
                )
                _log.warning("chainstop: %s", plain(self._errors[key]))
