"""The JSON of ArviZ's ``to_json`` and of posteriordb, compressed or not."""

import json
import re
from pathlib import Path

from chainstop.draws import Draws
from chainstop.errors import InputError
from chainstop.readers.memory import from_chains, from_groups
from chainstop.readers.text.lines import HEAD_BYTES, first_lines, measured, unpacked

_FIRST_ARRAY = r'\{\s*"(?:[^"\\]|\\.)*"\s*:\s*\['
_POSTERIOR = re.compile(rf'"posterior"\s*:\s*{_FIRST_ARRAY}')
#: What ArviZ may write before the posterior, at any length.
_OPENING = re.compile(r'\{\s*"(coords|dims|prior\w*|posterior_\w+|sample_stats|\w+_data)"\s*:\s*\{')
_CHAINS = re.compile(rf'\[\s*{_FIRST_ARRAY}\s*([-\d]|null|"?(NaN|NA|-?Inf))')

#: Bytes that Python takes for a number in a list, and for a list or dict.
_PER_VALUE, _PER_CONTAINER = 40, 80


def is_arviz(path: Path, _head: bytes) -> bool:
    text = " ".join(first_lines(path)).lstrip()
    if text.startswith("{") and _POSTERIOR.search(text):
        return True
    if not _OPENING.match(text):
        return False
    with unpacked(path) as stream:
        return len(stream.read(HEAD_BYTES + 1)) > HEAD_BYTES


def is_posteriordb(path: Path, _head: bytes) -> bool:
    return bool(_CHAINS.match(" ".join(first_lines(path)).lstrip()))


def _parsed_size(text: bytes) -> int:
    containers = text.count(b"[") + text.count(b"{")
    return 2 * len(text) + _PER_VALUE * text.count(b",") + _PER_CONTAINER * containers


def read(path: Path, _files: int) -> Draws:
    # It is measured first, since compression can hide any size.
    measured(path, "In memory, the JSON takes at least", _parsed_size)
    with unpacked(path) as stream:
        parsed = json.load(stream)
    if isinstance(parsed, list):
        return from_chains(parsed)
    if not isinstance(parsed.get("posterior"), dict):
        raise InputError("There is no posterior group, so no draws to judge.")
    return from_groups(parsed)
