"""Standard output, which holds a command's result and nothing else, and standard error."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from typing import Any, TextIO

from chainstop.errors import ChainstopError, ConvergenceWarning
from chainstop.wording import plain

_SPELLINGS = {"τ": "tau", "ρ": "rho", "·": "*", "−": "-", "≥": ">=", "≤": "<=", "±": "+/-"}


@contextmanager
def aside() -> Iterator[None]:
    """Send whatever is printed meanwhile to standard error, and each warning as one line."""
    with warnings.catch_warnings(), _descriptor_aside(), redirect_stdout(sys.stderr):
        warnings.simplefilter("ignore", ConvergenceWarning)  # the verdict says as much
        warnings.showwarning = _show_warning
        yield


@contextmanager
def _descriptor_aside() -> Iterator[None]:
    """A plugin's compiled code or subprocess writes to the descriptor, past ``sys.stdout``."""
    stream = sys.stdout
    with ExitStack() as stack:
        with suppress(OSError, ValueError, AttributeError):  # closed, or not a real file
            out, err = stream.fileno(), sys.stderr.fileno()
            stream.flush()
            saved = os.dup(out)
            stack.callback(os.close, saved)
            stack.callback(os.dup2, saved, out)
            stack.callback(_write, stream, "")
            os.dup2(err, out)
        yield


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    say(f"warning: {' '.join(str(message).split())}")


def say(text: str) -> None:
    """One line on standard error."""
    _write(sys.stderr, f"chainstop: {plain(text)}\n")


def emit(text: str) -> None:
    """The result. A reader that has gone, as ``head`` does, changes no verdict."""
    error = _write(sys.stdout, f"{text}\n")
    if error and not isinstance(error, BrokenPipeError):
        raise ChainstopError(f"Cannot write to standard output: {error.strerror}.")


def _write(stream: TextIO | None, text: str) -> OSError | None:
    if stream is None:
        return None
    try:
        stream.write(_encodable(text, getattr(stream, "encoding", None) or "utf-8"))
        stream.flush()
    except OSError as error:
        # Python flushes again as it exits, and a failure there would replace our exit code.
        with suppress(OSError, ValueError):
            nowhere = os.open(os.devnull, os.O_WRONLY)
            os.dup2(nowhere, stream.fileno())
            os.close(nowhere)
        return error
    return None


def _encodable(text: str, encoding: str) -> str:
    for symbol, spelling in _SPELLINGS.items():
        if not symbol.encode(encoding, "ignore"):
            text = text.replace(symbol, spelling)
    return text.encode(encoding, "backslashreplace").decode(encoding)
