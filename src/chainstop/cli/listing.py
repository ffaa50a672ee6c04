"""``criteria``: what is registered, and how the settings leave it."""

import json
import textwrap
from typing import Any

from chainstop.cli.invocation import Invocation
from chainstop.cli.judging import Answer, with_config
from chainstop.errors.arguments import canonical
from chainstop.report.views.text import table
from chainstop.wording import flag_for, number, plain


def run(invocation: Invocation) -> Answer:
    registry = invocation.settings.registry
    rule = invocation.settings.rule_for()
    active = {canonical(criterion.name): criterion for criterion in rule.criteria}
    entries = [
        {
            "name": criterion.name,
            "flag": flag_for(criterion.name),
            "on": key in active,
            "comparison": criterion.comparison,
            "threshold": criterion.threshold,
            "consecutive": criterion.consecutive,
            "plugin": registry.providers[key],
            "version": registry.versions[registry.providers[key]],
            "description": criterion.description,
        }
        for key, criterion in {**registry.criteria, **active}.items()
    ]
    if invocation.options.json:
        return Answer(json.dumps(entries), 0)
    header = ("criterion", "flag", "state", "needs", "checks", "plugin")
    heading, *rows = table([header, *map(_cells, entries)], right=[4])
    lines = [heading]
    for row, entry in zip(rows, entries, strict=True):
        lines += [row, *(f"    {part}" for part in textwrap.wrap(plain(entry["description"]), 76))]
    return Answer(with_config(invocation, "\n".join(lines)), 0)


def _cells(entry: dict[str, Any]) -> list[str]:
    state = "on" if entry["on"] else "off"
    needs = f"{entry['comparison']} {number(entry['threshold'])}"
    plugin = f"{entry['plugin']} {entry['version'] or ''}"
    cells = entry["name"], entry["flag"], state, needs, entry["consecutive"], plugin
    return [plain(cell) for cell in cells]
