"""One call of `sample`: its arguments, split between PyMC and us, and validated."""

import inspect
import os
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from chainstop.errors import InputError, SettingError, require, suggest
from chainstop.errors.arguments import canonical, is_number, whole_number
from chainstop.samplers.pymc.defaults import is_pymc_5, sample_defaults, step_classes
from chainstop.samplers.pymc.internals import calling_way
from chainstop.samplers.sampling.evaluator import Evaluator
from chainstop.settings.parsing import Settings, parse_settings
from chainstop.verdict.entry_point import EntryPoint

#: The cap on draws per chain where ``draws`` is not given.
DEFAULT_CAP = 20_000
#: Seconds between the writes of a checkpoint where ``checkpoint_every`` is not given.
DEFAULT_INTERVAL = 30
SAMPLERS = ("pymc", "nutpie", "numpyro", "blackjax")
#: Each external sampler's name for ``max_treedepth``.
DEPTH_OPTION = {"nutpie": "maxdepth", "numpyro": "max_tree_depth", "blackjax": "max_num_doublings"}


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
        return DEFAULT_CAP if self.draws is None else self.draws

    @property
    def idata_kwargs(self) -> dict[str, Any]:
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
        from pymc import NUTS

        if self.model.discrete_value_vars:  # which is known without differentiating the model
            return False
        kinds = [*map(type, self.step_methods[0]), *self.step_methods[1]]
        return len(kinds) == 1 and issubclass(kinds[0], NUTS)


def step_options(keywords: Mapping[str, Any], sampler: str) -> dict[str, dict[str, Any]]:
    """The keywords of ``pm.sample`` that are for step methods, by the name of each method."""
    rest = {
        name: value for name, value in keywords.items() if name not in {"start", *sample_defaults()}
    }
    names = {getattr(kind, "name", "") for kind in step_classes()}
    options = {name: dict(rest.pop(name)) for name in names & rest.keys()}
    nuts = rest | options.pop("nuts", {})
    if not is_pymc_5() or sampler != "pymc":
        nuts |= keywords.get("nuts_sampler_kwargs") or {}
        nuts |= nuts.pop("nuts_kwargs", None) or {}  # as PyMC 5 takes those of a kernel on JAX
    if sampler in DEPTH_OPTION and "max_treedepth" in nuts:
        nuts[DEPTH_OPTION[sampler]] = nuts.pop("max_treedepth")
    return options | {"nuts": nuts} if nuts else options


def parse_request(given: Mapping[str, Any], defaults: Mapping[str, Any] | None = None) -> Request:
    """Split and validate the arguments of `sample`, all `given` by name.

    Args:
        defaults: The settings of an enclosing ``with Stop()``, for those that are not given.
    """
    started = time.monotonic()
    pymc = require("pymc", "pymc")
    rest = dict(given)
    draws, resume = rest.pop("draws", None), rest.pop("resume", None)
    checkpoint, interval = rest.pop("checkpoint", None), rest.pop("checkpoint_every", None)
    if checkpoint is not None and not isinstance(checkpoint, str | os.PathLike):
        raise SettingError(f"checkpoint must be a path, not {checkpoint!r}.")
    if interval is not None and (not is_number(interval) or interval < 0):
        raise SettingError(f"checkpoint_every must be a number of seconds, not {interval!r}.")
    if hasattr(draws, "free_RVs"):
        raise SettingError("The first argument is draws, as in pm.sample. Pass model=model.")

    theirs = _pymc_names(pymc)
    ours = {name: rest.pop(name) for name in list(rest) if name not in theirs}
    spoken = set(map(canonical, ours))
    ours |= {name: each for name, each in (defaults or {}).items() if canonical(name) not in spoken}
    settings = parse_settings(ours, also_known=[*theirs, "resume", "checkpoint"])
    if rest.get("quiet") and settings.progress is None:
        settings = replace(settings, progress=False)
    if "filtervars" in spoken and settings.selection.var_names is None:
        raise SettingError(
            "In sample, var_names is PyMC's: what is stored. To choose what is judged, sample "
            "inside `with chainstop.Stop(var_names=..., filter_vars=...):`."
        )
    model = _model(pymc, rest.pop("model", None))
    settings.selection.names([variable.name for variable in model.unobserved_RVs])
    return Request(
        model=model,
        settings=settings,
        keywords=_checked(pymc, model, rest),
        draws=None if draws is None else whole_number("draws", draws, 1),
        resume=resume,
        checkpoint=None if checkpoint is None else Path(checkpoint).expanduser().absolute(),
        checkpoint_every=DEFAULT_INTERVAL if interval is None else float(interval),
        started=started,
        entry_point=EntryPoint(calling_way("sample")),
    )


def _checked(pymc: Any, model: Any, keywords: dict[str, Any]) -> dict[str, Any]:
    """The `keywords` of ``pm.sample``, with ``start`` and ``backend`` in their general forms."""
    if isinstance(tune := keywords.get("tune"), str) and tune != "auto":
        raise SettingError(f'tune must be a number of draws or "auto", not {tune!r}.')
    for name, least in (("tune", 0), ("chains", 1), ("cores", 0)):
        if keywords.get(name) is not None and (name, tune) != ("tune", "auto"):
            keywords[name] = whole_number(name, keywords[name], least)
    if (sampler := keywords.get("nuts_sampler")) not in (None, *SAMPLERS):
        raise SettingError(f"nuts_sampler must be one of {SAMPLERS}, not {sampler!r}.")
    if "target_accept" in keywords.keys() & (keywords.get("nuts") or {}).keys():
        raise SettingError("target_accept is given twice: by itself, and in nuts.")
    accept = step_options(keywords, "").get("nuts", {}).get("target_accept", 0.8)
    if not is_number(accept) or not 0 < accept < 1:
        raise SettingError(f"target_accept must be between 0 and 1, not {accept!r}.")
    known = [each.name for each in (*model.unobserved_RVs, *model.value_vars)]
    for name in keywords.get("var_names") or ():
        if name not in known:
            raise SettingError(
                f"var_names asks for {name}, which the model lacks.{suggest(name, known)}"
            )
    if "start" in keywords:
        keywords.setdefault("initvals", keywords.pop("start"))
    if (backend := keywords.pop("backend", None)) is not None:
        resolve = pymc.pytensorf.resolve_backend_compile_kwargs
        keywords["compile_kwargs"] = resolve(backend, keywords.get("compile_kwargs"))
    return keywords


def _model(pymc: Any, model: Any) -> Any:
    if model is None:
        model = pymc.Model.get_context(error_if_none=False)
    if model is None:
        raise InputError("There is no model. Pass model=, or call sample inside `with model:`.")
    if not hasattr(model, "free_RVs"):
        raise InputError(
            f"model must be a PyMC model, not {type(model).__name__}. For a library that calls "
            "pm.sample itself, fit inside `with chainstop.Stop():`."
        )
    if not model.free_RVs:
        raise pymc.exceptions.SamplingError("The model has no free variables to sample.")
    return model


def _pymc_names(pymc: Any) -> set[str]:
    """The keywords of ``pm.sample``, with those that it hands on to a step method."""
    takers = [kind.__init__ for kind in pymc.NUTS.__mro__[:2]]
    names = {name for taker in takers for name in inspect.signature(taker).parameters}
    names |= {"start", *sample_defaults(), *(getattr(kind, "name", "") for kind in step_classes())}
    return names - {"self", "kwargs", "pytensor_kwargs", "vars", ""}
