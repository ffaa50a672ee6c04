"""The adapter for each sampler. A new one needs a class that is a `Sampler`, and a line here."""

from importlib import import_module

from chainstop.errors import require
from chainstop.samplers.protocol import CannotSteerError, Sampler
from chainstop.samplers.sampling.continuation import Continuation
from chainstop.samplers.sampling.plan import Plan, make_plan
from chainstop.samplers.sampling.previous import PreviousRun
from chainstop.samplers.sampling.request import Request

#: The module and class by ``nuts_sampler``. Each module imports its library, so it is loaded late.
_ADAPTERS = {
    "pymc": ("on_pymc", "PymcSampler"),
    "nutpie": ("on_nutpie", "PymcOnNutpie"),
    "numpyro": ("on_jax", "PymcOnJax"),
    "blackjax": ("on_jax", "PymcOnJax"),
}


def start_sampler(request: Request, previous: PreviousRun, plan: Plan) -> Sampler:
    """The sampler of the `plan`, ready to give the draws that follow the `previous` ones.

    Raises:
        CannotSteerError: If only ``pm.sample`` can run it, in one piece.
    """
    if plan.nuts.get("zarr_store") is not None:
        raise CannotSteerError("nutpie writes it to a zarr_store")
    module, name = _ADAPTERS[plan.sampler]
    try:
        adapter = getattr(import_module(f"{__package__}.{module}"), name)
    except ImportError:
        require(plan.sampler, plan.sampler)  # which says what to install
        raise
    try:
        sampler: Sampler = adapter(request, previous, plan)
    except CannotSteerError:
        if plan.sampler == "pymc" or not previous.draws:
            raise
        return start_sampler(request, *make_plan(request, previous, "pymc"))
    sampler.notes += plan.notes
    return Continuation(request, previous, sampler) if previous.draws and plan.points else sampler
