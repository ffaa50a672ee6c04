"""Making a `Plan`: the sampler and its options are chosen, given the previous run."""

import zlib
from dataclasses import replace
from typing import Any

import numpy as np

from chainstop.errors import SettingError, warn
from chainstop.samplers.pymc.defaults import is_pymc_5, sample_defaults, usual_cores
from chainstop.samplers.sampling.adapter import Adapter
from chainstop.samplers.sampling.adapters import ADAPTERS, PYMC, adapter_named
from chainstop.samplers.sampling.options import OF_THE_START, changed_options, step_options
from chainstop.samplers.sampling.plan import Plan
from chainstop.samplers.sampling.previous import PreviousRun
from chainstop.samplers.sampling.request import Request


def make_plan(
    request: Request, previous: PreviousRun, sampler: str | None = None
) -> tuple[PreviousRun, Plan]:
    """Return the previous run, which is emptied if nothing of it can be used, and the plan.

    That run's sampler and options are kept, unless others are given and can apply.

    Args:
        sampler: The name of the sampler to use, if it is not to be chosen.
    """
    adapter = adapter_named(sampler) if sampler else _choose(request, previous)
    if not _can_go_on(previous, adapter):
        previous = PreviousRun()
    plan = _as_requested(request, previous, adapter)
    if not previous.chains:
        return previous, plan
    plan = _with_earlier_options(plan, request, previous)
    if previous.state:
        return previous, replace(plan, seed=plan.random_seed)
    return previous, _from_last_draws(plan, request, previous)


def _choose(request: Request, previous: PreviousRun) -> Adapter:
    """The sampler that is asked for, or else the previous run's, or else ``pm.sample``'s choice.

    A run that goes on from a stored state keeps its sampler, whatever is asked for.
    """
    if previous.state:
        return previous.adapter
    if asked := request.keywords.get("nuts_sampler"):
        adapter = adapter_named(asked)
        if adapter.is_external:
            _require_fit_for_external(request, adapter.name)
        return adapter
    if previous.chains:
        is_usable = previous.adapter.name and previous.adapter.is_installed()
        if is_usable and not request["step"] and not request["callback"]:
            return previous.adapter
        return PYMC
    arguments = {name: request[name] for name in sample_defaults()}
    for adapter in ADAPTERS:
        if adapter.is_preferred(arguments) and request.needs_only_nuts:
            return adapter
    return PYMC


def _require_fit_for_external(request: Request, sampler: str) -> None:
    """Refuse, or warn of, whatever only PyMC's own step methods can do, as ``pm.sample`` does."""
    if not request.needs_only_nuts:
        raise SettingError(
            f"{sampler} needs a model that NUTS can sample alone, with every variable continuous "
            'and differentiable. Sample with nuts_sampler="pymc".'
        )
    for name in ("trace", "callback", "return_inferencedata", "step", "init"):
        if request[name] == sample_defaults()[name]:
            continue
        message = f'{sampler} does not take {name}=, which needs nuts_sampler="pymc".'
        if name not in ("step", "init") and not is_pymc_5():
            raise SettingError(message)
        warn(f"{message} It is ignored.")


def _can_go_on(previous: PreviousRun, adapter: Adapter) -> bool:
    """Whether the previous run has draws, a state, or a warm-up that this sampler can use."""
    if previous.draws or previous.state:
        return True
    return adapter is previous.adapter and adapter.resumes_warmup_from_draws


def _as_requested(request: Request, previous: PreviousRun, adapter: Adapter) -> Plan:
    """The plan that the request's own arguments make, with room for the previous run's chains."""
    cores = request["cores"] or usual_cores()
    chains = previous.chains or request["chains"] or max(2, cores)
    var_names = request["var_names"]
    return Plan(
        adapter=adapter,
        chains=chains,
        cores=min(cores, chains),
        cap=max(request.cap, previous.length),
        tune=request["tune"],
        init=request["init"],
        random_seed=request["random_seed"],
        seed=request["random_seed"],
        steps=step_options(request.keywords, adapter),
        var_names=None if var_names is None else list(var_names),
    )


def _with_earlier_options(plan: Plan, request: Request, previous: PreviousRun) -> Plan:
    """`plan`, with the previous run's variables and whichever of its options still hold."""
    var_names = None
    if any(each.name not in previous.variables for each in request.model.unobserved_RVs):
        var_names = previous.variables
    plan = replace(plan, var_names=var_names)
    if previous.state or request["step"] is None:
        plan = replace(plan, steps=_merged_steps(plan, previous))
    if previous.checkpoint:
        start = {name: value for name, value in previous.options.items() if name in OF_THE_START}
        plan = replace(plan, **start)
    return plan


def _merged_steps(plan: Plan, previous: PreviousRun) -> dict[str, dict[str, Any]]:
    """The step options of both. New ones win, unless the run goes on from a stored state."""
    earlier = {}
    if plan.adapter is previous.adapter:
        earlier = step_options(previous.options, plan.adapter)
    if "nuts" in earlier:
        earlier["nuts"] = plan.adapter.carried_over(earlier["nuts"], plan.nuts)
    merged = {}
    for method in {*earlier, *plan.steps}:
        old = earlier.get(method, {})
        new = plan.steps.get(method, {})
        if previous.state:
            merged[method] = {**new, **old}
        else:
            merged[method] = {**old, **new}
    return merged


def _from_last_draws(plan: Plan, request: Request, previous: PreviousRun) -> Plan:
    """`plan`, for a sampler that starts at the previous run's last draws, without its state."""
    points = previous.last_points(request.evaluator)
    notes = []
    before = previous.adapter.name
    if before and before != plan.sampler:
        notes.append(f"The earlier draws are {before}'s, and the new ones {plan.sampler}'s.")
    elif changed := changed_options(request.keywords, previous, plan.adapter, start=False):
        notes.append(f"The earlier draws were sampled with {changed}, unlike the new ones.")
    return replace(
        plan,
        cap=(plan.cap - previous.length) * previous.thinning,
        seed=_new_seed(plan.random_seed, previous.length, points),
        points=points,
        notes=tuple(notes),
    )


def _new_seed(given: Any, length: int, points: list[dict[str, Any]]) -> int:
    """A seed that follows from the user's, but gives other numbers at each point of each run."""
    from pymc.util import get_random_generator

    where = zlib.crc32(b"".join(x.tobytes() for point in points for x in point.values()))
    entropy = [get_random_generator(given).integers(2**62), length, where]
    return int(np.random.default_rng(entropy).integers(2**30))
