"""The settings that choose what is judged."""

import operator
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import numpy as np

from chainstop.draws.container import Draws
from chainstop.errors import SettingError, suggest
from chainstop.stats.arrays import Ints
from chainstop.wording import listing

_UNITS = ("D", "h", "m", "s", "ms", "us", "ns", "ps")


@dataclass(frozen=True)
class Selection:
    """ArviZ's ``var_names``, ``filter_vars`` and ``coords``, and the period of each angle."""

    var_names: tuple[str, ...] | None = None
    filter_vars: str | None = None
    coords: Mapping[str, Any] = field(default_factory=dict)
    circular: Mapping[str, float | None] = field(default_factory=dict)

    def names(self, available: Sequence[str]) -> list[str]:
        """The variables selected, wholly or in part, from `available`, in its order."""
        if self.var_names is None:
            return list(available)
        wanted: set[str] = set()
        unwanted: set[str] = set()
        for pattern, excludes, matches in self._matches(available):
            if excludes:
                unwanted.update(matches)
            elif owners := matches or [name for name in available if is_element(pattern, name)]:
                wanted.update(owners)
            else:
                raise SettingError(
                    f"var_names: {pattern!r} matches no variable.{suggest(pattern, available)} "
                    f"The variables are {listing(available, 12)}."
                )
        names = [n for n in available if (n in wanted or not wanted) and n not in unwanted]
        if not names:
            raise SettingError(f"var_names={list(self.var_names)} leaves no variable to judge.")
        return names

    def unnamed(self, available: Sequence[str]) -> list[tuple[str, bool]]:
        """The patterns that match no variable, and so can only be labels, and which exclude."""
        return [(text, excludes) for text, excludes, found in self._matches(available) if not found]

    def asks_for(self, name: str, available: Sequence[str]) -> bool:
        """Whether all of a selected variable is wanted, but for what is excluded."""
        wanted = [matches for _, excludes, matches in self._matches(available) if not excludes]
        return not wanted or any(name in matches for matches in wanted)

    def _matches(self, available: Sequence[str]) -> Iterator[tuple[str, bool, list[str]]]:
        """Yield each pattern, whether it excludes, and the variables that it matches."""
        tests: dict[Any, Any] = {"like": lambda part, name: part in name, "regex": re.search}
        for given in self.var_names or ():
            excludes = given.startswith("~") and given not in available
            pattern, matches = given[excludes:], tests.get(self.filter_vars, operator.eq)
            yield pattern, excludes, [name for name in available if matches(pattern, name)]

    def positions(self, draws: Draws, dim: str, size: int) -> Ints:
        """The positions selected along one dimension."""
        if dim not in self.coords:
            return np.arange(size)
        labels, wanted = draws.labels_of(dim, size), self.coords[dim]
        if isinstance(wanted, slice):
            import pandas as pd

            try:
                span = pd.Index(labels).slice_indexer(wanted.start, wanted.stop, wanted.step)
                found = np.arange(size)[span]
            except (KeyError, TypeError) as error:
                raise SettingError(f"coords: {wanted} does not fit {dim!r}: {error}") from error
        else:
            asked = np.atleast_1d(wanted)
            if labels.dtype.kind == "M":
                asked = asked.astype(labels.dtype)
            # Compared as text, so that a label from a command line finds a numeric coordinate.
            texts = np.array([[str(label), label_text(label)] for label in labels]).reshape(-1, 2)
            for label in map(label_text, asked):
                if label not in texts:
                    near = suggest(label, texts[:, 1].tolist())
                    raise SettingError(f"coords: {dim!r} has no {label!r}.{near}")
            found = np.flatnonzero(
                np.isin(texts, [label_text(label) for label in asked]).any(axis=1)
            )
        if not found.size:
            raise SettingError(f"coords selects nothing along {dim!r}.")
        return found

    def samples(self, draws: Draws) -> Draws:
        """Apply the ``chain`` and ``draw`` entries of ``coords``."""
        if not {"chain", "draw"} & set(self.coords):
            return draws
        return draws.take(
            self.positions(draws, "chain", draws.chains),
            self.positions(draws, "draw", draws.length),
        )


def is_element(label: str, name: str) -> bool:
    """Whether `label` could be that of an element of the variable `name`."""
    return label.startswith(f"{name}[") and label.endswith("]")


def label_text(label: Any) -> str:
    """A coordinate's label, without the digits that say nothing."""
    if type(label) is str:
        return label
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto"))
    if isinstance(label, np.timedelta64):
        coarsest_first = (label.astype(f"m8[{unit}]") for unit in _UNITS)
        return str(next((x for x in coarsest_first if x == label), "NaT"))
    if isinstance(label, datetime):
        return re.sub(r"T00:00:00(\+00:00)?$|(?<=T\d\d:\d\d):00(?!\.)", "", label.isoformat())
    return str(float(f"{label:.15g}") if isinstance(label, float) else label)
