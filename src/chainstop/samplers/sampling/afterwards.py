"""A sampler that cannot be stopped: it takes all its draws, and they are judged afterwards."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import Any

from chainstop.draws.idata import REPORT_ATTR, posterior_of, split_burn
from chainstop.errors import describe
from chainstop.report import StoppedBy
from chainstop.runs.live import Run, warn_unless_converged
from chainstop.runs.saved import check_draws, load
from chainstop.samplers.pymc.attach import is_trace
from chainstop.samplers.sampling.request import Request
from chainstop.verdict.writing import unchecked_report
from chainstop.wording import count, plain

_log = logging.getLogger("chainstop")

#: PyMC's own default. Our cap would be taken in full.
_DEFAULT_DRAWS = 1000


def sample_then_check(request: Request, obstacle: str) -> Run:
    """Run ``pm.sample`` to the end, because of `obstacle`, and then judge its draws."""
    from pymc.sampling import mcmc

    draws = request.draws or _DEFAULT_DRAWS
    note = (
        f"This run cannot be stopped early ({obstacle}), so it takes all "
        f"{count(draws, 'draw')} and is checked afterwards."
    )
    if request.draws is None:
        note += " That is PyMC's default: set draws= for another number."
    if request.settings.max_time is not None:
        note += " max_time has no effect on it."
    _log.warning("chainstop: %s", plain(note))
    run = checked_afterwards(request, mcmc.sample(**request.arguments(draws=draws)), note)
    warn_unless_converged(run.report)
    return run


def checked_afterwards(request: Request, result: Any, note: str) -> Run:
    """Judge what ``pm.sample`` returned, and attach the report, which bears `note`."""
    import pymc

    settings = request.settings
    try:
        is_multitrace = isinstance(result, pymc.backends.base.MultiTrace)
        data = pymc.to_inference_data(result, model=request.model) if is_multitrace else result
        report = check_draws(load(data, settings), settings)
        stopped_by: StoppedBy = (
            "cap"
            if report.burn + report.draws >= (request.draws or _DEFAULT_DRAWS)
            else "interrupt"
        )
        report = replace(report, stopped_by=stopped_by, warnings=[*report.warnings, note])
        if not is_trace(result):
            if report.burn:
                split_burn(result, report.burn)
            posterior_of(result).attrs[REPORT_ATTR] = report.to_json()
    except (Exception, KeyboardInterrupt) as error:
        message = f"The draws are intact, but their check ended with {describe(error)}"
        report = unchecked_report(settings, message, notes=[note])
        if not is_trace(result) and "posterior" in result:
            posterior_of(result).attrs[REPORT_ATTR] = report.to_json()
    return Run(result, report)
