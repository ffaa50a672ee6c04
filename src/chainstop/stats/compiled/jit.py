"""How the kernels are compiled."""

from __future__ import annotations

import hashlib
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event
from numba.extending import intrinsic

_F = TypeVar("_F", bound=Callable[..., Any])

#: An unsigned index, which numba need not test for counting from the end.
at: Any = np.uint64
#: A constant given as this does not have a function compiled for its value alone.
whole: Any = np.intp

#: numba notices a change to a kernel's own file, but not to the parts that it takes from others.
_SOURCES = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()[:12]


class NotCompiledError(Exception):
    """A kernel is not in numba's cache."""


class _Refusal(event.Listener):  # type: ignore[misc]
    def __init__(self) -> None:
        self._thread = threading.get_ident()

    def on_start(self, _: Any) -> None:
        # Listeners hear every thread, and the user's model may be compiling on another.
        if threading.get_ident() == self._thread:
            raise NotCompiledError

    def on_end(self, _: Any) -> None:
        pass


def cached_only() -> AbstractContextManager[Any]:
    """A block in which a kernel that is not in the cache raises, and is not compiled."""
    return event.install_listener("numba:compile", _Refusal())


def array(dtype: str, rank: int, *, given: bool = False) -> Any:
    """An array type: contiguous, or read-only with any strides if it is `given` by the caller."""
    return numba.types.Array(getattr(numba, dtype), rank, "A" if given else "C", readonly=given)


def jit(*arguments: Any, vector: bool = False) -> Callable[[_F], _F]:
    """Compile a kernel now, for these argument types, or a part of one when it is first used.

    With `vector`, sums may be reordered. NaN and infinity always keep their meaning. A kernel
    cannot allocate: without reference counts, it compiles much sooner.
    """
    njit = numba.njit(
        *([arguments] if arguments else []),
        cache=bool(arguments),
        nogil=True,
        _nrt=False,
        error_model="numpy",
        no_cfunc_wrapper=True,
        no_cpython_wrapper=not arguments,
        fastmath={"reassoc", "contract"} if vector else False,
    )

    def decorate(function: _F) -> _F:
        if arguments:
            function.__qualname__ += f"_{_SOURCES}"  # the name of its file in the cache
        return njit(function)

    return decorate


@intrinsic  # type: ignore[untyped-decorator]
def unstrided(_: Any, row: Any) -> Any:
    """A row that the caller knows to be contiguous, typed as such so that loops on it vectorise."""
    return row.copy(layout="C")(row), lambda _, __, ___, arguments: arguments[0]


@intrinsic  # type: ignore[untyped-decorator]
def count_bits(_: Any, word: Any) -> Any:
    return numba.int64(word), lambda _, builder, __, arguments: builder.ctpop(arguments[0])


@intrinsic  # type: ignore[untyped-decorator]
def bits_of(_: Any, number: Any) -> Any:
    """A float's bits, as a signed integer of the same width."""
    signed = numba.int32 if number == numba.float32 else numba.int64

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(signed))

    return signed(number), generate
