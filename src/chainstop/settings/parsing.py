"""The keyword settings that every entry point takes, validated."""

import math
import os
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from chainstop.criteria import Criterion
from chainstop.draws import Draws, Selection
from chainstop.errors import SettingError, suggest, warn
from chainstop.errors.arguments import as_list, canonical, is_number, positive_number, whole_number
from chainstop.plugins.registry import Registry, load_registry
from chainstop.rule.making import Options, make_rule
from chainstop.rule.presets import PRESETS
from chainstop.rule.rule import Rule, Shape
from chainstop.settings.keywords import SETTINGS, hint_for

_BY_CANONICAL = {canonical(name): name for name in SETTINGS}


@dataclass(frozen=True)
class Settings:
    """Validated settings.

    Attributes:
        of_rule: Those of the rule that the user gave, as `make_rule` takes them.
        selection: Those that choose what is judged.
    """

    of_rule: Mapping[str, Any]
    registry: Registry = field(repr=False)
    selection: Selection
    max_time: float | None
    progress: Any

    def rule_for(self, draws: Draws | None = None) -> Rule:
        """The rule for a run like `draws`, or else for the usual run of four chains."""
        shape = Shape() if draws is None else Shape.of(draws)
        offered = {criterion.name: criterion for criterion in self.registry.criteria.values()}
        return make_rule(self.of_rule, offered, shape)

    @property
    def every(self) -> int:
        """Draws per chain between checks, which is the same for a run of any shape."""
        return self.rule_for().every

    @property
    def preset(self) -> str | None:
        return self.of_rule.get("preset")


def registry_for(plugins: Any = None) -> Registry:
    """The plugins of a run, given its ``plugins`` setting."""
    if plugins is None:
        plugins = []
    if not isinstance(plugins, list | tuple):
        plugins = [plugins]
    return load_registry(plugins, _BY_CANONICAL)


def split_settings(
    keywords: Mapping[str, Any], foreign: Collection[str]
) -> tuple[Settings, dict[str, Any]]:
    """Validate our settings among `keywords`, and set aside the `foreign` ones for a sampler."""
    ours = {name: value for name, value in keywords.items() if name not in foreign}
    theirs = {name: value for name, value in keywords.items() if name in foreign}
    return parse_settings(ours, also_known=foreign), theirs


def parse_settings(
    keywords: Mapping[str, Any], *, registry: Registry | None = None, also_known: Iterable[str] = ()
) -> Settings:
    """Validate keyword settings, raising `SettingError` for the first bad one."""
    given, thresholds = _sorted_out(keywords)
    if registry is None:
        registry = registry_for(given.get("plugins"))
    max_time = None
    if "max_time" in given:
        max_time = positive_number("max_time", given["max_time"])
    settings = Settings(
        of_rule=_of_run(given) | _of_criteria(given, thresholds, registry, also_known),
        registry=registry,
        selection=_selection(given),
        max_time=max_time,
        progress=_progress(given.get("progress")),
    )
    settings.rule_for()  # so that a setting that makes no rule fails before any sampling
    for problem in registry.problems:
        warn(problem)
    return settings


def _sorted_out(keywords: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Part the settings, under their own names, from the keywords that should name criteria."""
    given: dict[str, Any] = {}
    thresholds: dict[str, Any] = {}
    spelt: dict[str, str] = {}
    for name, value in keywords.items():
        key = canonical(name)
        if spelt.setdefault(key, name) != name:
            raise SettingError(f"{spelt[key]} and {name} are one setting; give it once.")
        if key not in _BY_CANONICAL:
            thresholds[name] = value
        elif value is not None:
            given[_BY_CANONICAL[key]] = value
    return given, thresholds


def _of_run(given: Mapping[str, Any]) -> dict[str, Any]:
    """Validate the settings of the rule that name no criterion."""
    validators: dict[str, Any] = {
        "preset": _preset,
        "every": lambda name, value: whole_number(name, value, 1),
        "burn": _burn,
        "burnGR": positive_number,
        "burnAfactor": positive_number,
        "min_draws": lambda name, value: whole_number(name, value, 0),
        "give_up": _flag,
    }
    return {name: valid(name, given[name]) for name, valid in validators.items() if name in given}


def _of_criteria(
    given: Mapping[str, Any],
    thresholds: Mapping[str, Any],
    registry: Registry,
    also_known: Iterable[str],
) -> dict[str, Any]:
    """Validate the settings that name criteria, and spell each name as its criterion does."""
    names = {key: criterion.name for key, criterion in registry.criteria.items()}

    def find(name: Any, what: str, alternatives: Iterable[str] = ()) -> str:
        if isinstance(name, str) and canonical(name) in names:
            return names[canonical(name)]
        hint = hint_for(str(name), [*names.values(), *alternatives]) + registry.why_missing
        raise SettingError(f"There is no {what} {name!r}.{hint}")

    valid: dict[str, Any] = {}
    if "criteria" in given:
        valid["criteria"] = []
        own = {}
        for item in _listed(given["criteria"]):
            if isinstance(item, Criterion):
                own[canonical(item.name)] = item.name
                valid["criteria"].append(item)
            else:
                valid["criteria"].append(find(item, "criterion"))
        names.update(own)
    for name, value in thresholds.items():
        valid[find(name, "setting or criterion", [*SETTINGS, *also_known])] = _threshold(value)
    consecutive = given.get("consecutive")
    if isinstance(consecutive, Mapping):
        valid["consecutive"] = {}
        for name, count in consecutive.items():
            found = find(name, "criterion (in consecutive)")
            valid["consecutive"][found] = whole_number(f"consecutive for {name}", count, 1)
    elif consecutive is not None:
        valid["consecutive"] = whole_number("consecutive", consecutive, 1)
    return valid


def _listed(criteria: Any) -> list[Any]:
    if isinstance(criteria, Mapping):
        raise SettingError("criteria is a list. Set a threshold by name, as in minAfactor=50.")
    if isinstance(criteria, set | frozenset):
        return sorted(criteria, key=lambda item: str(getattr(item, "name", item)))
    return as_list(criteria)


def _threshold(value: Any) -> Any:
    """A criterion's setting, with one spelling for on and one for off."""
    if value is None or isinstance(value, np.bool_):
        return bool(value)
    if isinstance(value, Mapping):
        return Options(value)
    return value


def _preset(name: str, value: Any) -> str:
    if not isinstance(value, str) or value not in PRESETS:
        raise SettingError(
            f"There is no {name} {value!r}.{suggest(str(value), PRESETS)} "
            f"The presets are {', '.join(PRESETS)}."
        )
    return value


def _burn(name: str, value: Any) -> int | Literal["auto"]:
    if not isinstance(value, str):
        return whole_number(name, value, 0)
    if value != "auto":
        raise SettingError(f"{name} must be 'auto' or a number of draws, not {value!r}.")
    return "auto"


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise SettingError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def _progress(value: Any) -> Any:
    if value is None or isinstance(value, bool) or hasattr(value, "write"):
        return value
    if not isinstance(value, str | os.PathLike):
        raise SettingError(f"progress must be True, False, a path or an open file, not {value!r}.")
    path = Path(value)
    written = path if path.exists() else path.parent
    if path.is_dir() or not os.access(written, os.W_OK):
        raise SettingError(f"progress: cannot write a log to {path}.")
    return path


def _selection(given: Mapping[str, Any]) -> Selection:
    names = _var_names(given.get("var_names"))
    mode = given.get("filter_vars")
    if mode not in (None, "like", "regex"):
        raise SettingError(f"filter_vars must be None, 'like' or 'regex', not {mode!r}.")
    if names and mode == "regex":
        _require_patterns(names)
    coords = given.get("coords", {})
    if not isinstance(coords, Mapping):
        raise SettingError(f"coords must be a dict of labels by dimension, not {coords!r}.")
    return Selection(names, mode, dict(coords), _periods(given.get("circular", ())))


def _var_names(value: Any) -> tuple[str, ...] | None:
    if value is None:
        return None
    names = tuple(value if isinstance(value, Mapping) else as_list(value))
    if not names or not all(isinstance(name, str) for name in names):
        raise SettingError(f"var_names must be one or more names, not {value!r}.")
    return names


def _require_patterns(names: Iterable[str]) -> None:
    for pattern in names:
        try:
            re.compile(pattern.removeprefix("~"))
        except re.error as error:
            raise SettingError(f"var_names: {pattern!r} is not a pattern: {error}.") from error


def _periods(value: Any) -> dict[str, float | None]:
    example = "as in circular=['phase'] for radians, or circular={'heading': 360}"
    if not isinstance(value, Mapping):
        names = as_list(value)
        if not all(isinstance(name, str) for name in names):
            raise SettingError(f"circular takes names of variables, not {value!r}, {example}.")
        value = dict.fromkeys(names, math.tau)
    for name, period in value.items():
        if not isinstance(name, str) or not (period is None or (is_number(period) and period > 0)):
            raise SettingError(
                f"circular takes a positive period for each name, not {name!r}: {period!r}, "
                f"{example}."
            )
    return {name: period and float(period) for name, period in value.items()}
