"""What a file format offers through the ``chainstop_readers`` hook."""

import os
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any, TypeVar

from chainstop.errors import ChainstopError, InputError, describe

_LOCK_ATTEMPTS, _LOCK_PAUSE = 50, 0.02

_T = TypeVar("_T")


@dataclass(frozen=True)
class Reader:
    """One file format.

    Attributes:
        name: The format's name, for messages.
        recognises: Given a path and the file's first bytes (none for a folder), says whether the
            file is in this format. It should go by content, not by suffix.
        read: Given all the paths of one run, returns anything that `check` takes in memory.
        runs: Given files of one folder that it recognises, splits them into runs, for ``--each``.
            Without it every file is a run.
        strict: Whether an exception in `recognises` or `read` is the file's fault, and refuses it.
            Otherwise the reader is taken to be broken, and the next one is asked.
    """

    name: str
    recognises: Callable[[Path, bytes], bool]
    read: Callable[[Sequence[Path]], Any]
    _: KW_ONLY
    runs: Callable[[Sequence[Path]], Iterable[Sequence[Path]]] | None = None
    strict: bool = False


class NoDrawsYet(InputError):
    """A file has no draws so far, or was caught in the middle of a write. Try again later."""


class NotAChain(InputError):
    """A file that samplers leave beside their chains, such as a summary."""


def when_unlocked(read: Callable[[], _T]) -> _T:
    """Call `read` as soon as a writer lets go of the file.

    HDF5's lock binds every reader on Windows: the file opens, but reading it is denied. Only a
    denial to open, which is about permissions, carries the file's name.
    """
    for _ in range(_LOCK_ATTEMPTS):
        try:
            return read()
        except PermissionError as error:
            if error.filename is not None:
                raise
        time.sleep(_LOCK_PAUSE)
    raise NoDrawsYet("The file is locked by the program that is writing it.")


def first_bytes(path: Path, count: int) -> bytes:
    with path.open("rb") as file:
        return when_unlocked(lambda: file.read(count))


def is_zip(head: bytes) -> bool:
    return head.startswith((b"PK\x03\x04", b"PK\x05\x06"))


@contextmanager
def naming(path: Path | str) -> Iterator[None]:
    """Turn whatever goes wrong while reading `path` into a one-line error that names it."""
    try:
        yield
    except ChainstopError as error:
        if hasattr(error, "path"):
            raise
        raise about(path, str(error), type(error)) from error
    except Exception as error:
        # Parsers report damage through nearly every built-in exception.
        if isinstance(error, OSError) and error.errno and error.strerror:
            cause = f"Cannot be read: {os.strerror(error.errno).lower()}."
        elif isinstance(error, MemoryError):
            cause = "Too large for this machine's memory."
        else:
            cause = f"The file is truncated or damaged ({describe(error)})."
        raise about(path, cause) from error


def about(path: Path | str, cause: str, kind: type[ChainstopError] = InputError) -> ChainstopError:
    """Make a one-line error that names `path`, and that `naming` leaves as it is."""
    error = kind(" ".join(f"{path}: {cause}".splitlines()))
    vars(error)["path"] = path
    return error
