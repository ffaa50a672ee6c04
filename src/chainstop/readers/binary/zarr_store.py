"""InferenceData or PyMC's ZarrTrace as Zarr, of format 2 or 3, in a folder or a zip archive."""

import base64
import json
import math
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from chainstop.draws import Draws
from chainstop.draws.lazy import Box, LazyArray, selected
from chainstop.errors import InputError, require
from chainstop.readers import limits
from chainstop.readers.binary.groups import Group, Stored, draws_of
from chainstop.readers.lengths import ONLY_TUNING, noted, trimming_note, tuning_note
from chainstop.readers.reader import NoDrawsYet, is_zip, naming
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
#: Zarr's warnings are advice for whoever wrote the store.
_quietly = partial(warnings.catch_warnings, action="ignore")
#: The most that parsing takes for a byte of JSON.
_JSON_GROWTH = 30
#: The group by which a ZarrTrace is known.
STATE = "_sampling_state"


def _roots(archive: Any) -> list[str]:
    """Find the outermost folders of a zip archive that hold Zarr."""
    parts = (name.rpartition("/") for name in archive.namelist())
    nodes = {folder for folder, _, name in parts if name in _METADATA}
    return [""] if "" in nodes else sorted(n for n in nodes if n.rpartition("/")[0] not in nodes)


def recognises(path: Path, head: bytes) -> bool:
    if not is_zip(head):
        return not head and any((path / name).is_file() for name in _METADATA)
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
    from zarr.storage import ZipStore

    store: Any = path if path.is_dir() else ZipStore(path, mode="r")
    try:
        yield store
    finally:
        with suppress(AttributeError):  # from a path, or from Zarr 3.1 if nothing was read
            store.close()


def _headers(folder: Any, names: Sequence[str] = _METADATA) -> list[dict[str, Any]]:
    """Read every header in a `Path` or `zipfile.Path`, as Zarr's versions prefer different ones."""
    return [json.loads((folder / name).read_bytes()) for name in names if (folder / name).is_file()]


def _children(folder: Any) -> dict[str, list[dict[str, Any]]]:
    """Read the headers of each member of a group."""
    children = sorted(folder.iterdir(), key=lambda child: child.name) if _headers(folder) else []
    return {child.name: _headers(child) for child in children}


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
    sizes: dict[str, int] = {}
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
            sizes[name] = max(sizes.get(name, 0), math.prod(header["shape"]))
    limits.check_total(8 * sum(sizes.values()))
    return list(sizes)


def read(path: Path, files: int) -> Draws:
    zarr, path = require("zarr", "zarr"), path.absolute()
    with _browsed(path) as (top, prefix), _store(path) as store, _quietly():
        groups = _group_names(top)

        def group(name: str) -> Group:
            # PyMC 5 pickles its warnings and the state of its step methods.
            folder, held = top / name if name else top, {}
            for key in _screened(folder, skip_objects=STATE in groups and name != "posterior"):
                # An array that is opened directly is never described by consolidated metadata.
                array = zarr.open_array(store, mode="r", path=f"{prefix}{name}/{key}")
                unread = LazyArray(partial(_read_box, path, array.path), array.shape, array.dtype)
                held[key] = _stored(array, unread if array.shape else array[...])
            attrs = [header.get("attributes", {}) for header in _headers(folder, ["zarr.json"])]
            return held, [*attrs, *_headers(folder, [".zattrs"]), {}][0]

        return (_trace if STATE in groups else draws_of)(group, groups, files)


def _stored(array: Any, values: Any) -> Stored:
    """Describe a Zarr array, following xarray's conventions for each format."""
    attrs = dict(array.attrs)
    if "_ARRAY_DIMENSIONS" in attrs and array.fill_value is not None:
        attrs["_FillValue"] = array.fill_value
    elif array.dtype.kind == "f" and isinstance(fill := attrs.get("_FillValue"), str):
        attrs["_FillValue"] = np.frombuffer(base64.b64decode(fill), "<f8")[0]
    named = getattr(getattr(array, "metadata", None), "dimension_names", None)
    return Stored(tuple(attrs.get("_ARRAY_DIMENSIONS") or named or ()), values, attrs)


def _read_box(path: Path, name: str, box: Box) -> Any:
    import zarr

    with naming(path), _store(path) as store:
        return zarr.open_array(store, mode="r", path=name)[box]


def datasets(path: Path) -> dict[str, Any]:
    """Load every group of a saved InferenceData, with its root as "". A ZarrTrace gives none."""
    import xarray as xr

    loaded = {}
    with _browsed(path) as (top, prefix), _store(path) as store, _quietly():
        names = _group_names(top)
        for name in () if STATE in names else ("", *names):
            _screened(top / name if name else top)
            # Consolidated metadata can be stale, and is not what was screened.
            how = {"engine": "zarr", "group": prefix + name or None, "consolidated": False}
            loaded[name] = xr.open_dataset(store, **how).load()  # type: ignore[arg-type]
    return loaded


def from_trace(root: Any) -> Draws:
    """Read the draws after tuning that a ZarrTrace in memory has so far."""

    def group(name: str) -> Group:
        return {key: _stored(array, array) for key, array in sorted(root[name].arrays())}, {}

    return _trace(group, list(root.group_keys()), 1)


def _trace(listed: Callable[[str], Group], groups: list[str], files: int) -> Draws:
    """Read PyMC's ZarrTrace, which keeps tuning in its posterior until the run ends."""
    state = listed(STATE)[0] if STATE in groups else {}
    if not {"draw_idx", "tuning_steps"} <= state.keys():
        raise NoDrawsYet("There are no draws yet.")
    tuning = int(state["tuning_steps"].array[...])
    ends, split = state["draw_idx"].array[...] - tuning, "warmup_posterior" in groups
    if split and "warmup_sample_stats" not in groups:
        raise NoDrawsYet("PyMC has not finished moving the tuning draws out of the posterior.")
    if (ends <= 0).all():
        raise NoDrawsYet(ONLY_TUNING)
    if (ends <= 0).any():
        waiting = listing(np.flatnonzero(ends <= 0).tolist())
        raise NoDrawsYet(f"There are no draws yet in chain {waiting}, only tuning.")
    held = {name: listed(name)[0] for name in groups if name in ("posterior", "sample_stats")}
    arrays = [array for dims, array, _ in held["posterior"].values() if len(dims) > 1]
    # Floats show where each chain ends, and a fault in what is trimmed. Integers do not.
    floats = any(array.dtype.kind == "f" for array in arrays)
    start, length = 0 if split else tuning, int(ends.max() if floats else ends.min())

    def sampled(name: str) -> Group:
        # The attributes are dropped, as their fill value makes an integer's zeros missing.
        kept = {}
        for key, (dims, array, _) in held.get(name, {}).items():
            if dims[:2] == ("chain", "draw") and array.dtype.kind in "biuf":
                span = slice(start, start + length)
                kept[key] = Stored(dims, selected(array, slice(None), span), {})
            elif dims == (key,) and key != "draw":
                kept[key] = Stored(dims, array[...], {})
        return kept, {"inference_library": "pymc", "tuning_steps": start}

    notes = [tuning_note(start)] if start else []
    if ends.min() < (planned := max(array.shape[1] for array in arrays) - start):
        notes.append(f"The run is unfinished: it has {ends.min():,} of {planned:,} draws.")
    notes += [] if floats else trimming_note(ends.tolist())
    return noted(draws_of(sampled, held, files), *notes)
