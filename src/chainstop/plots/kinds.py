"""Every kind of plot, as the functions, the command line and the page all know it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from chainstop.plots.checks import history_panels, tau_panels
from chainstop.plots.hamiltonian import divergence_panels, energy_panels
from chainstop.plots.mixing import (
    correlogram_panels,
    draw_ess,
    draw_ranks,
    least_effective_first,
    scatter_panels,
)
from chainstop.plots.panels import PlotPanel
from chainstop.plots.subject import Subject
from chainstop.plots.traces import draw_trace
from chainstop.report.views.parameters import Show


class Kind(NamedTuple):
    """`panels` takes a `Subject`, ``show`` and any options. `show` is the default for that."""

    heading: str
    explanation: str
    panels: Callable[..., list[PlotPanel]]
    show: Show = 4


def _each_scalar(draw: Any, subject: Subject, show: Show, **order: Any) -> list[PlotPanel]:
    return [PlotPanel(x, partial(draw, subject, x)) for x in subject.labels(show, **order)]


#: In the order of the page.
KINDS = {
    "trace": Kind(
        "Traces",
        "Chains that mix well overlap, and wander about the mean with no trend. The histogram is "
        "of the kept draws. Dots and ticks, if there are any, mark divergences.",
        partial(_each_scalar, draw_trace),
    ),
    "divergences": Kind(
        "Divergences",
        "The two parameters in which they gather most. If they crowd into one place, such as the "
        "neck of a funnel, the sampler cannot explore it: reparameterise. If they are scattered "
        "like the other draws, raise target_accept.",
        divergence_panels,
        show="all",
    ),
    "rank": Kind(
        "Ranks",
        "Chains that agree each hold an even share of every rank, along the dashed line. A slope "
        "is a chain that sits higher or lower, and a hump or a bowl one that is narrower or wider.",
        partial(_each_scalar, draw_ranks),
    ),
    "ess": Kind(
        "Effective sample size",
        "How many independent draws the run is worth, for the centre (bulk) and for the 5% and "
        "95% quantiles (tail). While both climb steadily, more draws help. If one levels off or "
        "falls, they may not.",
        partial(_each_scalar, draw_ess, order=least_effective_first),
    ),
    "energy": Kind(
        "Energy",
        "The two should be about as wide. If the changes are much narrower, the sampler is slow "
        "to reach the tails.",
        energy_panels,
    ),
    "history": Kind(
        "Criteria at each check",
        "A circle is a pass and a cross a failure. Where a criterion needs several passes in a "
        "row, the bars beneath count them, and reach the line when the streak is complete. A "
        "short live run must also reach its minimum length, and pass with room to spare.",
        history_panels,
        show="all",
    ),
    "tau": Kind(
        "Autocorrelation time",
        "τ should level off. If minAfactor is on, the run is long enough for it once the largest "
        "τ is below the dashed line.",
        tau_panels,
    ),
    "correlogram": Kind(
        "Correlograms",
        "Independent draws stay within the white-noise band. Once the curve is inside the "
        "large-lag band, what remains of it may be chance.",
        correlogram_panels,
    ),
    "lag-scatter": Kind(
        "Lagged scatterplots",
        "Each draw of the first parameter against an earlier one of its chain. An r beyond the "
        "95% threshold is more than chance.",
        scatter_panels,
        show=2,
    ),
}
