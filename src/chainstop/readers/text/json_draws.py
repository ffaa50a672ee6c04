"""The JSON of ArviZ's ``to_json`` and of posteriordb, compressed or not."""

from __future__ import annotations

import json
import re
from pathlib import Path
from typing import Any

from chainstop.draws import Draws
from chainstop.errors import InputError
from chainstop.readers import limits
from chainstop.readers.joining import each_file
from chainstop.readers.memory import from_chains, from_groups
from chainstop.readers.reader import Reader
from chainstop.readers.text.lines import HEAD_BYTES, first_lines, unpacked

_FIRST_ARRAY = r'\{\s*"(?:[^"\\]|\\.)*"\s*:\s*\['
_POSTERIOR = re.compile(rf'"posterior"\s*:\s*{_FIRST_ARRAY}')
#: What ArviZ may write before the posterior, at any length.
_OPENING = re.compile(r'\{\s*"(coords|dims|prior\w*|posterior_\w+|sample_stats|\w+_data)"\s*:\s*\{')
_CHAINS = re.compile(rf'\[\s*{_FIRST_ARRAY}\s*([-\d]|null|"?(NaN|NA|-?Inf))')

#: Bytes that Python takes for a number in a list, and for a list or dict.
_PER_VALUE, _PER_CONTAINER = 40, 80


def _opening(path: Path, head: bytes) -> str:
    return " ".join(first_lines(path, head)).lstrip()


def _is_arviz(path: Path, head: bytes) -> bool:
    text = _opening(path, head)
    if text.startswith("{") and _POSTERIOR.search(text):
        return True
    if not _OPENING.match(text):
        return False
    with unpacked(path) as stream:
        return len(stream.read(HEAD_BYTES + 1)) > HEAD_BYTES


def _is_posteriordb(path: Path, head: bytes) -> bool:
    return bool(_CHAINS.match(_opening(path, head)))


def _parsed(path: Path) -> Any:
    """Parse the file. It is measured first, since compression can hide any size."""
    length = parsed = 0
    with unpacked(path) as stream:
        while slab := stream.read(limits.SLAB_BYTES):
            length += len(slab)
            parsed += _PER_VALUE * slab.count(b",")
            parsed += _PER_CONTAINER * (slab.count(b"[") + slab.count(b"{"))
            limits.check_memory(2 * length + parsed, "In memory, the JSON takes at least")
    with unpacked(path) as stream:
        return json.loads(stream.read(length))


def _read_arviz(path: Path, _files: int) -> Draws:
    groups = _parsed(path)
    if not isinstance(groups.get("posterior"), dict):
        raise InputError("There is no posterior group, so no draws to judge.")
    return from_groups(groups)


def _read_chains(path: Path, _files: int) -> Draws:
    return from_chains(_parsed(path))


ARVIZ_JSON = Reader("ArviZ JSON", _is_arviz, each_file(_read_arviz), strict=True)
POSTERIORDB = Reader("posteriordb JSON", _is_posteriordb, each_file(_read_chains), strict=True)
