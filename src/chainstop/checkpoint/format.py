"""The files of a checkpoint, and how to read them. docs/checkpoints.md describes the format.

A write appends rows to one file, and then replaces the head, which says how many rows count. So
whichever head a reader opens, all that it describes is whole, and no file is ever merged.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
from numpy.typing import NDArray

from chainstop.checkpoint.trees import Groups, read_tree
from chainstop.draws.convert import REPORT_ATTR
from chainstop.draws.hdf5 import opened, require_plain
from chainstop.draws.lazy import Box, LazyArray
from chainstop.errors import InputError

VERSION = 2
#: The head's attribute that holds the version.
VERSION_ATTR = "chainstop_checkpoint"
HEAD, ROWS, LOCK = "chainstop.h5", "draws.bin", "chainstop.lock"
#: The files in which format 1 held its rows.
PARTS = "draws-*.h5"
_INCOMPLETE = "The checkpoint is damaged: some of its draws are missing."


@dataclass(frozen=True)
class Contents:
    """What the rows of a checkpoint hold. The fields are those of the format.

    Attributes:
        parts: The number of files that hold the rows in format 1, and otherwise 0.
        lengths: The rows of each chain, warm-up included. They differ only after format 1.
        tune: The rows of each chain that are warm-up, or are planned to be.
        every: The most seconds between two writes.
        seconds: The time spent sampling.
        attrs: The sampler's name and version, as in InferenceData.
        variables: The dtype and shape of one draw, by group and name.
        extra: Variables of format 1's posterior that were stored but not returned.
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
    facts: str = "{}"
    kept: tuple[int, int] | None = None
    notes: tuple[str, ...] = ()

    @property
    def shortest(self) -> int:
        return min(self.lengths, default=0)

    @property
    def record(self) -> np.dtype[Any]:
        """The layout of one draw of one chain in the file of rows."""
        groups = self.variables.items()
        return np.dtype([(f"{g}/{name}", *row) for g, of in groups for name, row in of.items()])


@dataclass(frozen=True)
class Head:
    """All that a checkpoint holds beside its rows.

    Attributes:
        setup: What identifies the run: its model and its arguments.
        state: What the sampler needs in order to continue exactly, if it can.
        result: What the run returned, once it has finished.
    """

    contents: Contents = field(default_factory=Contents)
    setup: Any = None
    state: Any = None
    result: Any = None

    @property
    def stored_report(self) -> str:
        """The JSON of the report that the run returned, or nothing if it has not finished."""
        idata = (self.result or {}).get("idata")
        if not idata:
            return ""
        return str(idata["groups"]["posterior"]["attrs"].get(REPORT_ATTR, ""))


def is_checkpoint(path: Path) -> bool:
    return (path / HEAD).is_file() or (path / LOCK).is_file()


def read_head(folder: Path) -> Head:
    """The head of a checkpoint, or an empty one if nothing has been written yet."""
    if not (folder / HEAD).exists():
        return Head()
    with opened(folder / HEAD) as file:
        require_plain(file)
        if (version := int(file.attrs[VERSION_ATTR])) > VERSION:
            raise InputError(
                f"This checkpoint has format version {version}, and this chainstop reads up to "
                f"version {VERSION}. Upgrade chainstop."
            )
        sections = {name: read_tree(file[name]) for name in vars(Head()) if name in file}
    sections["contents"].pop("returns", None)  # format 1's, and no longer needed
    head = Head(Contents(**sections.pop("contents")), **sections)
    return _from_format_1(head) if version == 1 else head


def read_rows(folder: Path, contents: Contents, *, lazy: bool = False) -> Groups:
    """Every row of every chain. A chain that is shorter than the longest is padded with zeros.

    Args:
        lazy: Leave the values on disk until they are indexed. Format 1 is always read at once.
    """
    shape = len(contents.lengths), max(contents.lengths, default=0)
    if contents.parts:
        return _read_parts(folder, contents, shape)
    path, record = folder / ROWS, contents.record
    if record.hasobject or path.stat().st_size < shape[0] * shape[1] * record.itemsize:
        raise InputError(_INCOMPLETE)

    def column(key: str) -> Any:
        read = partial(_read_box, path, record, shape, key)
        array = LazyArray(read, (*shape, *record[key].shape), record[key].base)
        return array if lazy else array[...]

    return {g: {name: column(f"{g}/{name}") for name in of} for g, of in contents.variables.items()}


def _read_box(
    path: Path, record: np.dtype[Any], shape: tuple[int, int], key: str, box: Box
) -> NDArray[Any]:
    rows = np.memmap(path, record, "r", shape=shape[::-1])
    return np.array(rows[key].swapaxes(0, 1)[box], order="C")


def _read_parts(folder: Path, contents: Contents, shape: tuple[int, int]) -> Groups:
    """Format 1 added an HDF5 file at each write. A later one overrides an earlier one."""
    groups = {
        group: {name: np.zeros((*shape, *dims), dtype) for name, (dtype, dims) in of.items()}
        for group, of in contents.variables.items()
    }
    filled = np.zeros(shape, bool)
    for number in range(1, contents.parts + 1):
        with opened(folder / f"draws-{number:06}.h5") as part:
            require_plain(part)
            starts, counts = part["starts"][...], part["counts"][...]
            chain = np.repeat(np.arange(len(counts)), counts)
            row = np.concatenate([s + np.arange(n) for s, n in zip(starts, counts, strict=True)])
            counted = row < np.take(contents.lengths, chain)
            at = chain[counted], row[counted]
            filled[at] = True
            for group, arrays in groups.items():
                for name, array in arrays.items():
                    # A run that began its warm-up again may have stored other variables before.
                    key = f"{group}/{quote(name, safe='').replace('.', '%2E')}"
                    if key in part:
                        array[at] = part[key][...][counted]
    if filled.sum() != sum(contents.lengths):
        raise InputError(_INCOMPLETE)
    return groups


def _from_format_1(head: Head) -> Head:
    """What a head of format 1 means in format 2. Its rows are moved at the next write."""
    contents = head.contents
    if "tune" in (head.state or {}):  # nutpie's, which was only the planned length of warm-up
        head = replace(head, contents=replace(contents, tune=head.state["tune"]), state=None)
    # A rerun with a lower cap stored its own result, which hid the later draws.
    if contents.kept and head.stored_report and contents.kept[1] < contents.shortest:
        report = json.loads(head.stored_report)
        if report["stopped_by"] == "cap":
            head = replace(head, contents=replace(head.contents, kept=None), result=None)
    return head
