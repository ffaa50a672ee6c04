"""``report`` and ``plot``."""

from argparse import Namespace
from pathlib import Path

from chainstop.cli.console import Activity
from chainstop.cli.invocation import Invocation
from chainstop.cli.judging import Answer, judge, run_name, verdict
from chainstop.cli.values import items, single
from chainstop.errors import SettingError, require
from chainstop.plots.output import PAGE_SUFFIXES, check_destination, write
from chainstop.plots.subject import Subject

_IMAGE_SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".webp")


def run(invocation: Invocation) -> Answer:
    options, settings, paths = invocation.options, invocation.settings, invocation.paths()
    is_page = options.command == "report"
    output = _output(options)
    check_destination(output, PAGE_SUFFIXES if is_page else _IMAGE_SUFFIXES, paths)
    require("matplotlib", "plot")
    with Activity(settings.progress) as activity:
        draws, report = judge(invocation, paths, activity)
        activity.begin("drawing")
        title = getattr(options, "title", None) or run_name(paths, short=True)
        write(output, _contents(Subject(paths, settings, report, draws), options, title, activity))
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


def _contents(subject: Subject, options: Namespace, title: str, activity: Activity) -> bytes:
    """The page, or the image in the format that its name asks for."""
    from chainstop.plots import document, kinds, panels

    if options.command == "report":
        show = 3 if options.show is None else options.show
        return document.document(subject, title, show, activity.meter).encode()
    kind = kinds.KINDS[options.kind]
    show = kind.show if options.show is None else options.show
    given = {"max_lag": options.max_lag} if options.max_lag is not None else {}
    given |= {"lags": map(single, items([options.lags]))} if options.lags is not None else {}
    figure = panels.new_figure(kind.panels(subject, show, **given))
    return panels.encoded(figure, _output(options).suffix[1:].lower())
