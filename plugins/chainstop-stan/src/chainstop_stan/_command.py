"""The ``chainstop-stan`` command, for a compiled Stan program."""

import argparse
import re
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout, suppress
from typing import Any

from chainstop import ConvergenceWarning
from chainstop_stan._sample import sample

_HELP = """Run a compiled Stan program's NUTS sampler until it has converged. CmdStanPy's arguments
and chainstop's settings are flags too: --chains 4 --seed 1 --iter-warmup 500 --adapt-delta 0.95
--max-draws 5000 --min-bulk-ess 1000 --var-names mu,tau --min-tz off. The exit code is 0 if the run
converged, 1 if it did not, 2 after an error, and 130 after Ctrl-C."""
_RESUME_HINT = "To get more, run this command again with --resume and --max-draws {max_draws}."


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit code."""
    words = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser("chainstop-stan", description=_HELP, allow_abbrev=False)
    parser.add_argument("model", metavar="PROGRAM", help="the compiled program")
    parser.add_argument("--data", metavar="FILE", help="its data, as JSON or an R dump")
    parser.add_argument("--output-dir", metavar="FOLDER", help="where the CSV files go")
    parser.add_argument("--resume", metavar="FOLDER", nargs="?", const=True, help="a run to extend")
    parser.add_argument("--json", action="store_true", help="print the report as JSON")
    for flag in dict.fromkeys(word.partition("=")[0] for word in words if word.startswith("--")):
        with suppress(argparse.ArgumentError):  # it is one of those above
            parser.add_argument(flag, nargs="?", const=True, type=_value, help=argparse.SUPPRESS)
    arguments = vars(parser.parse_args(words))
    as_json = arguments.pop("json")
    if arguments["resume"] in {None, True} and arguments["output_dir"] is None:
        parser.error("give --output-dir FOLDER, or --resume FOLDER")
    if arguments["resume"] is True:
        arguments["resume"] = arguments["output_dir"]
    try:
        with warnings.catch_warnings(), redirect_stdout(sys.stderr):
            warnings.simplefilter("ignore", ConvergenceWarning)  # the report says the same
            report = sample(resume_hint=_RESUME_HINT, **arguments).report
    except KeyboardInterrupt:
        return 130
    except Exception as error:  # Python's own code for a crash, 1, would read as a verdict
        parser.exit(2, f"chainstop-stan: error: {error}\n")
    print(report.to_json() if as_json else report)  # noqa: T201
    return 130 if report.stopped_by == "interrupt" else int(not report.converged)


def _value(text: str) -> Any:
    """A number, a switch, a list with commas, ``NAME=VALUE`` pairs, or else the text."""
    items = re.split(r",(?![^\[\]]*\])", text)  # but not the comma in theta[1,2]
    if all("=" in item for item in items):
        return {name: _value(value) for name, _, value in (i.rpartition("=") for i in items)}
    if len(items) > 1:
        return [_value(item) for item in items]
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return {"on": True, "true": True, "off": False, "false": False}.get(text.lower(), text)
