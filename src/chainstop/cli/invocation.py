"""A command line, read and validated."""

from __future__ import annotations

import argparse
import glob
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

from chainstop.arguments import canonical
from chainstop.cli.commands import COMMANDS, OVERVIEW, parser_for
from chainstop.cli.config import Config, find_config
from chainstop.cli.flags import Flags, peek
from chainstop.cli.importing import import_plugins
from chainstop.cli.values import items, show_of
from chainstop.errors import SettingError, suggest
from chainstop.plugins import Registry
from chainstop.settings import Settings, parse_settings, registry_for


class Help(Exception):
    """The command line asks only for some text."""


@dataclass(frozen=True)
class Invocation:
    """`config` is the file that supplied any of the settings."""

    options: argparse.Namespace
    settings: Settings
    config: Path | None

    def paths(self) -> list[Path]:
        """The files, expanding patterns that the shell did not: on Windows, or matched by none."""
        paths = []
        for name in self.options.files:
            matches = [] if os.path.lexists(name) else sorted(glob.glob(name))  # noqa: PTH207
            paths += [Path(match) for match in matches or [name]]
        return paths


def read_invocation(arguments: Sequence[str]) -> Invocation:
    command, rest = _command(arguments), arguments[1:]
    config = find_config(next(reversed(peek(rest, "config")), None))
    registry = registry_for(import_plugins([*config.plugins, *items(peek(rest, "plugins"))]))
    parser = parser_for(command)
    options, given = Flags(parser, registry).parse(rest)
    if options.help:
        raise Help(parser.format_help())
    if command != "criteria" and not (options.files and all(options.files)):
        parser.error("give at least one FILE" if not options.files else "a FILE is an empty name")
    options.show = show_of(options.show) if getattr(options, "show", None) else None
    given.pop("plugins", None)
    used = config.path if config.settings or config.plugins else None
    return Invocation(options, _settings(given, config, registry), used)


def _command(arguments: Sequence[str]) -> str:
    first = arguments[0] if arguments else ""
    if first in {"-h", "--help", "help"}:
        raise Help(OVERVIEW)
    if first in {"-V", "--version"}:
        raise Help(f"chainstop {metadata.version('chainstop')}")
    if first in COMMANDS:
        return first
    problem = "A command must come first."
    if os.path.lexists(first):
        problem += f" Did you mean: chainstop check {first}?"
    elif first and not first.startswith("-"):
        problem = f"There is no command {first!r}.{suggest(first, COMMANDS)}"
    raise SettingError(f"{problem} The commands are {', '.join(COMMANDS)}; see chainstop --help.")


def _settings(given: Mapping[str, Any], config: Config, registry: Registry) -> Settings:
    stored = {
        name: value
        for name, value in config.settings.items()
        if not _overruled(canonical(name), value, given, registry)
    }
    try:
        return parse_settings({**stored, **given}, registry=registry)
    except SettingError as error:
        try:
            parse_settings(given, registry=registry)
        except SettingError as own:
            if str(own) == str(error):
                raise
        raise SettingError(f"{config.path}: {error}") from error


def _overruled(key: str, value: Any, given: Mapping[str, Any], registry: Registry) -> bool:
    """Whether the flags replace a stored setting, or choose criteria that it would undo."""
    if key in map(canonical, given) or (key == "criteria" and "preset" in given):
        return True
    if "criteria" in given and key in registry.criteria:
        return value is False or key not in map(canonical, given["criteria"])
    return False
