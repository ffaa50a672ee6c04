"""Making a `Request`: the arguments of `sample` are split between PyMC and us, and validated."""

import inspect
import os
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from chainstop.errors import InputError, SettingError, require, suggest
from chainstop.errors.arguments import canonical, is_number, whole_number
from chainstop.samplers.pymc.defaults import sample_defaults, step_classes
from chainstop.samplers.pymc.internals import calling_way
from chainstop.samplers.sampling.adapter import Adapter
from chainstop.samplers.sampling.adapters import ADAPTERS
from chainstop.samplers.sampling.options import step_options
from chainstop.samplers.sampling.request import Request
from chainstop.settings.parsing import Settings, parse_settings
from chainstop.verdict.entry_point import EntryPoint

#: Seconds between the writes of a checkpoint where ``checkpoint_every`` is not given.
DEFAULT_INTERVAL = 30


def parse_request(given: Mapping[str, Any], defaults: Mapping[str, Any] | None = None) -> Request:
    """Split and validate the arguments of `sample`, all `given` by name.

    Args:
        defaults: The settings of an enclosing ``with Stop()``, for those that are not given.
    """
    started = time.monotonic()
    pymc = require("pymc", "pymc")
    rest = dict(given)
    resume = rest.pop("resume", None)
    checkpoint = _checkpoint_path(rest.pop("checkpoint", None))
    interval = _checkpoint_interval(rest.pop("checkpoint_every", None))
    draws = rest.pop("draws", None)
    if hasattr(draws, "free_RVs"):
        raise SettingError("The first argument is draws, as in pm.sample. Pass model=model.")

    pymc_names = _pymc_names(pymc)
    keywords = {name: value for name, value in rest.items() if name in pymc_names}
    ours = {name: value for name, value in rest.items() if name not in pymc_names}
    settings = _settings(ours, defaults or {}, pymc_names)
    if keywords.get("quiet") and settings.progress is None:
        settings = replace(settings, progress=False)

    model = _model(pymc, keywords.pop("model", None))
    settings.selection.names([variable.name for variable in model.unobserved_RVs])
    _check_numbers(keywords)
    _check_sampler(keywords)
    _check_var_names(keywords, model)
    _use_general_forms(keywords, pymc)
    if draws is not None:
        draws = whole_number("draws", draws, 1)
    return Request(
        model=model,
        settings=settings,
        keywords=keywords,
        draws=draws,
        resume=resume,
        checkpoint=checkpoint,
        checkpoint_every=interval,
        started=started,
        entry_point=EntryPoint(calling_way("sample")),
    )


def _checkpoint_path(checkpoint: Any) -> Path | None:
    if checkpoint is None:
        return None
    if not isinstance(checkpoint, str | os.PathLike):
        raise SettingError(f"checkpoint must be a path, not {checkpoint!r}.")
    return Path(checkpoint).expanduser().absolute()


def _checkpoint_interval(seconds: Any) -> float:
    if seconds is None:
        return DEFAULT_INTERVAL
    if not is_number(seconds) or seconds < 0:
        raise SettingError(f"checkpoint_every must be a number of seconds, not {seconds!r}.")
    return float(seconds)


def _pymc_names(pymc: Any) -> set[str]:
    """The keywords of ``pm.sample``, with those that it hands on to a step method."""
    names = {"start", *sample_defaults()}
    for kind in pymc.NUTS.__mro__[:2]:
        names.update(inspect.signature(kind.__init__).parameters)
    names.update(getattr(kind, "name", "") for kind in step_classes())
    return names - {"self", "kwargs", "pytensor_kwargs", "vars", ""}


def _settings(
    given: Mapping[str, Any], defaults: Mapping[str, Any], pymc_names: set[str]
) -> Settings:
    """Our settings. One that is `given` replaces a default, however either is spelt."""
    spoken = {canonical(name) for name in given}
    inherited = {name: value for name, value in defaults.items() if canonical(name) not in spoken}
    others = [*pymc_names, "resume", "checkpoint"]
    settings = parse_settings({**given, **inherited}, also_known=others)
    if "filtervars" in spoken and settings.selection.var_names is None:
        raise SettingError(
            "In sample, var_names is PyMC's: what is stored. To choose what is judged, sample "
            "inside `with chainstop.Stop(var_names=..., filter_vars=...):`."
        )
    return settings


def _model(pymc: Any, model: Any) -> Any:
    """The `model` that was given, or else the one in context, if it can be sampled."""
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


def _check_numbers(keywords: dict[str, Any]) -> None:
    """Check ``tune``, ``chains`` and ``cores``, and make each number an int, in place."""
    tune = keywords.get("tune")
    if isinstance(tune, str):
        if tune != "auto":
            raise SettingError(f'tune must be a number of draws or "auto", not {tune!r}.')
    elif tune is not None:
        keywords["tune"] = whole_number("tune", tune, 0)
    for name, least in (("chains", 1), ("cores", 0)):
        if keywords.get(name) is not None:
            keywords[name] = whole_number(name, keywords[name], least)


def _check_sampler(keywords: Mapping[str, Any]) -> None:
    """Check ``nuts_sampler`` and ``target_accept``."""
    names = tuple(adapter.name for adapter in ADAPTERS)
    sampler = keywords.get("nuts_sampler")
    if sampler is not None and sampler not in names:
        raise SettingError(f"nuts_sampler must be one of {names}, not {sampler!r}.")
    if "target_accept" in keywords and "target_accept" in (keywords.get("nuts") or {}):
        raise SettingError("target_accept is given twice: by itself, and in nuts.")
    nuts = step_options(keywords, Adapter()).get("nuts", {})
    accept = nuts.get("target_accept", 0.8)
    if not is_number(accept) or not 0 < accept < 1:
        raise SettingError(f"target_accept must be between 0 and 1, not {accept!r}.")


def _check_var_names(keywords: Mapping[str, Any], model: Any) -> None:
    known = [each.name for each in (*model.unobserved_RVs, *model.value_vars)]
    for name in keywords.get("var_names") or ():
        if name not in known:
            raise SettingError(
                f"var_names asks for {name}, which the model lacks.{suggest(name, known)}"
            )


def _use_general_forms(keywords: dict[str, Any], pymc: Any) -> None:
    """Turn ``start`` into ``initvals``, and ``backend`` into ``compile_kwargs``, in place."""
    if "start" in keywords:
        start = keywords.pop("start")
        keywords.setdefault("initvals", start)
    backend = keywords.pop("backend", None)
    if backend is not None:
        resolve = pymc.pytensorf.resolve_backend_compile_kwargs
        keywords["compile_kwargs"] = resolve(backend, keywords.get("compile_kwargs"))
