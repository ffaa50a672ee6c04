"""PyMC's step methods and starting points, made as ``pm.sample`` makes them."""

from collections.abc import Sequence
from typing import Any

import pymc as pm
from pymc.initial_point import make_initial_point_fns_per_chain
from pymc.sampling.mcmc import instantiate_steppers
from pymc.step_methods.arraystep import PopulationArrayStepShared

from chainstop.samplers.protocol import CannotSteerError
from chainstop.samplers.pymc.completion import notices
from chainstop.samplers.pymc.defaults import accepted
from chainstop.samplers.pymc.steps import methods_of
from chainstop.samplers.sampling.plan import Plan
from chainstop.samplers.sampling.previous import PreviousRun
from chainstop.samplers.sampling.request import Request
from chainstop.samplers.sampling.retuning import Retuner
from chainstop.samplers.warmup import PYMC_LEAST, PYMC_MOST

_USUAL_TUNE = 1000


def make_step(
    request: Request, previous: PreviousRun, plan: Plan, seeds: Sequence[int]
) -> tuple[Any, list[dict[str, Any]], int, int]:
    """The step method, each chain's first point, and the planned and the most draws of warm-up.

    Raises:
        CannotSteerError: If only ``pm.sample`` can run these step methods.
    """
    _require_stoppable(request)
    if plan.points:
        retuner = Retuner(request, previous, plan)
        step = _compound(retuner.steps())
        step.tune = bool(retuner.settling)
        return step, plan.points, retuner.settling, retuner.settling
    step, starts = _fresh_step(request, plan, seeds)
    methods = [method for method in methods_of(step) if not hasattr(method, "methods")]
    usual = max(getattr(each, "default_tune_steps", None) or _USUAL_TUNE for each in methods)
    if plan.tune != "auto":
        tune = most = usual if plan.tune is None else int(plan.tune)
    elif all(type(each).__module__.startswith("pymc.") for each in methods):
        tune, most = PYMC_LEAST, PYMC_MOST
    else:  # the method may plan by the length, or tune what no draw shows
        tune = most = usual
    tune = previous.tune if previous.state else tune
    return step, starts, tune, max(tune, most) if plan.tune == "auto" else tune


def _fresh_step(request: Request, plan: Plan, seeds: Sequence[int]) -> tuple[Any, list[Any]]:
    model, (provided, selected) = request.model, request.step_methods
    if not provided and request.needs_only_nuts:
        starts, step = pm.init_nuts(
            init=plan.init,
            chains=plan.chains,
            model=model,
            random_seed=seeds,
            progressbar=bool(request["progressbar"]) and not request["quiet"],
            tune=None if plan.tune == "auto" else plan.tune,
            **{
                n: request[n]
                for n in ("n_init", "jitter_max_retries", "initvals", "compile_kwargs")
            },
            **accepted(pm.init_nuts, quiet=request["quiet"]),
            **plan.nuts,
        )
        return step, list(starts)
    makers = make_initial_point_fns_per_chain(
        model=model, overrides=request["initvals"], jitter_rvs=set(), chains=plan.chains
    )
    starts = [make(seed) for make, seed in zip(makers, seeds, strict=True)]
    steps = instantiate_steppers(
        model,
        list(provided),
        selected,
        step_kwargs=dict(plan.steps),
        initial_point=starts[0],
        compile_kwargs=request["compile_kwargs"],
    )
    return _compound(steps if isinstance(steps, list) else [steps]), starts


def _compound(steps: list[Any]) -> Any:
    return steps[0] if len(steps) == 1 else pm.CompoundStep(steps)


def _require_stoppable(request: Request) -> None:
    if (trace := request["trace"]) is not None:
        raise CannotSteerError(f"its draws go to the {type(trace).__name__} given as trace=")
    for step in request.step_methods[0]:
        for method in methods_of(step):
            if isinstance(method, PopulationArrayStepShared):
                raise CannotSteerError(f"PyMC runs {type(method).__name__} in one piece")
        notices(step)
