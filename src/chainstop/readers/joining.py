"""Grouping files by their names, and joining them as the chains of one run."""

import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from chainstop.draws import Draws
from chainstop.draws.lazy import concatenated
from chainstop.readers.lengths import shortened, trimming_note
from chainstop.readers.reader import NoDrawsYet, about, naming
from chainstop.wording import listing

#: Draws compared to find a chain that was saved twice.
_COMPARED = 20


def in_order(paths: Iterable[Path]) -> list[Path]:
    """Sort by name, with chain 2 before chain 10."""
    return sorted(paths, key=lambda p: re.sub(r"[0-9]+", lambda n: n[0].zfill(20), p.name))


def family(path: Path) -> str:
    """Return the name with ``#`` for its last number, which is taken to count chains."""
    name = re.sub(r"\.(gz|bz2|xz|zip)$", "", path.name)
    # CmdStanPy once wrote model-date-chain-random.csv.
    name = re.sub(r"(-[0-9]{12,14}-[0-9]+)-\w{8}(?=\.csv$)", r"\1", name)
    stem, suffix = re.sub(r"\.[A-Za-z]\w*$", "", name), Path(name).suffix
    # CmdStanR writes model-date-chain-run.csv.
    stem, marked = re.subn(r"(-[0-9]{12})-[0-9]+(-[0-9a-f]{6})$", r"\1-#\2", stem)
    numbered = stem if marked else re.sub(r"[0-9]+(?=[^0-9]*$)", "#", stem)
    return numbered + (suffix if stem != name else "")


def grouped(paths: Iterable[Path], key: Callable[[Path], Hashable] = family) -> list[list[Path]]:
    """Put `paths` into groups that share a `key`."""
    groups: dict[Hashable, list[Path]] = {}
    for path in paths:
        groups.setdefault(key(path), []).append(path)
    return list(groups.values())


def each_file(read: Callable[[Path, int], Draws]) -> Callable[[Sequence[Path]], Draws]:
    """Make a `Reader.read` from one that takes a single file, and the number of files."""

    def read_all(paths: Sequence[Path]) -> Draws:
        parts = {}
        for path in paths:
            with naming(path):
                parts[str(path)] = read(path, len(paths))
        return joined(parts)

    return read_all


def joined(parts: dict[str, Draws]) -> Draws:
    """Join `parts` into one run. Messages call each part by its key.

    `parts` is emptied, so that each can be freed as soon as it has been copied.
    """
    first = next(iter(parts))
    for key in parts:
        if not parts[key].length:
            raise about(key, "There are no draws yet.", NoDrawsYet)
        if key != first and (difference := _difference(parts[first], parts[key])):
            cause = f"Its columns differ from those of {first} ({difference})"
            raise about(key, f"{cause}, so they are not chains of one run.")
    lengths = [part.length for part in parts.values()]
    if len(parts) == 1:
        return parts.pop(first)
    _refuse_copies(parts, min(lengths))
    cut = [shortened(p, np.full(p.chains, p.length), min(lengths)) for p in parts.values()]
    parts.clear()
    shapes = [{(name, a.shape[1:]) for name, a in part.sample_stats.items()} for part in cut]
    stats = [name for name in cut[0].sample_stats if name in dict(set.intersection(*shapes))]
    notes = dict.fromkeys(note for part in cut for note in part.notes)
    stops = [part.earliest_stop for part in cut if part.earliest_stop is not None]
    run = replace(
        cut[0],
        posterior=_room([p.posterior for p in cut], cut[0].posterior),
        sample_stats=_room([p.sample_stats for p in cut], stats),
        coords=_coords(cut),
        ensemble=_ensembles(cut),
        auto_burn=any(part.auto_burn for part in cut),
        earliest_stop=max(stops) if len(stops) == len(cut) else None,
        doubt=next((part.doubt for part in cut if part.doubt), None),
        not_mcmc=max(part.not_mcmc for part in cut),
        notes=(*notes, *trimming_note(lengths)),
    )
    filled = 0
    while cut:
        part = cut.pop(0)
        for whole, own in ((run.posterior, part.posterior), (run.sample_stats, part.sample_stats)):
            for name, array in whole.items():
                if isinstance(array, np.ndarray):
                    array[filled : filled + part.chains] = own[name]
        filled += part.chains
    return run


def _room(groups: Sequence[Mapping[str, Any]], names: Iterable[str]) -> dict[str, Any]:
    """Allocate arrays for the chains of all `groups`. Arrays on disk stay there."""
    room = {}
    for name in names:
        arrays = [group[name] for group in groups]
        if all(isinstance(array, np.ndarray) for array in arrays):
            shape = (sum(map(len, arrays)), *arrays[0].shape[1:])
            room[name] = np.empty(shape, np.result_type(*{array.dtype for array in arrays}))
        else:
            room[name] = concatenated(arrays)
    return room


def _difference(first: Draws, other: Draws) -> str:
    extra = [name for name in other.posterior if name not in first.posterior]
    missing = [name for name in first.posterior if name not in other.posterior]
    if extra or missing:
        said = {"it has": extra, "it lacks": missing}
        return "; ".join(f"{verb} {listing(names)}" for verb, names in said.items() if names)
    for name, array in first.posterior.items():
        shape, found = array.shape[2:], other.posterior[name].shape[2:]
        if shape != found:
            return f"{name} has shape {found}, not {shape}"
        for ours, theirs, size in zip(first.dims_of(name), other.dims_of(name), shape, strict=True):
            labels = first.labels_of(ours, size), other.labels_of(theirs, size)
            if not np.array_equal(labels[0].astype(str), labels[1].astype(str)):
                return f"{name} has other labels along {theirs}"
    return ""


def _refuse_copies(parts: Mapping[str, Draws], length: int) -> None:
    """A chain agrees perfectly with its own copy, which would pass for convergence."""
    seen: dict[bytes, str] = {}
    for name, part in parts.items():
        numeric = [part.posterior[n] for n in sorted(part.posterior)]
        numeric = [array for array in numeric if array.dtype.kind == "f"][:8]
        if not numeric or length < _COMPARED:
            return
        ends = [
            array[(slice(1), slice(length - _COMPARED, length), *[slice(4)] * len(array.shape[2:]))]
            for array in numeric
        ]
        sample = np.hstack([np.reshape(end, (_COMPARED, -1)) for end in ends]).astype(float)
        moving = np.isfinite(sample) & (sample != sample[0]) & (sample != sample.round())
        if moving.any() and (twin := seen.setdefault(sample.tobytes(), name)) != name:
            cause = f"It holds the same draws as {twin}: a copy, or a chain with the same seed."
            raise about(name, f"{cause} Leave one out.")


def _coords(parts: Sequence[Draws]) -> dict[str, Any]:
    coords = {k: v for k, v in parts[0].coords.items() if k != "chain"}
    if not any("ensemble" in dims for dims in parts[0].dims.values()):
        coords.pop("ensemble", None)
    labels = np.concatenate([part.labels_of("chain", part.chains) for part in parts])
    if len(set(labels.tolist())) == len(labels):
        coords["chain"] = labels
    return coords


def _ensembles(parts: Sequence[Draws]) -> Any:
    if all(part.ensemble is None for part in parts):
        return None
    numbers: list[int] = []
    for part in parts:
        own = np.zeros(part.chains) if part.ensemble is None else part.ensemble
        numbers.extend(np.unique(own, return_inverse=True)[1] + max(numbers, default=-1) + 1)
    return np.array(numbers)
