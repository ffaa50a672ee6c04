"""Several files, or parts of a file, as the chains of one run."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from chainstop.draws import Draws
from chainstop.draws.lazy import concatenated
from chainstop.errors import InputError
from chainstop.readers import limits
from chainstop.readers.lengths import shortened, trimming_note
from chainstop.readers.reader import NoDrawsYet, naming
from chainstop.wording import listing

#: Draws compared to find a chain that was saved twice.
_COMPARED = 20

#: A `Reader.read`.
ReadRun = Callable[[Sequence[Path]], Draws]


def each_of_several(read: Callable[[Path, int], Draws]) -> ReadRun:
    """For a format in which every file can be read alone. `read` is told how many there are."""

    def read_all(paths: Sequence[Path]) -> Draws:
        parts = {}
        for path in paths:
            with naming(path):
                parts[str(path)] = read(path, len(paths))
        return joined(parts)

    return read_all


def each_file(read: Callable[[Path], Draws]) -> ReadRun:
    return each_of_several(lambda path, _: read(path))


def each_array_file(read: Callable[[Path, int], Draws]) -> ReadRun:
    """`each_file`, where `read` is also told how many bytes of arrays it may load."""
    return each_of_several(lambda path, files: read(path, limits.EAGER_BYTES // files))


def joined(parts: dict[str, Draws]) -> Draws:
    """One run from `parts`, which messages call by their keys.

    `parts` is emptied, so that each can be freed as soon as it has been copied.
    """
    _check(parts)
    lengths = [part.length for part in parts.values()]
    cut = [shortened(p, np.full(p.chains, p.length), min(lengths)) for p in parts.values()]
    parts.clear()
    if len(cut) == 1:
        return cut[0]
    stats = [
        name
        for name, array in cut[0].sample_stats.items()
        if all(name in p.sample_stats for p in cut)
        and all(p.sample_stats[name].shape[1:] == array.shape[1:] for p in cut)
    ]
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
    """Empty arrays for the chains of all `groups`. Those on disk are joined there instead."""
    room = {}
    for name in names:
        arrays = [group[name] for group in groups]
        if all(isinstance(array, np.ndarray) for array in arrays):
            shape = (sum(map(len, arrays)), *arrays[0].shape[1:])
            room[name] = np.empty(shape, np.result_type(*{array.dtype for array in arrays}))
        else:
            room[name] = concatenated(arrays)
    return room


def _check(parts: Mapping[str, Draws]) -> None:
    (first_name, first), *others = parts.items()
    for name, part in parts.items():
        if not part.length:
            with naming(name):
                raise NoDrawsYet("There are no draws yet.")
    for name, part in others:
        if difference := _difference(first, part):
            with naming(name):
                raise InputError(
                    f"Its columns differ from those of {first_name} ({difference}), so they are "
                    "not chains of one run."
                )
    if others:
        _refuse_copies(parts, min(part.length for part in parts.values()))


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
            with naming(name):
                raise InputError(
                    f"It holds the same draws as {twin}: a copy, or a chain with the same seed. "
                    "Leave one out."
                )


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
