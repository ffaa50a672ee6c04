"""``report`` and ``plot``."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

from chainstop.cli.console import Activity
from chainstop.cli.invocation import Invocation
from chainstop.cli.judging import Answer, judge, run_name, verdict
from chainstop.cli.values import items, single
from chainstop.errors import SettingError, require
from chainstop.plots.checks import history_panels, tau_panels
from chainstop.plots.correlation import LAGS, correlogram_panels, lags_in, scatter_panels
from chainstop.plots.destination import PAGE_SUFFIXES, check_destination, write
from chainstop.plots.document import document
from chainstop.plots.hamiltonian import divergence_panels, energy_panels
from chainstop.plots.mixing import ess_panels, least_effective_first, rank_panels
from chainstop.plots.panels import arrange, encoded
from chainstop.plots.subject import Subject
from chainstop.plots.traces import trace_panels
from chainstop.views.parameters import Show

_IMAGE_SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".webp")


def run(invocation: Invocation) -> Answer:
    options, settings, paths = invocation.options, invocation.settings, invocation.paths()
    is_page = options.command == "report"
    output = _output(options)
    check_destination(output, PAGE_SUFFIXES if is_page else _IMAGE_SUFFIXES, paths)
    require("matplotlib", "plot")
    with Activity(settings.progress) as activity:
        draws, report = judge(invocation, paths, activity)
        subject = Subject(paths, draws, settings.selection, report)
        activity.begin("drawing")
        if is_page:
            title = options.title or run_name(paths, short=True)
            contents = document(subject, title, _show(options, 3), activity.meter).encode()
        else:
            contents = _image(subject, options, output.suffix[1:].lower())
        write(output, contents)
    return verdict(invocation, report, wrote=str(output))


def _output(options: Namespace) -> Path:
    if options.command == "report":
        return Path(options.output or "chainstop.html")
    for flag, value, kind in (
        ("--max-lag", options.max_lag, "correlogram"),
        ("--lags", options.lags, "lag-scatter"),
    ):
        if value is not None and options.kind != kind:
            raise SettingError(f"{flag} applies only with --kind {kind}.")
    output = Path(options.output or f"chainstop-{options.kind}.png")
    if output.suffix.lower() not in _IMAGE_SUFFIXES:
        raise SettingError(f"{output} must end in one of {', '.join(_IMAGE_SUFFIXES)}.")
    return output


def _show(options: Namespace, default: Show) -> Show:
    return default if options.show is None else options.show


def _image(subject: Subject, options: Namespace, image_format: str) -> bytes:
    columns = 2
    match options.kind:
        case "tau":
            panels = tau_panels(subject.report)
        case "history":
            panels = history_panels(subject.report, _show(options, "all"))
        case "trace":
            panels = trace_panels(subject, subject.labels(_show(options, 4)))
        case "rank":
            panels = rank_panels(subject, subject.labels(_show(options, 4)))
        case "ess":
            panels = ess_panels(subject, subject.labels(_show(options, 4), least_effective_first))
        case "divergences":
            panels = divergence_panels(subject, _show(options, "all"))
        case "energy":
            panels = energy_panels(subject)
        case "correlogram":
            panels = correlogram_panels(subject, subject.labels(_show(options, 4)), options.max_lag)
        case _:
            lags = lags_in(LAGS if options.lags is None else map(single, items([options.lags])))
            panels = scatter_panels(subject, subject.labels(_show(options, 2)), lags)
            columns = min(len(lags), 4)
    return encoded(arrange(panels, columns=columns, pyplot=False), image_format)
