"""InferenceData as Zarr, of format 2 or 3, in a folder or a zip archive."""

from __future__ import annotations

import json
import math
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from chainstop.draws import Draws
from chainstop.errors import InputError, require
from chainstop.readers import limits
from chainstop.readers.binary import decoded, zarr_trace
from chainstop.readers.binary.groups import Group, draws_of, no_posterior
from chainstop.readers.joining import each_array_file
from chainstop.readers.reader import Reader
from chainstop.readers.unpacking import is_zip

_METADATA = ("zarr.json", ".zgroup", ".zarray")
#: The most that parsing takes for a byte of JSON.
_JSON_GROWTH = 30


def _is_node(folder: Any) -> bool:
    """`folder` is a `Path` or a `zipfile.Path`, here and below."""
    return any((folder / name).is_file() for name in _METADATA)


def _roots(archive: Any) -> list[str]:
    """The outermost folders of a zip archive that hold Zarr."""
    parts = (name.rpartition("/") for name in archive.namelist())
    nodes = {folder for folder, _, name in parts if name in _METADATA}
    if "" in nodes:
        return [""]
    return sorted(node for node in nodes if node.rpartition("/")[0] not in nodes)


def _recognises(path: Path, head: bytes) -> bool:
    if not is_zip(head):
        return not head and _is_node(path)
    with zipfile.ZipFile(path) as archive:
        return bool(_roots(archive))


@contextmanager
def _browsed(path: Path) -> Iterator[tuple[Any, str]]:
    """The store's top folder, and where that lies in its archive."""
    if path.is_dir():
        yield path, ""
        return
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        limits.check_total(sum(member.file_size for member in members))
        largest = max(
            m.file_size * (_JSON_GROWTH if m.filename.endswith((*_METADATA, ".zattrs")) else 1)
            for m in members
        )
        limits.check_memory(largest, "Unpacked, one of its files takes")
        root, *others = _roots(archive)
        if others:
            raise InputError(f"This archive holds {1 + len(others)} Zarr stores. Unpack it first.")
        prefix = f"{root}/" if root else ""
        yield zipfile.Path(archive, prefix), prefix


@contextmanager
def _store(path: Path) -> Iterator[Any]:
    if path.is_dir():
        yield path
        return
    from zarr.storage import ZipStore

    with ZipStore(path, mode="r") as store:
        yield store


@contextmanager
def _open(path: Path, group: str | None) -> Iterator[Any]:
    # Consolidated metadata can be stale, and is not what was screened.
    with (
        _store(path) as store,
        decoded.dataset(store, engine="zarr", group=group, consolidated=False) as dataset,
    ):
        yield dataset


def _children(folder: Any) -> Iterator[tuple[str, dict[str, Any]]]:
    for child in sorted(folder.iterdir(), key=lambda child: child.name):
        for name in _METADATA:
            if (child / name).is_file():
                yield child.name, json.loads((child / name).read_bytes())


def _screened(folder: Any, *, skip_pickles: bool = False) -> list[str]:
    """The names of a group's arrays, vetted before Zarr decodes any of them."""
    shapes = {}
    for name, facts in _children(folder) if _is_node(folder) else ():
        if "shape" not in facts:
            continue
        codecs = json.dumps([facts.get(key) for key in ("codecs", "filters", "compressor")])
        if re.search("pickle", codecs, re.IGNORECASE):
            if skip_pickles:
                continue
            raise InputError(
                f"{name!r} is stored as a pickle, which is never loaded because it can run code."
            )
        grid = facts.get("chunk_grid", {}).get("configuration", {})
        if "sharding" not in codecs:
            chunk = facts.get("chunks") or grid.get("chunk_shape", ())
            limits.check_memory(math.prod(chunk), f"One chunk of {name!r} takes at least")
        shapes[name] = facts["shape"]
    limits.check_total(8 * sum(map(math.prod, shapes.values())))
    limits.check_memory(8 * sum(s[0] for s in shapes.values() if len(s) == 1), "Its labels take")
    return list(shapes)


def _read(path: Path, budget: int) -> Draws:
    zarr, path = require("zarr", "zarr"), path.absolute()
    with _browsed(path) as (top, prefix):

        def group(name: str, budget: int) -> Group:
            if not _screened(top / name if name else top):
                return Group()
            found = decoded.group_of(path, prefix + name or None, _open, budget)
            # Zarr lists arrays in whatever order its threads finish.
            return replace(found, variables=dict(sorted(found.variables.items())))

        def arrays_in(name: str) -> list[str]:
            # PyMC 5 pickles its warnings and the state of its step methods.
            return _screened(top / name, skip_pickles=name != "posterior")

        groups = [name for name, facts in _children(top) if "shape" not in facts]
        if zarr_trace.STATE in groups:
            with _store(path) as store:
                # PyMC 5 writes with Zarr 2, which uses no consolidated metadata unless asked to.
                fresh = {} if zarr.__version__.startswith("2.") else {"use_consolidated": False}
                root = zarr.open_group(store, mode="r", path=prefix, **fresh)
                # An archive is closed after this, so nothing can be left in it for later.
                budget = budget if path.is_dir() else limits.memory_limit()
                return zarr_trace.from_trace(root, arrays_in, budget)
        outer = group("", 0 if "posterior" in groups else budget)
        if "posterior" not in groups and not outer.variables:
            raise no_posterior(groups)
        posterior = group("posterior", budget) if "posterior" in groups else outer
        posterior = replace(posterior, coords={**outer.coords, **posterior.coords})
        return draws_of(posterior, group("sample_stats", budget), groups, budget)


def datasets(path: Path) -> dict[str, Any]:
    """Every group of a saved InferenceData, loaded, with its root as "". None of a ZarrTrace."""
    loaded = {}
    with _browsed(path) as (top, prefix):
        names = [name for name, facts in _children(top) if "shape" not in facts]
        for name in () if zarr_trace.STATE in names else ("", *names):
            _screened(top / name if name else top)
            with _open(path, prefix + name or None) as group:
                loaded[name] = group.compute()
    return loaded


ZARR = Reader("Zarr", _recognises, each_array_file(_read), strict=True)
