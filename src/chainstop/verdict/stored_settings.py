"""Saying so when draws are judged under other settings than the report that they hold."""

import json
from collections.abc import Mapping
from typing import Any

from chainstop.draws import Draws
from chainstop.report.data import settings_from_json
from chainstop.settings.parsing import Settings
from chainstop.settings.written import written
from chainstop.wording import as_keywords


def other_settings(draws: Draws, settings: Settings) -> list[str]:
    """A warning if `settings` differ from those of the report that is stored with `draws`.

    The stored ones are never applied, so that a file cannot loosen the rule.
    """
    try:
        stored = json.loads(draws.stored_report)
        earlier = settings_from_json(stored["settings"])
        verdict = "converged" if stored["converged"] else "not converged"
    except (AttributeError, KeyError, RecursionError, TypeError, ValueError):
        return []  # there is no report, or one that records no settings
    if earlier is None:
        return []
    # A stored run has had its burn-in cut and remembers its angles, and give_up moves no verdict.
    ignored = {"burn", "give_up"}
    given = written(settings, draws)
    if "circular" not in given:
        ignored.add("circular")
    then = {name: value for name, value in earlier.items() if name not in ignored}
    now = {name: value for name, value in given.items() if name not in ignored}
    if then == now:
        return []
    return [
        f"The report that is stored with these draws says {verdict} under {_named(then)}. They "
        f"are judged here under {_named(now)}, since stored settings apply only if you give them."
    ]


def _named(settings: Mapping[str, Any]) -> str:
    return as_keywords(settings) or "the default settings"
