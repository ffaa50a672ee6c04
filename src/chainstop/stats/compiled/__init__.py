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

from chainstop.stats.compiled.background import Compiler

#: Set this environment variable to use NumPy alone.
DISABLE_VARIABLE = "CHAINSTOP_DISABLE_NUMBA"
#: Imported when numba first compiles or loads a function, which is most of its start.
_SIGN_OF_USE = "numba.np.linalg"

_log = logging.getLogger("chainstop")
_compiler = Compiler()
_loaded: dict[str, ModuleType] = {}
_uncompiled: set[str] = set()
_tried: set[tuple[str, bool]] = set()


def kernels(name: str, *, worth_loading: bool = False) -> ModuleType | None:
    """The compiled module `name`, if it is loaded, or is worth loading and can be."""
    if os.environ.get(DISABLE_VARIABLE) or os.environ.get("NUMBA_DISABLE_JIT", "0") != "0":
        return None
    if name not in _loaded and (worth_loading or _SIGN_OF_USE in sys.modules):
        if (attempt := (name, _compiler.ended)) not in _tried:
            _tried.add(attempt)
            _load(name)
        if worth_loading and name in _uncompiled:
            _compiler.start()
    return _loaded.get(name)


def compile_all() -> None:
    """Load every kernel, and wait for any that has to be compiled."""
    for name in ("ranks", "running"):
        _loaded[name] = import_module(f"{__name__}.{name}")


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
