"""Filling numba's cache from another process, on whatever CPU time the sampler leaves.

A thread would take the GIL from the sampler, and might hold numba's lock when the sampler forks.

The process ends with the program, and then most of its work is lost. So each attempt leaves an
empty file until one succeeds, and each such file doubles the time for which a program must have
wanted the kernels before it tries. Short runs soon stop trying, and a long one still finishes.
"""

from __future__ import annotations

import atexit
import logging
import os
import subprocess
import sys
import time
import zlib
from contextlib import suppress
from functools import cached_property
from itertools import count
from pathlib import Path

#: The wait after one unfinished attempt, in seconds.
_FIRST_WAIT = 4

# It watches the program itself, since one that is killed cannot tell it, and the program's forked
# workers would hold a pipe open.
_PROGRAM = """
import os, signal, sys, threading, time

def end_with(program):
    try:
        if sys.platform == "win32":
            import _winapi
            handle = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, program)
            _winapi.WaitForSingleObject(handle, _winapi.INFINITE)
        else:
            while os.getppid() == program:
                time.sleep(0.01)
    finally:
        os._exit(1)

threading.Thread(target=end_with, args=[int(sys.argv[1])], daemon=True).start()
signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C may end one run, and not the program
if hasattr(os, "nice"):
    os.nice(19)
sys.path[:] = sys.argv[2:]
from chainstop.stats.compiled import compile_all
compile_all()
"""
_WINDOWS_FLAGS = sum(getattr(subprocess, f, 0) for f in ("IDLE_PRIORITY_CLASS", "CREATE_NO_WINDOW"))


class Compiler:
    """A process that is started at most once, and does not outlive this one."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._wanted_since: float | None = None
        # A frozen application's executable is the application, not Python.
        self._may_start = bool(sys.executable) and not getattr(sys, "frozen", False)

    def unfinished(self) -> int:
        """How many attempts, by any program, were cut short or are under way."""
        if self._process:
            self._process.poll()  # leaves no zombie
        return next(n for n in count() if not os.path.lexists(self._note(n)))

    def forget_attempts(self) -> None:
        for attempt in reversed(range(self.unfinished())):
            with suppress(OSError):
                self._note(attempt).unlink()

    def start(self, unfinished: int) -> None:
        """Start, if this program has waited long enough to follow `unfinished` attempts."""
        now = time.monotonic()
        self._wanted_since = self._wanted_since or now
        wait = _FIRST_WAIT * 2 ** (unfinished - 1) if unfinished else 0
        if not self._may_start or now - self._wanted_since < wait:
            return
        try:
            self._note(unfinished).parent.mkdir(parents=True, exist_ok=True)
            self._note(unfinished).touch(exist_ok=False)
            self._may_start = False
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _PROGRAM, *map(str, [os.getpid(), *sys.path])],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                creationflags=_WINDOWS_FLAGS,
            )
            atexit.register(self.stop)
        except FileExistsError:  # of many workers that come here at once, one starts
            pass
        except (OSError, RuntimeError) as error:
            self._may_start = False
            logging.getLogger("chainstop").info("Not compiling the kernels: %s", error)

    def stop(self) -> None:
        """In a forked worker this does nothing, as the process is not its child."""
        if self._process:
            self._process.kill()
            self._process.wait()

    def _note(self, attempt: int) -> Path:
        return Path(f"{self._stem}-{attempt}.unfinished")

    @cached_property
    def _stem(self) -> Path:
        """Where numba would put its cache, near enough. Asking it would start it."""
        here = Path(__file__).absolute().parent
        name = f"chainstop-{zlib.crc32(os.fsencode(here)):08x}-{sys.implementation.cache_tag}"
        users = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
        for folder in (os.environ.get("NUMBA_CACHE_DIR"), here / "__pycache__"):
            if folder and _writable(Path(folder).absolute()):
                return Path(folder, name).absolute()
        return Path(users, "numba", name)


def _writable(folder: Path) -> bool:
    """Whether it can be written to, or be made."""
    nearest = next(filter(os.path.lexists, [folder, *folder.parents]), folder)
    return os.access(nearest, os.W_OK) and nearest.is_dir()
