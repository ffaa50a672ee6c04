"""What a sampler must offer in order to be stopped, resumed and checkpointed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from chainstop.draws import Draws

#: ``(chain, draw, ...)`` arrays by name.
Arrays = dict[str, NDArray[Any]]


class CannotSteerError(RuntimeError):
    """This run lacks something that stopping it needs. The message completes a sentence."""


def require_names(holder: Any, names: str, library: str = "PyMC") -> None:
    """Check that an object has each attribute, or a mapping each key, among `names`."""
    for name in names.split():
        if not (name in holder if isinstance(holder, Mapping) else hasattr(holder, name)):
            raise CannotSteerError(f"this {library} has no {name} where chainstop expects it")


@dataclass(frozen=True)
class Block:
    """The next draws of every chain, all of them warm-up or none.

    Attributes:
        unconstrained: The sampler's own coordinates, such as ``sd_log__``, where `posterior` lacks
            them. They are never judged, but a checkpoint needs them.
        state: Plain data from which the sampler would go on exactly as it will now, or None.
    """

    posterior: Arrays
    sample_stats: Arrays
    unconstrained: Arrays = field(default_factory=dict)
    state: Any = None

    @property
    def length(self) -> int:
        return length_of(self.posterior)

    @property
    def values(self) -> Arrays:
        """Every variable, on whichever scale it is held."""
        return self.posterior | self.unconstrained

    @property
    def groups(self) -> dict[str, Arrays]:
        return {
            name: getattr(self, name) for name in ("posterior", "sample_stats", "unconstrained")
        }

    def take(self, draws: Any) -> "Block":
        """Some of the draws, without the state."""
        return Block(*(at_draws(arrays, draws) for arrays in self.groups.values()))


def length_of(arrays: Mapping[str, Any]) -> int:
    """The draws per chain in some ``(chain, draw, ...)`` arrays, of which there is at least one."""
    return int(next(iter(arrays.values())).shape[1])


def at_draws(arrays: Mapping[str, Any], draws: Any) -> Arrays:
    return {name: array[:, draws] for name, array in arrays.items()}


def concatenate(blocks: Sequence[Block]) -> Block:
    """Blocks end to end, with the variables that all of them have."""

    def joined(parts: Sequence[Arrays]) -> Arrays:
        shared = [name for name in parts[-1] if all(name in part for part in parts)]
        return {name: np.concatenate([part[name] for part in parts], axis=1) for name in shared}

    return Block(*map(joined, zip(*(block.groups.values() for block in blocks), strict=True)))


class Sampler(Protocol):
    """Some chains that advance together. All lengths are per chain, and count from the first draw.

    Attributes:
        attrs: The library's name and version, as in InferenceData.
        length: The draws that it has given so far, with warm-up and any that it started from.
        tune: How many draws are warm-up, as now planned.
        cap: The most draws that it will give after those.
        notes: What the report should say about how the draws were obtained.
    """

    attrs: Mapping[str, str]
    length: int
    tune: int
    cap: int
    notes: list[str]

    @property
    def template(self) -> Draws:
        """The variables to judge, without draws. Their roles are final once warm-up has ended."""

    def advance(self, limit: int, halting: Callable[[], bool]) -> Block | None:
        """Sample toward a `length` of `limit`, and return a block within about a second.

        While `halting` returns true, it begins no new draws: it returns those that were in
        progress, and then None.
        """

    def tune_longer(self) -> bool:
        """At the end of warm-up, plan some more of it. Returns False if it has had enough."""

    def close(self) -> None:
        """Halt the chains, and leave nothing running. It may be called more than once."""

    def idata(self, draws: Draws) -> Any:
        """The sampler's own kind of result, for a run that ended with these `draws`."""
