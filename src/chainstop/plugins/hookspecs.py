"""The hooks that a plugin can implement. An implementation names only the arguments it wants."""

from collections.abc import Iterable

import pluggy

from chainstop.criteria import Criterion
from chainstop.readers import Reader
from chainstop.report import Progress, Report

hookspec = pluggy.HookspecMarker("chainstop")
hookimpl = pluggy.HookimplMarker("chainstop")


@hookspec
def chainstop_criteria() -> Iterable[Criterion]:
    """Return the criteria that this plugin offers."""
    return ()


@hookspec
def chainstop_readers() -> Iterable[Reader]:
    """Return the file formats that this plugin reads."""
    return ()


@hookspec
def chainstop_on_check(progress: Progress) -> None:
    """Observe one check."""


@hookspec
def chainstop_on_finish(report: Report) -> None:
    """Observe the final report."""
