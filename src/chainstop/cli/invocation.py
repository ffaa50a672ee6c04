"""Reading a command line, with the settings file and the plugins that go with it."""

import argparse
import glob
import importlib
import importlib.util
import os
import sys
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from types import ModuleType
from typing import Any

from chainstop.cli.parser import COMMANDS, OVERVIEW, CommandParser
from chainstop.cli.values import items, labels_or_range, show_of, value_of
from chainstop.errors import ChainstopError, SettingError, describe, suggest
from chainstop.errors.arguments import canonical
from chainstop.plugins.registry import Registry
from chainstop.settings.parsing import Settings, parse_settings, registry_for
from chainstop.stats import compiled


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
    """Read and validate a command line. If it asks for no run and no list, return its answer."""
    command, *words = arguments or [""]
    if command in {"-h", "--help", "help"}:
        return OVERVIEW
    if command in {"-V", "--version"}:
        return f"chainstop {metadata.version('chainstop')}"
    if command not in COMMANDS:
        raise _not_a_command(command)
    parser = CommandParser(command)
    end = words.index("--") if "--" in words else len(words)
    words, files = words[:end], words[end + 1 :]
    if command == "compile":  # no setting or plugin bears on it, so none is read
        return parser.format_help().rstrip() if parser.read(words, files).help else _compile()
    path, table = _find_config(next(reversed(_peek(words, "config")), None))
    stored, plugins = _stored_settings(path, table) if path else ({}, [])
    registry = registry_for(_import_plugins([*plugins, *items(_peek(words, "plugins"))]))
    parser.add_settings(registry)
    options = parser.read(words, files)
    if options.help:
        return parser.format_help().rstrip()
    options.show = options.show and show_of(options.show)
    given = {name: value for name, value in options.given.items() if name != "plugins"}
    kept = {n: v for n, v in stored.items() if not _overruled(canonical(n), v, given, registry)}
    try:
        settings = parse_settings({**kept, **given}, registry=registry)
    except SettingError as error:
        try:
            parse_settings(given, registry=registry)
        except SettingError as own:
            if str(own) == str(error):
                raise
        raise SettingError(f"{path}: {error}") from error
    return Invocation(options, settings, path if stored or plugins else None)


def _peek(words: Sequence[str], name: str) -> list[str]:
    """The values of a flag that must be known before the parser can be built."""
    values = []
    for at, word in enumerate(words):
        spelt, equals, value = word.partition("=")
        if spelt.startswith("--") and canonical(spelt) == name:
            values += [value] if equals else [v for v in words[at + 1 : at + 2] if v[:1] != "-"]
    return values


def _compile() -> str:
    """Fill numba's cache now, so that no run has to."""
    if variable := compiled.disabled_by():
        raise SettingError(f"Nothing is compiled while {variable} is set.")
    try:
        compiled.compile_all()
    except Exception as error:
        raise ChainstopError(
            f"The kernels could not be compiled ({describe(error)}). If numba's cache is read-only "
            "or damaged, set NUMBA_CACHE_DIR to a new folder. Runs give the same results without."
        ) from error
    return "The kernels are compiled."


def _not_a_command(first: str) -> SettingError:
    problem = "A command must come first."
    if os.path.lexists(first):
        problem += f" Did you mean: chainstop check {first}?"
    elif first and not first.startswith("-"):
        problem = f"There is no command {first!r}.{suggest(first, COMMANDS)}"
    return SettingError(f"{problem} The commands are {', '.join(COMMANDS)}; see chainstop --help.")


def _overruled(key: str, value: Any, given: Mapping[str, Any], registry: Registry) -> bool:
    """Whether the flags replace a stored setting, or choose criteria that it would undo."""
    if key in map(canonical, given) or (key == "criteria" and "preset" in given):
        return True
    if "criteria" in given and key in registry.criteria:
        return value is False or key not in map(canonical, given["criteria"])
    return False


def _find_config(given: str | None) -> tuple[Path | None, Any]:
    """Find the table of settings in the file `given`, or else in the nearest pyproject.toml."""
    folders = (Path.cwd(), *Path.cwd().parents) if given is None else ()
    nearest = (Path(os.path.relpath(folder / "pyproject.toml")) for folder in folders)
    readable = (path for path in nearest if os.access(path, os.R_OK) and path.is_file())
    for path in readable if given is None else [Path(given).expanduser()]:
        try:
            text = path.read_text(encoding="utf-8-sig", errors="replace")
            # A project that never mentions us is none of our business, even if its file is broken.
            document = tomllib.loads(text) if given or "chainstop" in text else {}
        except OSError as error:
            raise SettingError(f"Cannot read settings from {path}: {error.strerror}.") from error
        except tomllib.TOMLDecodeError as error:
            raise SettingError(f"{path} is not valid TOML: {error}.") from error
        if isinstance(tool := document.get("tool"), dict) and "chainstop" in tool:
            return path, tool["chainstop"]
        if given and (tool is not None or path.name == "pyproject.toml"):
            raise SettingError(f"{path} has no [tool.chainstop] table.")
        if given:
            return path, document.get("chainstop", document)
    return None, {}


def _stored_settings(path: Path, table: Any) -> tuple[dict[str, Any], list[str]]:
    """Read a file's settings. Its plugins are apart, as they decide which settings exist."""
    if not isinstance(table, dict):
        raise SettingError(f"{path}: chainstop must be a table of settings, not {table!r}.")
    settings, plugins = {}, []
    for name, stored in table.items():
        key, value = canonical(name), value_of(name, [stored]) if type(stored) is str else stored
        if key == "plugins":
            if not isinstance(value, list) or not all(isinstance(item, str) for item in value):
                raise SettingError(f"{path}: plugins must be a list of module names or .py files.")
            plugins += [_beside(path, item) if item.endswith(".py") else item for item in value]
            continue
        if key == "coords" and isinstance(value, dict):
            ranges = (dim for dim in ("chain", "draw") if isinstance(value.get(dim), str))
            value = value | {dim: labels_or_range(dim, value[dim]) for dim in ranges}
        settings[name] = _beside(path, value) if key == "progress" and type(value) is str else value
    return settings, plugins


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
    # Dataclasses look their module up by name. Under its stem, a file called stats.py or
    # emcee.py would displace a real module.
    spec: Any = importlib.util.spec_from_file_location(path.name.replace(".", "_"), path)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    module.__name__ = path.stem
    return module
