"""InferenceData as a Zarr folder, of format 2 or 3."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any

from chainstop.draws import Draws
from chainstop.errors import InputError, require
from chainstop.readers import decoded, limits
from chainstop.readers.groups import Group, draws_of, no_posterior
from chainstop.readers.joining import each_array_file
from chainstop.readers.reader import Reader

_METADATA = ("zarr.json", ".zgroup", ".zarray")


def _is_node(path: Path) -> bool:
    return any((path / name).is_file() for name in _METADATA)


def _recognises(path: Path, head: bytes) -> bool:
    return not head and _is_node(path)


def _children(folder: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    for child in sorted(folder.iterdir()):
        for name in _METADATA:
            if (child / name).is_file():
                yield child.name, json.loads((child / name).read_bytes())


def _screen(folder: Path) -> bool:
    """Vet a group's arrays before Zarr decodes any of them. Says whether it has any."""
    arrays = [(name, facts) for name, facts in _children(folder) if "shape" in facts]
    for name, facts in arrays:
        codecs = json.dumps([facts.get(key) for key in ("codecs", "filters", "compressor")])
        if re.search("pickle", codecs, re.IGNORECASE):
            raise InputError(
                f"{name!r} is stored as a pickle, which is never loaded because it can run code."
            )
        grid = facts.get("chunk_grid", {}).get("configuration", {})
        if "sharding" not in codecs:
            chunk = facts.get("chunks") or grid.get("chunk_shape", ())
            limits.check_memory(math.prod(chunk), f"One chunk of {name!r} takes at least")
    shapes = [facts["shape"] for _, facts in arrays]
    limits.check_total(8 * sum(map(math.prod, shapes)))
    limits.check_memory(8 * sum(s[0] for s in shapes if len(s) == 1), "Its labels take")
    return bool(arrays)


def _open(path: Path, group: str | None) -> AbstractContextManager[Any]:
    # Consolidated metadata can be stale, and is not what was screened.
    return decoded.dataset(path, engine="zarr", group=group, consolidated=False)


def _group(path: Path, name: str | None, budget: int) -> Group:
    if not _is_node(path / (name or "")) or not _screen(path / (name or "")):
        return Group()
    group = decoded.group_of(path.absolute(), name, _open, budget)
    # Zarr lists arrays in whatever order its threads finish.
    return replace(group, variables=dict(sorted(group.variables.items())))


def _read(path: Path, budget: int) -> Draws:
    require("zarr", "zarr")
    grouped = _is_node(path / "posterior")
    root = _group(path, None, 0 if grouped else budget)
    if not grouped and not root.variables:
        raise no_posterior([name for name, _ in _children(path)])
    posterior = _group(path, "posterior", budget) if grouped else root
    posterior = replace(posterior, coords={**root.coords, **posterior.coords})
    return draws_of(posterior, _group(path, "sample_stats", budget), budget)


ZARR = Reader("Zarr", _recognises, each_array_file(_read), strict=True)
