"""The keyword settings that every entry point takes, validated."""

import math
import os
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from chainstop.criteria import Criterion
from chainstop.criteria.built_in import chainstop_criteria
from chainstop.draws import Draws, Selection
from chainstop.errors import SettingError, suggest, warn
from chainstop.errors.arguments import as_list, canonical, is_number, positive_number, whole_number
from chainstop.plugins.registry import Registry, load_registry
from chainstop.rule.presets import DEFAULT, PRESETS, Preset, fit_for
from chainstop.settings.keywords import SETTINGS, hint_for

_BY_CANONICAL = {canonical(name): name for name in SETTINGS}


@dataclass(frozen=True)
class Settings:
    """Validated settings. `burn` is None where the source of the draws is to decide it.

    Attributes:
        given: Under the default rule, the canonical names that user or plugin set. Else None.
        least_saved, least_live: The kept draws per chain before which `check` does not pass, and
            a live run does not stop: `min_draws`, or the default rule's floors.
        confirm_from, strays: As in `presets.Fit`.
    """

    criteria: tuple[Criterion, ...]
    registry: Registry = field(repr=False)
    preset: str | None
    every: int
    burn: int | Literal["auto"] | None
    burn_gr: float
    burn_afactor: float
    min_draws: int
    max_time: float | None
    give_up: bool
    selection: Selection
    progress: Any
    given: frozenset[str] | None = None
    least_saved: int = 0
    least_live: int = 0
    confirm_from: int | None = None
    strays: bool = False

    def for_run(self, draws: Draws) -> "Settings":
        """With what the default rule adds for a run of this shape, where the user was silent."""
        if self.given is None:
            return self
        fit = fit_for(draws.chains, walkers=draws.ensemble is not None)
        thresholds = dict(fit.thresholds)
        for criterion in self.criteria:
            if criterion.name == "maxError":  # a 95% margin is two standard errors or more
                thresholds["maxTailError"] = criterion.threshold / 2
        criteria = tuple(
            criterion.with_threshold(thresholds[criterion.name])
            if criterion.name in thresholds and canonical(criterion.name) not in self.given
            else criterion
            for criterion in self.criteria
        )
        fitted = replace(self, criteria=criteria, strays=fit.strays)
        if canonical("min_draws") in self.given:
            return fitted
        return replace(
            fitted,
            least_saved=fit.least_saved,
            least_live=fit.least_live,
            confirm_from=fit.confirm_from,
        )

    @property
    def radvel(self) -> bool:
        """Whether to join ensembles end to end, and cut burn-in, as RadVel does."""
        return self.preset is not None and PRESETS[self.preset].radvel

    @property
    def longest_streak(self) -> int:
        return max(criterion.consecutive for criterion in self.criteria)


def registry_for(plugins: Any = None) -> Registry:
    """The plugins of a run, given its ``plugins`` setting."""
    plugins = () if plugins is None else plugins
    return load_registry(plugins if isinstance(plugins, list | tuple) else [plugins], _BY_CANONICAL)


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
    if registry is None:
        registry = registry_for(given.get("plugins"))
    preset = given.get("preset")
    if preset is not None and (not isinstance(preset, str) or preset not in PRESETS):
        raise SettingError(
            f"There is no preset {preset!r}.{suggest(str(preset), PRESETS)} "
            f"The presets are {', '.join(PRESETS)}."
        )
    by_default = preset is None and "criteria" not in given
    # What a plugin's wrapper has removed or changed is not the default rule's to set.
    altered = [c.name for c in chainstop_criteria() if c not in registry.criteria.values()]
    rule = DEFAULT.without(altered) if by_default else PRESETS[preset or "strict"]
    min_draws = whole_number("min_draws", given.get("min_draws", 0), 0)
    named = [*given, *altered, *(name for name, value in thresholds.items() if is_number(value))]
    settings = Settings(
        criteria=_criteria(registry, rule, given, thresholds, [*SETTINGS, *also_known]),
        registry=registry,
        preset=preset,
        every=whole_number("every", given.get("every", 50), 1),
        burn=_burn(given.get("burn")),
        burn_gr=positive_number("burnGR", given.get("burnGR", 1.03)),
        burn_afactor=positive_number("burnAfactor", given.get("burnAfactor", 25)),
        min_draws=min_draws,
        max_time=positive_number("max_time", given["max_time"]) if "max_time" in given else None,
        give_up=_flag("give_up", given.get("give_up", False)),
        selection=_selection(given),
        progress=_progress(given.get("progress")),
        given=frozenset(map(canonical, named)) if by_default else None,
        least_saved=min_draws,
        least_live=min_draws,
    )
    if not settings.radvel and {"burnGR", "burnAfactor"} & given.keys():
        raise SettingError("burnGR and burnAfactor apply only with preset='radvel'.")
    for problem in registry.problems:
        warn(problem)
    return settings


def _criteria(
    registry: Registry,
    preset: Preset,
    given: Mapping[str, Any],
    thresholds: Mapping[str, Any],
    others: list[str],
) -> tuple[Criterion, ...]:
    known = dict(registry.criteria)

    def find(name: Any, what: str, alternatives: Iterable[str] = ()) -> Criterion:
        if isinstance(name, str) and canonical(name) in known:
            return known[canonical(name)]
        names = [*(criterion.name for criterion in known.values()), *alternatives]
        hint = hint_for(str(name), names) + registry.why_missing
        raise SettingError(f"There is no {what} {name!r}.{hint}")

    for name, value in preset.thresholds.items():
        own = find(name, "criterion")
        known[canonical(name)] = value if isinstance(value, Criterion) else _adjusted(own, value)
    built_ins = {key: known[key] for key in known if registry.providers[key] == "chainstop"}
    asked = given.get("criteria", preset.criteria)
    if asked is None:
        asked = [c for c in known.values() if c.default and c.name not in preset.omitted]
    elif isinstance(asked, Mapping):
        raise SettingError("criteria is a list. Set a threshold by name, as in minAfactor=50.")
    elif isinstance(asked, set | frozenset):
        asked = sorted(asked, key=lambda item: str(getattr(item, "name", item)))

    active: dict[str, Criterion] = {}
    for item in as_list(asked):
        criterion = item if isinstance(item, Criterion) else find(item, "criterion")
        if active.setdefault(canonical(criterion.name), criterion) is not criterion:
            raise SettingError(f"criteria holds two different criteria named {criterion.name}.")
    known.update(active)
    for name, value in thresholds.items():
        criterion = find(name, "setting or criterion", others)
        if value is None or value is False or value is np.False_:
            active.pop(canonical(name), None)
        else:
            built_in = criterion is built_ins.get(canonical(name))
            if built_in and is_number(value) and value < 0:
                raise SettingError(f"{criterion.name} cannot be negative, but is {value!r}.")
            active[canonical(name)] = _adjusted(criterion, value)
    if not active:
        raise SettingError("No criterion is on, so nothing would be checked.")

    streaks: dict[str, int] = {}
    for consecutive in (preset.consecutive, given.get("consecutive", {})):
        if isinstance(consecutive, Mapping):
            for name, count in consecutive.items():
                key = canonical(find(name, "criterion (in consecutive)").name)
                streaks[key] = whole_number(f"consecutive for {name}", count, 1)
        else:
            streaks = dict.fromkeys(active, whole_number("consecutive", consecutive, 1))
    return tuple(
        replace(criterion, consecutive=streaks.get(key) or criterion.consecutive)
        for key, criterion in active.items()
    )


def _adjusted(criterion: Criterion, value: Any) -> Criterion:
    if value is True or value is np.True_:
        return criterion
    if isinstance(value, Mapping) and criterion.configure:
        return replace(criterion.configure(value), name=criterion.name)
    if not is_number(value):
        raise SettingError(
            f"{criterion.name} takes a finite number, True, or None to turn it off, not {value!r}."
        )
    return criterion.with_threshold(float(value))


def _burn(value: Any) -> int | Literal["auto"] | None:
    if not isinstance(value, str):
        return None if value is None else whole_number("burn", value, 0)
    if value != "auto":
        raise SettingError(f"burn must be 'auto' or a number of draws, not {value!r}.")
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
    if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise SettingError(f"progress: cannot write a log to {path}.")
    return path


def _selection(given: Mapping[str, Any]) -> Selection:
    names, mode, coords = given.get("var_names"), given.get("filter_vars"), given.get("coords", {})
    if names is not None:
        names = tuple(names if isinstance(names, Mapping) else as_list(names))
        if not names or not all(isinstance(name, str) for name in names):
            raise SettingError(f"var_names must be one or more names, not {given['var_names']!r}.")
    if mode not in (None, "like", "regex"):
        raise SettingError(f"filter_vars must be None, 'like' or 'regex', not {mode!r}.")
    for pattern in names if names and mode == "regex" else ():
        try:
            re.compile(pattern.removeprefix("~"))
        except re.error as error:
            raise SettingError(f"var_names: {pattern!r} is not a pattern: {error}.") from error
    if not isinstance(coords, Mapping):
        raise SettingError(f"coords must be a dict of labels by dimension, not {coords!r}.")
    return Selection(names, mode, dict(coords), _periods(given.get("circular", ())))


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
