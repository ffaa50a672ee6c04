"""The sampler that ``pm.sample`` would use for a request, and whether we can stop it."""

from __future__ import annotations

import inspect
from dataclasses import dataclass
from typing import Any

from chainstop.samplers.pymc.completion import notices
from chainstop.samplers.pymc.internals import CannotSteerError, suits_nutpie
from chainstop.samplers.pymc.steps import methods_of
from chainstop.samplers.sampling.request import Request


@dataclass(frozen=True)
class Choice:
    """A value for ``nuts_sampler``, and the reason, if any, that its run cannot be stopped."""

    sampler: str
    obstacle: str | None = None


def choose(request: Request) -> Choice:
    sampler = request.keywords.get("nuts_sampler") or _default(request)
    if sampler == "pymc":
        return Choice(sampler, _pymc_obstacle(request))
    if sampler != "nutpie":
        return Choice(sampler, f"PyMC runs {sampler} in one piece")
    if request.nutpie_options.get("zarr_store") is not None:
        return Choice(sampler, "nutpie writes it to a zarr_store")
    if not _reaches_nutpie():
        return Choice(sampler, "this PyMC calls nutpie in a way that chainstop does not know")
    return Choice(sampler)


def _default(request: Request) -> str:
    from pymc.sampling import mcmc

    defaults = {
        name: each.default for name, each in inspect.signature(mcmc.sample).parameters.items()
    }
    given = defaults | request.arguments()
    if defaults["nuts_sampler"] is not None or given["callback"] is not None:
        return "pymc"
    if not suits_nutpie(given) or request.model.discrete_value_vars:
        return "pymc"
    _, selected = request.step_methods()
    alone = len(selected) == 1 and issubclass(next(iter(selected)), mcmc.NUTS)
    return "nutpie" if alone else "pymc"


def _reaches_nutpie() -> bool:
    """Whether ``pm.sample`` comes to nutpie by the names that `sample_on_nutpie` rebinds."""
    from pymc.sampling import mcmc

    def names(function: Any) -> tuple[str, ...]:
        return getattr(getattr(inspect.unwrap(function), "__code__", None), "co_names", ())

    external = "_sample_external_nuts"
    return external in names(mcmc.sample) and "nutpie" in names(getattr(mcmc, external, None))


def _pymc_obstacle(request: Request) -> str | None:
    from pymc.step_methods.arraystep import PopulationArrayStepShared

    trace, given = request.keywords.get("trace"), request.keywords.get("step")
    if trace is not None:
        return f"its draws go to the {type(trace).__name__} given as trace="
    steps: Any = [] if given is None else given if isinstance(given, list | tuple) else [given]
    for step in steps:
        for method in methods_of(step):
            if isinstance(method, PopulationArrayStepShared):
                return f"PyMC runs {type(method).__name__} without a callback"
        try:
            notices(step)
        except CannotSteerError as error:
            return str(error)
    return None
