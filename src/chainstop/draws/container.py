"""What samplers and readers hand to the rule."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.draws.lazy import selected
from chainstop.draws.roles import Roles
from chainstop.errors import InputError


@dataclass(frozen=True, eq=False)
class Draws:
    """The draws of one run, after the sampler's own warm-up.

    An array here needs only ``shape``, ``dtype`` and indexing by a tuple of slices, so it may be
    a dask array or stay on disk until a block of it is asked for.

    Attributes:
        posterior: ``(chain, draw, ...)`` arrays by variable name.
        sample_stats: ``(chain, draw, ...)`` arrays under ArviZ's names (``lp``, ``diverging``,
            ``energy``, ``reached_max_treedepth``).
        dims: Names of each variable's dimensions after chain and draw.
        coords: Labels by dimension name.
        ensemble: Each chain's ensemble, when the chains are walkers.
        free: Continuous free variables, which are at fault if they never move.
        auto_burn: Whether the sampler has no warm-up of its own, so ``burn`` defaults to "auto".
        earliest_stop: Set when a live run has already cut the burn-in from these draws: the
            kept length before which that run could not have stopped.
        doubt: Why these draws cannot show convergence, whatever the criteria say.
        notes: What the report should say about how the draws were obtained.
        roles: What else is known of the variables, to tell a stuck one from a constant.
        library: The library that made saved draws, in lower case, if they name it.
        not_mcmc: The method that made the draws, in words, if they show signs of not being a
            Markov chain. Such a run cannot be continued, and more of its draws would not help.
        interface: The modelling library that called the sampler, such as "bambi", if it is known.
        unstored: The model's free variables that the sampler was not asked to store.
        stored_report: The JSON of the report that was saved with these draws, if there is one.
    """

    posterior: Mapping[str, Any]
    sample_stats: Mapping[str, Any] = field(default_factory=dict)
    dims: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    coords: Mapping[str, Any] = field(default_factory=dict)
    ensemble: NDArray[Any] | None = None
    free: frozenset[str] = frozenset()
    auto_burn: bool = False
    earliest_stop: int | None = None
    doubt: str | None = None
    notes: tuple[str, ...] = ()
    roles: Roles = field(default_factory=Roles)
    library: str = ""
    not_mcmc: str = ""
    interface: str = ""
    unstored: tuple[str, ...] = ()
    stored_report: str = field(default="", repr=False)

    def __post_init__(self) -> None:
        if not self.posterior:
            raise InputError("There are no posterior variables to judge.")
        first = next(iter(self.posterior))
        expected = self.posterior[first].shape[:2]
        for name, array in (*self.posterior.items(), *self.sample_stats.items()):
            if len(array.shape) < 2:
                raise InputError(
                    f"{name!r} has shape {array.shape}, but draws are (chain, draw, ...)."
                )
            if array.shape[:2] != expected:
                raise InputError(
                    f"{name!r} has (chain, draw) = {array.shape[:2]} but {first!r} has {expected}."
                )
        if self.chains == 0:
            raise InputError("There are no chains to judge.")
        if self.ensemble is not None and np.shape(self.ensemble) != (self.chains,):
            raise InputError(f"ensemble needs one entry for each of the {self.chains} chains.")

    @property
    def chains(self) -> int:
        return int(next(iter(self.posterior.values())).shape[0])

    @property
    def length(self) -> int:
        """Draws per chain."""
        return int(next(iter(self.posterior.values())).shape[1])

    def dims_of(self, name: str) -> tuple[str, ...]:
        """A variable's dimensions after chain and draw, with ArviZ's names for unnamed ones."""
        array = self.posterior[name] if name in self.posterior else self.sample_stats[name]
        rank = len(array.shape) - 2
        given = tuple(self.dims.get(name, ()))
        given = given if len(given) == rank else ("",) * rank
        return tuple(dim or f"{name}_dim_{axis}" for axis, dim in enumerate(given))

    def labels_of(self, dim: str, size: int) -> NDArray[Any]:
        """A dimension's labels, or its positions where it has none."""
        labels = self.coords.get(dim)
        if labels is None or len(labels) != size:
            return np.arange(size)
        array = np.asarray(labels)
        return array if array.ndim == 1 else np.array([str(tuple(row)) for row in array.tolist()])

    def take(self, chains: Any = slice(None), draws: Any = slice(None)) -> "Draws":
        """Some chains and draws, by slices or rising positions. Nothing is read from disk."""

        def cut(group: Mapping[str, Any]) -> dict[str, Any]:
            return {name: selected(array, chains, draws) for name, array in group.items()}

        coords = {**self.coords, "chain": self.labels_of("chain", self.chains)[chains]}
        coords.pop("draw", None)
        return replace(
            self,
            posterior=cut(self.posterior),
            sample_stats=cut(self.sample_stats),
            coords=coords,
            ensemble=None if self.ensemble is None else self.ensemble[chains],
        )
