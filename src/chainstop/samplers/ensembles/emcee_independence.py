"""Making sure that several ensembles share nothing, since their agreement is taken as evidence."""

from __future__ import annotations

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.errors import InputError
from chainstop.samplers.ensembles.emcee_ensemble import Ensemble
from chainstop.wording import listing

#: Two generators count as one if either reaches the other's place within this many numbers.
_LOOK_AHEAD = 1 << 18


def require_separate(samplers: Sequence[Any]) -> None:
    """Refuse samplers that would write over each other's steps."""
    seen: dict[Any, int] = {}
    for index, sampler in enumerate(samplers):
        backend = sampler.backend
        on_disk = isinstance(getattr(backend, "filename", None), str | Path)
        place = (
            (Path(backend.filename).resolve(), str(getattr(backend, "name", "")).strip("/"))
            if on_disk
            else id(backend)
        )
        first = seen.setdefault(place, index)
        if first != index:
            what = "are the same sampler" if samplers[first] is sampler else "share a backend"
            raise InputError(
                f"Ensembles {first} and {index} {what}. Each needs its own sampler and backend"
                + ("; in one HDF5 file, give each backend a name=." if on_disk else ".")
            )


def separate_moves(samplers: Sequence[Any]) -> None:
    """Copy moves that an earlier sampler uses too, since a move may tune or count its calls."""
    used: set[int] = set()
    for sampler in samplers:
        if used.intersection(map(id, sampler._moves)):
            sampler._moves = [deepcopy(m) if id(m) in used else m for m in sampler._moves]
        used.update(map(id, sampler._moves))


def separate_streams(ensembles: Sequence[Ensemble]) -> list[str]:
    """Reseed ensembles that would use an earlier one's random numbers. Returns a note if any did.

    A sampler copies NumPy's global state when it is made. Samplers made in a row thus share one
    stream, at most a few numbers apart, and soon fall into step: on a Gaussian, the log densities
    of their matching walkers had a correlation of 0.6.
    """
    if len(ensembles) < 2:
        return []
    streams: list[NDArray[Any]] = []
    reseeded = []
    for index, ensemble in enumerate(ensembles):
        random = np.random.RandomState(0)
        random.set_state(ensemble.state.random_state)
        stream = random.randint(1 << 32, size=_LOOK_AHEAD, dtype=np.uint32)
        if any(_reaches(stream, other) or _reaches(other, stream) for other in streams):
            random.seed([index, *stream[:8]])
            ensemble.state = replace(ensemble.state, random_state=random.get_state())
            reseeded.append(index)
        streams.append(stream)
    if not reseeded:
        return []
    return [
        f"Ensemble{'s' * (len(reseeded) > 1)} {listing(reseeded)} would have used another's random "
        "numbers, as samplers made in a row do, and got a new seed derived from the old. Set each "
        "sampler's random_state to choose the seeds yourself."
    ]


def _reaches(stream: NDArray[Any], other: NDArray[Any]) -> bool:
    return any(
        np.array_equal(stream[at : at + 4], other[:4]) for at in np.flatnonzero(stream == other[0])
    )
