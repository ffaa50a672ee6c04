"""Finding plugins and calling them, so that one plugin's fault touches no other."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib import metadata
from typing import Any, TypeVar

import pluggy

from chainstop import hookspecs, readers
from chainstop.criteria import Criterion, defaults, optional
from chainstop.criteria.criterion import canonical
from chainstop.errors import ChainstopError, SettingError, describe, suggest

#: Set this environment variable to leave installed plugins unloaded.
DISABLE_VARIABLE = "CHAINSTOP_DISABLE_PLUGINS"

_HOOKS = tuple(name for name in dir(hookspecs) if name.startswith("chainstop_"))
_T = TypeVar("_T")


@dataclass(frozen=True)
class Hook:
    """One plugin's implementation of one hook."""

    plugin: str
    implementation: pluggy.HookImpl

    @property
    def name(self) -> str:
        return self.implementation.opts.get("specname") or self.implementation.function.__name__

    def __call__(self, **arguments: Any) -> Any:
        wanted = (*self.implementation.argnames, *self.implementation.kwargnames)
        return self.implementation.function(**{k: arguments[k] for k in wanted if k in arguments})


@dataclass
class Registry:
    """What the plugins of one run offer.

    Attributes:
        criteria: By canonical name, built-in ones first.
        providers: The plugin behind each criterion, by canonical name.
        versions: Each loaded plugin's version, or None where it has none.
        readers: Third parties' first, so that they can claim a file that looks like a plain table.
        problems: A message for each installed plugin that was left out.
    """

    criteria: dict[str, Criterion] = field(default_factory=dict)
    providers: dict[str, str] = field(default_factory=dict)
    versions: dict[str, str | None] = field(default_factory=dict)
    readers: list[readers.Reader] = field(default_factory=list)
    on_check: list[Hook] = field(default_factory=list)
    on_finish: list[Hook] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


def load_registry(plugins: Sequence[Any] = (), reserved: Collection[str] = ()) -> Registry:
    """The built-in plugins, the installed ones, and `plugins`.

    A broken installed plugin is left out and reported. A broken one in `plugins` is an error,
    since the user asked for it. No criterion may take one of the `reserved` canonical names.
    """
    registry = Registry()
    loaded: list[Any] = []
    for module in (defaults, optional, readers):
        _add(registry, module, "chainstop", metadata.version("chainstop"), reserved)
    for entry in _entry_points():
        name = entry.dist.name if entry.dist else entry.name
        try:
            with _blamed_on(name, f"could not be imported from {entry.value}"):
                plugin = entry.load()
            if not any(plugin is other for other in loaded):
                _add(registry, plugin, name, entry.dist.version if entry.dist else None, reserved)
                loaded.append(plugin)
        except SettingError as error:
            registry.problems.append(f"{error} It was left out.")
    for plugin in plugins:
        if not any(plugin is other for other in loaded):
            name = getattr(plugin, "__name__", type(plugin).__name__)
            version = getattr(plugin, "__version__", None)
            _add(registry, plugin, name, None if version is None else str(version), reserved)
            loaded.append(plugin)
    return registry


def _entry_points() -> list[metadata.EntryPoint]:
    if os.environ.get(DISABLE_VARIABLE, "").lower() not in {"", "0", "false", "no"}:
        return []
    return sorted(metadata.entry_points(group="chainstop"), key=lambda entry: entry.name)


@contextmanager
def _blamed_on(plugin: str, what: str) -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:
        cause = str(error) if isinstance(error, ChainstopError) else describe(error)
        raise SettingError(f"Plugin {plugin} {what}: {cause.rstrip('.')}.") from error


def _add(
    registry: Registry, plugin: Any, name: str, version: str | None, reserved: Collection[str]
) -> None:
    """Add all that `plugin` offers, or nothing."""
    hooks = _hooks_of(plugin, name)
    criteria: dict[str, Criterion] = {}
    for criterion in _offered(hooks["chainstop_criteria"], Criterion):
        key = canonical(criterion.name)
        if key in reserved or key in criteria or key in registry.criteria:
            owner = "a setting" if key in reserved else registry.providers.get(key, name)
            raise SettingError(
                f"Plugin {name} reuses the name {criterion.name!r}, which belongs to {owner}."
            )
        criteria[key] = criterion
    registry.readers[:0] = _offered(hooks["chainstop_readers"], readers.Reader)
    registry.criteria.update(criteria)
    registry.providers.update(dict.fromkeys(criteria, name))
    registry.on_check += hooks["chainstop_on_check"]
    registry.on_finish += hooks["chainstop_on_finish"]
    registry.versions[name] = version


def _hooks_of(plugin: Any, name: str) -> dict[str, list[Hook]]:
    manager = pluggy.PluginManager("chainstop")
    manager.add_hookspecs(hookspecs)
    with _blamed_on(name, "does not fit the hooks"):
        manager.register(plugin, name)
    hooks: dict[str, list[Hook]] = {hook: [] for hook in _HOOKS}
    for caller in manager.get_hookcallers(plugin) or ():
        for implementation in caller.get_hookimpls():
            if implementation.wrapper or implementation.hookwrapper:
                raise SettingError(f"Plugin {name} wraps {caller.name}, which cannot be wrapped.")
            if caller.name in hooks:
                hooks[caller.name].append(Hook(name, implementation))
            elif not implementation.optionalhook:
                raise SettingError(
                    f"Plugin {name} implements an unknown hook, {caller.name!r}."
                    f"{suggest(caller.name, _HOOKS)}"
                )
    for hook, found in hooks.items():
        if not found and hasattr(plugin, hook):
            raise SettingError(f"Plugin {name} has {hook} without the @chainstop.hookimpl mark.")
    if not any(hooks.values()):
        raise SettingError(
            f"Plugin {name} implements no hook. A plugin is a module or object with a function "
            "marked @chainstop.hookimpl, such as chainstop_criteria."
        )
    return hooks


def _offered(hooks: Sequence[Hook], kind: type[_T]) -> list[_T]:
    offered: list[_T] = []
    for hook in hooks:
        with _blamed_on(hook.plugin, f"failed in {hook.name}"):
            result = hook()
            items = list(result) if isinstance(result, list | tuple | Iterator) else [result]
        for item in items:
            if not isinstance(item, kind):
                raise SettingError(
                    f"Plugin {hook.plugin} returned {type(item).__name__} from {hook.name}, "
                    f"which must return a list of chainstop.{kind.__name__}."
                )
        offered += items
    return offered
