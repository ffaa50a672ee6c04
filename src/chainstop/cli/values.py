"""Settings as text. A value that is not understood is passed on, for `settings` to refuse."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from chainstop.errors import SettingError
from chainstop.errors.arguments import canonical
from chainstop.wording import flag_for

_SWITCH = {"on": True, "true": True, "yes": True}
_SWITCH |= {"off": False, "false": False, "no": False, "none": False}
#: A comma inside brackets belongs to a label or a pattern: theta[1,2], x{2,3}.
_COMMA = re.compile(r",(?![^\[\](){}]*[\])}])")


def single(text: str) -> Any:
    """A number, True for "on", False for "off", or else the text."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return _SWITCH.get(text.lower(), text)


def items(texts: Sequence[str]) -> list[str]:
    """The entries of a repeated or comma-separated flag."""
    return [item.strip() for text in texts for item in _COMMA.split(text) if item.strip()]


def value_of(name: str, texts: Sequence[str]) -> Any:
    """The setting `name`, from each time that its flag was given."""
    match canonical(name):
        case "criteria" | "varnames" | "plugins":
            return items(texts)
        case "coords":
            return _coords(texts)
        case "circular":  # a name alone has a period of 2π
            pairs = (item.rpartition("=") for item in items(texts))
            return dict((n.strip(), _unless_off(t)) if eq else (t, math.tau) for n, eq, t in pairs)
        case "preset" | "maxtime" | "filtervars":
            return _unless_off(texts[-1])
        case "progress":
            return _SWITCH.get(texts[-1].lower(), texts[-1])
    if "=" not in texts[-1]:
        return single(texts[-1])
    triples = [item.rpartition("=") for item in items(texts)]
    if not all(key for key, _, _ in triples):
        raise SettingError(f"{flag_for(name)} takes one value or NAME=VALUE pairs, not both.")
    return {key.strip(): single(value.strip()) for key, _, value in triples}


def _coords(texts: Sequence[str]) -> dict[str, Any]:
    coords: dict[str, Any] = {}
    for text in texts:
        dim, equals, labels = text.partition("=")
        if not (dim and equals):
            raise SettingError(f"--coords takes DIM=LABEL,LABEL, not {text!r}.")
        earlier, wanted = coords.get(dim), labels_or_range(dim, labels)
        both = isinstance(earlier, list) and isinstance(wanted, list)
        coords[dim] = earlier + wanted if both else wanted
    return coords


def labels_or_range(dim: str, text: str) -> Any:
    """Only chains and draws take ``FIRST:LAST``, since any other label may hold a colon."""
    if dim in {"chain", "draw"} and (ends := re.fullmatch(r"([0-9]*):([0-9]*)", text)):
        return slice(*(int(end) if end else None for end in ends.groups()))
    return items([text])


def show_of(texts: Sequence[str]) -> Any:
    """The ``show`` argument of tables and plots."""
    wanted = items(texts)
    if wanted == ["all"]:
        return "all"
    return int(wanted[0]) if len(wanted) == 1 and wanted[0].isdecimal() else wanted


def _unless_off(text: str) -> Any:
    """None for "off", which is how a flag cancels a stored setting."""
    value = single(text.strip())
    return None if value is False else value
