"""What is left to sample, with which sampler and options, and which arguments came too late."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from chainstop.errors import log
from chainstop.samplers.pymc.defaults import (
    is_pymc_5,
)
from chainstop.samplers.sampling.adapter import Adapter
from chainstop.samplers.sampling.options import OF_THE_START, changed_options, storable
from chainstop.samplers.sampling.previous import PreviousRun
from chainstop.samplers.sampling.request import Request


@dataclass(frozen=True)
class Plan:
    """The arguments for a sampler, which `make_plan` chooses.

    Attributes:
        cap: The most draws per chain that the sampler is to hold after its warm-up.
        tune: A number of draws, "auto", or None for the sampler's usual number.
        seed: The one to use, which follows from `random_seed` but is another for a resumed run.
        steps: The keywords for each step method, by its name. External samplers take "nuts".
        var_names: The variables to return, or None for all.
        points: Each chain's last draw, on the unconstrained scale, if the sampler is to start
            there without its earlier state. It then settles for a short while first.
        notes: What the report should say about any option that has changed.
    """

    adapter: Adapter
    chains: int
    cores: int
    cap: int
    tune: int | str | None
    init: str
    random_seed: Any
    seed: Any
    steps: Mapping[str, Mapping[str, Any]]
    var_names: list[str] | None
    points: list[dict[str, Any]] | None = None
    notes: tuple[str, ...] = ()

    @property
    def sampler(self) -> str:
        """The value of ``nuts_sampler``."""
        return self.adapter.name

    @property
    def nuts(self) -> dict[str, Any]:
        """A copy of the options of NUTS, which the caller may change."""
        return dict(self.steps.get("nuts", {}))

    @property
    def options(self) -> dict[str, Any]:
        """The keywords of ``pm.sample`` that a later run should keep, as plain data."""
        start = storable({name: getattr(self, name) for name in OF_THE_START})
        steps = {name: storable(options) for name, options in self.steps.items()}
        return start | steps

    def external_seed(self) -> int:
        """The seed that ``pm.sample`` gives to an external sampler."""
        from pymc.util import get_random_generator

        if not is_pymc_5():
            rngs = get_random_generator(self.seed).spawn(self.chains)
            return int(rngs[0].integers(2**30))
        if self.seed is None or isinstance(self.seed, np.random.Generator):
            rng = np.random.default_rng(self.seed)
            return int(rng.integers(2**30, dtype=np.int64, size=1)[0])
        return int(np.ravel(self.seed)[0])


def ignored_arguments(request: Request, previous: PreviousRun, *, sampling: bool) -> list[str]:
    """Log and return a note on the arguments that come too late to change a checkpoint's run.

    Args:
        sampling: Whether draws will be added. Unless they go on from a stored state, they can be
            sampled with another sampler or other options.
    """
    steps_are_fixed = bool(previous.state) or not sampling
    changed = changed_options(request.keywords, previous, previous.adapter, steps=steps_are_fixed)
    if not previous.checkpoint or not changed:
        return []
    note = (
        f"The draws in {previous.checkpoint} were sampled with {changed}, and the run goes on from "
        "them. To start afresh, delete it or give checkpoint= a new path."
    )
    log(note)
    return [note]
