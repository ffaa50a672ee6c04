"""The commands and their options, with a flag for every setting and every registered criterion."""

import argparse
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NoReturn

from chainstop.cli.values import items, single, value_of
from chainstop.errors import SettingError, suggest
from chainstop.errors.arguments import canonical
from chainstop.plugins.registry import Registry
from chainstop.rule.making import as_usual
from chainstop.rule.presets import PRESETS
from chainstop.settings.keywords import SETTINGS
from chainstop.wording import flag_for, number, plain, sentence

COMMANDS = {
    "check": "judge a saved run by its last checks",
    "replay": "find where a live run would have stopped",
    "watch": "follow a growing run, and exit when it converges",
    "report": "write one HTML page with the verdict, tables and plots",
    "plot": "write one plot as an image",
    "criteria": "list the registered criteria",
    "compile": "compile the numba kernels now, so that no run has to",
}
PLOTS = (
    *("tau", "history", "trace", "rank", "ess", "divergences", "energy"),
    *("correlogram", "lag-scatter"),
)

_EXIT_CODES = "exit codes: 0 converged, 1 not converged, 2 could not judge the input"
OVERVIEW = "\n".join(
    [
        "usage: chainstop COMMAND [FILE ...] [options]\n\nJudge whether MCMC has converged.\n",
        *(f"  {name:<10}{purpose}" for name, purpose in COMMANDS.items()),
        "\nchainstop COMMAND --help lists the options, and chainstop --version the version.",
        _EXIT_CODES,
    ]
)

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


class CommandParser(argparse.ArgumentParser):
    """One command's parser, which takes each flag under any spelling."""

    def __init__(self, command: str) -> None:
        self._takes_files = command not in {"criteria", "compile"}
        super().__init__(
            prog=f"chainstop {command}",
            usage=f"%(prog)s{' FILE [FILE ...]' * self._takes_files} [options]",
            description=sentence(COMMANDS[command]),
            epilog=_EXIT_CODES if self._takes_files else None,
            add_help=False,
        )
        #: Each flag by its canonical form, and each setting's name and metavar by its flag.
        self._flags: dict[str, str] = {}
        self._settings: dict[str, tuple[str, str]] = {}
        self.set_defaults(command=command, show=None, scheduler=None, replay=False)
        self._add_options(command)

    def error(self, message: str) -> NoReturn:
        raise SettingError(f"{sentence(message)} See {self.prog} --help.")

    def _add_options(self, command: str) -> None:
        def option(flags: str, metavar: str | None, purpose: str, **details: Any) -> None:
            details |= {"metavar": metavar} if metavar else {"action": "store_true"}
            self._flags[canonical(flags.split()[-1])] = flags.split()[-1]
            self.add_argument(*flags.split(), help=purpose, **details)

        option("-h --help", None, "show this help")
        option("--debug", None, "show the traceback of an error")
        if command != "compile":
            option("--json", None, "print JSON, and nothing else")
            option("--config", "PATH", "settings in TOML, in place of pyproject.toml")
        if not self._takes_files:
            return
        self.add_argument("files", nargs="*", metavar="FILE", help="the files or folder of one run")
        option("--show", "N|all|NAMES", "the worst N parameters, or those named", action="append")
        if command == "watch":
            option("--interval", "SECONDS", "between looks; by default 1", type=_seconds, default=1)
            option("--idle", "SECONDS", "of unchanged files that end the run", type=_seconds)
            return
        option("--scheduler", "ADDRESS", "a dask cluster")
        if command in {"check", "replay"}:
            option("--each", None, "judge many runs, in one table")
            return
        option("--replay", None, "show a replay, with its stop")
        if command == "report":
            option("-o --output", "PATH", "by default chainstop.html")
            option("--title", "TITLE", "the page's heading; by default the files' names")
        else:
            option("-o --output", "PATH", "its suffix sets the format")
            option("--kind", "|".join(PLOTS), "by default tau", choices=PLOTS, default="tau")
            option("--max-lag", "N", "the correlogram's last lag", type=int)
            option("--lags", "N,N", "the lags of lag-scatter")

    def add_settings(self, registry: Registry) -> None:
        def setting(name: str, metavar: str, purpose: str) -> None:
            flag = self._flags[canonical(name)] = flag_for(name)
            self._settings[flag] = name, metavar
            text = plain(purpose).replace("%", "%%")
            group.add_argument(flag, dest=flag, action="append", metavar=metavar, help=text)

        group = self.add_argument_group("settings")
        for name, purpose in SETTINGS.items():
            setting(name, _METAVARS.get(name, "N"), _HELP.get(name, purpose))
        group = self.add_argument_group(
            "criteria", "Each takes a threshold, on, off, or NAME=VALUE pairs where it has options."
        )
        for key, criterion in registry.criteria.items():
            if key not in self._flags:  # one named like an option can still be set in a file
                rule = f"{criterion.comparison} {number(as_usual(criterion).threshold)}"
                purpose = f"{criterion.description} ({rule}{'' if criterion.default else '; off'})"
                setting(criterion.name, "X", purpose.strip())

    def read(self, words: Sequence[str], files: Sequence[str]) -> argparse.Namespace:
        """Parse `words`, with the `files` that followed ``--``. The settings are in ``given``."""
        options = self.parse_intermixed_args(list(self._normalised(words)))
        if files and not self._takes_files:
            self.error(f"unrecognized arguments: {' '.join(files)}")
        options.files = [*getattr(options, "files", ()), *files]
        options.given = {
            name: value_of(name, texts)
            for flag, (name, _) in self._settings.items()
            if (texts := getattr(options, flag))
        }
        if self._takes_files and not options.help and not (options.files and all(options.files)):
            self.error("a FILE is an empty name" if options.files else "give at least one FILE")
        return options

    def _normalised(self, words: Sequence[str]) -> Iterator[str]:
        """Spell each flag as the parser does, and settle whether what follows is its value."""
        # A criterion or a switch means "on" when no value follows.
        switches = {f: kind for f, (_, kind) in self._settings.items() if kind in {"X", "[on|off]"}}
        pending = list(reversed(words))
        while pending:
            spelt, equals, value = pending.pop().partition("=")
            key = canonical(spelt)
            flag = self._flags.get(key) if spelt.startswith("--") else spelt
            if flag in switches and not equals:
                follows = pending and _is_value(pending[-1], numeric=switches[flag] == "X")
                yield f"{flag}={pending.pop() if follows else 'on'}"
            elif flag is not None:
                yield flag + equals + value
            elif (negated := self._flags.get(key.removeprefix("no"))) in switches and not equals:
                yield f"{negated}=off"
            else:
                known = [name.removeprefix("--") for name in self._flags.values()]
                hint = suggest(spelt.removeprefix("--"), known).replace(" '", " '--")
                hint = hint or f" See {self.prog} --help."
                raise SettingError(f"There is no option {spelt}.{hint}")


def _is_value(text: str, *, numeric: bool) -> bool:
    """Whether `text`, after a flag that can stand alone, is that flag's value and not a file."""
    value = single(text)
    if not isinstance(value, str):
        return numeric or isinstance(value, bool)
    if not numeric or text.startswith("-") or os.path.lexists(text):
        return False
    values = (single(pair.rpartition("=")[2]) for pair in items([text]))
    if "=" in text and not any(isinstance(value, str) for value in values):
        return True
    # A file that does not exist yet looks like a path. Anything else is a mistyped value.
    return not re.search(r"[/\\*?]|\.[A-Za-z]", text)


def _seconds(text: str) -> float:
    with suppress(ValueError):
        if float(text) > 0:
            return float(text)
    raise argparse.ArgumentTypeError(f"must be a positive number of seconds, not {text!r}")
