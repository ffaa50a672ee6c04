"""The HTML page, with every plot in it."""

from __future__ import annotations

from collections.abc import Callable

from chainstop.plots.checks import history_panels, tau_panels
from chainstop.plots.correlation import LAGS, correlogram_panels, scatter_panels
from chainstop.plots.panels import PlotPanel, arrange, encoded
from chainstop.plots.subject import Subject
from chainstop.plots.traces import trace_panels
from chainstop.views.html import Gallery, report_page
from chainstop.views.parameters import Show

#: Each panel is about 60 kB, and a page is meant to be sent to people.
_MOST_PARAMETERS = 24


def document(
    subject: Subject, title: str, show: Show, meter: Callable[[int, int], None] | None = None
) -> str:
    """Each panel is an image of its own, so that a phone can set them in one readable column."""
    import matplotlib.style

    sections = _sections(subject, show) if subject.report.draws else []
    done, total = 0, sum(len(panels) for _, _, panels in sections)
    galleries = []
    # The page's colours assume a white ground, whatever style the user has chosen.
    with matplotlib.style.context("default"):
        for heading, explanation, panels in sections:
            images = []
            for panel in panels:
                figure = arrange([panel], pyplot=False)
                remark = figure.axes[0].get_title("right")
                alt = ", ".join(filter(None, dict.fromkeys([heading, panel.title, remark])))
                images.append((alt, encoded(figure, "png")))
                done += 1
                if meter:
                    meter(done, total)
            galleries += [Gallery(heading, explanation, images)] if images else []
    return report_page(subject.report, title, galleries, show)


def _sections(subject: Subject, show: Show) -> list[tuple[str, str, list[PlotPanel]]]:
    labels = subject.labels(show)[:_MOST_PARAMETERS]
    enough = " The run is long enough for minAfactor once the largest τ is below the dashed line."
    return [
        (
            "Autocorrelation time",
            f"τ should level off.{enough if 'minAfactor' in subject.report.criteria else ''}",
            tau_panels(subject.report),
        ),
        (
            "Criteria at each check",
            "A dot is a pass and a cross a failure. The bars beneath count passes in a row, and "
            "reach the line when the streak is complete.",
            history_panels(subject.report, "all"),
        ),
        (
            "Traces",
            "Chains that mix well overlap, and wander about the mean with no trend. The histogram "
            "is of the kept draws.",
            trace_panels(subject, labels),
        ),
        (
            "Correlograms",
            "Independent draws stay within the white-noise band. Once the curve is inside the "
            "large-lag band, what remains of it may be chance.",
            correlogram_panels(subject, labels),
        ),
        (
            "Lagged scatterplots",
            "Each draw of the first parameter above against an earlier one of its chain. An r "
            "beyond the 95% threshold is more than chance.",
            scatter_panels(subject, labels[:1], LAGS),
        ),
    ]
