"""CmdStan's CSV, which RStan's ``sample_file`` shares."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from chainstop.draws import Draws
from chainstop.draws.names import arviz_name
from chainstop.errors import InputError
from chainstop.readers.cells import Row, columns_of, is_content, split
from chainstop.readers.columns import check_distinct, from_columns
from chainstop.readers.joining import each_file
from chainstop.readers.reader import NoDrawsYet, Reader, naming
from chainstop.readers.text import first_lines, lines_at, read_text

_SETTING = re.compile(r'"?#\s*(\w+)\s*=\s*(.*?)(\s*\(Default\))?[",;\s]*')
_TRUE = {"1", "true"}


def settings_of(lines: Iterable[str]) -> dict[str, str]:
    """The ``# name = value`` lines before the header. Of a repeated name, the first counts."""
    found: dict[str, str] = {}
    for line in lines:
        if match := _SETTING.fullmatch(line.strip()):
            found.setdefault(match[1], match[2])
        elif "lp__" in line:
            break
    return found


def _recognises(path: Path, head: bytes) -> bool:
    lines = first_lines(path, head)
    if len(lines) == 1 and "# stan_version_major = ".startswith(lines[0]):
        return True  # the first write is under way
    return bool({"stan_version_major", "save_warmup"} & settings_of(lines).keys())


def _read_chain(path: Path) -> Draws:
    text = read_text(path)
    lines = [line.strip() for line in (text.lines if text.ended else text.lines[:-1])]
    settings = settings_of(lines)
    method = settings.get("method", "sample")
    if not method.startswith("sampl"):
        raise InputError(f"This is the output of Stan's {method} method, not a Markov chain.")
    rows = [(at, line) for at, line in enumerate(lines, start=1) if is_content(line)]
    header = next((i for i, (_, line) in enumerate(rows) if "lp__" in line.lower()), None)
    if header is None:
        if len(rows) > 1:
            raise InputError("The header line, which starts with lp__, is missing.")
        raise NoDrawsYet("There are no draws yet: the file ends before its header.")
    delimiter = next((mark for mark in ",;\t" if mark in rows[header][1]), ",")
    names = split(rows[header][1].rstrip(delimiter), delimiter)
    check_distinct(names)
    rows = _after_warmup(rows[header + 1 :], lines, settings)
    values = columns_of(rows, names, delimiter, labels=True)
    columns = {name: column[None] for name, column in zip(names, values, strict=True)}
    stats = {arviz_name(n): column for n, column in columns.items() if n.endswith("__")}
    deepest = settings.get("max_depth") or settings.get("max_treedepth")
    if deepest and "tree_depth" in stats:
        stats["reached_max_treedepth"] = stats["tree_depth"] >= int(deepest)
    parameters = {name: column for name, column in columns.items() if not name.endswith("__")}
    notes = list(text.notes)
    if not text.ended and is_content(text.lines[-1]):
        notes.append(f"The unfinished last line of {path.name} was left out.")
    expected = _saved(settings, "num_samples")
    if len(rows) < expected:
        notes.append(f"{path.name} is unfinished: it has {len(rows):,} of {expected:,} draws.")
    draws = from_columns(parameters, stats, dotted=True)
    coords = dict(draws.coords)
    if (number := settings.get("id") or settings.get("chain_id", "")).isdecimal():
        coords["chain"] = np.array([int(number)])
    return replace(draws, coords=coords, notes=tuple(notes))


def _saved(settings: Mapping[str, str], name: str) -> int:
    """How many rows the iterations counted by `name` leave in the file."""
    return math.ceil(int(settings.get(name, 0)) / max(1, int(settings.get("thin", 1))))


def _after_warmup(rows: list[Row], lines: Sequence[str], settings: Mapping[str, str]) -> list[Row]:
    marks = [at for at, line in enumerate(lines, 1) if "# Adaptation terminated" in line[:30]]
    if len(marks) > 1:
        raise InputError(f"Line {marks[1]:,} belongs to a second chain. Give each its own file.")
    warmup, fixed = 0, settings.get("algorithm", "").lower() == "fixed_param"
    if marks:
        warmup = sum(at < marks[0] for at, _ in rows)
    elif settings.get("save_warmup", "").lower() in _TRUE and not fixed:
        warmup = _saved(settings, "num_warmup" if "num_warmup" in settings else "warmup")
    if len(rows) <= warmup:
        raise NoDrawsYet(f"There are no draws yet{', only warm-up' if rows else ''}.")
    return rows[warmup:]


def _read(paths: Sequence[Path]) -> Draws:
    draws = each_file(_read_chain)(paths)
    settings = [settings_of(lines_at(path)) for path in paths]
    for path, own in zip(paths, settings, strict=True):
        ours, theirs = own.get("thin", "1"), settings[0].get("thin", "1")
        if ours != theirs:
            with naming(path):
                raise InputError(
                    f"It has thin = {ours} but {paths[0]} has {theirs}, so they are not chains of "
                    "one run."
                )
    return draws


CMDSTAN = Reader("CmdStan CSV", _recognises, _read)
