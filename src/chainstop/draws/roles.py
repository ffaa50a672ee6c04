"""What a model says about its variables that their draws cannot show."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

#: Libraries whose posterior holds the sampler's own coordinates, and nothing else.
_BARE = {"emcee", "zeus"}
#: Libraries that sample no variable without a prior, and so never accept NaN for one.
_MODELLED = {"pymc", "nutpie", "numpyro"}


@dataclass(frozen=True)
class Roles:
    """Tells a stuck variable from a constant one, together with `Draws.free`.

    Attributes:
        elementwise: Free variables that have a sampled coordinate for each element, so that none
            is constant by construction, as the zeros of a Cholesky factor are.
        discrete: The discrete free variables, each with the flat positions of the elements that
            had left their start by the first of these draws.
        modelled: Whether the draws are known to be those of a model with priors and
            deterministics, though it may not be known which variable is which.
    """

    elementwise: frozenset[str] = frozenset()
    discrete: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    modelled: bool = False

    def stored(self) -> dict[str, Any]:
        """What `read` takes, fit for JSON."""
        return {"elementwise": sorted(self.elementwise), "discrete": dict(self.discrete)}

    @classmethod
    def read(cls, run: Mapping[str, Any], library: str, names: Iterable[str]) -> Roles:
        """From what a live run stored, or else from the library that saved variables `names`."""
        elementwise = run.get("elementwise", names if library in _BARE else ())
        discrete = {name: tuple(map(int, at)) for name, at in run.get("discrete", {}).items()}
        return cls(frozenset(elementwise), discrete, library in _MODELLED)
