"""Reading a command line, with the settings file and the plugins that go with it."""

from __future__ import annotations

import argparse
import glob
import importlib
import importlib.util
import os
import sys
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from types import ModuleType
from typing import Any

from chainstop.arguments import canonical
from chainstop.cli.commands import COMMANDS, OVERVIEW, parser_for
from chainstop.cli.flags import Flags, peek
from chainstop.cli.values import items, labels_or_range, show_of, value_of
from chainstop.errors import SettingError, describe, suggest
from chainstop.plugins import Registry
from chainstop.settings import Settings, parse_settings, registry_for


@dataclass(frozen=True)
class Config:
    """A TOML file's settings. Its `plugins` are apart, as they decide which settings exist."""

    path: Path | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    plugins: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Invocation:
    """A command line's options and settings. `config` is the file that supplied any of them."""

    options: argparse.Namespace
    settings: Settings
    config: Path | None

    def paths(self) -> list[Path]:
        """List the files. Patterns are expanded, as the shell leaves them on Windows."""
        paths = []
        for name in self.options.files:
            matches = [] if os.path.lexists(name) else sorted(glob.glob(name))  # noqa: PTH207
            paths += [Path(match) for match in matches or [name]]
        return paths


def read_invocation(arguments: Sequence[str]) -> Invocation | str:
    """Read and validate a command line. If it only asks for help or the version, return that."""
    command, rest = arguments[0] if arguments else "", arguments[1:]
    if command in {"-h", "--help", "help"}:
        return OVERVIEW
    if command in {"-V", "--version"}:
        return f"chainstop {metadata.version('chainstop')}"
    if command not in COMMANDS:
        raise _not_a_command(command)
    config = _find_config(next(reversed(peek(rest, "config")), None))
    registry = registry_for(_import_plugins([*config.plugins, *items(peek(rest, "plugins"))]))
    parser = parser_for(command)
    options, given = Flags(parser, registry).parse(rest)
    if options.help:
        return parser.format_help().rstrip()
    if command != "criteria" and not (options.files and all(options.files)):
        parser.error("give at least one FILE" if not options.files else "a FILE is an empty name")
    options.show = show_of(options.show) if getattr(options, "show", None) else None
    given.pop("plugins", None)
    used = config.path if config.settings or config.plugins else None
    return Invocation(options, _settings(given, config, registry), used)


def _not_a_command(first: str) -> SettingError:
    problem = "A command must come first."
    if os.path.lexists(first):
        problem += f" Did you mean: chainstop check {first}?"
    elif first and not first.startswith("-"):
        problem = f"There is no command {first!r}.{suggest(first, COMMANDS)}"
    return SettingError(f"{problem} The commands are {', '.join(COMMANDS)}; see chainstop --help.")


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


def _find_config(given: str | None) -> Config:
    """Read the file `given`, or else the nearest pyproject.toml that has a ``[tool.chainstop]``."""
    if given is not None:
        path = Path(given).expanduser()
        document = _parsed(path, _text(path))
        table = _section(document)
        if table is None and ("tool" in document or path.name == "pyproject.toml"):
            raise SettingError(f"{path} has no [tool.chainstop] table.")
        return _config(path, document.get("chainstop", document) if table is None else table)
    here = Path.cwd()
    for folder in (here, *here.parents):
        path = Path(os.path.relpath(folder / "pyproject.toml"))
        # A project that never mentions us is none of our business, even if its file is broken.
        if os.access(path, os.R_OK) and path.is_file() and "chainstop" in (text := _text(path)):
            table = _section(_parsed(path, text))
            if table is not None:
                return _config(path, table)
    return Config()


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8-sig", errors="replace")
    except OSError as error:
        raise SettingError(f"Cannot read settings from {path}: {error.strerror}.") from error


def _parsed(path: Path, text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise SettingError(f"{path} is not valid TOML: {error}.") from error


def _section(document: dict[str, Any]) -> Any:
    tool = document.get("tool")
    return tool.get("chainstop") if isinstance(tool, dict) else None


def _config(path: Path, table: Any) -> Config:
    if not isinstance(table, dict):
        raise SettingError(f"{path}: chainstop must be a table of settings, not {table!r}.")
    settings: dict[str, Any] = {}
    plugins: list[str] = []
    for name, stored in table.items():
        key = canonical(name)
        value = value_of(name, [stored]) if isinstance(stored, str) else stored
        if key == "plugins":
            if not isinstance(value, list) or not all(isinstance(item, str) for item in value):
                raise SettingError(f"{path}: plugins must be a list of module names or .py files.")
            plugins += [_beside(path, item) if item.endswith(".py") else item for item in value]
        elif key == "coords" and isinstance(value, dict):
            settings[name] = {
                dim: labels_or_range(dim, at)
                if dim in {"chain", "draw"} and type(at) is str
                else at
                for dim, at in value.items()
            }
        else:
            logged = key == "progress" and isinstance(value, str)
            settings[name] = _beside(path, value) if logged else value
    return Config(path, settings, plugins)


def _beside(config: Path, name: str) -> str:
    return str(config.parent / Path(name).expanduser())


def _import_plugins(names: Iterable[str]) -> list[ModuleType]:
    """Import plugins by their module names or ``.py`` paths."""
    modules = []
    for name in dict.fromkeys(str(Path(n).resolve()) if n.endswith(".py") else n for n in names):
        is_file = name.endswith(".py")
        if is_file and not Path(name).is_file():
            raise SettingError(f"There is no plugin file {name}.")
        # `python -m chainstop` can import from the current folder, and the script should agree.
        folder = str(Path(name).parent if is_file else Path.cwd())
        sys.path.append(folder)
        try:
            modules.append(_from_file(Path(name)) if is_file else importlib.import_module(name))
        except (Exception, SystemExit) as error:
            cause = describe(error).rstrip(".")
            raise SettingError(f"Plugin {name} could not be imported: {cause}.") from error
        finally:
            del sys.path[len(sys.path) - 1 - sys.path[::-1].index(folder)]
    return modules


def _from_file(path: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(path.name.replace(".", "_"), path)
    assert spec is not None
    assert spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    # Dataclasses look their module up by name. Under its stem, a file called stats.py or
    # emcee.py would displace a real module.
    sys.modules[spec.name] = module
    spec.loader.exec_module(module)
    module.__name__ = path.stem
    return module
