"""Deciding when to use the numba kernels, which give the same results as NumPy, sooner.

Starting numba takes about half a second, and compiling the kernels takes a few seconds, once for
an installation. So they are loaded from numba's cache only if numba has started already or there
is enough work to repay starting it, and they are compiled only for work that outweighs that too.
"""

import logging
import os
import sys
import threading
from contextlib import AbstractContextManager, nullcontext, suppress
from importlib import import_module
from types import ModuleType
from typing import Any

#: Set this environment variable to use NumPy alone.
DISABLE_VARIABLE = "CHAINSTOP_DISABLE_NUMBA"
_MODULE = "chainstop.stats.kernels"
#: Imported when numba first compiles or loads a function, which is most of its start.
_SIGN_OF_USE = "numba.np.linalg"

#: After this many seconds of NumPy's work the kernels are loaded, and then compiled.
_WORTH_LOADING, _WORTH_COMPILING = 0.5, 3.0

_loaded: ModuleType | None = None
_seconds = 0.0
#: Holds False once loading has been tried, and True once compiling has.
_tried: set[bool] = set()


class _NotCompiledError(Exception):
    """A kernel is not in numba's cache."""


def disabled_by() -> str | None:
    """The environment variable that keeps to NumPy, if one is set."""
    if os.environ.get(DISABLE_VARIABLE):
        return DISABLE_VARIABLE
    return "NUMBA_DISABLE_JIT" if os.environ.get("NUMBA_DISABLE_JIT", "0") != "0" else None


def expect_work(seconds: float) -> None:
    """Count work that the kernels would shorten, and that NumPy would do in about this time."""
    global _seconds  # noqa: PLW0603
    _seconds += seconds
    kernels()  # here, before the work is shared among threads


def kernels() -> ModuleType | None:
    """The module of kernels, if it is loaded, or is worth loading and can be."""
    if disabled_by():
        return None
    compiling = _seconds >= _WORTH_COMPILING
    worthwhile = _seconds >= _WORTH_LOADING or _SIGN_OF_USE in sys.modules
    if _loaded is None and worthwhile and compiling not in _tried:
        _tried.add(compiling)
        try:
            with suppress(_NotCompiledError), nullcontext() if compiling else _cached_only():
                compile_all()
        except Exception as error:  # such as a numba too old for this NumPy, or nowhere to cache
            logging.getLogger("chainstop").info("Using NumPy in place of the kernels: %s", error)
    return _loaded


def compile_all() -> None:
    """Load the kernels, and compile any that are not in numba's cache."""
    global _loaded  # noqa: PLW0603
    _loaded = import_module(_MODULE)


def _cached_only() -> AbstractContextManager[Any]:
    """A block in which a kernel that is not in the cache raises instead of being compiled."""
    from numba.core import event

    thread = threading.get_ident()

    class Refusal(event.Listener):  # type: ignore[misc]
        def on_start(self, _: Any) -> None:
            # Listeners hear every thread, and the user's model may be compiling on another.
            if threading.get_ident() == thread:
                raise _NotCompiledError

        def on_end(self, _: Any) -> None:
            pass

    return event.install_listener("numba:compile", Refusal())
