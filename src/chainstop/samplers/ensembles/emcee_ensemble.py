"""Each emcee sampler during a run: where it starts, what it holds, and how it is left.

The agreement of several is taken as evidence, so they may share no backend, move or random numbers.
"""

from collections.abc import Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.errors import InputError, require
from chainstop.samplers.ensembles.emcee_store import Recorder, Step, append, trim
from chainstop.samplers.ensembles.walkers import Steps, checked_start
from chainstop.wording import listing

#: Two generators count as one if either reaches the other's place within this many numbers.
_LOOK_AHEAD = 1 << 18


class Ensemble(Recorder):
    """A sampler, and the recorder of its steps. Making one checks the start and changes nothing.

    Args:
        whose: Words that tell this ensemble from others in a message.
    """

    def __init__(self, sampler: Any, start: Any, whose: str, *, check_start: bool) -> None:
        self.sampler, self._log_prob_fn, backend = sampler, sampler.log_prob_fn, sampler.backend
        if getattr(backend, "read_only", False):
            raise InputError(
                f"The backend{whose} is read-only. Open it without read_only=True to continue the "
                "run, or judge it as it is with chainstop.check."
            )
        super().__init__(backend, int(backend.iteration), _first_state(sampler, start, whose))
        independent = require("emcee", "emcee").walkers_independent
        if check_start and not self.length and not independent(self.state.coords):
            raise InputError(
                f"The walkers of the start{whose} are not linearly independent, so emcee could not "
                "explore every direction. Scatter them in every parameter, or pass "
                "skip_initial_state_check=True."
            )

    def take_over(self) -> None:
        """Make the sampler hand its steps to us instead of its backend, until `release`."""
        sampler = self.sampler
        trim(self.backend)
        sampler.backend = self
        # A pool's workers keep emcee's wrapper, which spares them importing chainstop.
        if sampler.pool is None and type(sampler.log_prob_fn).__module__ == "emcee.ensemble":
            sampler.log_prob_fn = QuietLogProb(sampler.log_prob_fn)

    def release(self) -> None:
        """Leave the sampler as ``run_mcmc`` would have after the steps that were stored."""
        sampler = self.sampler
        sampler.backend, sampler.log_prob_fn = self.backend, self._log_prob_fn
        sampler._previous_state = require("emcee", "emcee").State(self.state, copy=True)
        sampler.random_state = self.state.random_state
        trim(self.backend)

    def store(self, count: int) -> None:
        """Write the first `count` steps to the backend, and go on from the last that it took."""
        steps, self.steps, written = self.steps[:count], [], 0
        try:
            append(self.backend, steps)
            written = count
        except BaseException:
            with suppress(Exception):
                written = int(self.backend.iteration) - self.length
            raise
        finally:
            if written > 0:
                self.state, self.length = steps[written - 1], self.length + written

    def as_stored(self, count: int) -> Steps:
        """The first `count` steps in the backend's precision, as a resumed run would judge them."""
        dtype = getattr(self.backend, "dtype", None)
        positions = np.array([step.coords for step in self.steps[:count]], dtype)
        return positions, np.array([step.log_prob for step in self.steps[:count]], dtype)


class QuietLogProb:
    """emcee's wrapper of the log probability, without the traceback that it prints at Ctrl-C."""

    def __init__(self, wrapper: Any) -> None:
        self.f, self.args, self.kwargs = wrapper.f, wrapper.args, wrapper.kwargs

    def __call__(self, x: Any) -> Any:
        try:
            return self.f(x, *self.args, **self.kwargs)
        except Exception as error:
            error.add_note(f"The log probability raised this at {x}")
            raise


def _first_state(sampler: Any, start: Any, whose: str) -> Step:
    length = int(sampler.iteration)
    last = sampler.backend.get_last_sample() if length else None
    end = None if last is None else last.coords
    if start is None:
        # emcee's own record is finer than a float32 backend's, but `sample` leaves it stale.
        start = getattr(sampler, "_previous_state", None)
        if end is not None and not (start and np.array_equal(start.coords.astype(end.dtype), end)):
            start = last
    given = start if isinstance(start, require("emcee", "emcee").State) else Step(start)
    coords = checked_start(given.coords, sampler, length, end, whose)
    # Like emcee, fall back on the sampler's random state if the start has no valid one.
    random = np.random.RandomState(0)
    try:
        random.set_state(given.random_state)
    except (TypeError, ValueError, IndexError, KeyError):
        random.set_state(sampler.random_state)
    return Step(coords, given.log_prob, given.blobs, random.get_state())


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
