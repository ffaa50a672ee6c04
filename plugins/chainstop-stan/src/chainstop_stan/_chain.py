"""CmdStan's processes: their command lines, and following, pausing and ending one."""

import os
import re
import signal
import subprocess
import threading
import time
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import stanio

from chainstop import ChainstopError, Run
from chainstop.errors import InputError
from chainstop_stan._csv import StanCsv, beside

#: The ``program``, its ``threads``, and the options that `_GRAMMAR` names.
Options = dict[str, Any]
#: The words that open each part of a command line, and the options that belong to it.
_GRAMMAR = {
    "": "id init",
    "data": "data.file",
    "random": "seed",
    "output": "output.file refresh sig_figs",
    "method=sample": "num_samples num_warmup save_warmup thin",
    "adapt": "engaged delta init_buffer window term_buffer",
    "algorithm=hmc": "metric metric_file stepsize stepsize_jitter",
    "engine=nuts": "max_depth",
    "method=log_prob": "constrained_params",
}
_CAN_PAUSE = hasattr(signal, "SIGSTOP")


class StanError(ChainstopError, RuntimeError):
    """CmdStan failed. `chainstop_run` is the run until then, if every chain had a draw."""

    chainstop_run: Run | None = None


def as_file(values: Any, path: Path) -> Path:
    """The file that holds `values`: the one that they name, or else `path`, written as JSON."""
    if not isinstance(values, str | os.PathLike):
        stanio.write_stan_json(str(path), values)
        return path
    if not Path(values).is_file():
        raise InputError(f"There is no file {values}.")
    return Path(values).absolute()


def _start(options: Options) -> "subprocess.Popen[bytes]":
    words = [options["program"]]
    for opening, names in _GRAMMAR.items():
        given = [
            f"{name.rpartition('.')[2]}={int(value) if isinstance(value, bool) else value}"
            for name in names.split()
            if (value := options.get(name)) is not None
        ]
        words += [*opening.split(), *given] if given else []
    options["output.file"].unlink(missing_ok=True)  # or it could be read before Stan empties it
    env = os.environ | {"STAN_NUM_THREADS": str(options["threads"])}
    # If we are killed outright, the process dies at its next write to this pipe. If it is paused,
    # the system ends it, because it has a process group of its own.
    pipe, merged = subprocess.PIPE, subprocess.STDOUT
    return subprocess.Popen(words, stdout=pipe, stderr=merged, env=env, process_group=0)


def run_once(options: Options, scratch: Path, doing: str) -> StanCsv:
    """The output of a short job for CmdStan."""
    with _start(options | {"output.file": scratch / "job.csv"}) as process:
        try:
            console = process.communicate()[0]
        finally:
            process.kill()
    if process.returncode:
        raise _failure(f"Trying to {doing}, CmdStan", process.returncode, console.splitlines())
    return StanCsv(scratch / "job.csv").read()


def _failure(who: str, code: int, console: Iterable[bytes]) -> StanError:
    lines = (line.decode(errors="replace").rstrip() for line in console)
    said = [line for line in lines if not re.fullmatch(r"\s*(\w+( =.*)?)?", line)]  # no options
    cause = f"signal {-code} ({signal.strsignal(-code)})" if code < 0 else f"code {code}"
    hint = " It could not write: is the disk full?" if any("iostream" in s for s in said) else ""
    quoted = "\n".join([" Stan said:", *dict.fromkeys(said[-12:])]) if said else ""
    return StanError(f"{who} ended early, with {cause}.{hint}{quoted}")


class Chain:
    """A running chain. If CmdStan writes to a file other than `csv`, the rows are copied there."""

    def __init__(self, options: Options, csv: StanCsv, *, echo: bool) -> None:
        self.csv, self.iteration, self.ended = csv, 0, False
        self._name = f"Chain {csv.settings.get('id', options['id'])}"
        self._length = csv.draws + options["num_samples"] // options["thin"]
        self._output = StanCsv(options["output.file"]) if csv.draws else csv
        self._console: deque[bytes] = deque(maxlen=100)
        self._running_since: float | None = time.monotonic()
        self._process = _start(options)
        self._listener = threading.Thread(target=self._listen, args=[echo], daemon=True)
        self._listener.start()

    def _listen(self, echo: bool) -> None:
        """Log the console, and keep the latest iteration and what Stan has said since."""
        assert self._process.stdout
        with self._process.stdout as lines:
            for line in lines:
                self._console.append(line)
                if match := re.match(rb"Iteration: +(\d+)", line):
                    self.iteration = int(match[1])
                    self._console.clear()
                # A full disk must not block the pipe.
                with suppress(OSError), beside(self.csv.path, "stdout.txt").open("ab") as log:
                    log.write(line)
                    if echo:
                        print(self._name, line.decode(errors="replace"), end="")  # noqa: T201

    def poll(self) -> None:
        """Read the new rows. Raises `StanError` if the chain has failed."""
        if (code := self._process.poll()) is None:
            self._read()
            return
        self.halt()
        if code or self.csv.draws < self._length:
            raise _failure(self._name, code, self._console)

    def _read(self) -> None:
        if self._output.read().pending and self._output is not self.csv:
            self.csv.append(self._output.pending)
            self._output.pending.clear()

    def let_run(self, running: bool) -> None:
        """Pause the process or let it run, where the system can, and count the time that it ran."""
        now, phase = time.monotonic(), "Sampling" if self.csv.draws else "Warm-up"
        self.csv.seconds[phase] += now - (self._running_since or now)
        self._running_since = now if running or not _CAN_PAUSE else None
        self._signal("SIGCONT" if running else "SIGSTOP")

    def _signal(self, name: str) -> None:
        if _CAN_PAUSE:
            with suppress(ProcessLookupError, PermissionError):  # the group has ended
                os.killpg(self._process.pid, getattr(signal, name))

    def halt(self) -> None:
        """End the process, if it is still there, and read the last of its rows."""
        if not self.ended:
            self.ended = True
            self._signal("SIGKILL")
            self._process.kill()
            self._process.wait()
            self._listener.join()
            self._read()
            if self._output is not self.csv:
                self._output.path.unlink(missing_ok=True)
