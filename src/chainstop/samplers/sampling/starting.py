"""Starting the sampler that a plan names, where the previous run ended."""

from chainstop.errors import require
from chainstop.samplers.protocol import CannotSteerError, Sampler
from chainstop.samplers.sampling.adapters import PYMC
from chainstop.samplers.sampling.continuation import Continuation
from chainstop.samplers.sampling.plan import Plan
from chainstop.samplers.sampling.planning import make_plan
from chainstop.samplers.sampling.previous import PreviousRun
from chainstop.samplers.sampling.request import Request


def start_sampler(request: Request, previous: PreviousRun, plan: Plan) -> Sampler:
    """The sampler of the `plan`, ready to give the draws that follow the `previous` ones.

    If an external sampler cannot go on from those draws, PyMC's own step methods take its place.

    Raises:
        CannotSteerError: If only ``pm.sample`` can run it, in one piece.
    """
    adapter = plan.adapter
    for option, obstacle in adapter.unstoppable_options.items():
        if plan.nuts.get(option) is not None:
            raise CannotSteerError(obstacle)
    try:
        sampler_class = adapter.sampler_class()
    except ImportError:
        require(adapter.name, adapter.name)  # which says what to install
        raise
    try:
        sampler = sampler_class(request, previous, plan)
    except CannotSteerError:
        if adapter is PYMC or not previous.draws:
            raise
        previous, plan = make_plan(request, previous, PYMC.name)
        return start_sampler(request, previous, plan)
    sampler.notes += plan.notes
    if previous.draws and plan.points:
        return Continuation(request, previous, sampler)
    return sampler
