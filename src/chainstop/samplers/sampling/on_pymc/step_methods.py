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
from chainstop.samplers.sampling.on_pymc.retuning import Retuner
from chainstop.samplers.sampling.plan import Plan
from chainstop.samplers.sampling.previous import PreviousRun
from chainstop.samplers.sampling.request import Request
from chainstop.samplers.warmup import PYMC_LEAST, PYMC_MOST, USUAL_TUNE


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
    tune, most = _warmup_lengths(step, plan)
    if previous.state:
        tune = previous.tune
    if plan.tune != "auto":
        return step, starts, tune, tune
    return step, starts, tune, max(tune, most)


def _warmup_lengths(step: Any, plan: Plan) -> tuple[int, int]:
    """The draws of warm-up that a fresh run plans, and the most to which they may grow."""
    if plan.tune is not None and plan.tune != "auto":
        return int(plan.tune), int(plan.tune)
    methods = [method for method in methods_of(step) if not hasattr(method, "methods")]
    # Another package's method may plan by the length, or tune what no draw shows.
    if plan.tune == "auto" and all(type(each).__module__.startswith("pymc.") for each in methods):
        return PYMC_LEAST, PYMC_MOST
    usual = max(getattr(each, "default_tune_steps", None) or USUAL_TUNE for each in methods)
    return usual, usual


def _fresh_step(request: Request, plan: Plan, seeds: Sequence[int]) -> tuple[Any, list[Any]]:
    """The step method of a run that starts afresh, and each chain's first point."""
    model = request.model
    provided, selected = request.step_methods
    if not provided and request.needs_only_nuts:
        starts, step = pm.init_nuts(
            init=plan.init,
            chains=plan.chains,
            model=model,
            random_seed=seeds,
            progressbar=bool(request["progressbar"]) and not request["quiet"],
            tune=None if plan.tune == "auto" else plan.tune,
            n_init=request["n_init"],
            jitter_max_retries=request["jitter_max_retries"],
            initvals=request["initvals"],
            compile_kwargs=request["compile_kwargs"],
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
    if isinstance(steps, list):
        return _compound(steps), starts
    return steps, starts


def _compound(steps: list[Any]) -> Any:
    if len(steps) == 1:
        return steps[0]
    return pm.CompoundStep(steps)


def _require_stoppable(request: Request) -> None:
    """Raise `CannotSteerError` if the trace or a step method that is given needs ``pm.sample``."""
    trace = request["trace"]
    if trace is not None:
        raise CannotSteerError(f"its draws go to the {type(trace).__name__} given as trace=")
    provided, _ = request.step_methods
    for step in provided:
        for method in methods_of(step):
            if isinstance(method, PopulationArrayStepShared):
                raise CannotSteerError(f"PyMC runs {type(method).__name__} in one piece")
        notices(step)  # which raises for a method that relies on reaching its last draw
