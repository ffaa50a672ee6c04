"""Making the `Rule` of a run from its preset, the user's settings and its shape."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

from chainstop.criteria import Criterion
from chainstop.criteria.built_in import chainstop_criteria
from chainstop.errors import SettingError
from chainstop.errors.arguments import canonical, is_number
from chainstop.rule.defaults import default_rule
from chainstop.rule.presets import LISTED, PRESETS, Preset
from chainstop.rule.rule import RadvelBurn, Rule, Shape

#: Criteria by name.
Criteria = Mapping[str, Criterion]

#: Each of these settings is the field of `Rule` that has its name.
_FIELDS = ("every", "min_draws", "burn", "give_up")
#: The settings that bear on the rule, beside the names of criteria.
RULE_SETTINGS = ("preset", "criteria", "consecutive", "burnGR", "burnAfactor", *_FIELDS)

_BUILT_IN = {criterion.name: criterion for criterion in chainstop_criteria()}
_USUAL = default_rule(Shape(), {})


class Options(dict[Any, Any]):
    """The dict that a user gave as a criterion's setting, and the criterion that it made.

    The settings of a run make many rules. The criterion's `configure` is called only for the first,
    before any sampling, so that it cannot fail later or give another answer.
    """

    configured: Criterion | None = None


def make_rule(settings: Mapping[str, Any], offered: Criteria, shape: Shape) -> Rule:
    """Start from the preset or the default rule, and let each setting replace its own field.

    Args:
        settings: The user's, with each name and each criterion's spelt as it is registered.
        offered: The criteria that chainstop and the plugins offer.
    """
    if "preset" in settings or "criteria" in settings:
        preset = PRESETS.get(settings.get("preset", ""), LISTED)
        rule = preset.rest
        streaks = preset.settings.get("consecutive", {})
        known = _under_preset(preset, offered)
        chosen = settings.get("criteria")
        if chosen is None:
            chosen = _members(preset, offered)
    else:
        rule = default_rule(shape, settings)
        streaks = {}
        known = _under_default(rule, offered)
        chosen = [name for name, criterion in known.items() if criterion.default]

    criteria = _with_thresholds(chosen, known, settings)
    criteria = _with_streaks(criteria, streaks)
    criteria = _with_streaks(criteria, settings.get("consecutive", {}))
    rule = replace(rule, criteria=criteria)

    if not shape.warmed_up:
        rule = replace(rule, burn="auto")
    rule = replace(rule, **{name: settings[name] for name in _FIELDS if name in settings})
    return _with_radvel_burn(rule, settings)


def _under_default(default: Rule, offered: Criteria) -> Criteria:
    """Set the `offered` criteria as the default rule does."""
    known = dict(offered)
    for tuned in default.criteria:
        if tuned.name in offered:
            known[tuned.name] = _with_plugins_changes(tuned, offered[tuned.name])
    return known


def _with_plugins_changes(tuned: Criterion, offered: Criterion) -> Criterion:
    """Keep each field that a plugin's wrapper has changed, and take the others from `tuned`."""
    original = _BUILT_IN[tuned.name]
    if offered.measure != original.measure:
        # The default threshold and streak were chosen for another measure.
        return replace(offered, early_limit=offered.early_limit or tuned.early_limit)
    changes = {}
    for field in fields(Criterion):
        if getattr(offered, field.name) != getattr(original, field.name):
            changes[field.name] = getattr(offered, field.name)
    if not changes:
        return tuned
    return replace(tuned, **changes)


def _under_preset(preset: Preset, offered: Criteria) -> Criteria:
    """Set the `offered` criteria as the preset does."""
    known = dict(offered)
    for name, value in preset.settings.items():
        if name in known and name not in RULE_SETTINGS:
            known[name] = _adjusted(known[name], value)
    return known


def _members(preset: Preset, offered: Criteria) -> list[str]:
    """The names of the criteria that take part in a preset."""
    if not preset.with_plugins:
        return list(preset.criteria)
    # A criterion that chainstop has turned on since the preset was released is no part of it.
    later = {name for name, c in _BUILT_IN.items() if c.default and name not in preset.criteria}
    return [name for name, c in offered.items() if c.default and name not in later]


def _with_thresholds(
    chosen: Sequence[str | Criterion], known: Criteria, settings: Mapping[str, Any]
) -> tuple[Criterion, ...]:
    """Take the `chosen` criteria, and then adjust, add or remove each one that `settings` names."""
    active: dict[str, Criterion] = {}
    for item in chosen:
        criterion = _look_up(item, known)
        if active.setdefault(canonical(criterion.name), criterion) is not criterion:
            raise SettingError(f"criteria holds two different criteria named {criterion.name}.")
    known = {**known, **{criterion.name: criterion for criterion in active.values()}}
    for name, value in settings.items():
        if name in RULE_SETTINGS:
            continue
        if value is False:
            active.pop(canonical(name), None)
        else:
            active[canonical(name)] = _adjusted(known[name], value)
    if not active:
        raise SettingError("No criterion is on, so nothing would be checked.")
    return tuple(active.values())


def _look_up(item: str | Criterion, known: Criteria) -> Criterion:
    if isinstance(item, Criterion):
        return item
    if item not in known:
        raise SettingError(f"There is no criterion {item!r}, since a plugin has removed it.")
    return known[item]


def _adjusted(criterion: Criterion, value: Any) -> Criterion:
    """Apply a criterion's setting, which is True, a threshold or a dict of options."""
    if value is True:
        return criterion
    if isinstance(value, Mapping) and criterion.configure:
        options = value if isinstance(value, Options) else Options(value)
        if options.configured is None:
            options.configured = replace(criterion.configure(dict(options)), name=criterion.name)
        return options.configured
    if not is_number(value):
        raise SettingError(
            f"{criterion.name} takes a finite number, True, or None to turn it off, not {value!r}."
        )
    if criterion.nonnegative and value < 0:
        raise SettingError(f"{criterion.name} cannot be negative, but is {value!r}.")
    return criterion.with_threshold(float(value))


def _with_streaks(
    criteria: tuple[Criterion, ...], consecutive: int | Mapping[str, int]
) -> tuple[Criterion, ...]:
    """Apply ``consecutive``, which is one streak for all the criteria, or streaks by name."""
    if not consecutive:
        return criteria
    if not isinstance(consecutive, Mapping):
        consecutive = {criterion.name: consecutive for criterion in criteria}
    return tuple(replace(c, consecutive=consecutive.get(c.name, c.consecutive)) for c in criteria)


def _with_radvel_burn(rule: Rule, settings: Mapping[str, Any]) -> Rule:
    if "burnGR" not in settings and "burnAfactor" not in settings:
        return rule
    if not isinstance(rule.auto_burn, RadvelBurn):
        raise SettingError("burnGR and burnAfactor apply only with preset='radvel'.")
    gr = settings.get("burnGR", rule.auto_burn.gr)
    afactor = settings.get("burnAfactor", rule.auto_burn.afactor)
    return replace(rule, auto_burn=RadvelBurn(gr, afactor))


def as_usual(criterion: Criterion) -> Criterion:
    """A registered criterion as the default rule sets it for a run of four chains."""
    return _under_default(_USUAL, {criterion.name: criterion})[criterion.name]
