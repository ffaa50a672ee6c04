"""A checkpoint's folder: one writer at a time, and writes that count whole or not at all."""

import errno
import io
import os
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from chainstop.checkpoint.format import HEAD, LOCK, PARTS, ROWS, VERSION, VERSION_ATTR, Head
from chainstop.checkpoint.trees import write_tree
from chainstop.errors import InputError, warn

_UNFINISHED = "chainstop.tmp"
#: The locks that this process holds.
_held: set[io.FileIO] = set()


def require_ours(path: Path) -> None:
    """Refuse a path that holds anything but a checkpoint."""
    if not os.path.lexists(path) or (path / HEAD).is_file():
        return
    if not path.is_dir():
        raise InputError(
            "This is a file, and not a checkpoint, so it was left alone. Give checkpoint= a "
            "new path. To add draws to a saved run, pass it as resume=."
        )
    if (path / ROWS).exists() or any(path.glob(PARTS)):
        raise InputError(f"The checkpoint is damaged: its {HEAD} is missing.")
    if any(entry.name not in (LOCK, _UNFINISHED) for entry in path.iterdir()):
        raise InputError(
            "This folder holds other files, and is not a checkpoint, so it was left alone. Give "
            "checkpoint= a new path, or an empty folder."
        )


class Folder:
    """Writes files to `path`, once it is claimed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock: io.FileIO | None = None

    @property
    def claimed(self) -> bool:
        return self._lock is not None

    def claim(self) -> None:
        """Make the folder if need be, and become its one writer until `release` or death.

        Raises:
            InputError: If it has another.
        """
        self.path.mkdir(parents=True, exist_ok=True)
        lock = io.FileIO(self.path / LOCK, "a")
        try:
            _lock(lock)
        except (BlockingIOError, PermissionError):
            lock.close()
            raise InputError(
                f"Another run is writing the checkpoint {self.path}. Wait for it to end, or give "
                "this one a path of its own. chainstop.check can read it meanwhile."
            ) from None
        except OSError:
            warn(f"{self.path} is on a file system without locks: do not give it to two runs.")
        _held.add(lock)
        self._lock = lock

    def release(self) -> None:
        if self._lock:
            _held.discard(self._lock)
            self._lock.close()
            self._lock = None

    def write(self, head: Head, rows: Iterable[tuple[int, Any]]) -> None:
        """Store some arrays of records, each from its row number on, and then the `head`."""
        assert self._lock is not None
        if not os.path.samestat(os.fstat(self._lock.fileno()), (self.path / LOCK).stat()):
            raise OSError(errno.ESTALE, "Another run has taken its place")
        image = _image(head)
        if head.contents.lengths and not head.contents.parts:
            (self.path / ROWS).touch()
            with (self.path / ROWS).open("r+b") as file:
                for start, records in rows:
                    file.seek(start * records.shape[1] * records.itemsize)
                    file.write(records.tobytes())
                _sync(file)
        unfinished = self.path / _UNFINISHED
        try:
            with unfinished.open("wb") as file:
                file.write(image)
                _sync(file)
            unfinished.replace(self.path / HEAD)
        except BaseException:
            with suppress(OSError):
                unfinished.unlink()
            raise
        with suppress(OSError):  # not every system lets a folder be synced
            handle = os.open(self.path, os.O_RDONLY)
            try:
                os.fsync(handle)
            finally:
                os.close(handle)
        for part in () if head.contents.parts else list(self.path.glob(PARTS)):
            part.unlink()


def _image(head: Head) -> bytes:
    """The head's file. HDF5 cannot always close one after a failed write, so it meets no disk."""
    import h5py

    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        file.attrs[VERSION_ATTR] = VERSION
        for name, tree in (vars(head) | {"contents": vars(head.contents)}).items():
            if tree is not None:
                write_tree(file.create_group(name), tree)
    return image.getvalue()


def _sync(file: Any) -> None:
    file.flush()
    os.fsync(file.fileno())


if sys.platform == "win32":
    import msvcrt

    def _lock(file: io.FileIO) -> None:
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)

else:
    import fcntl

    def _lock(file: io.FileIO) -> None:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def _let_go() -> None:
        """A forked worker may outlive a killed run, and would keep its lock."""
        while _held:
            _held.pop().close()

    os.register_at_fork(after_in_child=_let_go)
