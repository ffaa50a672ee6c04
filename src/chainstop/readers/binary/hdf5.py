"""Reading HDF5 without getting in the way of whoever is writing it."""

import os
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from numpy.typing import NDArray

from chainstop.draws.hdf5 import opened
from chainstop.draws.lazy import Box, LazyArray
from chainstop.errors import ChainstopError, InputError, describe
from chainstop.readers.binary.on_disk import contiguous
from chainstop.readers.reader import NoDrawsYet, naming, when_unlocked

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_ATTEMPTS, _PAUSE = 12, 0.02
#: A file changed within this many seconds may have a writer.
_RECENT = 60.0

_T = TypeVar("_T")


def is_hdf5(head: bytes) -> bool:
    return any(head.startswith(_SIGNATURE, offset) for offset in (0, 512, 1024, 2048))


def is_recent(path: Path) -> bool:
    return time.time() - path.stat().st_mtime < _RECENT


def reading(path: Path, read: Callable[[Any], _T]) -> _T:
    """Call ``read(file)``, and try again if it fails while the file may be being written."""
    _flush_own_handles(path)

    def once() -> _T:
        with opened(path) as file:
            return read(file)

    for _ in range(_ATTEMPTS):
        try:
            return when_unlocked(once)
        except (ChainstopError, MemoryError, PermissionError, FileNotFoundError):
            raise
        except Exception as error:
            cause = describe(error)
            if not is_recent(path):
                raise InputError(f"The HDF5 file is truncated or damaged ({cause}).") from error
        time.sleep(_PAUSE)
    raise NoDrawsYet(f"The HDF5 file is truncated, damaged or being written ({cause}).")


def _flush_own_handles(path: Path) -> None:
    """Let what this process has written reach the disk. RadVel never closes its file."""
    from h5py import h5f

    # Another thread may close a handle at any moment.
    with suppress(OSError, ValueError, RuntimeError):
        for handle in h5f.get_obj_ids(types=h5f.OBJ_FILE):
            with suppress(OSError, ValueError, RuntimeError):
                writing = handle.get_intent() != h5f.ACC_RDONLY
                if writing and path.samefile(os.fsdecode(handle.name)):
                    h5f.flush(handle)


def having(sign: Callable[[Any], Any]) -> Callable[[Path, bytes], bool]:
    """Make a `Reader.recognises` for the HDF5 files in which `sign` finds something."""
    return lambda path, head: is_hdf5(head) and reading(path, lambda file: bool(sign(file)))


def unread(path: Path, dataset: Any) -> LazyArray:
    """Describe a dataset, which is read again from `path` whenever it is indexed."""
    if dataset.dtype.kind in "biuf" and (offset := dataset.id.get_offset()) is not None:
        return contiguous(path, offset, dataset.shape, dataset.dtype)
    read = partial(_read_box, path.absolute(), dataset.name)
    return LazyArray(read, dataset.shape, dataset.dtype)


def _read_box(path: Path, name: str, box: Box) -> NDArray[Any]:
    with naming(path):
        return reading(path, lambda file: file[name][box])
