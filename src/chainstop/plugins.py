"""Finding plugins and calling them, so that one plugin's fault touches no other."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from difflib import get_close_matches
from importlib import metadata
from typing import Any, TypeVar

import pluggy

from chainstop import hookspecs, readers
from chainstop.criteria import Criterion, defaults, optional
from chainstop.criteria.criterion import canonical
from chainstop.errors import ChainstopError, SettingError, describe, suggest

#: Set this environment variable to leave installed plugins unloaded.
DISABLE_VARIABLE = "CHAINSTOP_DISABLE_PLUGINS"

_NO = {"", "0", "false", "no", "off"}
#: The arguments that each hook passes.
_HOOKS = {
    name: tuple(inspect.signature(spec).parameters)
    for name, spec in vars(hookspecs).items()
    if name.startswith("chainstop_")
}
_T = TypeVar("_T")


@dataclass(frozen=True)
class Hook:
    """One plugin's implementation of one hook."""

    plugin: str
    name: str
    function: Callable[..., Any]
    wanted: tuple[str, ...]

    def __call__(self, **arguments: Any) -> Any:
        return self.function(**{name: arguments[name] for name in self.wanted})


@dataclass
class Registry:
    """What the plugins of one run offer.

    Attributes:
        criteria: By canonical name, built-in ones first.
        providers: The plugin behind each criterion, by canonical name.
        versions: Each loaded plugin's version, or None where it has none.
        readers: Third parties' first, so that they can claim a file that looks like a plain table.
        problems: A message for each installed plugin that was left out.
        disabled: Whether the environment turned installed plugins off.
    """

    criteria: dict[str, Criterion] = field(default_factory=dict)
    providers: dict[str, str] = field(default_factory=dict)
    versions: dict[str, str | None] = field(default_factory=dict)
    readers: list[readers.Reader] = field(default_factory=list)
    on_check: list[Hook] = field(default_factory=list)
    on_finish: list[Hook] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    disabled: bool = False

    @property
    def why_missing(self) -> str:
        """Sentences, each after a space, on why a criterion that was asked for may be unknown."""
        off = [f"Installed plugins are off, because {DISABLE_VARIABLE} is set."] * self.disabled
        return "".join(f" {reason}" for reason in [*self.problems, *off])


def load_registry(plugins: Sequence[Any] = (), reserved: Collection[str] = ()) -> Registry:
    """The built-in plugins, the installed ones, and `plugins`.

    A broken installed plugin is left out and reported. A broken one in `plugins` is an error,
    since the user asked for it. No criterion may take one of the `reserved` canonical names.
    """
    disabled = os.environ.get(DISABLE_VARIABLE, "").strip().lower() not in _NO
    registry = Registry(disabled=disabled)
    loaded: list[Any] = []

    def add(plugin: Any, name: str, version: Any) -> None:
        if not any(plugin is other for other in loaded):
            # Two plugins of one name must be told apart, in messages and in the report.
            names = (name, *(f"{name} ({n})" for n in range(2, len(registry.versions) + 2)))
            name = next(free for free in names if free not in registry.versions)
            _add(registry, plugin, name, None if version is None else str(version), reserved)
            loaded.append(plugin)

    own_version = metadata.version("chainstop")
    for module in (defaults, optional, readers):
        _add(registry, module, "chainstop", own_version, reserved)
    for name, package in () if disabled else _packages_with_plugins():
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
    return registry


def _packages_with_plugins() -> list[tuple[str, metadata.Distribution]]:
    """By name. `metadata.entry_points` is not used: any package's damaged file makes it raise."""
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
    # pluggy finds the marked functions. They are checked and called here, one at a time, so that
    # a message can name the plugin and one plugin's exception cannot skip the next.
    manager = pluggy.PluginManager("chainstop")
    with _blamed_on(name, "could not be read"):
        manager.register(plugin, name)
        members = {m: getattr(plugin, m) for m in dir(plugin) if m.startswith("chainstop_")}
    hooks: dict[str, list[Hook]] = {hook: [] for hook in _HOOKS}
    for caller in manager.get_hookcallers(plugin) or ():
        for implementation in caller.get_hookimpls():
            if implementation.wrapper or implementation.hookwrapper:
                raise SettingError(f"Plugin {name} wraps {caller.name}, which cannot be wrapped.")
            if caller.name in hooks:
                hooks[caller.name].append(_hook(name, caller.name, implementation.function))
            elif not implementation.optionalhook:
                raise SettingError(
                    f"Plugin {name} implements an unknown hook, {caller.name!r}."
                    f"{suggest(caller.name, _HOOKS)}"
                )
    for member, value in members.items():
        meant = member in _HOOKS or (callable(value) and get_close_matches(member, _HOOKS, 1, 0.85))
        if meant and manager.parse_hookimpl_opts(plugin, member) is None:
            raise SettingError(
                f"Plugin {name} has {member}, which is not a function marked @chainstop.hookimpl."
                f"{'' if member in _HOOKS else suggest(member, _HOOKS)}"
            )
    if not any(hooks.values()):
        raise SettingError(
            f"Plugin {name} implements no hook. A plugin is a module or object with a function "
            "marked @chainstop.hookimpl, such as chainstop_criteria."
        )
    return hooks


def _hook(plugin: str, name: str, function: Callable[..., Any]) -> Hook:
    if inspect.iscoroutinefunction(function):
        raise SettingError(f"Plugin {plugin} has an async {name}, but hooks are never awaited.")
    passed, wanted = _HOOKS[name], []
    for argument in inspect.signature(function).parameters.values():
        if argument.kind == argument.VAR_KEYWORD:
            wanted = list(passed)
        elif argument.name in passed and argument.kind != argument.POSITIONAL_ONLY:
            wanted.append(argument.name)
        elif argument.name == "self":
            raise SettingError(f"Plugin {plugin} is a class. Give an instance of it instead.")
        elif argument.default is argument.empty and argument.kind != argument.VAR_POSITIONAL:
            offer = f"only {' and '.join(map(repr, passed))}, by keyword" if passed else "nothing"
            raise SettingError(
                f"Plugin {plugin} asks for {argument.name!r} in {name}, which passes {offer}."
            )
    return Hook(plugin, name, function, tuple(wanted))


def _offered(hooks: Sequence[Hook], kind: type[_T]) -> list[_T]:
    offered: list[_T] = []
    for hook in hooks:
        with _blamed_on(hook.plugin, f"failed in {hook.name}"):
            result = hook()
            several = isinstance(result, Iterable) and not isinstance(result, str | Mapping)
            items = list(result) if several else [result]
        for item in items:
            if not isinstance(item, kind):
                raise SettingError(
                    f"Plugin {hook.plugin} returned {type(item).__name__} from {hook.name}, "
                    f"which must return a list of chainstop.{kind.__name__}."
                )
        offered += items
    return offered
