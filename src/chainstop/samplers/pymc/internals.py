"""Finding the rest of a run from inside PyMC's callback, which is shown one chain at a time.

This module, `parallel`, `errands`, `sequential` and `growing` hold what relies on PyMC's
private names. Each tests for what it needs before anything is changed, and changes only objects
that belong to the one run, never a class or a module.
"""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from types import FrameType
from typing import Any

_MODULE = "pymc.sampling.mcmc"


class CannotSteerError(Exception):
    """This run lacks something that steering needs. The message completes a sentence."""


def require_names(holder: Any, names: str) -> None:
    """Check that an object has each attribute, or a mapping each key, among `names`."""
    for name in names.split():
        if not (name in holder if isinstance(holder, Mapping) else hasattr(holder, name)):
            version = sys.modules["pymc"].__version__
            raise CannotSteerError(f"PyMC {version} has no {name} where chainstop expects it")


@dataclass(frozen=True)
class Sampling:
    """A ``pm.sample`` in progress.

    Attributes:
        total: Draws per chain at the cap, tuning included.
        loop: The local variables of the function that runs all the chains.
        bars: PyMC's progress bar manager.
        idata_kwargs: As given to ``pm.sample``.
    """

    parallel: bool
    traces: list[Any]
    tune: int
    total: int
    loop: Mapping[str, Any]
    bars: Any
    idata_kwargs: Mapping[str, Any]

    @property
    def cores(self) -> int:
        return int(self.loop.get("cores", 1)) if self.parallel else 1

    @property
    def rich_bars(self) -> Any:
        """The ``rich.progress.Progress`` on the screen, or None."""
        return rich_bars(self.bars)

    def cut(self, length: int) -> None:
        """Shorten every trace to `length`. Given unequal ones, PyMC would drop whole chains."""
        for trace in self.traces:
            trace.draw_idx = length


def rich_bars(manager: Any) -> Any:
    """The ``rich.progress.Progress`` that one of PyMC's bar managers has on the screen, or None."""
    bars = getattr(getattr(manager, "_backend", None), "_progress", None)
    return bars if hasattr(bars, "get_renderables") and not getattr(bars, "disable", True) else None


def find_sampling(trace: Any) -> Sampling:
    """The run that `trace` belongs to, from the frames that called us."""
    frame = _caller("_mp_sample", "_sample_many")
    if frame is None:
        raise CannotSteerError("the callback was not called from a sampling loop that it knows")
    from pymc.backends.ndarray import NDArray

    parallel, loop = frame.f_code.co_name == "_mp_sample", dict(frame.f_locals)
    require_names(loop, "traces draws step")
    traces = list(loop["traces"])
    if not any(trace is each for each in traces):
        raise CannotSteerError("the callback was not given one of the run's own traces")
    if any(type(each) is not NDArray for each in traces):
        raise CannotSteerError(f"it needs the default trace backend, not {type(trace).__name__}")
    require_names(trace, "draw_idx draws samples model varnames sampler_vars")
    if len({id(each.samples) for each in traces}) < len(traces):
        raise CannotSteerError("the chains share the one trace given as trace=")
    if parallel:
        require_names(loop, "sampler tune")
        tune, bars = loop["tune"], getattr(loop["sampler"], "_progress", None)
        total = loop["draws"] + tune
    else:
        require_names(loop, "kwargs progress_manager")
        require_names(loop["kwargs"], "tune")
        tune, bars, total = loop["kwargs"]["tune"], loop["progress_manager"], loop["draws"]
    if any(each.draws != total for each in traces):
        raise CannotSteerError("its traces are not as long as tune and draws imply")
    idata_kwargs = _sample_arguments().get("idata_kwargs") or {}
    return Sampling(parallel, traces, int(tune), int(total), loop, bars, idata_kwargs)


def passed_over_nutpie() -> bool:
    """Whether PyMC would have chosen nutpie for this run, but for the callback."""
    given = _sample_arguments()
    # The first is set only where the user left the choice to PyMC.
    return bool(
        "can_use_nutpie" in given
        and given.get("exclusive_nuts")
        and not given.get("quiet")
        and suits_nutpie({**given, "step": given.get("provided_steps"), "backend": None})
    )


def suits_nutpie(given: Mapping[str, Any]) -> bool:
    """Whether PyMC 6 picks nutpie for these arguments, with no callback and a model fit for it."""
    module = sys.modules[_MODULE]
    with suppress(Exception):
        compiling = module.resolve_backend_compile_kwargs(given["backend"], given["compile_kwargs"])
        return bool(
            module.NUTPIE_INSTALLED
            and module._nutpie_meets_min_version()
            and given["return_inferencedata"]
            and given["init"] == "auto"
            and not given["step"]
            and given["trace"] is None
            and isinstance(given["initvals"], dict | None)
            and isinstance(
                module.get_mode(compiling.get("mode")).linker, module.NumbaLinker | module.JAXLinker
            )
        )
    return False


def can_return_tuning_draws() -> bool:
    """Not in a MultiTrace, which would pass them off as the posterior."""
    return bool(_sample_arguments().get("return_inferencedata"))


def return_tuning_draws() -> None:
    """Have ``pm.sample`` return its warm-up groups, where it would raise for lack of draws."""
    frame = _caller("sample")
    if frame is None or not can_return_tuning_draws():
        return
    frame.f_locals["discard_tuned_samples"] = False
    if sys.version_info < (3, 13):  # later versions write through (PEP 667)
        with suppress(AttributeError):
            ctypes.pythonapi.PyFrame_LocalsToFast(ctypes.py_object(frame), ctypes.c_int(0))


class _Shadow(partial[Any]):
    """Pickles as the method that it hides, so that a callback can still checkpoint its trace."""

    hidden: tuple[Any, Any]

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, self.hidden


def override(holder: Any, name: str, method: Any) -> None:
    """Shadow a method of one object."""
    shadow = _Shadow(method)
    shadow.hidden = (getattr(type(holder), name), holder)
    vars(holder)[name] = shadow


def restore(holder: Any, *names: str) -> None:
    """Undo `override`."""
    for name in names:
        vars(holder).pop(name, None)


def _sample_arguments() -> Mapping[str, Any]:
    frame = _caller("sample")
    return {} if frame is None else frame.f_locals


def _caller(*names: str) -> FrameType | None:
    frame: FrameType | None = sys._getframe()
    while frame and not (
        frame.f_code.co_name in names and frame.f_globals.get("__name__") == _MODULE
    ):
        frame = frame.f_back
    return frame
