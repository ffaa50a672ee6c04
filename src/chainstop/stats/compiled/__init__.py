"""numba versions of the hot kernels. They give the NumPy versions' results, sooner.

Starting numba takes about half a second. So a kernel is loaded only for work that repays it, or
when the sampler has started numba already. Compiling takes many seconds, and nothing waits for it:
NumPy does the work until another process has filled numba's cache.
"""

from __future__ import annotations

import logging
import os
import sys
from importlib import import_module
from types import ModuleType

from chainstop.stats.compiled import background

#: Set this environment variable to use NumPy alone.
DISABLE_VARIABLE = "CHAINSTOP_DISABLE_NUMBA"
#: Imported when numba first compiles or loads a function, which is most of its start.
_SIGN_OF_USE = "numba.np.linalg"

_log = logging.getLogger("chainstop")
_compiler = background.Compiler()
_loaded: dict[str, ModuleType] = {}
_uncompiled: set[str] = set()
#: Each kernel that was looked for, and whether to look again once a compilation has finished.
_tried: dict[str, bool] = {}


def disabled_by() -> str | None:
    """The environment variable that keeps to NumPy, if one is set."""
    if os.environ.get(DISABLE_VARIABLE):
        return DISABLE_VARIABLE
    return "NUMBA_DISABLE_JIT" if os.environ.get("NUMBA_DISABLE_JIT", "0") != "0" else None


def kernels(name: str, *, worth_loading: bool = False) -> ModuleType | None:
    """The compiled module `name`, if it is loaded, or is worth loading and can be."""
    if disabled_by():
        return None
    started = _SIGN_OF_USE in sys.modules
    if name not in _loaded and (worth_loading or (started and _tried.get(name, True))):
        unfinished = _compiler.unfinished()
        # numba is not started only to find that its cache is still empty.
        if (started or not unfinished) and _tried.get(name) != bool(unfinished):
            _tried[name] = bool(unfinished)
            _load(name)
        if worth_loading and name not in _loaded and (unfinished or name in _uncompiled):
            _compiler.start(unfinished)
            if _compiler.unfinished():
                _tried.update(dict.fromkeys(_tried, True))
    return _loaded.get(name)


def compile_all() -> None:
    """Load every kernel, and wait for any that has to be compiled."""
    _compiler.stop()
    for name in ("running", "ranks"):
        _loaded[name] = import_module(f"{__name__}.{name}")
    _compiler.forget_attempts()


def _load(name: str) -> None:
    try:
        from chainstop.stats.compiled.jit import NotCompiledError, cached_only

        try:
            with cached_only():
                _loaded[name] = import_module(f"{__name__}.{name}")
        except NotCompiledError:
            _uncompiled.add(name)
    except Exception as error:  # such as a numba too old for this NumPy, or nowhere to cache
        _log.info("Using NumPy for the %s kernel: %s", name, error)
