"""The user's settings as plain values, for a report to store and for advice to repeat."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from chainstop.criteria import Criterion
from chainstop.draws import Draws, Selection
from chainstop.draws.selection import label_text
from chainstop.errors import SettingError
from chainstop.settings.parsing import Settings
from chainstop.wording import Code


def written(settings: Settings, draws: Draws | None = None) -> dict[str, Any]:
    """The keywords that change how a run like `draws` is judged, as a report stores them.

    A criterion or a plugin of the user's own cannot be written out, so its name stands for it.
    """
    return _plain(_keywords(settings, draws), str)


def written_for_advice(settings: Settings, draws: Draws) -> dict[str, Any]:
    """The same keywords, in which the name of an object of the user's own is shown as code."""
    return _plain(_keywords(settings, draws), Code)


def _keywords(settings: Settings, draws: Draws | None) -> dict[str, Any]:
    keywords = _effective(settings, draws) | _of_selection(settings.selection)
    if settings.registry.given:
        keywords["plugins"] = [Code(name) for name in settings.registry.given]
    return keywords


def _effective(settings: Settings, draws: Draws | None) -> dict[str, Any]:
    """The settings of the rule, less any that only spells out a default."""
    rule = settings.rule_for(draws)
    needed = dict(settings.of_rule)
    for name in sorted(needed.keys() - {"preset", "criteria"}):
        others = {other: value for other, value in needed.items() if other != name}
        with suppress(SettingError):  # as when this one turns on the only criterion
            if replace(settings, of_rule=others).rule_for(draws) == rule:
                needed = others
    return needed


def _of_selection(selection: Selection) -> dict[str, Any]:
    keywords: dict[str, Any] = {}
    if selection.var_names:
        keywords["var_names"] = selection.var_names
        if selection.filter_vars:
            keywords["filter_vars"] = selection.filter_vars
    if selection.coords:
        keywords["coords"] = {dim: _labels(dim, at) for dim, at in selection.coords.items()}
    if selection.circular:
        keywords["circular"] = selection.circular
    return keywords


def _labels(dim: str, wanted: Any) -> Any:
    """The labels that ``coords`` selects along one dimension."""
    if isinstance(wanted, slice):
        return slice(_label(wanted.start), _label(wanted.stop), _label(wanted.step))
    labels = [_label(label) for label in np.atleast_1d(wanted)]
    if dim in {"chain", "draw"} and all(re.fullmatch("0|[1-9][0-9]*", str(x)) for x in labels):
        return [int(label) for label in labels]  # a command line gives them as text
    return labels


def _label(label: Any) -> Any:
    """A number as it is, and any other label as the text by which it is found."""
    if isinstance(label, np.generic) and label.dtype.kind in "biuf":
        return label.item()
    if label is None or isinstance(label, int | float):
        return label
    return label_text(label)


def _plain(value: Any, name_as: type[str]) -> Any:
    """A value that JSON stores without loss. Any other object is given by a name of this type."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(each, name_as) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each, name_as) for each in value]
    if isinstance(value, Criterion):
        return name_as(value.name)
    if isinstance(value, Code):
        return name_as(value)
    if isinstance(value, float) and not math.isfinite(value):
        return name_as(f"float('{value}')")
    if value is None or isinstance(value, str | int | float | slice):
        return value
    return name_as(re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value)))
