"""The ``with stop:`` blocks that are open. While any is, ``pm.sample`` is our `sample`."""

import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from chainstop.errors import require

#: Takes the arguments of `sample` by name, and returns its result.
Handler = Callable[[Mapping[str, Any]], Any]


class _Block(NamedTuple):
    thread: int
    handler: Handler


_lock = threading.RLock()
#: The open blocks, in the order of their opening.
_open: list[_Block] = []
#: PyMC's own ``sample``, by each module in which ours has taken its place.
_replaced: dict[Any, Any] = {}


def open_block(handler: Handler, sample: Any) -> None:
    """Send the calls of `sample` to `handler`, and put `sample` in the place of PyMC's."""
    pymc: Any = require("pymc", "pymc")
    with _lock:
        if not _open:
            for module in (pymc, pymc.sampling):
                _replaced[module] = module.sample
                module.sample = sample
        _open.append(_Block(threading.get_ident(), handler))


def close_block(handler: Handler) -> None:
    """Undo `open_block`. The blocks of different threads may close in any order."""
    with _lock:
        found = [at for at, block in enumerate(_open) if block.handler == handler]
        if found:
            del _open[_latest(found)]
        if not _open:
            for module, original in _replaced.items():
                module.sample = original
            _replaced.clear()


def innermost() -> Handler | None:
    """This thread's latest block. A thread with none, as in a pool, takes the latest of any."""
    with _lock:
        if not _open:
            return None
        return _open[_latest(range(len(_open)))].handler


def _latest(places: Sequence[int]) -> int:
    """The last of some `places` in `_open` that is this thread's, or else the last of them all."""
    for at in reversed(places):
        if _open[at].thread == threading.get_ident():
            return at
    return places[-1]
