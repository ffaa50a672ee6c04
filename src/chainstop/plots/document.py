"""The HTML page, with every plot in it, led by the one that explains the verdict."""

from collections.abc import Callable

import matplotlib.style

from chainstop.plots.kinds import KINDS
from chainstop.plots.panels import PlotPanel, encoded, new_figure
from chainstop.plots.subject import Subject
from chainstop.report.views.html import Gallery, report_page
from chainstop.report.views.parameters import Show

#: Each panel is about 40 kB, and a page is meant to be sent to people.
_MOST_PARAMETERS = 24
#: The kind of plot that shows a cause best. Any other shows in the traces.
_SHOWN_BY = {"divergences": "divergences", "energy": "energy", "spreads": "rank"}


def document(
    subject: Subject, title: str, show: Show, meter: Callable[[int, int], None] | None = None
) -> str:
    """Build the page. Each panel is its own image, so that a phone can set them in one column."""
    sections = _sections(subject, show) if subject.report.draws else []
    done, total = 0, sum(len(panels) for *_, panels in sections)
    galleries = []
    # The page's colours assume a white ground, whatever style the user has chosen.
    with matplotlib.style.context("default"):
        for heading, explanation, panels in sections:
            images = []
            for panel in panels:
                figure = new_figure([panel])
                remark = figure.axes[0].get_title("right")
                alt = ", ".join(filter(None, dict.fromkeys([heading, panel.title, remark])))
                images.append((alt, encoded(figure, "png")))
                done += 1
                if meter:
                    meter(done, total)
            galleries.append(Gallery(heading, explanation, images))
    return report_page(subject.report, title, galleries, show)


def _sections(subject: Subject, show: Show) -> list[tuple[str, str, list[PlotPanel]]]:
    """The heading, explanation and panels of each kind of plot that the run has."""
    lacks = {
        "divergences": subject.diverging is None or not subject.diverging.any(),
        "energy": subject.energy is None,
    }
    shown = {"divergences": "all", "history": "all", "lag-scatter": subject.labels(show)[:1] or 0}
    found = {
        name: panels if name == "history" else panels[:_MOST_PARAMETERS]
        for name, kind in KINDS.items()
        if not lacks.get(name) and (panels := kind.panels(subject, shown.get(name, show)))
    }
    leading = _leading(subject)
    leading = leading if leading in found else next(iter(found))
    # Only the worst parameter's panel moves up, so that the tables are never far below.
    sections = [(KINDS[leading].heading, KINDS[leading].explanation, [found[leading].pop(0)])]
    return sections + [
        (KINDS[name].heading, "" if name == leading else KINDS[name].explanation, panels)
        for name, panels in found.items()
        if panels
    ]


def _leading(subject: Subject) -> str:
    """The kind of plot that explains the verdict."""
    report = subject.report
    cause = report.cause
    if cause not in {"short", None} or report.status in {"not_mixing", "undetermined"}:
        return _SHOWN_BY.get(cause or "", "trace")
    waiting = {name for name, each in report.criteria.items() if each.streak < each.consecutive}
    statistics = {c.statistic for name, c in subject.criteria.items() if name in waiting}
    if not waiting or statistics & {"ess_bulk", "ess_tail"}:
        return "ess"
    if statistics & {"n_over_tau", "tau"}:
        return "tau"
    return "history"
