"""The ``with stop:`` blocks that are open. While any is, ``pm.sample`` is our `sample`."""

import threading
from collections.abc import Callable, Mapping
from typing import Any

from chainstop.errors import require

#: Takes the arguments of `sample` by name, and returns its result.
Handler = Callable[[Mapping[str, Any]], Any]

_lock = threading.RLock()
#: In the order of their opening, each with its thread.
_open: list[tuple[int, Handler]] = []
_replaced: list[tuple[Any, Any]] = []


def open_block(handler: Handler, sample: Any) -> None:
    """Send the calls of `sample` to `handler`, and put `sample` in the place of PyMC's."""
    pymc = require("pymc", "pymc")
    with _lock:
        if not _open:
            _replaced[:] = [(module, module.sample) for module in (pymc, pymc.sampling)]
            for module, _ in _replaced:
                module.sample = sample
        _open.append((threading.get_ident(), handler))


def close_block(handler: Handler) -> None:
    """Undo `open_block`. The blocks of different threads may close in any order."""
    with _lock:
        found = [at for at, (_, each) in enumerate(_open) if each == handler]
        own = [at for at in found if _open[at][0] == threading.get_ident()]
        if found:
            del _open[(own or found)[-1]]
        while _replaced and not _open:
            module, original = _replaced.pop()
            module.sample = original


def innermost() -> Handler | None:
    """This thread's latest block. A thread with none, as in a pool, takes the latest of any."""
    with _lock:
        own = [block for block in _open if block[0] == threading.get_ident()]
        return (own or _open)[-1][1] if _open else None
