"""Settings kept in a TOML file."""

from __future__ import annotations

import os
import tomllib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from chainstop.arguments import canonical
from chainstop.cli.values import labels_or_range, value_of
from chainstop.errors import SettingError


@dataclass(frozen=True)
class Config:
    """`plugins` is apart from `settings` because it decides which other settings exist."""

    path: Path | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    plugins: list[str] = field(default_factory=list)


def find_config(given: str | None) -> Config:
    """The file `given`, or else the nearest pyproject.toml that has a ``[tool.chainstop]``."""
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
                dim: labels_or_range(dim, labels) if _is_range(dim, labels) else labels
                for dim, labels in value.items()
            }
        else:
            logged = key == "progress" and isinstance(value, str)
            settings[name] = _beside(path, value) if logged else value
    return Config(path, settings, plugins)


def _is_range(dim: str, labels: Any) -> bool:
    return isinstance(labels, str) and dim in {"chain", "draw"}


def _beside(config: Path, name: str) -> str:
    return str(config.parent / Path(name).expanduser())
