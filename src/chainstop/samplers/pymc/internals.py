"""What relies on PyMC's private names, each of which is checked before it is used.

`sample` needs only `record_lengths`. The rest is for ``callback=``, under which we are a guest in
PyMC's own loop, and which `parallel` and `sequential` steer. They change only
objects that belong to the one run, never a class or a module.
"""

import ctypes
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import FrameType
from typing import Any

from chainstop.samplers.protocol import CannotSteerError, require_names
from chainstop.samplers.pymc.defaults import prefers_nutpie
from chainstop.verdict.entry_point import Way

_MODULE = "pymc.sampling.mcmc"


def record_lengths(report: Any, tune: int, draws: int, seconds: float) -> None:
    """Fill in the report of a ``MultiTrace``, from which PyMC learns where its warm-up ends."""
    require_names(report, "_n_tune _n_draws _t_sampling")
    report._n_tune, report._n_draws, report._t_sampling = tune, draws, seconds


def calling_way(usual: Way) -> Way:
    """`usual`, or "library" if an installed package, and not the user, is calling the sampler."""
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in {"chainstop", "pymc"}:
        frame = frame.f_back
    folders = Path(frame.f_code.co_filename).parts if frame else ()
    return "library" if {"site-packages", "dist-packages"} & set(folders) else usual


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
        bars = getattr(getattr(self.bars, "_backend", None), "_progress", None)
        shown = hasattr(bars, "get_renderables") and not getattr(bars, "disable", True)
        return bars if shown else None

    def cut(self, length: int) -> None:
        """Shorten every trace to `length`. Given unequal ones, PyMC would drop whole chains."""
        for trace in self.traces:
            trace.draw_idx = length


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
        and prefers_nutpie({**given, "step": given.get("provided_steps"), "callback": None})
    )


def return_tuning_draws() -> None:
    """Have ``pm.sample`` return its warm-up groups, where it would raise for lack of draws."""
    frame = _caller("sample")
    # A MultiTrace would pass them off as the posterior.
    if frame is None or not frame.f_locals.get("return_inferencedata"):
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
