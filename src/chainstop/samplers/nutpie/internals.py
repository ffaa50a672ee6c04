"""All that relies on names which nutpie does not document. Each is checked before it is used."""

import copy
import ctypes
import warnings
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.samplers.ending import TOO_FEW_DRAWS
from chainstop.samplers.protocol import CannotSteerError, require_names

#: The function from a seed to a start, in a model that nutpie compiled by Numba or by JAX.
_START_FIELDS = {"initial_point_func", "_make_initial_points"}
#: The signature of a compiled model's function from a position to a draw.
_EXPAND = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_uint64] * 2, *[ctypes.c_void_p] * 3)
SETTINGS_CLASSES = {"nuts": "PyNutsSettings", "mclmc": "PyMclmcSettings"}


def calling(compiled: Any, on_draw: Callable[[], None]) -> Any | None:
    """A copy of a model whose chains call `on_draw` before they record each draw, or None.

    There is no such copy of a Stan model.
    """
    names = {field.name for field in fields(compiled)}
    if "_make_expand_func" in names:

        def make_expand(*seeds: Any) -> Any:
            expand = compiled._make_expand_func(*seeds)
            return lambda *args, **data: on_draw() or expand(*args, **data)  # type: ignore[func-returns-value]

        return replace(compiled, _make_expand_func=make_expand)
    function: Any = getattr(compiled, "compiled_expand_func", None)
    if len(getattr(getattr(function, "ctypes", None), "argtypes", ())) != len(_EXPAND._argtypes_):
        return None
    expand = _EXPAND(function.address)
    hook = _EXPAND(lambda *args: on_draw() or expand(*args))  # type: ignore[func-returns-value]
    address = ctypes.cast(hook, ctypes.c_void_p).value
    return replace(
        compiled, compiled_expand_func=SimpleNamespace(address=address, of=(hook, function))
    )


def starting_at(compiled: Any, positions: NDArray[Any], options: Mapping[str, Any]) -> Any:
    """A copy of a model, with which a run with `options` starts each chain at its own position.

    nutpie asks for each start with a number drawn for that chain, in whatever order its threads
    run. A run of one step on one thread tells whose number is which.
    """
    import nutpie

    names = _START_FIELDS & {field.name for field in fields(compiled)}
    refusal = CannotSteerError("nutpie's chains cannot be started at their last draws")
    if not names or compiled.n_dim != positions.shape[1]:
        raise refusal
    chains: dict[int, int] = {}

    def enrol(number: int) -> NDArray[Any]:
        return np.array(positions[chains.setdefault(number, len(chains)) % len(positions)])

    def start(number: int) -> NDArray[Any]:
        # The spare chain has another number, and its draws are never read.
        return np.array(positions[chains.get(number, 0)])

    brief = {"draws": 1, "tune": 1, "maxdepth": 1, "cores": 1, "chains": len(positions)}
    silent = {"progress_bar": False, "return_raw_trace": True}
    own = {name: options[name] for name in ("seed", "adaptation") if name in options}
    try:
        nutpie.sample(replace(compiled, **dict.fromkeys(names, enrol)), **brief, **silent, **own)
    except RuntimeError as error:
        raise refusal from error
    if len(chains) != len(positions):  # it turned a start down, and asked again
        raise refusal
    return replace(compiled, **dict.fromkeys(names, start))


class Converter:
    """Makes nutpie's own result from a copy of its trace, after its sampler has gone.

    Attributes:
        settings: Those of the run, with the defaults filled in.
    """

    def __init__(self, sampler: Any) -> None:
        names = "_sampler _settings _extract _save_warmup _return_raw_trace"
        require_names(sampler, names, "nutpie")
        self.settings, self._sampler = sampler._settings, copy.copy(sampler)
        del self._sampler._sampler  # which holds the threads, and their trace
        self._sampler._return_raw_trace = False

    def __call__(self, cut: Callable[[bool], Any], chains: int, length: int) -> Any:
        """The result for `length` draws after tuning. With none, it has warm-up, asked or not.

        Args:
            cut: Gives the Arrow tables of those draws, with or without the warm-up.
        """
        sampler = self._sampler
        sampler._save_warmup = sampler._save_warmup or not length
        self.settings.num_chains, self.settings.num_draws = chains, length
        # It returns unconstrained tuning draws even where the others are discarded.
        tables = cut(sampler._save_warmup or getattr(sampler, "_store_unconstrained", False))
        raw = SimpleNamespace(
            is_zarr=lambda: False, is_arrow=lambda: True, get_arrow_trace=lambda: tables
        )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", TOO_FEW_DRAWS)
            return sampler._extract(raw)


def takes(nutpie: ModuleType, sampler: str, name: str) -> bool | None:
    """Whether nutpie's settings for `sampler` have `name`, or None if they cannot be asked."""
    try:
        settings = getattr(nutpie._lib, SETTINGS_CLASSES[sampler]).Diag(0)
    except (AttributeError, TypeError):
        return None
    try:
        setattr(settings, name, object())
    except Exception as error:  # for a name that it has, it refuses the value instead
        return not isinstance(error, AttributeError)
    return True
