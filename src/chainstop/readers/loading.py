"""From paths, or whatever else `check` takes, to `Draws`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from chainstop.draws import Draws
from chainstop.errors import ChainstopError, InputError
from chainstop.readers.folders import files_in
from chainstop.readers.foreign import refusal
from chainstop.readers.formats import claimant, failure
from chainstop.readers.lengths import noted
from chainstop.readers.memory import files_of, from_memory
from chainstop.readers.reader import NoDrawsYet, Reader, naming


def draws_in(data: Any, readers: Sequence[Reader]) -> Draws:
    """The run that `data` holds, or whose files it names."""
    if isinstance(data, Iterator):  # such as Path.glob
        data = list(data)
    return load(paths, readers) if (paths := files_of(data)) else from_memory(data)


def load(paths: Sequence[Path], readers: Sequence[Reader]) -> Draws:
    """Read the files or folders of one run with the first of `readers` that recognises them.

    Raises:
        NoDrawsYet: If trying again later may work.
        InputError: For any other fault, on one line that names the file.
    """
    if not paths:
        raise InputError("There are no files to judge.")
    notes: list[str] = []
    files = [file for path in paths for file in files_in(_expanded(path), readers, notes)]
    _refuse_repeats(files)
    problems: list[str] = []
    while True:
        reader = _reader_of(files, readers, problems)
        with naming(files[0]):
            if (draws := _ask(reader, files, problems)) is not None:
                return noted(draws, *dict.fromkeys([*notes, *problems]))
        readers = [other for other in readers if other is not reader]


def _ask(reader: Reader, files: Sequence[Path], problems: list[str]) -> Draws | None:
    """None if the reader broke, rather than finding fault with the files."""
    if reader.strict:
        return from_memory(reader.read(list(files)))
    try:
        data = reader.read(list(files))
    except ChainstopError as error:
        kind = NoDrawsYet if isinstance(error, NoDrawsYet) else InputError
        raise kind(f"{error} (reader {reader.name!r})") from error
    except (Exception, SystemExit) as error:
        problems.append(failure(reader, error))
        return None
    try:
        return from_memory(data)
    except NoDrawsYet:
        raise
    except Exception as error:
        problems.append(failure(reader, error))
        return None


def _expanded(path: Path) -> Path:
    with suppress(RuntimeError, OSError):  # a name that merely starts with a tilde
        return path if path.exists() else path.expanduser()
    return path


def _refuse_repeats(files: Sequence[Path]) -> None:
    seen: dict[object, Path] = {}
    for file in files:
        with naming(file):
            status = file.stat()
            identity = (status.st_dev, status.st_ino) if status.st_ino else file.resolve()
            if identity in seen:
                also = "" if seen[identity] == file else f" (also as {seen[identity]})"
                raise InputError(
                    f"The same file is given twice{also}, and a chain always agrees with itself."
                )
            seen[identity] = file


def _reader_of(files: Sequence[Path], readers: Sequence[Reader], problems: list[str]) -> Reader:
    found: list[Reader] = []
    for file in files:
        reader = claimant(file, readers, problems)
        with naming(file):
            if reader is None:
                error = refusal(file, readers)
                raise type(error)(" ".join([str(error), *dict.fromkeys(problems)]))
            if found and reader is not found[0]:
                raise InputError(
                    f"Its format is {reader.name}, but that of {files[0]} is {found[0].name}. The "
                    "files of one run must share a format."
                )
        found.append(reader)
    return found[0]
