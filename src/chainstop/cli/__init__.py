"""The ``chainstop`` command."""

import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

from chainstop.cli import console, judging, listing, watching
from chainstop.cli.invocation import read_invocation
from chainstop.cli.judging import INTERRUPTED, NOT_JUDGED, Answer, failure
from chainstop.errors import ChainstopError, SettingError, require

__all__ = ["main"]

_CONNECT_SECONDS = 10


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit code."""
    arguments = sys.argv[1:] if argv is None else [str(argument) for argument in argv]
    try:
        with console.output_to_stderr():
            answer = _answer(arguments)
        console.emit(answer.text)
    except KeyboardInterrupt:
        console.say("interrupted")
        return INTERRUPTED
    # Python's own code for a crash is 1, and a library's SystemExit may carry 0. Either would
    # read as a verdict.
    except BaseException as error:
        if "--debug" in arguments:
            traceback.print_exc()
        hint = "" if isinstance(error, ChainstopError) else " --debug shows where."
        console.say(f"error: {failure(error)}{hint}")
        return NOT_JUDGED
    return answer.code


def _answer(arguments: list[str]) -> Answer:
    if isinstance(invocation := read_invocation(arguments), str):
        return Answer(invocation, 0)
    command, address = invocation.options.command, invocation.options.scheduler
    with nullcontext() if address is None else _connected(address):
        if command in {"report", "plot"}:
            from chainstop.cli import pictures  # the plots take long to import

            return pictures.run(invocation)
        return {"watch": watching, "criteria": listing}.get(command, judging).run(invocation)


@contextmanager
def _connected(address: str) -> Iterator[None]:
    """Make the dask scheduler at `address` the active one, so that the rule uses it."""
    if not address.strip():  # given none, dask would start a cluster of its own
        raise SettingError("--scheduler needs an address, such as tcp://127.0.0.1:8786.")
    distributed = require("distributed", "dask")
    try:
        # A default client that fails to connect would stay in dask's configuration.
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        cause = " ".join(str(error).split()).rstrip(".")
        raise SettingError(f"Cannot use the dask scheduler at {address}: {cause}.") from error
    with client, require("dask", "dask").config.set(scheduler=client.get):
        yield
