"""numba versions of the two hot kernels. They give the NumPy versions' results, sooner.

Importing numba and loading its cache takes about half a second, and compiling takes a few seconds
once for each installation. So a kernel is loaded only for work that repays it, and small runs and
the command line's start never pay.
"""

from __future__ import annotations

import logging
import os
import sys
from functools import cache
from importlib import import_module
from types import ModuleType

#: Set this environment variable to use NumPy alone.
DISABLE_VARIABLE = "CHAINSTOP_DISABLE_NUMBA"


def kernels(name: str, *, worth_loading: bool) -> ModuleType | None:
    """The compiled module `name`, if it is loaded or worth loading, and can be."""
    if os.environ.get(DISABLE_VARIABLE) or os.environ.get("NUMBA_DISABLE_JIT", "0") != "0":
        return None
    return _load(name) if worth_loading or f"{__name__}.{name}" in sys.modules else None


@cache
def _load(name: str) -> ModuleType | None:
    try:
        return import_module(f"{__name__}.{name}")
    except Exception as error:  # such as a numba too old for this NumPy, or nowhere to cache
        logging.getLogger("chainstop").info("Using NumPy, since numba failed: %s", error)
        return None
