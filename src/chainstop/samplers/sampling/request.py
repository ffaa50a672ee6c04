"""One call of `sample`: its arguments, split between PyMC and us, and validated."""

from __future__ import annotations

import inspect
import os
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from chainstop.arguments import canonical, is_number, whole_number
from chainstop.errors import InputError, SettingError, require
from chainstop.runs.live import LiveRun
from chainstop.settings import Settings, parse_settings
from chainstop.verdict.entry_point import EntryPoint

#: The cap on draws per chain where ``draws`` is not given.
DEFAULT_CAP = 20_000
#: Seconds between the writes of a checkpoint where ``checkpoint_every`` is not given.
DEFAULT_INTERVAL = 30


@dataclass(frozen=True)
class Request:
    """What to sample, and how. Vary one with `dataclasses.replace`.

    Attributes:
        keywords: For ``pm.sample``, as given, without ``draws``, ``model`` and ``random_seed``.
        draws: As given, or None.
        seed: ``random_seed``, as given.
        started: The ``time.monotonic()`` from which ``max_time`` counts.
        on_live: Each is called with the live run as soon as there is one, before its first draw.
        open_live: Makes the live run, from the arguments of `LiveRun`.
        restart: Changes nutpie's compiled model and options, just before its chains start.
    """

    model: Any
    settings: Settings
    keywords: Mapping[str, Any]
    draws: int | None = None
    seed: Any = None
    resume: Any = None
    checkpoint: Path | None = None
    checkpoint_every: float = DEFAULT_INTERVAL
    started: float = field(default_factory=time.monotonic)
    on_live: tuple[Callable[[LiveRun], None], ...] = ()
    open_live: Callable[..., LiveRun] = LiveRun
    restart: Callable[[Any, dict[str, Any]], tuple[Any, dict[str, Any]]] | None = None
    #: `step_methods` by model. The variants of a request share it.
    _assigned: dict[Any, Any] = field(default_factory=dict, repr=False)

    @property
    def cap(self) -> int:
        """The most draws per chain after tuning, resumed ones included."""
        return DEFAULT_CAP if self.draws is None else self.draws

    def arguments(self, **changed: Any) -> dict[str, Any]:
        """All the keywords of a ``pm.sample`` that runs to the cap, with some `changed`."""
        whole = {"draws": self.cap, "model": self.model, "random_seed": self.seed}
        # PyMC writes ``target_accept`` into the dict given as ``nuts``.
        copies = {name: dict(each) for name, each in self.keywords.items() if type(each) is dict}
        return {**self.keywords, **copies, **whole, **changed}

    @property
    def nutpie_options(self) -> dict[str, Any]:
        """The options for an external sampler, under the name of either generation of PyMC."""
        given = (self.keywords.get(name) or {} for name in ("nuts", "nuts_sampler_kwargs"))
        return {name: value for options in given for name, value in options.items()}

    def step_methods(self, step: Any = None) -> tuple[list[Any], dict[type, list[Any]]]:
        """PyMC's ``assign_step_methods``, which differentiates the model and so is kept."""
        import pymc

        assign = partial(pymc.sampling.mcmc.assign_step_methods, methods=_known_steps(pymc))
        if step is not None:
            return assign(self.model, step)
        if self.model not in self._assigned:
            self._assigned[self.model] = assign(self.model, None)
        return self._assigned[self.model]

    def announce(self, live: LiveRun) -> None:
        live.entry_point = EntryPoint("sample")
        for listener in self.on_live:
            listener(live)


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
    return Request(
        model=_model(pymc, rest.pop("model", None)),
        settings=settings,
        draws=None if draws is None else whole_number("draws", draws, 1),
        seed=rest.pop("random_seed", None),
        keywords=rest,
        resume=resume,
        checkpoint=None if checkpoint is None else Path(checkpoint).expanduser(),
        checkpoint_every=DEFAULT_INTERVAL if interval is None else float(interval),
        started=started,
    )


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
    return model


def _known_steps(pymc: Any) -> list[type]:
    """The step methods that ``pm.sample`` chooses among, to which packages add."""
    return vars(pymc.sampling.mcmc).get("STEP_METHODS") or pymc.STEP_METHODS


def _pymc_names(pymc: Any) -> set[str]:
    """The keywords of ``pm.sample``, with those that it hands on to a step method."""
    takers = [pymc.sampling.mcmc.sample, *(kind.__init__ for kind in pymc.NUTS.__mro__[:2])]
    names = {name for taker in takers for name in inspect.signature(taker).parameters}
    steps = {getattr(kind, "name", "") for kind in _known_steps(pymc)}
    return (names | steps | {"start"}) - {"self", "kwargs", "pytensor_kwargs", "vars", ""}
