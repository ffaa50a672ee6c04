"""The folder that ``chainstop.sample(checkpoint=...)`` writes. docs/formats.md describes it.

Each write adds a part, which never changes, and then replaces the head, which counts the parts. So
whichever head a reader opens, all that it describes is whole.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from chainstop.draws import Draws
from chainstop.draws.convert import RUN_ATTR, from_groups
from chainstop.draws.lazy import arranged, concatenated, selected
from chainstop.errors import InputError
from chainstop.readers import limits
from chainstop.readers.binary import hdf5
from chainstop.readers.binary.trees import read_tree
from chainstop.readers.lengths import ONLY_TUNING, noted
from chainstop.readers.reader import NoDrawsYet, Reader, naming

VERSION = 1
#: The head's attribute that holds the version.
VERSION_ATTR = "chainstop_checkpoint"
HEAD, LOCK = "chainstop.h5", "chainstop.lock"

#: Arrays by group, then by name.
Groups = dict[str, dict[str, Any]]


@dataclass(frozen=True)
class Contents:
    """What the parts of a checkpoint hold. Its fields are those of the format.

    Attributes:
        parts: How many there are.
        lengths: Each chain's rows, tuning included.
        tune: The rows of each chain that are tuning.
        every: The most seconds between two writes.
        seconds: The time spent sampling them.
        attrs: The sampler's name and version, as in InferenceData.
        variables: The dtype and shape of a row, by group and name.
        extra: Variables that are stored only so that the run can go on.
        returns: Whether nutpie was to return "warmup", and in which group "unconstrained" values.
        facts: What the run knew and its draws do not show, as in InferenceData's `RUN_ATTR`.
        kept: The first of the rows that a finished run returned, and their end.
        notes: What a report on these draws should say.
    """

    parts: int = 0
    lengths: list[int] = field(default_factory=list)
    tune: int = 0
    every: float = 0.0
    seconds: float = 0.0
    attrs: Mapping[str, str] = field(default_factory=dict)
    variables: Groups = field(default_factory=dict)
    extra: list[str] = field(default_factory=list)
    dims: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    coords: Mapping[str, Any] = field(default_factory=dict)
    returns: Mapping[str, Any] = field(default_factory=dict)
    facts: str = "{}"
    kept: tuple[int, int] | None = None
    notes: tuple[str, ...] = ()

    @property
    def shortest(self) -> int:
        return min(self.lengths, default=0)


def part_name(number: int) -> str:
    return f"draws-{number:06}.h5"


def dataset_name(group: str, name: str) -> str:
    return f"{group}/{quote(name, safe='').replace('.', '%2E')}"


def read_head(folder: Path, *sections: str) -> tuple[Any, ...]:
    """The head's `Contents`, and then each of its other `sections`, or None where it has none."""
    with naming(folder), hdf5.opened(folder / HEAD) as head:
        if (version := int(head.attrs[VERSION_ATTR])) > VERSION:
            raise InputError(
                f"This checkpoint has format version {version}, and this chainstop reads up to "
                f"version {VERSION}. Upgrade chainstop."
            )
        others = (read_tree(head[name]) if name in head else None for name in sections)
        return Contents(**read_tree(head["contents"])), *others


def read_rows(
    folder: Path, contents: Contents, spans: Sequence[tuple[int, int]], *, load: bool = False
) -> list[Groups]:
    """Each chain's rows within its span, as ``(row, ...)`` arrays.

    Unless told to `load` them, it leaves them on disk if they are many.
    """
    width = sum(math.prod(shape) for of in contents.variables.values() for _, shape in of.values())
    load = load or 8 * width * sum(stop - start for start, stop in spans) <= limits.EAGER_BYTES
    pieces: list[list[Groups]] = [[] for _ in spans]
    # A part overrides earlier ones from its start, so the last is read first.
    ends = [stop for _, stop in spans]
    for number in range(contents.parts, 0, -1):
        if all(end <= first for end, (first, _) in zip(ends, spans, strict=True)):
            break
        path = folder / part_name(number)
        with naming(path), hdf5.opened(path) as part:
            starts, counts = part["starts"][...].tolist(), part["counts"][...].tolist()
            arrays: Groups = {}
            for chain, (start, count) in enumerate(zip(starts, counts, strict=True)):
                low, high = max(start, spans[chain][0]), ends[chain]
                if count and low < high <= start + count:
                    arrays = arrays or _arrays(path, part, contents, load=load)
                    offset = sum(counts[:chain]) - start
                    rows = slice(offset + low, offset + high)
                    pieces[chain].append(_each(arrays, lambda a, at=rows: selected(a, at)))
                    ends[chain] = low
    if any(end > first for end, (first, _) in zip(ends, spans, strict=True)):
        raise InputError(f"{folder}: The checkpoint is damaged: some of its draws are missing.")
    empty = _each(contents.variables, lambda row: np.empty((0, *row[1]), row[0]))
    return [_joined(found[::-1] or [empty]) for found in pieces]


def read_level(
    folder: Path, contents: Contents, start: int, stop: int, *, load: bool = False
) -> Groups:
    """Rows `start` to `stop` of every chain, as ``(chain, draw, ...)`` arrays."""
    chains = read_rows(folder, contents, [(start, stop)] * len(contents.lengths), load=load)
    return _joined(
        [_each(chain, lambda a: arranged(a, (None, *range(len(a.shape))))) for chain in chains]
    )


def _arrays(path: Path, part: Any, contents: Contents, *, load: bool) -> Groups:
    return {
        group: {
            name: hdf5.array_of(path, part[dataset_name(group, name)], load=load) for name in of
        }
        for group, of in contents.variables.items()
    }


def _each(groups: Groups, change: Any) -> Groups:
    return {group: {name: change(a) for name, a in of.items()} for group, of in groups.items()}


def _joined(pieces: Sequence[Groups]) -> Groups:
    return {
        group: {name: concatenated([piece[group][name] for piece in pieces]) for name in of}
        for group, of in pieces[0].items()
    }


def is_checkpoint(path: Path) -> bool:
    return (path / HEAD).is_file() or (path / LOCK).is_file()


def _read(paths: Sequence[Path]) -> Draws:
    folder, *others = paths
    if others:
        raise InputError("A checkpoint holds a whole run. Give one at a time, or use --each.")
    contents: Contents = read_head(folder)[0] if (folder / HEAD).exists() else Contents()
    start, stop = contents.kept or (contents.tune, contents.shortest)
    if stop <= start:
        raise NoDrawsYet(ONLY_TUNING if any(contents.lengths) else "There are no draws yet.")
    rows = contents.variables["posterior"]
    judged = {
        "posterior": {name: row for name, row in rows.items() if name not in contents.extra},
        "sample_stats": contents.variables["sample_stats"],
    }
    leading = len(contents.lengths), stop - start
    shapes = [(*leading, *shape) for of in judged.values() for _, shape in of.values()]
    limits.check_declared(shapes)
    groups = read_level(folder, replace(contents, variables=judged), start, stop)
    attrs = {**contents.attrs, RUN_ATTR: contents.facts}
    posterior, stats = groups.values()
    draws = from_groups(posterior, stats, contents.dims, contents.coords, attrs)
    return noted(draws, *contents.notes)


CHECKPOINT = Reader(
    "chainstop checkpoint", lambda path, head: not head and is_checkpoint(path), _read, strict=True
)
