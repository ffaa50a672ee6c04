"""What emcee and zeus share: watching walkers, and handing back their run."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.draws import Draws
from chainstop.draws.idata import set_group, to_dataset
from chainstop.draws.roles import Roles
from chainstop.errors import InputError, describe
from chainstop.runs.live import LiveRun, Run
from chainstop.samplers.ending import run_to_end
from chainstop.samplers.ensembles.blobs import blob_variables
from chainstop.samplers.ensembles.names import Columns
from chainstop.samplers.interrupts import interrupts_held
from chainstop.settings import Settings
from chainstop.stats.layout import available_cores
from chainstop.views.live import open_status
from chainstop.wording import count

#: One ensemble's positions ``(step, walker, parameter)`` and log densities ``(step, walker)``.
Steps = tuple[NDArray[Any], NDArray[Any]]
#: Gives each ensemble's ``(step, walker, ...)`` blobs, or None where it has none.
BlobSource = Callable[[], Sequence[NDArray[Any] | None]]


class Walkers:
    """The walkers of one or more ensembles, watched as chains.

    Args:
        sizes: The walkers in each ensemble.
        **limits: `LiveRun`'s ``max_draws``, ``existing``, ``started`` and ``entry_point``.

    Attributes:
        fed: The steps that have been passed to `feed`.
    """

    def __init__(
        self, settings: Settings, columns: Columns, sizes: Sequence[int], **limits: Any
    ) -> None:
        self._columns = columns
        self._ensemble = np.repeat(np.arange(len(sizes)), sizes)
        self.fed = 0
        # The narrowest type, so that the buffer takes on that of the sampler's store.
        none = np.empty((sum(sizes), 0), np.float32)
        template = Draws(
            {name: none.reshape(*none.shape, *np.shape(at)) for name, at in columns.items()},
            {"lp": none},
            ensemble=self._ensemble,
            free=frozenset(columns),
            roles=Roles(frozenset(columns)),
            auto_burn=True,
        )
        # The sampler waits for each check, so its cores are free meanwhile.
        status, workers = open_status(settings.progress), available_cores()
        self.live = LiveRun(settings, template, status=status, workers=workers, **limits)

    def feed(self, blocks: Sequence[Steps]) -> bool:
        """Add the same steps of every ensemble, and return whether to halt."""
        positions, lp = (_by_walker(arrays) for arrays in zip(*blocks, strict=True))
        posterior = {name: positions[..., at] for name, at in self._columns.items()}
        with interrupts_held(insistent=True):
            self.fed += lp.shape[1]
            return self.live.feed(posterior, {"lp": lp})

    def idata(self, blobs: BlobSource) -> Any:
        """The draws, with any blobs in a group of their own, where no criterion takes them in."""
        live = self.live
        idata = live.idata()
        try:
            groups = self._blob_groups(blobs() if live.length else ())
        except Exception as error:
            note = f"The blobs were left in the sampler alone ({describe(error)})."
            if note not in live.report.warnings:
                live.notes.append(note)
                live.report.warnings.append(note)
            return live.attach(idata)
        for name, group in groups.items():
            set_group(idata, name, group)
        return idata

    def drive(
        self, sample: Callable[[], None], blobs: BlobSource, driver: str, held: Callable[[], int]
    ) -> Run:
        """Call `sample` and finish the run. If it fails, the error says how to go on.

        Args:
            driver: The function that can resume the run.
            held: Gives the steps that the sampler itself holds.
        """
        try:
            return run_to_end(self.live, sample, lambda: self.idata(blobs))
        except BaseException as error:
            if held():
                error.add_note(
                    f"chainstop: sampler.get_chain() has {count(held(), 'step')}, from which "
                    f"{driver}(sampler) continues."
                )
            raise

    def _blob_groups(self, blobs: Sequence[NDArray[Any] | None]) -> dict[str, Any]:
        present = [array[: self.live.length] for array in blobs if array is not None]
        if not present:
            return {}
        if len(present) < len(blobs):
            raise InputError("only some ensembles have blobs")
        if any(len(array) < self.live.length for array in present):
            raise InputError("the backend lacks the last steps")
        draws = Draws(blob_variables(_by_walker(present)), ensemble=self._ensemble)
        burn = self.live.report.burn
        parts = {"blobs": draws.take(draws=slice(burn, None))}
        if burn:
            parts["warmup_blobs"] = draws.take(draws=slice(burn))
        return {name: to_dataset(part, part.posterior) for name, part in parts.items()}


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
