"""The HTML page, with every plot in it, led by the one that explains the verdict."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from chainstop.plots.checks import history_panels, tau_panels
from chainstop.plots.correlation import LAGS, correlogram_panels, scatter_panels
from chainstop.plots.hamiltonian import divergence_panels, energy_panels
from chainstop.plots.mixing import ess_panels, least_effective_first, rank_panels
from chainstop.plots.panels import PlotPanel, arrange, encoded
from chainstop.plots.subject import Subject
from chainstop.plots.traces import trace_panels
from chainstop.report import Report
from chainstop.views.html import Gallery, report_page
from chainstop.views.parameters import Show

#: Each panel is about 40 kB, and a page is meant to be sent to people.
_MOST_PARAMETERS = 24
#: The section that shows a cause best. Any other shows in the traces.
_SHOWN_BY = {"divergences": "divergences", "energy": "energy", "spreads": "rank"}
_ON_ESS = {"minBulkESS", "minTailESS"}
_ON_TAU = {"minAfactor", "maxArchange", "maxTauGrowth"}


class Section(NamedTuple):
    heading: str
    explanation: str
    panels: list[PlotPanel]


def document(
    subject: Subject, title: str, show: Show, meter: Callable[[int, int], None] | None = None
) -> str:
    """Build the page. Each panel is its own image, so that a phone can set them in one column."""
    import matplotlib.style

    sections = _in_order(subject, show) if subject.report.draws else []
    done, total = 0, sum(len(section.panels) for section in sections)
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
            galleries.append(Gallery(heading, explanation, images))
    return report_page(subject.report, title, galleries, show)


def _in_order(subject: Subject, show: Show) -> list[Section]:
    sections = {name: each for name, each in _sections(subject, show).items() if each.panels}
    leading = _leading(subject.report)
    leading = leading if leading in sections else next(iter(sections))
    # Only the worst parameter's panel moves up, so that the tables are never far below.
    lead = sections[leading]
    sections[leading] = lead._replace(explanation="", panels=lead.panels[1:])
    return [lead._replace(panels=lead.panels[:1]), *(s for s in sections.values() if s.panels)]


def _leading(report: Report) -> str:
    """The name of the section that explains the verdict."""
    cause = report.cause
    if cause not in {"short", None} or report.status in {"not_mixing", "undetermined"}:
        return _SHOWN_BY.get(cause or "", "trace")
    waiting = {name for name, each in report.criteria.items() if each.streak < each.consecutive}
    if not waiting or waiting & _ON_ESS:
        return "ess"
    return "tau" if waiting & _ON_TAU else "history"


def _sections(subject: Subject, show: Show) -> dict[str, Section]:
    labels = subject.labels(show)[:_MOST_PARAMETERS]
    enough = " The run is long enough for minAfactor once the largest τ is below the dashed line."
    diverged = subject.diverging is not None and subject.diverging.any()
    return {
        "trace": Section(
            "Traces",
            "Chains that mix well overlap, and wander about the mean with no trend. The histogram "
            f"is of the kept draws.{' Dots and ticks mark divergences.' * bool(diverged)}",
            trace_panels(subject, labels),
        ),
        "divergences": Section(
            "Divergences",
            "The two parameters in which they gather most. If they crowd into one place, such as "
            "the neck of a funnel, the sampler cannot explore it: reparameterise. If they are "
            "scattered like the other draws, raise target_accept.",
            divergence_panels(subject) if diverged else [],
        ),
        "rank": Section(
            "Ranks",
            "Chains that agree each hold an even share of every rank, along the dashed line. A "
            "slope is a chain that sits higher or lower, and a hump or a bowl one that is narrower "
            "or wider.",
            rank_panels(subject, labels),
        ),
        "ess": Section(
            "Effective sample size",
            "How many independent draws the run is worth, for the centre (bulk) and for the 5% and "
            "95% quantiles (tail). While both climb steadily, more draws help. If one levels off "
            "or falls, they may not.",
            ess_panels(subject, subject.labels(show, least_effective_first)[:_MOST_PARAMETERS]),
        ),
        "energy": Section(
            "Energy",
            "The two should be about as wide. If the changes are much narrower, the sampler is "
            "slow to reach the tails.",
            energy_panels(subject) if subject.energy is not None else [],
        ),
        "history": Section(
            "Criteria at each check",
            "A circle is a pass and a cross a failure. Where a criterion needs several passes in a "
            "row, the bars beneath count them, and reach the line when the streak is complete. "
            "A short live run must also reach its minimum length, and pass with room to spare.",
            history_panels(subject, "all"),
        ),
        "tau": Section(
            "Autocorrelation time",
            f"τ should level off.{enough if 'minAfactor' in subject.report.criteria else ''}",
            tau_panels(subject.report),
        ),
        "correlogram": Section(
            "Correlograms",
            "Independent draws stay within the white-noise band. Once the curve is inside the "
            "large-lag band, what remains of it may be chance.",
            correlogram_panels(subject, labels),
        ),
        "lag-scatter": Section(
            "Lagged scatterplots",
            "Each draw of the first parameter against an earlier one of its chain. An r "
            "beyond the 95% threshold is more than chance.",
            scatter_panels(subject, labels[:1], LAGS),
        ),
    }
