"""A live run: hand the chains' rows to a `Monitor`, halt them when it says, and close the files."""

import signal
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Any

from rich.console import Console

from chainstop import Monitor, Report, Run
from chainstop_stan._chain import Chain, Options, StanError
from chainstop_stan._csv import Columns, StanCsv


class StanRun:
    """The chains' files, and the monitor that judges their rows."""

    def __init__(self, monitor: Monitor, columns: Columns, csvs: Sequence[StanCsv]) -> None:
        self._monitor, self._columns, self._csvs = monitor, columns, csvs
        self._resumed = min(csv.draws for csv in csvs)

    def run(self, options: Sequence[Options], given: dict[str, Any]) -> Run:
        """Sample. However that ends, no process is left and no draw is lost."""
        failures: list[Exception] = []
        echo, chains = given.get("show_console", False), []
        with _signals_held() as signals:
            try:
                with _noting(failures), ExitStack() as processes:
                    if not self._feed(self._resumed):
                        for own, csv in zip(options, self._csvs, strict=True):
                            chains.append(Chain(own, csv, echo=echo))
                            processes.callback(chains[-1].halt)
                    self._follow(chains, signals, given["parallel_chains"], given["show_progress"])
                self._feed()
            finally:
                # A scheduler's signal reaches the chains too, and that is no failure of theirs.
                failures = [] if signals else failures
                with _noting(failures):
                    self._close(self._monitor.finish())
        run = Run(self._idata(), self._monitor.report)
        if not failures:
            return run
        error = failures[0] if isinstance(failures[0], StanError) else StanError(failures[0])
        if run.report.draws:
            error.chainstop_run = run
            error.add_note(f"The draws are in .chainstop_run, and in {self._csvs[0].path.parent}.")
        raise error

    def _follow(self, chains: list[Chain], signals: list[int], at_once: int, shown: bool) -> None:
        started, console = time.monotonic(), Console(stderr=True, quiet=not shown)
        with console.status("Warming up") as status:
            while not signals and (waiting := [chain for chain in chains if not chain.ended]):
                # The rule needs as many draws from one chain as from another.
                waiting.sort(key=lambda chain: (chain.csv.draws, chain.iteration))
                for place, chain in enumerate(waiting):
                    chain.let_run(place < at_once)
                # So looking costs little, and so does the sampling between the stop and our look.
                time.sleep(min(max(0.03 * (time.monotonic() - started), 0.02), 0.25))
                for chain in waiting:
                    chain.poll()
                if all(csv.draws for csv in self._csvs):
                    status.stop()
                status.update(f"Warming up: iterations {[chain.iteration for chain in chains]}")
                if self._feed():
                    return

    def _feed(self, most: int = 500) -> bool:
        """Give the monitor the rows that all chains have, `most` at a time, until it says halt."""
        while True:
            length = min(most, *(len(csv.pending) for csv in self._csvs))
            block = self._columns.arrays([csv.pending[:length] for csv in self._csvs])
            for csv in self._csvs:
                del csv.pending[:length]
            # Even an empty block lets the monitor look at the clock.
            if (halt := self._monitor.update(*block)) or not 0 < length == most:
                return halt

    def _close(self, report: Report) -> None:
        burn, draws = report.burn, report.draws
        if not draws or burn + draws < self._resumed:  # the report does not cover what is stored
            burn, draws = 0, min(csv.draws for csv in self._csvs)
        with ExitStack() as drafts:
            for csv in self._csvs if draws else ():
                if report.stopped_by in {"interrupt", "time"}:
                    csv.save_surplus(burn + draws)
                csv.write(drafts, csv.path, burn, draws, finish=True)

    def _idata(self) -> Any:
        """The monitor's result, with any warm-up that CmdStan saved."""
        idata, folder = self._monitor.idata, str(self._csvs[0].path.parent)
        idata.posterior.attrs.update(inference_library="cmdstan", output_dir=folder)
        if length := min(csv.warmup for csv in self._csvs):
            rows = [[*islice(csv.rows(), length + self._monitor.report.burn)] for csv in self._csvs]
            posterior, stats = map(self._columns.dataset, self._columns.arrays(rows))
            groups = {"warmup_posterior": posterior, "warmup_sample_stats": stats}
            if hasattr(idata, "extend"):  # ArviZ 0.x
                idata.extend(type(idata)(**groups), join="right")
            else:
                idata.update(type(idata).from_dict(groups).children)
        return idata


@contextmanager
def _noting(failures: list[Exception]) -> Iterator[None]:
    try:
        yield
    except (StanError, OSError) as error:
        failures.append(error)


@contextmanager
def _signals_held() -> Iterator[list[int]]:
    """Collect the signals that end a run. Those that would end Python do so after the block."""
    received: list[int] = []
    names = ["SIGINT", "SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2"]
    with ExitStack() as handlers:
        for name in names if threading.current_thread() is threading.main_thread() else ():
            number = getattr(signal, name, None)
            if number and signal.getsignal(number) in {signal.SIG_DFL, signal.default_int_handler}:
                before = signal.signal(number, lambda number, _: received.append(number))
                handlers.callback(signal.signal, number, before)
        yield received
    for number in set(received) - {signal.SIGINT}:
        signal.raise_signal(number)
