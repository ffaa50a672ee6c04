"""NumPy's .npy and .npz, which do not say which axis counts draws.

Read with chains and draws exchanged, any run looks like many short and perfectly mixed chains.
"""

import math
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from chainstop.draws import Draws
from chainstop.draws.lazy import arranged
from chainstop.draws.names import statistic_name
from chainstop.errors import InputError
from chainstop.readers import limits
from chainstop.readers.binary.on_disk import contiguous
from chainstop.readers.lengths import noted
from chainstop.readers.memory import from_arrays
from chainstop.readers.reader import NoDrawsYet, first_bytes, is_zip
from chainstop.wording import listing

#: Rows and columns looked at, and the fewest that can show anything.
_WINDOW, _LEAST = 200, 12
#: Mean squared step over twice the variance. It is 1 for independent values.
_SMOOTH, _ROUGH = 0.6, 0.85


def recognises(path: Path, head: bytes) -> bool:
    if not is_zip(head):
        return head.startswith(npy.MAGIC_PREFIX)
    with zipfile.ZipFile(path) as archive:
        return any(name.endswith(".npy") for name in archive.namelist())


def _header(stream: IO[bytes], what: str) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Read an array's shape, whether it is column-major, and its type. `what` names it."""
    old = npy.read_magic(stream) == (1, 0)
    header = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    if header[2].hasobject:
        raise InputError(
            f"{what} holds Python objects as a pickle, which is never loaded because it can run "
            "code. Save arrays of numbers instead."
        )
    return header


def _npy(path: Path, budget: int) -> dict[str, Any]:
    with path.open("rb") as file:
        shape, column_major, dtype = _header(file, "It")
        size, offset = math.prod(shape) * dtype.itemsize, file.tell()
        limits.check_total(size)
        if (held := path.stat().st_size - offset) < size:
            raise InputError(f"The file is truncated: it holds {held:,} of {size:,} bytes.")
        if size <= budget or dtype.names:
            limits.check_memory(size, "The array takes")
            file.seek(0)
            array = np.load(file, allow_pickle=False)
            return {name: array[name] for name in dtype.names} if dtype.names else {"x": array}
    order = range(len(shape))[:: -1 if column_major else 1]
    on_disk = contiguous(path, offset, [shape[axis] for axis in order], dtype)
    return {"x": arranged(on_disk, order)}


def _npz(path: Path) -> dict[str, Any]:
    with np.load(path, allow_pickle=False) as archive:
        names, size = [name for name in archive.zip.namelist() if name.endswith(".npy")], 0
        for name in names:
            with archive.zip.open(name) as stream:
                shape, _, dtype = _header(stream, repr(name.removesuffix(".npy")))
            size += math.prod(shape) * max(dtype.itemsize, 8)
        limits.check_memory(size, "Unpacked, the arrays take")
        return {name.removesuffix(".npy"): archive[name] for name in names}


def read(path: Path, files: int) -> Draws:
    zipped = is_zip(first_bytes(path, 4))
    arrays = _npz(path) if zipped else _npy(path, limits.EAGER_BYTES // files)
    numeric = {n: a for n, a in arrays.items() if a.dtype.kind in "biuf" and a.shape}
    if not numeric:
        raise InputError("It holds no array of real numbers, so no draws to judge.")
    if not any(all(array.shape) for array in numeric.values()):
        raise NoDrawsYet("There are no draws yet: the array is empty.")
    oriented = _oriented(numeric, several=files > 1)
    limits.check_declared(array.shape for array in oriented.posterior.values())
    columns = (zipped or list(arrays) != ["x"]) and all(len(a.shape) == 1 for a in numeric.values())
    draws = from_arrays(oriented.posterior, lone_table=columns and files == 1)
    draws = noted(draws, *oriented.notes)
    if oriented.ensemble is not None:
        draws = replace(draws, ensemble=oriented.ensemble, auto_burn=True)
    if left_out := [n for n in arrays if n not in oriented.posterior and not statistic_name(n)]:
        draws = noted(draws, f"Not judged, as they are not draws: {listing(left_out)}.")
    return draws


def _oriented(arrays: Mapping[str, Any], *, several: bool) -> Draws:
    """Keep those of `arrays` that hold draws, with their axes as ``(chain, draw, ...)``."""
    shapes = [array.shape for array in arrays.values()]
    flat = [array for array in arrays.values() if len(array.shape) == 1]
    tall = all(s[0] == shapes[0][0] and s[0] > max(s[1:], default=0) for s in shapes)
    one_chain = any(a.dtype.kind == "f" for a in flat) or (several and max(map(len, shapes)) == 2)
    if len(flat) == len(arrays) or (tall and one_chain):
        draws = _alike({n: arranged(a, (None, *range(len(a.shape)))) for n, a in arrays.items()})
        note = "Each file was read as one chain, with its draws on the first axis."
        return draws if len(flat) == len(arrays) else noted(draws, note)
    draws = _alike({name: array for name, array in arrays.items() if len(array.shape) > 1})
    if _draws_come_first(list(draws.posterior.values())):
        arrays = draws.posterior
        turned = {n: arranged(a, (1, 0, *range(2, len(a.shape)))) for n, a in arrays.items()}
        note = (
            "Values are correlated along the first axis and not the second, so the axes were read "
            f"as emcee's (step, walker, ...): {draws.chains:,} steps of {draws.length:,} walkers."
        )
        return Draws(turned, ensemble=np.zeros(draws.length, int), notes=(note,))
    if any(max(a.shape[:1] + a.shape[2:]) >= draws.length for a in draws.posterior.values()):
        note = (
            f"The axes were read as (chain, draw, ...): {draws.chains:,} chains of "
            f"{draws.length:,} draws. If they are in another order, this verdict is void."
        )
        return replace(draws, notes=(note,))
    return draws


def _alike(arrays: Mapping[str, Any]) -> Draws:
    """A statistic that does not fit the parameters is left out. A parameter must fit."""
    shape = next((a.shape[:2] for n, a in arrays.items() if not statistic_name(n)), None)
    odd = [n for n, a in arrays.items() if statistic_name(n) and shape not in (None, a.shape[:2])]
    return Draws({name: array for name, array in arrays.items() if name not in odd})


def _draws_come_first(arrays: Sequence[Any]) -> bool:
    """Whether `arrays` are ``(step, walker, ...)``, as emcee's are, not ``(chain, draw, ...)``."""
    rows, columns = arrays[0].shape[:2]
    if rows < _LEAST and rows <= columns:
        return False
    down, across = _roughness(arrays)
    shape = max((array.shape for array in arrays), key=len)
    if down < _SMOOTH and across > _ROUGH:
        if len(shape) > 2:
            return True
    elif rows <= columns or (across < _SMOOTH and down > _ROUGH):
        return False
    others = "(step, walker, ...)" if len(shape) > 2 else "(draw, chain) or (draw, parameter)"
    raise InputError(
        f"The order of the axes is ambiguous: an array of shape {shape} may be {others} rather "
        "than (chain, draw, ...). Save it as (chain, draw, parameter), with a first axis of 1 for "
        "a single chain, or load it and pass the array to chainstop.check."
    )


def _roughness(arrays: Sequence[Any]) -> tuple[float, float]:
    """Measure how unlike neighbours are along each of the first two axes, as 1 if unknown."""
    found: tuple[list[float], list[float]] = ([], [])
    for array in arrays[:4]:
        # The start is used because the end may be unwritten.
        box = (slice(_WINDOW), slice(_WINDOW), *[slice(3)] * len(array.shape[2:]))
        window = np.asarray(array[box], dtype=float)
        window = window.reshape(*window.shape[:2], -1)
        for axis in (0, 1):
            if window.shape[axis] >= _LEAST:
                with np.errstate(all="ignore"):
                    steps = np.square(np.diff(window, axis=axis)).mean(axis=axis)
                    ratios = steps / (2 * window.var(axis=axis, ddof=1))
                found[axis].extend(ratios[np.isfinite(ratios)].tolist())
    down, across = (float(np.median(ratios)) if ratios else 1.0 for ratios in found)
    return down, across
