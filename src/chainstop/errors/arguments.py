"""Checking the names and numbers that users pass."""

import math
import re
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any

from chainstop.errors import SettingError


def canonical(name: str) -> str:
    """The form in which ``minAfactor``, ``min_afactor`` and ``--min-afactor`` are one name."""
    return re.sub(r"[-_]", "", name).lower()


def as_list(value: Any) -> list[Any]:
    """The items of an argument that takes one thing or several."""
    several = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
    return list(value) if several else [value]


def is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def whole_number(name: str, value: Any, least: int) -> int:
    """`value` as an int, or an error naming the setting."""
    whole = isinstance(value, Integral) or (is_number(value) and value == int(value))
    if isinstance(value, bool) or not whole or value < least:
        raise SettingError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def positive_number(name: str, value: Any) -> float:
    """`value` as a float, or an error naming the setting."""
    if not is_number(value) or value <= 0:
        raise SettingError(f"{name} must be a positive number, not {value!r}.")
    return float(value)
