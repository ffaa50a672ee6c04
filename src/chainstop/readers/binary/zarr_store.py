"""InferenceData or PyMC's ZarrTrace as Zarr, of format 2 or 3, in a folder or a zip archive."""

from __future__ import annotations

import json
import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from chainstop.draws import Draws
from chainstop.draws.lazy import selected
from chainstop.errors import InputError, require
from chainstop.readers import limits
from chainstop.readers.binary.groups import (
    Group,
    decoded_group,
    draws_of,
    no_posterior,
    open_dataset,
)
from chainstop.readers.joining import each_file
from chainstop.readers.lengths import ONLY_TUNING, noted, trimming_note, tuning_note
from chainstop.readers.reader import NoDrawsYet, Reader, is_zip
from chainstop.wording import listing

_METADATA = ("zarr.json", ".zgroup", ".zarray")
#: Codecs that only compress, check or rearrange numbers and text. No other is ever decoded.
_SAFE_CODECS = {
    *("blosc", "bz2", "gzip", "lz4", "lzma", "pcodec", "zfpy", "zlib", "zstd"),
    *("adler32", "crc32", "crc32c", "fletcher32", "jenkins_lookup3"),
    *("bytes", "endian", "sharding_indexed", "transpose", "vlen-bytes", "vlen-utf8"),
    *("astype", "bitround", "cast_value", "delta", "fixedscaleoffset", "packbits", "quantize"),
    *("scale_offset", "shuffle"),
}
#: The most that parsing takes for a byte of JSON.
_JSON_GROWTH = 30
#: The group by which a ZarrTrace is known.
STATE = "_sampling_state"


def _is_node(folder: Any) -> bool:
    """`folder` is a `Path` or a `zipfile.Path`, here and below."""
    return any((folder / name).is_file() for name in _METADATA)


def _roots(archive: Any) -> list[str]:
    """Find the outermost folders of a zip archive that hold Zarr."""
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
    """Yield the store's top folder, and where that lies in its archive."""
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
        if others or "\\" in root:
            raise InputError("This archive does not hold one plain Zarr store. Unpack it first.")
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
        open_dataset(store, engine="zarr", group=group, consolidated=False) as dataset,
    ):
        yield dataset


def _children(folder: Any) -> dict[str, list[dict[str, Any]]]:
    """Read every header of each member of a group, since Zarr's versions prefer different ones."""
    children = sorted(folder.iterdir(), key=lambda child: child.name) if _is_node(folder) else []
    return {
        node.name: [json.loads((node / n).read_bytes()) for n in _METADATA if (node / n).is_file()]
        for node in children
    }


def _group_names(folder: Any) -> list[str]:
    return [name for name, own in _children(folder).items() if any("shape" not in h for h in own)]


def _codecs(spec: Any) -> list[str]:
    """List every name in some codecs' specifications, of either format and at any depth."""
    if isinstance(spec, list):
        return [name for item in spec for name in _codecs(item)]
    if not isinstance(spec, dict):
        return [] if spec is None else [str(spec).removeprefix("numcodecs.")]
    own = spec.get("configuration") or {}
    names = _codecs([spec.get("id"), spec.get("name")]) or ["without a name"]
    return names + _codecs([own.get("id"), own.get("codecs"), own.get("index_codecs")])


def _screened(folder: Any, *, skip_objects: bool = False) -> list[str]:
    """Name a group's arrays, once it is known that Zarr can safely decode them."""
    shapes = {}
    for name, headers in _children(folder).items():
        if "\\" in folder.name + name:  # Zarr reads it as a slash, and would open another array
            raise InputError(f"The name {name!r}, or that of its group, has a backslash in it.")
        if skip_objects and any(header.get("dtype") == "|O" for header in headers):
            continue
        for header in (header for header in headers if "shape" in header):
            codecs = _codecs([header.get(key) for key in ("codecs", "filters", "compressor")])
            if unsafe := set(codecs) - _SAFE_CODECS:
                how = "as a pickle" if "pickle" in unsafe else f"with the codec {min(unsafe)!r}"
                raise InputError(
                    f"{name!r} is stored {how}, which is never decoded because it could run code. "
                    "Save the run with Zarr's default codecs, or as netCDF."
                )
            grid = header["codecs"][0] if "sharding_indexed" in codecs else header.get("chunk_grid")
            chunk = (grid or {}).get("configuration", {}).get("chunk_shape") or header.get("chunks")
            limits.check_memory(math.prod(chunk or ()), f"One chunk of {name!r} takes at least")
            shapes[name] = max(shapes.get(name, []), header["shape"], key=math.prod)
    limits.check_total(8 * sum(map(math.prod, shapes.values())))
    limits.check_memory(8 * sum(s[0] for s in shapes.values() if len(s) == 1), "Its labels take")
    return list(shapes)


def _read(path: Path, files: int) -> Draws:
    zarr, path, budget = require("zarr", "zarr"), path.absolute(), limits.EAGER_BYTES // files
    with _browsed(path) as (top, prefix), _store(path) as store:

        def group(name: str, budget: int) -> Group:
            if not _screened(top / name if name else top):
                return Group()
            found = decoded_group(path, prefix + name or None, _open, budget)
            # Zarr lists arrays in whatever order its threads finish.
            return replace(found, variables=dict(sorted(found.variables.items())))

        def arrays_in(name: str) -> dict[str, Any]:
            # PyMC 5 pickles its warnings and the state of its step methods. An array that is
            # opened directly is never described by consolidated metadata.
            names = _screened(top / name, skip_objects=name != "posterior")
            return {n: zarr.open_array(store, mode="r", path=f"{prefix}{name}/{n}") for n in names}

        groups = _group_names(top)
        if STATE in groups:
            # An archive is closed after this, so nothing can be left in it for later.
            return _trace(groups, arrays_in, budget if path.is_dir() else limits.memory_limit())
        outer = group("", 0 if "posterior" in groups else budget)
        if "posterior" not in groups and not outer.variables:
            raise no_posterior(groups)
        posterior = group("posterior", budget) if "posterior" in groups else outer
        posterior = replace(posterior, coords={**outer.coords, **posterior.coords})
        return draws_of(posterior, group("sample_stats", budget), groups, budget)


def datasets(path: Path) -> dict[str, Any]:
    """Load every group of a saved InferenceData, with its root as "". A ZarrTrace gives none."""
    loaded = {}
    with _browsed(path) as (top, prefix):
        names = _group_names(top)
        for name in () if STATE in names else ("", *names):
            _screened(top / name if name else top)
            with _open(path, prefix + name or None) as group:
                loaded[name] = group.compute()
    return loaded


def from_trace(root: Any) -> Draws:
    """Read the draws after tuning that a ZarrTrace in memory has so far."""
    groups = list(root.group_keys())
    return _trace(groups, lambda name: dict(sorted(root[name].arrays())), limits.EAGER_BYTES)


def _trace(groups: list[str], arrays_in: Callable[[str], dict[str, Any]], budget: int) -> Draws:
    """Read PyMC's ZarrTrace, which keeps tuning in its posterior until the run ends.

    It is not read through xarray, which takes an integer variable's zeros for missing values.
    """
    state = arrays_in(STATE) if STATE in groups else {}
    if not {"draw_idx", "tuning_steps"} <= state.keys():
        raise NoDrawsYet("There are no draws yet.")
    tuning = int(state["tuning_steps"][...])
    ends, split = state["draw_idx"][...] - tuning, "warmup_posterior" in groups
    if split and "warmup_sample_stats" not in groups:
        raise NoDrawsYet("PyMC has not finished moving the tuning draws out of the posterior.")
    if (ends <= 0).all():
        raise NoDrawsYet(ONLY_TUNING)
    if (ends <= 0).any():
        waiting = listing(np.flatnonzero(ends <= 0).tolist())
        raise NoDrawsYet(f"There are no draws yet in chain {waiting}, only tuning.")
    arrays = {group: arrays_in(group) for group in ("posterior", "sample_stats")}
    # Floats show where each chain ends, and a fault in what is trimmed. Integers do not.
    floats = any(a.ndim > 1 and a.dtype.kind == "f" for a in arrays["posterior"].values())
    start, length = 0 if split else tuning, int(ends.max() if floats else ends.min())
    posterior, stats = (_sampled(held, slice(start, start + length)) for held in arrays.values())
    draws = draws_of(posterior, stats, arrays, budget)
    notes = [tuning_note(start)] if start else []
    planned = max(array.shape[1] for array in arrays["posterior"].values() if array.ndim > 1)
    if ends.min() < planned - start:
        notes.append(f"The run is unfinished: it has {ends.min():,} of {planned - start:,} draws.")
    return noted(draws, *notes, *([] if floats else trimming_note(ends.tolist())))


def _sampled(arrays: dict[str, Any], span: slice) -> Group:
    variables, coords = {}, {}
    for name, array in arrays.items():
        dims = tuple(array.attrs.get("_ARRAY_DIMENSIONS") or array.metadata.dimension_names)
        if dims == (name,) and name != "draw":
            coords[name] = np.array(array[...].tolist())
        elif dims[:2] == ("chain", "draw") and array.dtype.kind in "biuf":
            variables[name] = dims, selected(array, slice(None), span)
    return Group(variables, coords, {"inference_library": "pymc", "tuning_steps": span.start})


ZARR = Reader("Zarr", _recognises, each_file(_read), strict=True)
