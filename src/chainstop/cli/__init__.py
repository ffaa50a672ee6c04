"""The ``chainstop`` command."""

from __future__ import annotations

import sys
import traceback
from collections.abc import Sequence

from chainstop.cli import console
from chainstop.cli.outcome import INTERRUPTED, NOT_JUDGED, Outcome, failure
from chainstop.cli.request import Help, Request, read_request
from chainstop.errors import ChainstopError

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit code."""
    arguments = sys.argv[1:] if argv is None else [str(argument) for argument in argv]
    try:
        with console.aside():
            outcome = _outcome(arguments)
        console.emit(outcome.text)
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
    return outcome.code


def _outcome(arguments: list[str]) -> Outcome:
    if arguments[:1] == ["compile"]:
        from chainstop.cli.compiling import run

        return Outcome(run(arguments[1:]), 0)
    try:
        request = read_request(arguments)
    except Help as asked:
        return Outcome(asked.text, 0)
    if getattr(request.options, "scheduler", None) is None:
        return _run(request)
    from chainstop.cli.cluster import connected

    with connected(request.options.scheduler):
        return _run(request)


def _run(request: Request) -> Outcome:
    match request.options.command:
        case "check" | "replay":
            from chainstop.cli.judging import run
        case "report" | "plot":
            from chainstop.cli.pictures import run
        case "watch":
            from chainstop.cli.watching import run
        case _:
            from chainstop.cli.listing import run
    return run(request)
