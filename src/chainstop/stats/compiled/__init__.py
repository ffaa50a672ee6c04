"""numba versions of the hot kernels. They give the NumPy versions' results, sooner.

Starting numba takes about half a second, and compiling takes some seconds once for each
installation. So a kernel is loaded only for work that repays it, or when it is cached and the
sampler has started numba already. Small runs and the command line's start never pay.
"""

from __future__ import annotations

import logging
import os
import sys
from contextlib import nullcontext
from importlib import import_module
from types import ModuleType

#: Set this environment variable to use NumPy alone.
DISABLE_VARIABLE = "CHAINSTOP_DISABLE_NUMBA"
#: Imported when numba first compiles or loads a function, which is most of its start.
_SIGN_OF_USE = "numba.np.linalg"

_loaded: dict[str, ModuleType] = {}
_tried: set[tuple[str, bool]] = set()


def kernels(name: str, *, worth_loading: bool = False) -> ModuleType | None:
    """The compiled module `name`, if it is loaded, or is worth loading and can be."""
    if os.environ.get(DISABLE_VARIABLE) or os.environ.get("NUMBA_DISABLE_JIT", "0") != "0":
        return None
    wanted = worth_loading or _SIGN_OF_USE in sys.modules
    if wanted and name not in _loaded and (name, worth_loading) not in _tried:
        _tried.add((name, worth_loading))
        try:
            from chainstop.stats.compiled.jit import cached_only

            with nullcontext() if worth_loading else cached_only():
                _loaded[name] = import_module(f"{__name__}.{name}")
        except Exception as error:  # such as a numba too old for this NumPy, or nowhere to cache
            logging.getLogger("chainstop").info("Using NumPy for the %s kernel: %s", name, error)
    return _loaded.get(name)
