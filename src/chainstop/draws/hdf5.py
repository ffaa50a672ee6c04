"""Opening an HDF5 file so that reading it takes no lock, and opens and runs nothing else."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from chainstop.errors import InputError

#: Chunks that do not fit HDF5's cache are read in many small pieces.
_CACHE_BYTES = 32 << 20
#: HDF5's own filters, and bzip2, LZF, Blosc, LZ4, bitshuffle, zfp, Zstandard and Blosc2.
_FILTERS = {1, 2, 3, 4, 5, 6, 307, 32000, 32001, 32004, 32008, 32013, 32015, 32026}
_COPY = "Save its values in a plain file."


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """Open the file through a plain Python handle.

    HDF5 then takes no lock, which would kill a writer in another process, and does not tie this
    handle to others in this process, whose modes would have to agree with it.
    """
    import h5py

    with (
        path.open("rb", buffering=0) as handle,
        h5py.File(handle, "r", locking=False, rdcc_nbytes=_CACHE_BYTES) as file,
    ):
        yield file


def members(group: Any, kind: str) -> dict[str, Any]:
    """Return the members that are a "Group" or a "Dataset". Links are not followed."""
    import h5py

    own = (n for n in group if isinstance(group.get(n, getlink=True), h5py.HardLink))
    found = {name: group[name] for name in own}
    return {name: item for name, item in found.items() if isinstance(item, getattr(h5py, kind))}


def datasets(group: Any) -> dict[str, Any]:
    """Return a group's datasets, once it is known that reading them opens nothing else."""
    from h5py import HardLink, h5d

    for name in group:
        if not isinstance(group.get(name, getlink=True), HardLink):
            raise InputError(f"{name!r} is a link, which is never followed. {_COPY}")
    found = members(group, "Dataset")
    for name, dataset in found.items():
        storage = dataset.id.get_create_plist()
        inside = storage.get_layout() in (h5d.COMPACT, h5d.CONTIGUOUS, h5d.CHUNKED)
        if not inside or storage.get_external_count():
            raise InputError(f"{name!r} is stored in other files, which are never opened. {_COPY}")
        if odd := {storage.get_filter(at)[0] for at in range(storage.get_nfilters())} - _FILTERS:
            raise InputError(f"{name!r} needs HDF5 filter {min(odd)}, which is not run. {_COPY}")
    return found


def require_plain(group: Any) -> None:
    """Refuse a group that holds, at any depth, a dataset that `datasets` would refuse."""
    groups = [group]
    group.visititems(lambda _, item: groups.append(item) if hasattr(item, "keys") else None)
    for each in groups:
        datasets(each)
