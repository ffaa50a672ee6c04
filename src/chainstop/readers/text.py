"""The lines of a text file, however it was compressed or encoded."""

from __future__ import annotations

import codecs
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import IO

from chainstop.readers import limits
from chainstop.readers.reader import NotAChain, naming

#: How much of a file's start is used to recognise it.
HEAD_BYTES = 64 << 10

_COMPRESSIONS = {rb"\x1f\x8b": "gzip", rb"BZh[1-9]": "bz2", rb"\xfd7zXZ\x00": "lzma"}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: What spreadsheets and editors put in place of plain characters.
_STAND_INS = {"\ufeff": "", "\u200b": "", "\u2212": "-", "\xa0": " ", "\u202f": " "}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")


@dataclass(frozen=True)
class Text:
    """A file's lines.

    Attributes:
        lines: Without their line ends.
        ended: Whether the last line had one.
        notes: What had to be assumed.
    """

    lines: list[str]
    ended: bool
    notes: tuple[str, ...] = ()


def read_text(path: Path) -> Text:
    limits.check_memory(path.stat().st_size, "The text takes")
    with _unpacked(path) as stream:
        data = stream.read(limits.EAGER_BYTES)
        # Measured before it is kept, since compression can hide any size.
        size = len(data)
        while more := len(stream.read(limits.SLAB_BYTES)):
            size += more
            limits.check_memory(size, "Unpacked, the text takes at least")
        limits.check_memory(size, "Unpacked, the text takes")
    if size > len(data):
        with _unpacked(path) as stream:
            data = stream.read(size)
    notes: tuple[str, ...] = ()
    try:
        text = codecs.getincrementaldecoder(_encoding(data))().decode(data)
    except UnicodeDecodeError:
        if _encoding(data) != "utf-8":
            raise
        text = data.decode("cp1252", errors="replace")
        notes = (f"{path.name} is not UTF-8, so its names were read as Windows-1252.",)
    del data
    # After a crash, a file system can leave zeros where the last writes should be.
    lines = _split(text.rstrip("\0\x1a"))
    ended = not lines[-1].strip()
    return Text(lines[:-1] if ended else lines, ended, notes)


def first_lines(path: Path, head: bytes) -> list[str]:
    """The first lines that are not blank, of which the last may be cut; none if it is not text."""
    if _compression(head) or is_zip(head):
        with _unpacked(path) as stream:
            head = stream.read(HEAD_BYTES)
    text = head.decode(_encoding(head), errors="replace").rstrip("\0")
    if _CONTROL.search(text):
        return []
    return [line.strip(" ") for line in _split(text) if line.strip()]


def lines_at(path: Path) -> list[str]:
    """`first_lines`, for a file whose head is not at hand."""
    with naming(path), path.open("rb") as file:
        return first_lines(path, file.read(HEAD_BYTES))


def is_zip(head: bytes) -> bool:
    return head.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def _split(text: str) -> list[str]:
    if not text.isascii():
        for odd, plain in _STAND_INS.items():
            text = text.replace(odd, plain)
        text = unicodedata.normalize("NFC", text)
    if "\r" in text:
        text = re.sub(r"\r+\n?", "\n", text)
    return text.split("\n")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:400:2], data[1:400:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > 0.8 * len(zeros) and not letters.count(0):
            return encoding
    return "utf-8"


def _compression(head: bytes) -> str | None:
    return next((name for magic, name in _COMPRESSIONS.items() if re.match(magic, head)), None)


@contextmanager
def _unpacked(path: Path) -> Iterator[IO[bytes]]:
    with path.open("rb") as file:
        head = file.read(8)
        file.seek(0)
        if module := _compression(head):
            with import_module(module).open(file) as stream:
                yield stream
        elif is_zip(head):
            import zipfile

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
