"""CODA, from JAGS and BUGS: an index of row ranges, and a file of two columns for each chain."""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import reduce
from pathlib import Path

import numpy as np

from chainstop.draws import Draws
from chainstop.errors import InputError
from chainstop.readers.columns import check_distinct, from_columns
from chainstop.readers.joining import each_file, grouped, in_order
from chainstop.readers.reader import NoDrawsYet, naming
from chainstop.readers.text.grid import Grid
from chainstop.readers.text.layout import TableLayout
from chainstop.readers.text.lines import first_lines, lines_of

_ENTRY = re.compile(r'"?([^\W\d][^"]*?)"?\s+([0-9]+)\s+([0-9]+)')
_DRAW = re.compile(r"[0-9]+\s+\S+")


def _is_index(lines: Sequence[str]) -> bool:
    entries = [_ENTRY.fullmatch(line.strip()) for line in lines[:20]]
    return bool(entries and entries[0] and entries[0][2] == "1" and all(entries))


def _is_chain(lines: Sequence[str]) -> bool:
    return bool(lines) and all(_DRAW.fullmatch(line.strip()) for line in lines[:5])


def _stem(path: Path) -> str:
    """Find what one run's names share: CODAindex.txt, CODAchain1.txt; a.ind, a1.out."""
    name = re.sub(r"\.\w+(\.(gz|bz2|xz|zip))?$", "", path.name.lower())
    return re.sub(r"[\W_]*(index|chain[\W_]*\d*|\d+)$", "", name)


def _run_of(path: Path) -> list[Path]:
    """Find the index and then the chains of the run that `path` belongs to, in its folder."""
    files = {}
    for other in in_order(path.parent.iterdir()):
        if other == path or (other.is_file() and not re.search(r"^\.|~$", other.name)):
            with suppress(InputError):
                files[other] = first_lines(other)[:20]
    runs = {other: [other] for other, lines in files.items() if _is_index(lines)}
    for other, lines in files.items():
        owners = [i for i in runs if _stem(i) == _stem(other) or i.stem == other.stem] or [*runs]
        # An empty or damaged chain is kept, so that it is reported rather than lost.
        if len(owners) == 1 and (_is_chain(lines) or re.fullmatch(r".*chain\d+\.txt", other.name)):
            runs[owners[0]].append(other)
    for index, *chains in (run for run in runs.values() if path in run):
        named = [chain for chain in chains if _stem(chain) == _stem(index)]
        return [index, *(named or [chain for chain in chains if _is_chain(files[chain])])]
    return []


def recognises(path: Path, _head: bytes) -> bool:
    lines = first_lines(path)
    named = "coda" in path.name.lower()
    return _is_index(lines) or (_is_chain(lines) and (named or bool(_run_of(path))))


def runs(paths: Sequence[Path]) -> list[list[Path]]:
    return grouped(paths, lambda path: [*_run_of(path), path][0].name)


def read(paths: Sequence[Path]) -> Draws:
    indexes = [path for path in paths if _is_index(first_lines(path))]
    chains = [path for path in paths if path not in indexes]
    indexes = indexes or list(dict.fromkeys(i for chain in chains for i in _run_of(chain)[:1]))
    if not indexes:
        raise InputError("This CODA chain has no index file beside it. Give the index too.")
    if len(paths) == 1 and set(chains) <= set(siblings := _run_of(indexes[0])[1:]):
        chains = siblings
    with naming(indexes[-1]):
        if len(indexes) > 1:
            raise InputError(f"This is a second CODA index, after {indexes[0]}: give one run.")
        spans = _spans(indexes[0])
        if not chains:
            raise InputError("This CODA index has no chain files beside it. Give them too.")
    return each_file(lambda path, _: _read_chain(spans, path))(chains)


def _spans(index: Path) -> dict[str, slice]:
    """Read each variable's rows in a chain file."""
    entries = []
    for at, line in enumerate(lines_of(index), start=1):
        if line.strip():
            match = _ENTRY.fullmatch(line.strip())
            if not match or not 1 <= int(match[2]) <= int(match[3]):
                raise InputError(f"Line {at:,} is not a name, a first row and a last row.")
            entries.append((match[1], slice(int(match[2]) - 1, int(match[3]))))
    check_distinct([name for name, _ in entries])
    return dict(entries)


def _read_chain(spans: dict[str, slice], path: Path) -> Draws:
    iterations, values = Grid(path, TableLayout(None, ["iteration", "value"], 0)).columns
    if not len(values):
        raise NoDrawsYet("The file is empty.")
    expected = max(span.stop for span in spans.values())
    if len(values) != expected:
        raise InputError(
            f"It has {len(values):,} rows but its index lists {expected:,}, so one of them is "
            "truncated or from another run."
        )
    for name, span in spans.items():
        if not (np.diff(iterations[span]) > 0).all():
            raise InputError(f"The iterations of {name!r} go back, so the index does not fit.")
    shared = reduce(np.intersect1d, (iterations[span] for span in spans.values()))
    if not len(shared):
        raise InputError("Its variables were monitored over different iterations, sharing none.")
    columns = {n: values[s][np.isin(iterations[s], shared)][None] for n, s in spans.items()}
    stats = {n: columns.pop(n) for n in spans if n == "deviance" and len(spans) > 1}
    cut = any(span.stop - span.start > len(shared) for span in spans.values())
    note = f"Only the {len(shared):,} iterations that all monitors share count."
    return from_columns(columns, stats, notes=(note,) if cut else ())
