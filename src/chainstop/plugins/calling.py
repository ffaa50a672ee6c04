"""Calling hooks through pluggy, so that one plugin's fault touches no other.

pluggy ends a call at the first exception, and passes nothing to ``**kwargs`` or to a keyword-only
argument. So it is given a stand-in for each implementation, which sees to both.
"""

import inspect
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from difflib import get_close_matches
from functools import wraps
from types import SimpleNamespace
from typing import Any

import pluggy

from chainstop.errors import SettingError, describe, log, suggest
from chainstop.plugins import hookspecs
from chainstop.report import Progress, Report

#: The arguments that each hook passes.
HOOKS = {
    name: tuple(inspect.signature(spec).parameters)
    for name, spec in vars(hookspecs).items()
    if name.startswith("chainstop_")
}


class PluginError(SettingError):
    """A fault of the plugin named `plugin`."""

    def __init__(self, plugin: str, fault: str) -> None:
        super().__init__(plugin, fault)
        self.plugin = plugin

    def __str__(self) -> str:
        return "Plugin {} {}".format(*self.args)


@dataclass(frozen=True, eq=False)
class Implementation:
    """One plugin's function for one hook, the arguments that it wants, and its marker's options."""

    plugin: str
    hook: str
    function: Callable[..., Any]
    wanted: tuple[str, ...]
    options: pluggy.HookimplOpts

    def __call__(self, *passed: Any) -> Any:
        arguments = dict(zip(HOOKS[self.hook], passed, strict=True))
        return self.function(**{name: arguments[name] for name in self.wanted})

    @property
    def wraps(self) -> bool:
        return self.options["wrapper"] or self.options["hookwrapper"]


class Manager(pluggy.PluginManager):
    """Calls `implementations` in the order given, unless they ask for another.

    Args:
        accept: Takes an implementation, its result and, for a wrapper, the results that it was
            given. Returns the result to use. An error raised here is the implementation's fault.

    Attributes:
        faults: What each broken implementation raised. It is not called again.
    """

    def __init__(
        self,
        implementations: Sequence[Implementation],
        accept: Callable[[Implementation, Any, Any], Any] = lambda _, result, __: result,
    ) -> None:
        super().__init__("chainstop")
        self.add_hookspecs(hookspecs)
        self.faults: dict[Implementation, BaseException] = {}
        self._implementations, self._accept = implementations, accept
        for each in reversed(implementations):  # pluggy calls the latest first
            self.register(self._stand_in(each), f"{each.plugin} {id(each)}")

    def _stand_in(self, each: Implementation) -> SimpleNamespace:
        def call(*passed: Any) -> Any:
            with self._guard(each):
                return None if each in self.faults else self._accept(each, each(*passed), [])

        def wrap(*passed: Any) -> Generator[None, Any, Any]:
            steps = None
            with self._guard(each):
                if each not in self.faults and next(steps := each(*passed), steps) is steps:
                    raise RuntimeError("the wrapper did not yield")
            try:
                results = yield
                if steps and each not in self.faults:
                    with self._guard(each):
                        return self._accept(each, _resumed(each, steps, results), results)
                return results
            finally:
                with self._guard(each):
                    if steps:
                        steps.close()

        function = wraps(getattr(hookspecs, each.hook))(wrap if each.wraps else call)
        options: Any = {**each.options, "wrapper": each.wraps, "hookwrapper": False}
        return SimpleNamespace(**{each.hook: hookspecs.hookimpl(function, **options)})

    @contextmanager
    def _guard(self, implementation: Implementation) -> Iterator[None]:
        try:
            yield
        except (Exception, SystemExit) as error:
            self.faults.setdefault(implementation, error)


class Observers(Manager):
    """Tells plugins of one run's checks and its end. One that raises is named once, in `errors`."""

    def __init__(self, implementations: Sequence[Implementation], errors: dict[str, str]) -> None:
        super().__init__(implementations)
        self._errors = errors
        self.want_checks = bool(self.hook.chainstop_on_check.get_hookimpls())

    def __reduce__(self) -> tuple[Any, ...]:
        """Build a copy anew, since the stand-ins refer to this manager."""
        return type(self), (self._implementations, self._errors)

    def checked(self, progress: Progress) -> None:
        self.hook.chainstop_on_check(progress=progress)
        self._note_faults()

    def finished(self, report: Report) -> list[str]:
        """Returns the errors that came too late for `report`."""
        self.hook.chainstop_on_finish(report=report)
        self._note_faults()
        return [message for message in self._errors.values() if message not in report.warnings]

    def _note_faults(self) -> None:
        for each, error in self.faults.items():
            if (key := f"{each.plugin} {each.hook}") not in self._errors:
                self._errors[key] = (
                    f"Plugin {each.plugin} raised {describe(error).rstrip('.')} in {each.hook}, "
                    "and was not called again."
                )
                log(self._errors[key])


def _resumed(wrapper: Implementation, steps: Generator[Any, Any, Any], results: Any) -> Any:
    """Send a wrapper of either style the `results` of those inside it, and return its own."""
    if isinstance(results, list):  # it may change them in place, and then fail
        results = [list(result) if type(result) is list else result for result in results]
    outcome = pluggy.Result.from_call(lambda: results)
    try:
        steps.send(results if wrapper.options["wrapper"] else outcome)
    except StopIteration as end:
        return end.value if wrapper.options["wrapper"] else outcome.get_result()
    raise RuntimeError("the wrapper yielded twice")


def implementations_of(plugin: Any, name: str) -> list[Implementation]:
    """Find the functions that `plugin` marks. Raises `PluginError` if one cannot be used."""
    found, finder = [], pluggy.PluginManager("chainstop")
    for member in dir(plugin):
        if options := finder.parse_hookimpl_opts(plugin, member):
            hook, function = options.get("specname") or member, getattr(plugin, member)
            if hook in HOOKS:
                wanted = _wanted(name, hook, function)
                found.append(Implementation(name, hook, function, wanted, options))
                _check_kind(found[-1])
            elif not options["optionalhook"]:
                hint = suggest(hook, HOOKS)
                raise PluginError(name, f"implements an unknown hook, {hook!r}.{hint}")
        elif member.startswith("chainstop_") and (
            member in HOOKS
            or (callable(getattr(plugin, member)) and get_close_matches(member, HOOKS, 1, 0.85))
        ):
            raise PluginError(
                name,
                f"has {member}, which is not a function marked @chainstop.hookimpl."
                f"{'' if member in HOOKS else suggest(member, HOOKS)}",
            )
    if not found:
        raise PluginError(
            name,
            "implements no hook. A plugin is a module or object with a function "
            "marked @chainstop.hookimpl, such as chainstop_criteria.",
        )
    return found


def _check_kind(each: Implementation) -> None:
    yields = inspect.isgeneratorfunction(inspect.unwrap(each.function))
    if inspect.iscoroutinefunction(each.function) or inspect.isasyncgenfunction(each.function):
        raise PluginError(each.plugin, f"has an async {each.hook}, but hooks are never awaited.")
    if each.options["wrapper"] and each.options["hookwrapper"]:
        raise PluginError(each.plugin, f"has both wrapper and hookwrapper set on {each.hook}.")
    if each.wraps and not yields:
        raise PluginError(each.plugin, f"has a wrapper of {each.hook} with no yield in it.")
    if yields and not each.wraps and each.hook.startswith("chainstop_on_"):
        raise PluginError(each.plugin, f"has a yield in {each.hook}, which needs wrapper=True.")


def _wanted(plugin: str, hook: str, function: Callable[..., Any]) -> tuple[str, ...]:
    passed, wanted = HOOKS[hook], []
    for argument in inspect.signature(function).parameters.values():
        if argument.kind == argument.VAR_KEYWORD:
            wanted = list(passed)
        elif argument.name in passed and argument.kind != argument.POSITIONAL_ONLY:
            wanted.append(argument.name)
        elif argument.name == "self":
            raise PluginError(plugin, "is a class. Give an instance of it instead.")
        elif argument.default is argument.empty and argument.kind != argument.VAR_POSITIONAL:
            offer = f"only {' and '.join(map(repr, passed))}, by keyword" if passed else "nothing"
            raise PluginError(
                plugin, f"asks for {argument.name!r} in {hook}, which passes {offer}."
            )
    return tuple(wanted)
