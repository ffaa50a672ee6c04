"""Where each chain really ends, and cutting all chains to the shortest."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.draws import Draws
from chainstop.draws.lazy import concatenated, first_draws
from chainstop.draws.names import WARMUP, folded
from chainstop.readers import limits
from chainstop.readers.reader import NoDrawsYet
from chainstop.wording import listing

#: What netCDF leaves in floats that were never written.
_NETCDF_FILL = 9.969209968386869e36
#: Draws before a run of zeros that are searched for signs that zero is a real value.
_LOOK_BACK = 1000

ONLY_TUNING = "There are no draws yet, only tuning."


class AllBlank(NoDrawsYet):
    """There is no row, or none that shows that it was written."""


def kept_draws(draws: Draws) -> Draws:
    """Remove the draws that the sampler's statistics mark as tuning, and any padding."""
    start = 0
    for name, flags in draws.sample_stats.items():
        if folded(name) in WARMUP and len(flags.shape) == 2:
            marked = np.flatnonzero((np.asarray(flags[:, :]) == 1).any(axis=0))
            start = max(start, int(marked.max(initial=-1)) + 1)
    if start <= 1:  # PyMC3 marked its first kept draw too
        return without_padding(draws)
    try:
        return without_padding(noted(draws.take(draws=slice(start, None)), tuning_note(start)))
    except AllBlank:
        raise NoDrawsYet(ONLY_TUNING) from None


def tuning_note(count: int) -> str:
    return f"The first {count:,} draws of each chain are tuning, and were left out."


def without_padding(draws: Draws) -> Draws:
    """Remove the trailing rows that were allocated but never written.

    Such a row is blank in every variable at once, so a NaN beside real values is still a draw.
    """
    if not draws.length:
        raise AllBlank("There are no draws yet.")
    arrays = [a for a in draws.posterior.values() if a.dtype.kind in "biuf" and all(a.shape)]
    if not any(array.dtype.kind == "f" for array in arrays):
        return draws  # among integers alone, zero is as likely a draw as any
    ends = np.minimum(_ends(arrays, zeros=False), _ends(arrays, zeros=True))
    blanks = (draws.length - ends).sum() * sum(math.prod(a.shape[2:]) for a in arrays)
    # One value alone may as well be a fault, and a sampler's own record is the only sign of more.
    if blanks <= (0 if draws.sample_stats else 1):
        return draws
    if not ends.any():
        raise AllBlank("There are no draws yet: every row is zero, NaN or a fill value.")
    if not ends.all():
        empty = f"chain {listing(draws.labels_of('chain', draws.chains)[ends == 0].tolist())}"
        if (ends[ends > 0] < draws.length).any():
            raise NoDrawsYet(f"There are no draws yet in {empty}.")
        # It may be frozen at zero, or broken, rather than waiting: the rule will name it.
        return noted(draws, f"Every row of {empty} is zero or NaN, as if it had never started.")
    note = (
        f"The run is unfinished: the last {draws.length - ends.max():,} of {draws.length:,} rows "
        "were never written (zeros, NaN or fill values) and are not draws."
    )
    draws = noted(draws, note) if ends.max() < draws.length else draws
    return noted(shortened(draws, ends, int(ends.min())), *trimming_note(ends.tolist()))


def noted(draws: Draws, *notes: str) -> Draws:
    return replace(draws, notes=(*draws.notes, *notes))


def trimming_note(lengths: Sequence[int]) -> list[str]:
    if min(lengths) == max(lengths):
        return []
    return [
        f"The chains have unequal lengths, from {min(lengths):,} to {max(lengths):,} draws, so "
        f"each was trimmed to its first {min(lengths):,}."
    ]


def shortened(draws: Draws, ends: NDArray[Any], length: int) -> Draws:
    """Keep the first `length` draws of chains whose real draws stop at `ends`.

    Trimming must not hide a fault. A value that is not finite in what is cut off takes the place
    of that scalar's last kept draw, where the rule will find it.
    """
    if length == draws.length:
        return draws
    posterior, faulty = {}, []
    for name, array in draws.posterior.items():
        posterior[name] = first_draws(array, length)
        if array.dtype.kind != "f" or length == ends.max():
            continue
        bad = np.zeros((draws.chains, *array.shape[2:]), bool)
        for start, stop in _spans_back(array, length, int(ends.max())):
            block = ~np.isfinite(np.asarray(array[:, start:stop]))
            block[np.arange(start, stop) >= ends[:, None]] = False
            bad |= block.any(axis=1)
        if bad.any():
            last = np.where(bad[:, None], np.nan, np.asarray(array[:, length - 1 : length]))
            posterior[name] = concatenated([first_draws(array, length - 1), last], axis=1)
            faulty.append(name)
    coords = {dim: at[:length] if dim == "draw" else at for dim, at in draws.coords.items()}
    stats = {name: first_draws(array, length) for name, array in draws.sample_stats.items()}
    note = f"The draws trimmed from {listing(faulty)} hold NaN or infinity, which still counts."
    cut = replace(draws, posterior=posterior, sample_stats=stats, coords=coords)
    return noted(cut, note) if faulty else cut


def _ends(arrays: Sequence[Any], *, zeros: bool) -> NDArray[Any]:
    """Find each chain's length without its trailing rows of zeros, or else of missing values."""
    chains, length = arrays[0].shape[:2]
    ends = np.zeros(chains, dtype=int)
    for array in sorted(arrays, key=lambda array: math.prod(array.shape)):
        for start, stop in _spans_back(array, 0, length):
            if stop <= ends.min():
                break
            written = ~_blank_rows(np.asarray(array[:, start:stop]), zeros=zeros)
            last = stop - written[:, ::-1].argmax(axis=1)
            ends = np.maximum(ends, np.where(written.any(axis=1), last, 0))
    if zeros and ends.any() and ends.min() < length and _zero_is_a_value(arrays, ends):
        ends[:] = length
    return ends


def _spans_back(array: Any, start: int, stop: int) -> Iterator[tuple[int, int]]:
    """Yield spans of draws from `stop` back to `start`, growing from one draw to a slab."""
    row = array.dtype.itemsize * array.shape[0] * math.prod(array.shape[2:])
    most, step = max(1, limits.SLAB_BYTES // max(row, 1)), 1
    while stop > start:
        yield max(start, stop - step), stop
        stop, step = stop - step, min(16 * step, most)


def _blank_rows(block: NDArray[Any], *, zeros: bool) -> NDArray[Any]:
    if zeros or block.dtype.kind == "b":
        blank = block == 0
    elif block.dtype.kind == "f":
        blank = np.isnan(block)
        if block.dtype.itemsize >= 4:
            blank |= block == _NETCDF_FILL
    else:
        # Integers cannot be NaN, so writers pad them with 0, -1 or an end of their range.
        span = np.iinfo(block.dtype)
        blank = (block == 0) | (block == -1) | (block >= span.max - 1)
        blank |= block <= (span.min + 2 if span.min else 0)
    return blank.reshape(*block.shape[:2], -1).all(axis=2)


def _zero_is_a_value(arrays: Sequence[Any], ends: NDArray[Any]) -> bool:
    """Whether the draws are counts stored as floats, or have rows of zeros among them."""
    started, stop = ends > 0, int(ends[ends > 0].min())
    start = max(0, stop - _LOOK_BACK)
    blank, whole = np.ones((started.sum(), stop - start), bool), True
    for array in arrays:
        for low, high in _spans_back(array, start, stop):
            block = np.asarray(array[:, low:high])[started]
            blank[:, low - start : high - start] &= _blank_rows(block, zeros=True)
            whole = whole and (block.dtype.kind != "f" or bool((block == block.round()).all()))
    # Zeros at the very start are an initial point, which says nothing of later draws.
    return whole or bool((blank & np.logical_or.accumulate(~blank, axis=1)).any())
