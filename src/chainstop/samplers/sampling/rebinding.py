"""Private copies of PyMC's functions, in which a name or two mean something of ours.

PyMC's own code then still seeds the chains, maps the options and builds the result, whatever its
version, and no module is changed.
"""

from __future__ import annotations

import builtins
import inspect
from types import FunctionType, ModuleType
from typing import Any


def rebound(function: Any, **names: Any) -> Any:
    """A copy of `function` for which some global `names` have other values."""
    function = inspect.unwrap(function)
    copy = FunctionType(
        function.__code__,
        function.__globals__ | names,
        argdefs=function.__defaults__,
        closure=function.__closure__,
    )
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def importing(function: Any, module: ModuleType, **names: Any) -> Any:
    """A copy of `function` for which `module`, when it imports that, has other `names`."""
    stand_in = ModuleType(module.__name__)
    vars(stand_in).update(vars(module), **names)

    def load(*args: Any) -> Any:
        found = builtins.__import__(*args)
        return stand_in if found is module else found

    return rebound(function, __builtins__=vars(builtins) | {"__import__": load})
