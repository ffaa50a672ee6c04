"""A file's bytes, however it was compressed."""

from __future__ import annotations

import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import IO

from chainstop.readers import limits
from chainstop.readers.reader import NotAChain

_COMPRESSIONS = {rb"\x1f\x8b": "gzip", rb"BZh[1-9]": "bz2", rb"\xfd7zXZ\x00": "lzma"}


def is_zip(head: bytes) -> bool:
    return head.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def is_packed(head: bytes) -> bool:
    return is_zip(head) or _compression(head) is not None


def unpacked_size(path: Path) -> int:
    """The size of what `path` holds, which must fit in memory. None of it is kept."""
    size = 0
    with unpacked(path) as stream:
        while more := len(stream.read(limits.SLAB_BYTES)):
            size += more
            limits.check_memory(size, "Unpacked, the text takes at least")
    return size


@contextmanager
def unpacked(path: Path) -> Iterator[IO[bytes]]:
    """The file itself, or the one file that is compressed in it."""
    with path.open("rb") as file:
        head = file.read(8)
        file.seek(0)
        if module := _compression(head):
            with import_module(module).open(file) as stream:
                yield stream
        elif is_zip(head):
            with zipfile.ZipFile(file) as archive:
                names = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX/", n)]
                if "[Content_Types].xml" in names or "content.xml" in names:
                    raise NotAChain("This is a spreadsheet or a document. Save it as CSV.")
                if len(names) != 1:
                    raise NotAChain(f"This zip archive holds {len(names)} files. Unpack it first.")
                limits.check_memory(archive.getinfo(names[0]).file_size, "Unpacked, it takes")
                with archive.open(names[0]) as stream:
                    yield stream
        else:
            yield file


def _compression(head: bytes) -> str | None:
    return next((name for magic, name in _COMPRESSIONS.items() if re.match(magic, head)), None)
