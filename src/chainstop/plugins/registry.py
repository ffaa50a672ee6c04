"""Finding the plugins of a run, and gathering what they offer."""

import os
import sys
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache
from importlib import metadata
from itertools import chain
from pathlib import Path
from typing import Any

from chainstop import readers
from chainstop.criteria import Criterion, built_in
from chainstop.errors import ChainstopError, SettingError, describe
from chainstop.errors.arguments import as_list, canonical
from chainstop.plugins.calling import Implementation, Manager, PluginError, implementations_of
from chainstop.readers import Reader

#: Set this environment variable to leave installed plugins unloaded.
DISABLE_VARIABLE = "CHAINSTOP_DISABLE_PLUGINS"

_NO = {"", "0", "false", "no", "off"}
_OFFERS = {"chainstop_criteria": Criterion, "chainstop_readers": Reader}


@dataclass
class Registry:
    """What the plugins of one run offer.

    Attributes:
        criteria: By canonical name, built-in ones first.
        providers: The plugin behind each criterion, by canonical name.
        versions: Each loaded plugin's version, or None where it has none.
        readers: Third parties' first, so that they can claim a file that looks like a plain table.
        observers: The implementations of the hooks that are called during a run.
        given: The names of those in the ``plugins`` setting that offer or change criteria.
        problems: A message for each installed plugin that was left out.
        disabled: Whether the environment turned installed plugins off.
    """

    criteria: dict[str, Criterion] = field(default_factory=dict)
    providers: dict[str, str] = field(default_factory=dict)
    versions: dict[str, str | None] = field(default_factory=dict)
    readers: list[Reader] = field(default_factory=list)
    observers: list[Implementation] = field(default_factory=list)
    given: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    disabled: bool = False

    @property
    def why_missing(self) -> str:
        """Sentences, each after a space, on why a criterion that was asked for may be unknown."""
        off = [f"Installed plugins are off, because {DISABLE_VARIABLE} is set."] * self.disabled
        return "".join(f" {reason}" for reason in [*self.problems, *off])


def load_registry(plugins: Sequence[Any] = (), reserved: Collection[str] = ()) -> Registry:
    """Load the built-in plugins, the installed ones, and `plugins`.

    A broken installed plugin is left out and reported. A broken one in `plugins` is an error,
    since the user asked for it. No criterion may take one of the `reserved` canonical names.
    """
    disabled = os.environ.get(DISABLE_VARIABLE, "").strip().lower() not in _NO
    registry = Registry(disabled=disabled)
    loaded: dict[str, Any] = {}
    hooks = [implementations_of(module, "chainstop") for module in (built_in, readers)]
    registry.versions["chainstop"] = metadata.version("chainstop")

    def add(plugin: Any, name: str, version: Any) -> None:
        if not any(plugin is other for other in loaded.values()):
            # Two plugins of one name must be told apart, in messages and in the report.
            names = (name, *(f"{name} ({n})" for n in range(2, len(registry.versions) + 2)))
            name = next(free for free in names if free not in registry.versions)
            with _blamed_on(name, "could not be read"):
                hooks.append(implementations_of(plugin, name))
            loaded[name] = plugin
            registry.versions[name] = None if version is None else str(version)

    for name, package in () if disabled else _packages_with_plugins(tuple(map(_changed, sys.path))):
        entries: Iterable[metadata.EntryPoint] = ()
        with _left_out(registry), _blamed_on(name, "has entry points that cannot be read"):
            entries = sorted(package.entry_points.select(group="chainstop"), key=lambda e: e.name)
        for entry in entries:
            with _left_out(registry):
                with _blamed_on(name, f"could not be imported from {entry.value}"):
                    plugin = entry.load()
                add(plugin, name, package.metadata.json.get("version"))
    for plugin in plugins:
        if isinstance(plugin, str | Criterion):
            remedy = "Import it first." if isinstance(plugin, str) else "Put it in criteria=."
            raise SettingError(
                f"plugins takes modules or objects with hooks, not the {type(plugin).__name__} "
                f"{getattr(plugin, 'name', plugin)!r}. {remedy}"
            )
        name = str(getattr(plugin, "__name__", type(plugin).__name__))
        add(plugin, name, getattr(plugin, "__version__", None))
        if any(each.hook == "chainstop_criteria" for each in implementations_of(plugin, name)):
            registry.given.append(name)
    while True:
        try:
            return _gathered(registry, hooks, reserved)
        except PluginError as error:
            name = error.plugin
            if name not in loaded or any(loaded[name] is plugin for plugin in plugins):
                raise
            # Its wrappers may have changed what the others offer, so they are asked again.
            hooks = [its for its in hooks if its[0].plugin != name]
            del registry.versions[name]
            registry.problems.append(f"{error} It was left out.")


def _changed(folder: str) -> Hashable:
    """A value that changes when a package is installed in `folder`, or removed."""
    with suppress(OSError, TypeError, ValueError):
        return (found := Path(folder).stat()).st_ino, found.st_mtime_ns, folder
    return None


@lru_cache(maxsize=1)
def _packages_with_plugins(_folders: Hashable) -> list[tuple[str, metadata.Distribution]]:
    """List them by name. `metadata.entry_points` would raise on any package's damaged file.

    The search takes longer than a small check, so it is repeated only if `_folders` have changed.
    """
    found: dict[str, tuple[str, metadata.Distribution]] = {}
    for package in metadata.distributions():
        with suppress(OSError, ValueError):
            if "[chainstop]" in (package.read_text("entry_points.txt") or ""):
                name = str(package.metadata.json.get("name") or "without a name")
                # Of two copies, the one earlier on the path is the one that gets imported.
                found.setdefault(canonical(name), (name, package))
    return [found[key] for key in sorted(found)]


@contextmanager
def _left_out(registry: Registry) -> Iterator[None]:
    try:
        yield
    except SettingError as error:
        registry.problems.append(f"{error} It was left out.")


@contextmanager
def _blamed_on(plugin: str, what: str) -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:
        if isinstance(error, PluginError) and error.plugin == plugin:
            raise
        cause = str(error) if isinstance(error, ChainstopError) else describe(error)
        raise PluginError(plugin, f"{what}: {cause.rstrip('.')}.") from error


def _gathered(
    registry: Registry, hooks: Sequence[Sequence[Implementation]], reserved: Collection[str]
) -> Registry:
    """Fill `registry` with what the plugins offer. `hooks` has each plugin's, as loaded."""
    reading = [each for its in reversed(hooks) for each in its if each.hook == "chainstop_readers"]
    others = [each for its in hooks for each in its if each not in reading]
    added: dict[Implementation, list[str]] = {}

    def accept(each: Implementation, result: Any, given: Any) -> Any:
        lists = [_listed(each, part) for part in (as_list(result) if each.wraps else [result])]
        if each.hook == "chainstop_criteria":
            new, old = (Counter(c.name for c in chain(*side)) for side in (lists, given))
            added[each] = list((new - old).elements())
        return lists if each.wraps else lists[0]

    manager = Manager([*reading, *others], accept)
    criteria, found = manager.hook.chainstop_criteria(), manager.hook.chainstop_readers()
    for each, fault in manager.faults.items():
        with _blamed_on(each.plugin, f"failed in {each.hook}"):
            raise fault
    providers: dict[str, str] = {}
    for each in others:
        for name in added.get(each, ()):
            if (key := canonical(name)) in reserved or key in providers:
                owner = providers.get(key, "a setting")
                raise PluginError(
                    each.plugin, f"reuses the name {name!r}, which belongs to {owner}."
                )
            providers[key] = each.plugin
    registry.criteria = {canonical(criterion.name): criterion for criterion in chain(*criteria)}
    registry.providers, registry.readers = providers, list(chain(*found))
    registry.observers = [each for each in others if each.hook not in _OFFERS]
    return registry


def _listed(each: Implementation, result: Any) -> list[Any]:
    kind, items = _OFFERS[each.hook], as_list(result)
    for item in items:
        if not isinstance(item, kind):
            raise PluginError(
                each.plugin,
                f"returned {type(item).__name__} from {each.hook}, which must return a list of "
                f"chainstop.{kind.__name__}.",
            )
    return items
