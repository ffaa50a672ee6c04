"""What emcee and zeus share: watching walkers, and handing back their run."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.draws import Draws
from chainstop.draws.idata import set_group, to_dataset
from chainstop.draws.roles import Roles
from chainstop.errors import InputError, describe, require
from chainstop.report.views.live import open_status
from chainstop.runs.live import LiveRun, Run
from chainstop.samplers.ending import interrupts_held, run_to_end
from chainstop.samplers.ensembles.variables import Columns, blob_variables
from chainstop.settings.parsing import Settings
from chainstop.stats.layout import available_cores
from chainstop.wording import count

#: One ensemble's positions ``(step, walker, parameter)`` and log densities ``(step, walker)``.
Steps = tuple[NDArray[Any], NDArray[Any]]


class EnsembleRun(LiveRun):
    """A live run whose chains are the walkers of one or more ensembles.

    Args:
        sizes: The walkers in each ensemble.
        blobs: Gives each ensemble's ``(step, walker, ...)`` blobs, or None where it has none.
        **limits: `LiveRun`'s ``max_draws``, ``existing``, ``started`` and ``entry_point``.
    """

    def __init__(
        self,
        settings: Settings,
        columns: Columns,
        sizes: Sequence[int],
        blobs: Callable[[], Sequence[NDArray[Any] | None]],
        **limits: Any,
    ) -> None:
        self._columns, self._blobs = columns, blobs
        # The narrowest type, so that the buffer takes on that of the sampler's store.
        none = np.empty((sum(sizes), 0), np.float32)
        template = Draws(
            {name: none.reshape(*none.shape, *np.shape(at)) for name, at in columns.items()},
            {"lp": none},
            ensemble=np.repeat(np.arange(len(sizes)), sizes),
            free=frozenset(columns),
            roles=Roles(frozenset(columns)),
            auto_burn=True,
        )
        # The sampler waits for each check, so its cores are free meanwhile.
        status, workers = open_status(settings.progress), available_cores()
        super().__init__(settings, template, status=status, workers=workers, **limits)

    def feed_steps(self, blocks: Sequence[Steps]) -> None:
        """Add the same steps of every ensemble."""
        positions, lp = (_by_walker(arrays) for arrays in zip(*blocks, strict=True))
        with interrupts_held(insistent=True):
            self.feed({name: positions[..., at] for name, at in self._columns.items()}, {"lp": lp})

    def with_blobs(self) -> Any:
        """The draws, with any blobs in a group of their own, where no criterion takes them in."""
        try:
            groups = self._blob_groups()
        except Exception as error:
            groups, note = {}, f"The blobs were left in the sampler alone ({describe(error)})."
            self.add_notes([] if note in self.notes else [note])
        idata = self.idata()
        for name, group in groups.items():
            set_group(idata, name, group)
        return idata

    def drive(self, sample: Callable[[], None], held: Callable[[], int]) -> Run:
        """Call `sample` and finish the run. An error says how to go on from the steps `held`."""
        try:
            return run_to_end(self, sample, self.with_blobs)
        except BaseException as error:
            if held():
                error.add_note(
                    f"chainstop: sampler.get_chain() has {count(held(), 'step')}, from which "
                    f"run_{self.entry_point.way}(sampler) continues."
                )
            raise

    def _blob_groups(self) -> dict[str, Any]:
        blobs = self._blobs() if self.length else ()
        present = [array[: self.length] for array in blobs if array is not None]
        if not present:
            return {}
        if len(present) < len(blobs):
            raise InputError("only some ensembles have blobs")
        if any(len(array) < self.length for array in present):
            raise InputError("the backend lacks the last steps")
        draws = Draws(blob_variables(_by_walker(present)), ensemble=self.draws.ensemble)
        parts = {"blobs": draws.take(draws=slice(self.report.burn, None))}
        if self.report.burn:
            parts["warmup_blobs"] = draws.take(draws=slice(self.report.burn))
        return {name: to_dataset(part, part.posterior) for name, part in parts.items()}


def require_sampler(sampler: Any, library: str, wanted: str) -> None:
    """Refuse anything but an ``EnsembleSampler`` of `library`, which is "emcee" or "zeus"."""
    if not isinstance(sampler, require(library, library).EnsembleSampler):
        other = type(sampler).__module__.partition(".")[0]
        known = other in {"emcee", "zeus"} - {library}
        given = f"{other}'s. Use run_{other}" if known else type(sampler).__name__
        raise InputError(f"run_{library} needs {wanted}, not {given}.")


def checked_start(start: Any, sampler: Any, steps: int, last: Any, whose: str = "") -> NDArray[Any]:
    """The walkers' first positions as floats, or an error saying what is wrong with them.

    A new chain may not be spliced on to the `steps` that `sampler` holds, which end at `last`.
    """
    shape = sampler.nwalkers, sampler.ndim
    if start is None:
        raise InputError(
            f"The sampler{whose} holds no steps to continue from, so it needs a start of shape "
            f"{shape}."
        )
    try:
        positions = np.asarray(start)
        if positions.dtype.kind != "f":
            # The samplers update positions in place, so integers would truncate every move.
            positions = positions.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The start{whose} is not an array of numbers: {error}") from error
    if positions.shape != shape:
        raise InputError(
            f"The start{whose} has shape {positions.shape}, but the sampler needs "
            f"(walkers, parameters) = {shape}."
        )
    if not np.isfinite(positions).all():
        walker = np.flatnonzero(~np.isfinite(positions).all(axis=1))[0]
        raise InputError(f"The start{whose} holds NaN or infinity, first at walker {walker}.")
    if steps and not np.array_equal(positions.astype(last.dtype), last):
        raise InputError(
            f"The sampler{whose} already holds {steps:,} steps, and the start is not where they "
            "end. Leave the start out (None) to continue them, or call sampler.reset() to discard "
            "them."
        )
    return positions


def _by_walker(arrays: Sequence[NDArray[Any]]) -> NDArray[Any]:
    return (arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis=1)).swapaxes(0, 1)
