"""Filling numba's cache from another process, on whatever CPU time the sampler leaves."""

from __future__ import annotations

import logging
import os
import subprocess
import sys
from contextlib import ExitStack
from typing import Any

_PROGRAM = """
import os, sys
if hasattr(os, "nice"):
    os.nice(19)
sys.path[:] = sys.argv[1:]
from chainstop.stats.compiled import compile_all
compile_all()
"""


class _Unattended(subprocess.Popen[bytes]):
    def __del__(self) -> None:
        """Left to finish, without a ResourceWarning, if this process ends first."""


class Compiler:
    """A process that is started at most once."""

    def __init__(self) -> None:
        self._process: _Unattended | None = None
        # A frozen application's executable is the application, not Python.
        self._may_start = bool(sys.executable) and not getattr(sys, "frozen", False)

    @property
    def ended(self) -> bool:
        return self._process is not None and self._process.poll() is not None

    def start(self) -> None:
        if not self._may_start:
            return
        self._may_start = False
        try:
            with ExitStack() as stack:
                self._process = _Unattended(
                    [sys.executable, "-P", "-c", _PROGRAM, *map(str, sys.path)],
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    **_platform_options(stack),
                )
        except OSError as error:
            logging.getLogger("chainstop").info("Not compiling the kernels: %s", error)


def _platform_options(stack: ExitStack) -> dict[str, Any]:
    if sys.platform == "win32":
        return {"creationflags": subprocess.IDLE_PRIORITY_CLASS | subprocess.CREATE_NO_WINDOW}
    import fcntl

    # The child inherits a lock on the installation, so that many workers start one compiler.
    lock = os.open(sys.prefix, os.O_RDONLY)
    stack.callback(os.close, lock)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise
    except OSError:  # a file system without locks
        return {}
    return {"pass_fds": [lock]}
