"""The validated arguments of one call of `sample`."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from chainstop.samplers.pymc.defaults import sample_defaults, step_classes
from chainstop.samplers.sampling.evaluator import Evaluator
from chainstop.settings.parsing import Settings
from chainstop.verdict.entry_point import EntryPoint

#: The cap on draws per chain where ``draws`` is not given.
DEFAULT_CAP = 20_000


@dataclass(frozen=True)
class Request:
    """The arguments of one call. ``request[name]`` is one of ``pm.sample``'s, or its default.

    Attributes:
        keywords: Those for ``pm.sample``, as given, without ``draws`` and ``model``.
        draws: As given, or None.
        started: The ``time.monotonic()`` from which ``max_time`` counts.
    """

    model: Any
    settings: Settings
    keywords: Mapping[str, Any]
    draws: int | None
    resume: Any
    checkpoint: Path | None
    checkpoint_every: float
    started: float
    entry_point: EntryPoint

    def __getitem__(self, name: str) -> Any:
        return self.keywords.get(name, sample_defaults().get(name))

    @property
    def cap(self) -> int:
        """The most draws per chain after tuning, resumed ones included."""
        if self.draws is None:
            return DEFAULT_CAP
        return self.draws

    @property
    def idata_kwargs(self) -> dict[str, Any]:
        """A copy of ``idata_kwargs``, which the caller may change."""
        return dict(self["idata_kwargs"] or {})

    @cached_property
    def evaluator(self) -> Evaluator:
        return Evaluator(self.model)

    @cached_property
    def step_methods(self) -> tuple[list[Any], dict[type, list[Any]]]:
        """The step methods given, and the classes that PyMC assigns to the other variables."""
        from pymc.sampling.mcmc import assign_step_methods

        return assign_step_methods(self.model, self["step"], methods=step_classes())

    @property
    def needs_only_nuts(self) -> bool:
        """Whether one NUTS samples every variable, as an external sampler requires."""
        from pymc import NUTS

        if self.model.discrete_value_vars:  # which is known without differentiating the model
            return False
        provided, selected = self.step_methods
        kinds = [*map(type, provided), *selected]
        return len(kinds) == 1 and issubclass(kinds[0], NUTS)
