"""How much a file may declare, and how much of it is read at once."""

import math
import os
from collections.abc import Iterable, Sequence

from chainstop.errors import InputError, SettingError

#: Set this environment variable to a number of gigabytes to move the limit.
LIMIT_VARIABLE = "CHAINSTOP_SIZE_LIMIT_GB"
_DEFAULT_GB = 64.0
#: What has to be in memory all at once may take this share of the limit.
_MEMORY_SHARE = 1 / 16
#: About what the label and statistics of one scalar take.
_BYTES_PER_SCALAR = 400

#: Arrays that come to more bytes than this stay on disk.
EAGER_BYTES = 128 << 20
#: Bytes read at a time in a pass over an array on disk.
SLAB_BYTES = 32 << 20


def check_memory(size: float, what: str) -> None:
    """Refuse to hold `size` bytes if they are too many. `what` starts the sentence."""
    _check(size, int(_limit() * _MEMORY_SHARE), what)


def check_declared(shapes: Iterable[Sequence[int]]) -> None:
    """Refuse ``(chain, draw, ...)`` arrays that are too large to judge even in blocks."""
    sizes = [(math.prod(shape[:2]), math.prod(shape[2:])) for shape in shapes]
    check_total(8 * sum(draws * scalars for draws, scalars in sizes))
    check_memory(8 * max((draws for draws, _ in sizes), default=0), "One parameter's draws take")
    scalars = sum(scalars for _, scalars in sizes)
    check_memory(_BYTES_PER_SCALAR * scalars, f"Judging {scalars:,} parameters would take")


def check_total(size: float) -> None:
    _check(size, _limit(), "The file declares")


def _check(size: float, limit: float, what: str) -> None:
    if size > limit:
        raise InputError(
            f"{what} {_gigabytes(size)}, over the size limit of {_gigabytes(limit)}. If that is "
            f"really so, raise {LIMIT_VARIABLE} (now {_limit() / 1e9:g})."
        )


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.0f} GB" if size >= 1e11 else f"{size / 1e9:.3g} GB"


def _limit() -> float:
    text = os.environ.get(LIMIT_VARIABLE) or _DEFAULT_GB
    try:
        gigabytes = float(text)
    except ValueError:
        gigabytes = math.nan
    if not 0 < gigabytes < math.inf:
        raise SettingError(f"{LIMIT_VARIABLE} must be a positive number, not {text!r}.")
    return gigabytes * 1e9
