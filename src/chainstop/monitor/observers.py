"""Telling plugins about one run's checks and its end."""

from __future__ import annotations

import logging
from typing import Any

from chainstop.errors import describe
from chainstop.plugins import Hook
from chainstop.report import Progress, Report
from chainstop.settings import Settings
from chainstop.views.text import plain

_log = logging.getLogger("chainstop")


class Observers:
    """One that raises is named once, in `errors`, and not called again."""

    def __init__(self, settings: Settings, errors: dict[str, str]) -> None:
        self._registry, self._errors = settings.registry, errors
        self.want_checks = bool(self._registry.on_check)

    def checked(self, progress: Progress) -> None:
        self._call(self._registry.on_check, progress=progress)

    def finished(self, report: Report) -> None:
        self._call(self._registry.on_finish, report=report)

    def _call(self, hooks: list[Hook], **arguments: Any) -> None:
        for hook in hooks:
            key = f"{hook.plugin} {hook.name}"
            if key not in self._errors:
                try:
                    hook(**arguments)
                except (Exception, SystemExit) as error:
                    self._errors[key] = (
                        f"Plugin {hook.plugin} raised {describe(error).rstrip('.')} in "
                        f"{hook.name}, and was not called again."
                    )
                    _log.warning("chainstop: %s", plain(self._errors[key]))
