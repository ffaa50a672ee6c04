"""A flag for every setting and every registered criterion."""

from __future__ import annotations

import argparse
import os
import re
from collections.abc import Iterator, Sequence
from typing import Any

from chainstop.arguments import canonical
from chainstop.cli.values import items, single, value_of
from chainstop.errors import SettingError, suggest
from chainstop.keywords import SETTINGS
from chainstop.plugins import Registry
from chainstop.presets import PRESETS, default_threshold
from chainstop.wording import flag_for, number, plain

_METAVARS = {
    "criteria": "NAME,NAME",
    "preset": "|".join(PRESETS),
    "consecutive": "N|NAME=N",
    "burn": "N|auto",
    "max_time": "SECONDS",
    "give_up": "[on|off]",
    "var_names": "NAME,NAME",
    "filter_vars": "like|regex",
    "coords": "DIM=LABEL,LABEL",
    "circular": "NAME|NAME=PERIOD",
    "progress": "[on|off]",
    "plugins": "MODULE|FILE.py",
}
_HELP = {
    "plugins": "plugins to use besides the installed ones",
    "progress": "show progress; --progress=PATH logs it to a file",
}
_SWITCHES = {"give_up", "progress"}
_PREFIX = "setting:"


class Flags:
    """Adds the settings to a command's parser, and reads them back under any spelling."""

    def __init__(self, parser: argparse.ArgumentParser, registry: Registry) -> None:
        self._parser = parser
        own = re.findall(r"(?<= )--[a-z-]+", parser.format_help())
        self._by_key = {canonical(flag): flag for flag in own}
        #: Flags that mean "on" when no value follows, and whether they can take a number.
        self._optional: dict[str, bool] = {}
        group = parser.add_argument_group("settings")
        for name, purpose in SETTINGS.items():
            flag = self._add(group, name, _METAVARS.get(name, "N"), _HELP.get(name, purpose))
            if name in _SWITCHES:
                self._optional[flag] = False
        group = parser.add_argument_group(
            "criteria", "Each takes a threshold, on, off, or NAME=VALUE pairs where it has options."
        )
        for key, criterion in registry.criteria.items():
            if key not in self._by_key:  # one named like an option can still be set in a file
                rule = f"{criterion.comparison} {number(default_threshold(criterion))}"
                purpose = f"{criterion.description} ({rule}{'' if criterion.default else '; off'})"
                self._optional[self._add(group, criterion.name, "X", purpose.strip())] = True

    def _add(self, group: Any, name: str, metavar: str, purpose: str) -> str:
        flag = self._by_key[canonical(name)] = flag_for(name)
        text = plain(purpose).replace("%", "%%")
        group.add_argument(flag, dest=_PREFIX + name, action="append", metavar=metavar, help=text)
        return flag

    def parse(self, arguments: Sequence[str]) -> tuple[argparse.Namespace, dict[str, Any]]:
        """The command's own options, and the settings that were given."""
        flags, files = before_and_after_dashes(arguments)
        options = self._parser.parse_intermixed_args(list(self._normalised(flags)))
        if files and not hasattr(options, "files"):
            self._parser.error(f"unrecognized arguments: {' '.join(files)}")
        options.files = [*getattr(options, "files", ()), *files]
        given = {
            dest.removeprefix(_PREFIX): texts
            for dest, texts in vars(options).items()
            if dest.startswith(_PREFIX) and texts
        }
        return options, {name: value_of(name, texts) for name, texts in given.items()}

    def _normalised(self, arguments: Sequence[str]) -> Iterator[str]:
        """Spell each flag as the parser does, and settle whether what follows is its value."""
        pending = list(reversed(arguments))
        while pending:
            argument = pending.pop()
            spelt, equals, value = argument.partition("=")
            if not spelt.startswith("--"):
                yield argument
                continue
            key = canonical(spelt)
            flag, negated = self._by_key.get(key), self._by_key.get(key.removeprefix("no"))
            if flag is None and negated in self._optional and not equals:
                yield f"{negated}=off"
            elif flag is None:
                raise SettingError(self._unknown(spelt))
            elif equals:
                yield f"{flag}={value}"
            elif flag in self._optional:
                follows = pending and _is_value(pending[-1], numeric=self._optional[flag])
                yield f"{flag}={pending.pop() if follows else 'on'}"
            else:
                yield flag

    def _unknown(self, flag: str) -> str:
        known = [name.removeprefix("--") for name in self._by_key.values()]
        hint = suggest(flag.removeprefix("--"), known).replace(" '", " '--")
        return f"There is no option {flag}.{hint or f' See {self._parser.prog} --help.'}"


def before_and_after_dashes(arguments: Sequence[str]) -> tuple[Sequence[str], Sequence[str]]:
    """Everything after ``--`` is a file."""
    end = arguments.index("--") if "--" in arguments else len(arguments)
    return arguments[:end], arguments[end + 1 :]


def peek(arguments: Sequence[str], name: str) -> list[str]:
    """The values of a flag that must be known before the parser can be built."""
    flags, values = before_and_after_dashes(arguments)[0], []
    for at, argument in enumerate(flags):
        spelt, equals, value = argument.partition("=")
        if spelt.startswith("--") and canonical(spelt) == name:
            values += [value] if equals else [v for v in flags[at + 1 : at + 2] if v[:1] != "-"]
    return values


def _is_value(text: str, *, numeric: bool) -> bool:
    """Whether `text`, after a flag that can stand alone, is that flag's value and not a file."""
    value = single(text)
    if not isinstance(value, str):
        return numeric or isinstance(value, bool)
    if not numeric or text.startswith("-") or os.path.lexists(text):
        return False
    if "=" in text and not any(
        isinstance(single(p.rpartition("=")[2]), str) for p in items([text])
    ):
        return True
    # A file that does not exist yet looks like a path. Anything else is a mistyped value.
    return not re.search(r"[/\\*?]|\.[A-Za-z]", text)
