"""The lines of a text file, however it was compressed or encoded."""

import codecs
import io
import re
import unicodedata
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path
from typing import IO

from chainstop.readers import limits
from chainstop.readers.reader import NotAChain, first_bytes, is_zip, naming, when_unlocked

#: How much of a file's start is used to recognise it.
HEAD_BYTES = 64 << 10
#: Numbers seldom compress by more than this. Text that does is measured before more is kept.
_USUAL_PACKING = 20
_UNPACKED = "Unpacked, the text takes at least"

_UTF32_MARKS = (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)
#: What spreadsheets and editors put in place of plain characters.
_STAND_INS = {"\ufeff": "", "\u200b": "", "\u2212": "-", "\xa0": " ", "\u202f": " "}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")
_NOT_UTF8 = re.compile("[\udc80-\udcff]")
_COMPRESSIONS = {rb"\x1f\x8b": "gzip", rb"BZh[1-9]": "bz2", rb"\xfd7zXZ\x00": "lzma"}


def blocks(path: Path, size: int, notes: list[str]) -> Iterator[str]:
    """Yield whole lines, about `size` characters at a time, and then any last line that has no end.

    What had to be assumed is added to `notes`.
    """
    stored = path.stat().st_size
    limits.check_memory(stored, "The text takes")
    encoding = _encoding(unpacked_head(path))
    errors = "surrogateescape" if encoding == "utf-8" else "ignore"
    done, known = 0, _USUAL_PACKING * stored
    with unpacked(path) as stream, io.TextIOWrapper(stream, encoding, errors) as text:
        # The first is short, since it is where titles and comments are.
        while block := text.read(size if done else min(size, HEAD_BYTES)):
            while not block.endswith("\n") and (rest := text.readline(max(size, len(block)))):
                block += rest
                limits.check_memory(len(block), "Unpacked, one line takes at least")
            done += len(block)
            limits.check_memory(done, _UNPACKED)
            if done > known:
                known = 2 * measured(path, _UNPACKED)
            if not block.isascii() and _NOT_UTF8.search(block):
                block = block.encode(errors=errors).decode("cp1252", errors="replace")
                note = f"{path.name} is not UTF-8, so its names were read as Windows-1252."
                notes += [] if note in notes else [note]
            block = _plain(block)
            if block.endswith("\n"):
                yield block
            else:
                # After a crash, a file system can leave zeros where the last writes should be.
                whole, end, last = block.rstrip("\0\x1a").rpartition("\n")
                yield from filter(None, (whole + end, last))


def lines_of(path: Path) -> Iterator[str]:
    """Yield each line with its line end, reading only what is asked for."""
    for block in blocks(path, HEAD_BYTES, []):
        yield from io.StringIO(block)


def first_lines(path: Path) -> list[str]:
    """Return the first lines that are not blank, if it is text. The last may be cut short."""
    head = unpacked_head(path)
    text = head.decode(_encoding(head), errors="replace").rstrip("\0")
    if _CONTROL.search(text):
        return []
    lines = _plain(text).replace("\r", "\n").split("\n")
    return [line.strip(" ") for line in lines if line.strip()]


def _plain(text: str) -> str:
    if text.isascii():
        return text
    for odd, plain in _STAND_INS.items():
        text = text.replace(odd, plain)
    return unicodedata.normalize("NFC", text)


def _encoding(data: bytes) -> str:
    if data.startswith((*_UTF32_MARKS, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-32" if data.startswith(_UTF32_MARKS) else "utf-16"
    even, odd = data[0:400:2], data[1:400:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > 0.8 * len(zeros) and not letters.count(0):
            return encoding
    return "utf-8"


def unpacked_head(path: Path) -> bytes:
    """Return the start of what a file holds. A folder has none."""
    if path.is_dir():
        return b""
    with naming(path), unpacked(path) as stream:
        return when_unlocked(lambda: stream.read(HEAD_BYTES))


def measured(path: Path, what: str, cost: Callable[[bytes], int] = len) -> int:
    """Add up the `cost` of what `path` holds without keeping it, and refuse what will not fit."""
    size = 0
    with unpacked(path) as stream:
        while slab := stream.read(limits.SLAB_BYTES):
            size += cost(slab)
            limits.check_memory(size, what)
    return size


@contextmanager
def unpacked(path: Path) -> Iterator[IO[bytes]]:
    """Open the file itself, or the one file that is compressed in it."""
    head = first_bytes(path, 8)
    module = next((name for magic, name in _COMPRESSIONS.items() if re.match(magic, head)), None)
    with ExitStack() as stack:
        stream: IO[bytes] = stack.enter_context(path.open("rb"))
        if module:
            stream = stack.enter_context(import_module(module).open(stream))
        elif is_zip(head):
            archive = stack.enter_context(zipfile.ZipFile(stream))
            names = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX/", n)]
            if "[Content_Types].xml" in names or "content.xml" in names:
                raise NotAChain("This is a spreadsheet or a document. Save it as CSV.")
            if len(names) != 1:
                raise NotAChain(f"This zip archive holds {len(names)} files. Unpack it first.")
            limits.check_memory(archive.getinfo(names[0]).file_size, "Unpacked, it takes")
            stream = stack.enter_context(archive.open(names[0]))
        yield stream
