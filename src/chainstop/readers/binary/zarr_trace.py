"""PyMC's ZarrTrace, which keeps tuning in its posterior until the run ends.

It is not read through xarray, which takes an integer variable's zeros for missing values.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from chainstop.draws import Draws
from chainstop.draws.lazy import selected
from chainstop.readers import limits
from chainstop.readers.binary.groups import Group, draws_of
from chainstop.readers.lengths import ONLY_TUNING, noted, trimming_note, tuning_note
from chainstop.readers.reader import NoDrawsYet
from chainstop.wording import listing

STATE = "_sampling_state"


def from_trace(
    root: Any, arrays_in: Callable[[str], Iterable[str]] | None = None, budget: int | None = None
) -> Draws:
    """The draws after tuning that the Zarr group `root` has so far.

    `arrays_in` names the arrays of a group that may be opened; by default all of them.
    """
    names = arrays_in or (lambda group: sorted(root[group].array_keys()))
    if STATE not in root or not {"draw_idx", "tuning_steps"} <= set(names(STATE)):
        raise NoDrawsYet("There are no draws yet.")
    tuning = int(root[f"{STATE}/tuning_steps"][...])
    ends = root[f"{STATE}/draw_idx"][...] - tuning
    split = "warmup_posterior" in root
    if split and "warmup_sample_stats" not in root:
        raise NoDrawsYet("PyMC has not finished moving the tuning draws out of the posterior.")
    if (ends <= 0).all():
        raise NoDrawsYet(ONLY_TUNING)
    if (ends <= 0).any():
        waiting = listing(np.flatnonzero(ends <= 0).tolist())
        raise NoDrawsYet(f"There are no draws yet in chain {waiting}, only tuning.")
    arrays = {
        group: {name: root[f"{group}/{name}"] for name in names(group)}
        for group in ("posterior", "sample_stats")
    }
    # Floats show where each chain ends, and a fault in what is trimmed. Integers do not.
    floats = any(a.ndim > 1 and a.dtype.kind == "f" for a in arrays["posterior"].values())
    start, length = 0 if split else tuning, int(ends.max() if floats else ends.min())
    posterior, stats = (_group(held, slice(start, start + length)) for held in arrays.values())
    draws = draws_of(posterior, stats, arrays, limits.EAGER_BYTES if budget is None else budget)
    notes = [tuning_note(start)] if start else []
    planned = max(array.shape[1] for array in arrays["posterior"].values() if array.ndim > 1)
    if ends.min() < planned - start:
        notes.append(f"The run is unfinished: it has {ends.min():,} of {planned - start:,} draws.")
    return noted(draws, *notes, *([] if floats else trimming_note(ends.tolist())))


def _group(arrays: dict[str, Any], span: slice) -> Group:
    variables, coords = {}, {}
    for name, array in arrays.items():
        dims = tuple(array.attrs.get("_ARRAY_DIMENSIONS") or array.metadata.dimension_names)
        if dims == (name,) and name != "draw":
            coords[name] = np.array(array[...].tolist())
        elif dims[:2] == ("chain", "draw") and array.dtype.kind in "biuf":
            variables[name] = dims, selected(array, slice(None), span)
    return Group(variables, coords, {"inference_library": "pymc", "tuning_steps": span.start})
