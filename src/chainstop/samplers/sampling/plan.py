"""What is left to sample, and with which sampler and options, given the previous run."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any

import numpy as np

from chainstop.errors import SettingError, log, warn
from chainstop.samplers.pymc.defaults import (
    has_nutpie,
    is_pymc_5,
    prefers_nutpie,
    sample_defaults,
    usual_cores,
)
from chainstop.samplers.sampling.previous import PreviousRun
from chainstop.samplers.sampling.request import Request, step_options
from chainstop.wording import listing

#: The arguments that say how a run begins, and so cannot change one that has.
_OF_THE_START = ("tune", "init", "random_seed")


@dataclass(frozen=True)
class Plan:
    """The arguments for an adapter.

    Attributes:
        sampler: A value of ``nuts_sampler``.
        cap: The most draws per chain that the sampler is to hold after its warm-up.
        tune: A number of draws, "auto", or None for the sampler's usual number.
        seed: The one to use, which follows from `random_seed` but is another for a resumed run.
        steps: The keywords for each step method, by its name. External samplers take "nuts".
        var_names: The variables to return, or None for all.
        points: Each chain's last draw, on the unconstrained scale, if the sampler is to start
            there without its earlier state. It then settles for a short while first.
        notes: What the report should say about any option that has changed.
    """

    sampler: str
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
    def nuts(self) -> dict[str, Any]:
        return dict(self.steps.get("nuts", {}))

    @property
    def options(self) -> dict[str, Any]:
        """The keywords of ``pm.sample`` that a later run should keep, as plain data."""
        steps = {name: _plain(options) for name, options in self.steps.items()}
        return _plain({name: getattr(self, name) for name in _OF_THE_START}) | steps

    def external_seed(self) -> int:
        """The one that ``pm.sample`` gives to an external sampler."""
        from pymc.util import get_random_generator

        if not is_pymc_5():
            return int(get_random_generator(self.seed).spawn(self.chains)[0].integers(2**30))
        if self.seed is None or isinstance(self.seed, np.random.Generator):
            return int(np.random.default_rng(self.seed).integers(2**30, dtype=np.int64, size=1)[0])
        return int(np.ravel(self.seed)[0])


def make_plan(
    request: Request, previous: PreviousRun, sampler: str | None = None
) -> tuple[PreviousRun, Plan]:
    """The plan, and the previous run, which is dropped if nothing of it can be used.

    That run's sampler and options are kept, unless others are given and can apply.
    """
    sampler = sampler or _choose(request, previous)
    # Only nutpie's warm-up can go on from its draws alone.
    if not (previous.draws or previous.state or sampler == previous.sampler == "nutpie"):
        previous = PreviousRun()
    cores = request["cores"] or usual_cores()
    chains = previous.chains or request["chains"] or max(2, cores)
    plan = Plan(
        sampler=sampler,
        chains=chains,
        cores=min(cores, chains),
        cap=max(request.cap, previous.length),
        tune=request["tune"],
        init=request["init"],
        random_seed=request["random_seed"],
        seed=request["random_seed"],
        steps=step_options(request.keywords, sampler),
        var_names=None if request["var_names"] is None else list(request["var_names"]),
    )
    if not previous.chains:
        return previous, plan
    earlier = step_options(previous.options, sampler) if sampler == previous.sampler else {}
    if "adaptation" in plan.nuts and "nuts" in earlier:  # each kind has options of its own
        earlier["nuts"] = {k: v for k, v in earlier["nuts"].items() if "mass_matrix_" not in k}
    first, last = (plan.steps, earlier) if previous.state else (earlier, plan.steps)
    steps = {name: {**first.get(name, {}), **last.get(name, {})} for name in {*first, *last}}
    if request["step"] is not None and not previous.state:
        steps = {name: dict(options) for name, options in plan.steps.items()}
    stored = previous.variables
    all_stored = all(each.name in stored for each in request.model.unobserved_RVs)
    plan = replace(plan, steps=steps, var_names=None if all_stored else stored)
    if previous.checkpoint:
        plan = replace(plan, **{k: v for k, v in previous.options.items() if k in _OF_THE_START})
    if previous.state:
        return previous, replace(plan, seed=plan.random_seed)
    points = previous.last_points(request.evaluator)
    notes = []
    if previous.sampler and sampler != previous.sampler:
        notes.append(f"The earlier draws are {previous.sampler}'s, and the new ones {sampler}'s.")
    elif changed := _changed(request, previous, sampler, start=False):
        notes.append(f"The earlier draws were sampled with {changed}, unlike the new ones.")
    return previous, replace(
        plan,
        cap=(plan.cap - previous.length) * previous.thinning,
        seed=_new_seed(plan.random_seed, previous.length, points),
        points=points,
        notes=tuple(notes),
    )


def ignored_arguments(request: Request, previous: PreviousRun, *, sampling: bool) -> list[str]:
    """A note on the arguments that come too late to change a checkpoint's run, which is logged."""
    fixed = bool(previous.state) or not sampling
    changed = _changed(request, previous, previous.sampler, steps=fixed)
    if not previous.checkpoint or not changed:
        return []
    note = (
        f"The draws in {previous.checkpoint} were sampled with {changed}, and the run goes on from "
        "them. To start afresh, delete it or give checkpoint= a new path."
    )
    log(note)
    return [note]


def _changed(
    request: Request, previous: PreviousRun, sampler: str, *, start: bool = True, steps: bool = True
) -> str:
    """The previous run's values of those arguments that are now given otherwise, as a list."""

    def flat(keywords: Mapping[str, Any]) -> dict[str, Any]:
        found = {name: keywords.get(name) for name in _OF_THE_START if start}
        if steps:
            found["nuts_sampler"] = keywords.get("nuts_sampler")
            for options in step_options(keywords, sampler).values():
                found |= options
        return {name: value for name, value in _plain(found).items() if value is not None}

    then, now = flat({**previous.options, "nuts_sampler": sampler}), flat(request.keywords)
    return listing(
        [
            f"{name}={then[name]!r}" if name in then else f"the default {name}"
            for name, value in now.items()
            if value != then.get(name, sample_defaults().get(name)) and previous.options
        ]
    )


def _choose(request: Request, previous: PreviousRun) -> str:
    """The sampler that made the previous run, or else the one that ``pm.sample`` would use."""
    asked = request["nuts_sampler"] if "nuts_sampler" in request.keywords else None
    if previous.state:
        return previous.sampler
    if asked not in (None, "pymc"):
        _require_fit_for_external(request, asked)
    if asked:
        return str(asked)
    if previous.chains:
        name = previous.sampler or "pymc"
        installed = has_nutpie() if name == "nutpie" else find_spec(name)
        return name if installed and not (request["step"] or request["callback"]) else "pymc"
    given = {name: request[name] for name in sample_defaults()}
    return "nutpie" if prefers_nutpie(given) and request.needs_only_nuts else "pymc"


def _require_fit_for_external(request: Request, sampler: str) -> None:
    if not request.needs_only_nuts:
        raise SettingError(
            f"{sampler} needs a model that NUTS can sample alone, with every variable continuous "
            'and differentiable. Sample with nuts_sampler="pymc".'
        )
    only_pymcs = ("trace", "callback", "return_inferencedata", "step", "init")
    for name in (name for name in only_pymcs if request[name] != sample_defaults()[name]):
        message = f'{sampler} does not take {name}=, which needs nuts_sampler="pymc".'
        if name not in ("step", "init") and not is_pymc_5():
            raise SettingError(message)
        warn(f"{message} It is ignored.")


def _new_seed(given: Any, length: int, points: list[dict[str, Any]]) -> int:
    """One that follows from the user's, but gives other numbers at each point of each run."""
    from pymc.util import get_random_generator

    where = zlib.crc32(b"".join(x.tobytes() for point in points for x in point.values()))
    entropy = [get_random_generator(given).integers(2**62), length, where]
    return int(np.random.default_rng(entropy).integers(2**30))


def _plain(options: Mapping[str, Any]) -> dict[str, Any]:
    """Those `options` that are numbers or text."""
    values = {k: v.item() if isinstance(v, np.generic) else v for k, v in options.items()}
    return {name: x for name, x in values.items() if isinstance(x, int | float | str | None)}
