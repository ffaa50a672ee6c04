"""``compile``: fill numba's cache now, so that no run has to."""

from __future__ import annotations

from collections.abc import Sequence

from chainstop.cli.commands import COMMANDS, CommandParser
from chainstop.errors import ChainstopError, SettingError, describe
from chainstop.stats import compiled


def run(arguments: Sequence[str]) -> str:
    """What to print. No setting or plugin bears on this command, so none is read."""
    parser = CommandParser("chainstop compile", add_help=False, allow_abbrev=False)
    parser.description = f"{COMMANDS['compile'].capitalize()}."
    parser.add_argument("-h", "--help", action="store_true", help="show this help")
    parser.add_argument("--debug", action="store_true", help="show the traceback of an error")
    if parser.parse_args(arguments).help:
        return parser.format_help().rstrip()
    if variable := compiled.disabled_by():
        raise SettingError(f"Nothing is compiled while {variable} is set.")
    try:
        compiled.compile_all()
    except Exception as error:
        raise ChainstopError(
            f"The kernels could not be compiled ({describe(error)}). If numba's cache is read-only "
            "or damaged, set NUMBA_CACHE_DIR to a new folder. Runs give the same results without."
        ) from error
    return "The kernels are compiled."
