"""The commands and their own options."""

from __future__ import annotations

import argparse
from contextlib import suppress
from typing import Any, NoReturn

from chainstop.errors import SettingError

COMMANDS = {
    "check": "judge a saved run by its last checks",
    "replay": "find where a live run would have stopped",
    "watch": "follow a growing run, and exit when it converges",
    "report": "write one HTML page with the verdict, tables and plots",
    "plot": "write one plot as an image",
    "criteria": "list the registered criteria",
    "compile": "compile the numba kernels now, so that no run has to",
}
PLOTS = (
    "tau",
    "history",
    "trace",
    "rank",
    "ess",
    "divergences",
    "energy",
    "correlogram",
    "lag-scatter",
)

_EXIT_CODES = "exit codes: 0 converged, 1 not converged, 2 could not judge the input"
OVERVIEW = "\n".join(
    [
        "usage: chainstop COMMAND [FILE ...] [options]",
        "",
        "Judge whether MCMC has converged.",
        "",
        *(f"  {name:<10}{purpose}" for name, purpose in COMMANDS.items()),
        "",
        "chainstop COMMAND --help lists the options, and chainstop --version the version.",
        _EXIT_CODES,
    ]
)


class CommandParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise SettingError(f"{message[:1].upper()}{message[1:]}. See {self.prog} --help.")


def parser_for(command: str) -> CommandParser:
    """Build a command's parser, as yet without the settings."""
    parser = CommandParser(
        prog=f"chainstop {command}",
        usage=f"%(prog)s{'' if command == 'criteria' else ' FILE [FILE ...]'} [options]",
        description=f"{COMMANDS[command][0].upper()}{COMMANDS[command][1:]}.",
        epilog=None if command == "criteria" else _EXIT_CODES,
        add_help=False,
        allow_abbrev=False,
    )
    parser.set_defaults(command=command)

    def option(commands: str, *flags: str, **details: Any) -> None:
        if commands == "all" or command in commands.split():
            parser.add_argument(*flags, **details)

    judging = "check replay watch report plot"
    option(judging, "files", nargs="*", metavar="FILE", help="the files or folder of one run")
    option("all", "-h", "--help", action="store_true", help="show this help")
    option("all", "--json", action="store_true", help="print JSON, and nothing else")
    option("check replay", "--each", action="store_true", help="judge many runs, in one table")
    option("report", "-o", "--output", metavar="PATH", help="by default chainstop.html")
    option("report", "--title", help="the page's heading; by default the files' names")
    option("plot", "-o", "--output", metavar="PATH", help="its suffix sets the format")
    option("plot", "--kind", choices=PLOTS, default="tau", help="by default tau")
    option("plot", "--max-lag", type=int, metavar="N", help="the correlogram's last lag")
    option("plot", "--lags", metavar="N,N", help="the lags of lag-scatter")
    option("report plot", "--replay", action="store_true", help="show a replay, with its stop")
    option(
        judging,
        "--show",
        action="append",
        metavar="N|all|NAMES",
        help="how many of the worst parameters to show, or which",
    )
    option(
        "watch",
        "--interval",
        type=_seconds,
        default=1.0,
        metavar="SECONDS",
        help="between looks at the files; by default 1",
    )
    option(
        "watch",
        "--idle",
        type=_seconds,
        metavar="SECONDS",
        help="take the run to have ended when its files stay unchanged for this long",
    )
    option("check replay report plot", "--scheduler", metavar="ADDRESS", help="a dask cluster")
    option("all", "--config", metavar="PATH", help="settings in TOML, in place of pyproject.toml")
    option("all", "--debug", action="store_true", help="show the traceback of an error")
    return parser


def _seconds(text: str) -> float:
    with suppress(ValueError):
        if float(text) > 0:
            return float(text)
    raise argparse.ArgumentTypeError(f"must be a positive number of seconds, not {text!r}")
