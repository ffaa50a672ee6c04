"""How the kernels are compiled."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numba

_F = TypeVar("_F", bound=Callable[..., Any])


def array(dtype: str, rank: int, *, given: bool = False) -> Any:
    """An array type: contiguous, or read-only with any strides if it is `given` by the caller."""
    return numba.types.Array(getattr(numba, dtype), rank, "A" if given else "C", readonly=given)


def jit(*arguments: Any, vector: bool = False) -> Callable[[_F], _F]:
    """Compile a kernel now, for these argument types, or a part of one when it is first used.

    With `vector`, sums may be reordered. NaN and infinity always keep their meaning.
    """
    return numba.njit(
        *([arguments] if arguments else []),
        cache=bool(arguments),
        nogil=True,
        error_model="numpy",
        no_cfunc_wrapper=True,
        no_cpython_wrapper=not arguments,
        fastmath={"reassoc", "contract"} if vector else False,
    )
