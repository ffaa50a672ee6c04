"""What a model says about its variables that their draws cannot show."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

#: Libraries whose posterior holds the sampler's own coordinates, and nothing else.
_BARE = {"emcee", "zeus"}
#: Libraries that sample no variable without a prior, and so never accept NaN for one.
_MODELLED = {"pymc", "nutpie", "numpyro", "stan", "pystan", "cmdstan", "cmdstanpy"}


@dataclass(frozen=True)
class Roles:
    """Marks the angles, and with `Draws.free` tells a stuck variable from a constant one.

    Attributes:
        elementwise: Free variables that have a sampled coordinate for each element, so that none
            is constant by construction, as the zeros of a Cholesky factor are. Of the discrete
            ones, only counts: the data may well make a label certain.
        discrete: The discrete free variables, each with the flat positions of the elements that
            had left their start by the first of these draws.
        modelled: Whether the draws are known to be those of a model with priors and
            deterministics, though it may not be known which variable is which.
        periods: The period of each circular variable, by its name or by an element's label. None
            says that one is not circular after all.
    """

    elementwise: frozenset[str] = frozenset()
    discrete: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    modelled: bool = False
    periods: Mapping[str, float | None] = field(default_factory=dict)

    def after(self, draws: Mapping[str, Any], length: int) -> "Roles":
        """The roles of what follows the first `length` of some ``(chain, draw, ...)`` `draws`."""
        discrete = dict(self.discrete)
        for name in discrete.keys() & draws.keys() if length > 0 else ():
            x = np.asarray(draws[name][:, : length + 1])
            moved = np.flatnonzero((x != x[:, :1]).any(axis=(0, 1)))
            discrete[name] = tuple(sorted({*discrete[name], *moved.tolist()}))
        return replace(self, discrete=discrete)

    def stored(self) -> dict[str, Any]:
        """What `read` takes, fit for JSON."""
        facts = {"elementwise": sorted(self.elementwise), "discrete": dict(self.discrete)}
        return {**facts, "periods": dict(self.periods)} if self.periods else facts

    @classmethod
    def read(cls, run: Mapping[str, Any], library: str, names: Iterable[str]) -> "Roles":
        """From what a live run stored, or else from the library that saved variables `names`."""
        elementwise = run.get("elementwise", names if library in _BARE else ())
        discrete = {name: tuple(map(int, at)) for name, at in run.get("discrete", {}).items()}
        periods = {
            name: period and float(period) for name, period in run.get("periods", {}).items()
        }
        return cls(frozenset(elementwise), discrete, library in _MODELLED, periods)
