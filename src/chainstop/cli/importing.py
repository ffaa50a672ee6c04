"""Plugins named on the command line."""

from __future__ import annotations

import importlib
import importlib.util
import sys
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType

from chainstop.errors import SettingError, describe


def import_plugins(names: Iterable[str]) -> list[ModuleType]:
    """The modules for module names and ``.py`` paths."""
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
