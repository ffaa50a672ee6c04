"""Panels of a report's history: τ against N, and each criterion against its threshold."""

from contextlib import suppress
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from chainstop.errors import ChainstopError
from chainstop.estimates.blocked import needs_blocks
from chainstop.plots import panels
from chainstop.plots.panels import BLUE, GREEN, GREY, RED, SMALL, PlotPanel
from chainstop.plots.subject import Subject, checked_quietly
from chainstop.report import Report
from chainstop.report.views.parameters import Show, chosen
from chainstop.report.views.text import STOPS
from chainstop.settings.parsing import parse_settings
from chainstop.stats.arrays import Floats
from chainstop.wording import number

#: The share of a history panel's height that a full streak's bar takes.
_STRIP = 0.13


def tau_panels(subject: Subject, _show: Show) -> list[PlotPanel]:
    return [PlotPanel("Autocorrelation time", partial(_draw_tau, subject), (6.0, 4.0))]


def history_panels(subject: Subject, show: Show) -> list[PlotPanel]:
    """Criteria that lack their streak come first. Any draws fill in the early checks."""
    report, again = subject.report, None
    standing = {name: (r.passed, r.streak >= r.consecutive) for name, r in report.criteria.items()}
    names = sorted(standing, key=standing.__getitem__)
    names = [names[at] for at in chosen(names, show, "criterion")]
    costly = {name for name, c in subject.criteria.items() if c.default and c.costly}
    if late := [name for name in names if name in costly and _starts_late(report, name)]:
        with suppress(ChainstopError):  # the report alone is enough
            again = _recomputed(subject, late)
    return [
        PlotPanel(name, partial(_draw_history, report, again, name), (4.8, 2.5)) for name in names
    ]


def _recomputed(subject: Subject, late: list[str]) -> Report | None:
    """Work out the early values of the costly criteria in `late`, which a live run skipped.

    Returns None if the run's results cannot be repeated from these draws.
    """
    report, scalars = subject.report, subject.scalars
    if needs_blocks(subject.draws, scalars):
        return None
    judged = set(report.parameter_columns["label"])
    keywords = {
        "criteria": [subject.criteria[name] for name in late],
        "var_names": [v for v, at in scalars.spans.items() if judged & set(scalars.labels[at])],
        "circular": subject.column("period"),
        **{name: report.criteria[name].threshold for name in late},
    }
    settings = parse_settings(dict(keywords, burn=0, every=report.every, consecutive=1))
    again = checked_quietly(subject.draws.take(draws=subject.kept), settings, full_history=True)
    same = (np.isclose(again.criteria[name].value, report.criteria[name].value) for name in late)
    return again if set(again.parameter_columns["label"]) == judged and all(same) else None


def _starts_late(report: Report, name: str) -> bool:
    known = _column(report, "draw")[np.isfinite(_column(report, name))]
    return len(known) > 0 and known[0] > max(report.draws / 2, report.every)


def _column(report: Report, name: str) -> Floats:
    columns = report.history_columns
    return np.array(columns.get(name, [np.nan] * len(columns["draw"])), dtype=float)


def _draw_tau(subject: Subject, ax: Axes) -> str:
    report = subject.report
    n, low, mean, high = (
        _column(report, f"tau_{part}") for part in ("draws", "min", "mean", "max")
    )
    known = np.isfinite(high)
    if not known.any():
        return panels.nothing(ax, "τ was not estimated" if len(n) else "no check ran")
    joined = n[-1] / report.history_columns["draw"][-1]
    end = report.draws * joined
    n, low, mean, high = n[known], low[known], mean[known], high[known]
    marker = "o" if len(n) <= 12 else None
    ax.fill_between(n, low, high, color=BLUE, alpha=0.1, linewidth=0)
    for values, label, color in (
        (high, "largest", RED),
        (mean, "mean", BLUE),
        (low, "smallest", GREEN),
    ):
        order = 3 if values is high else 2  # the one that decides stays in sight where they meet
        ax.plot(n, values, color=color, marker=marker, ms=4, zorder=order, label=f"{label} τ")
    span, top = np.array([n[0] / 1.15, end * 1.25]), high.max()
    afactor = subject.limit_on("n_over_tau")
    if afactor and afactor > 0:
        line = span / afactor
        ax.plot(span, line, "--", color=panels.ink(ax), label="Autocorrelation Factor Criterion")
        top = max(top, min(line[-1], 30 * top))
        bottom = min(low.min(), max(line[-1] / 1.5, low.min() / 30))
    else:
        bottom = low.min()
    ending = STOPS[report.stopped_by] if report.stopped_by else "end of the run"
    ax.axvline(end, color=GREY, linestyle=":", linewidth=2, label=f"{ending} ({end:,.0f})")
    # The upper part is left clear for the legend.
    limits = bottom / 1.3, top * max(1.6, (top / bottom) ** 0.35)
    ax.set(xscale="log", yscale="log", xlim=span, ylim=limits)
    panels.plain_log_ticks(ax.xaxis, span[1] / span[0])
    panels.plain_log_ticks(ax.yaxis, limits[1] / limits[0])
    ax.set_xlabel("N, kept draws per chain" if joined == 1 else "N, ensembles joined end to end")
    ax.set_ylabel("τ, in draws")
    ax.legend(loc="upper left", fontsize=9, ncols=2, edgecolor="none", columnspacing=1.2)
    return "converged" if report.converged else "not converged"


def _draw_history(report: Report, again: Report | None, name: str, ax: Axes) -> str:
    result = report.criteria[name]
    draws, values, streaks = (_column(report, key) for key in ("draw", name, f"{name}_streak"))
    standing = f"needs {result.comparison} {number(result.threshold)}"
    strip = _STRIP if result.consecutive > 1 else 0
    if strip:
        standing += f", streak {min(result.streak, result.consecutive)}/{result.consecutive}"
    known, passed = np.abs(values) < 1e150, streaks > 0
    if not known.any():
        panels.nothing(ax, "no finite value at any check" if len(draws) else "no check ran")
        return standing
    ax.plot(draws[known], values[known], color=GREY, linewidth=0.8)
    size = 4 if known.sum() < 100 else 2
    ax.plot(draws[known & passed], values[known & passed], "o", color=GREEN, markersize=size)
    ax.plot(draws[known & ~passed], values[known & ~passed], "x", color=RED, markersize=size + 1)
    ax.axhline(result.threshold, color=panels.ink(ax), linestyle="--", linewidth=1)
    shown = values[known]
    if again is not None:
        shown = np.append(shown, _draw_before(ax, again, name, draws[known][0], shown[0]))
    bottom, top = _scale(ax, shown, result.threshold, strip)
    good = bottom if result.comparison.startswith("<") else top
    ax.axhspan(result.threshold, good, color=GREEN, alpha=0.08, linewidth=0)

    if strip:
        _draw_streaks(ax, draws[passed], np.minimum(streaks[passed] / result.consecutive, 1))
    mark_stop(ax, report)
    # A check's history covers only the end of the run.
    first = 0 if again is not None or draws[0] < draws[-1] / 2 else draws[0] - report.every
    ax.set_xlim(first, report.draws + 0.03 * (report.draws - first))
    panels.count_along_x(ax, "kept draws per chain")
    return standing


def _draw_before(ax: Axes, again: Report, name: str, first: float, value: float) -> Floats:
    """Draw the checks before the `first` recorded one in paler marks, and return their values."""
    draws, values, streaks = (_column(again, key) for key in ("draw", name, f"{name}_streak"))
    before = (draws < first) & (np.abs(values) < 1e150)
    draws, values, passed = draws[before], values[before], streaks[before] > 0
    ax.plot([*draws, first], [*values, value], color=GREY, linewidth=0.8)
    ax.plot(draws[passed], values[passed], "o", color=GREEN, markersize=4, fillstyle="none")
    ax.plot(draws[~passed], values[~passed], "x", color=RED, markersize=5, alpha=0.7)
    return values


def _draw_streaks(ax: Axes, draws: Floats, shares: Floats) -> None:
    along = ax.get_xaxis_transform()
    ax.vlines(draws, 0, _STRIP * shares, transform=along, color=GREEN, linewidth=2)
    ax.plot([0, 1], [_STRIP] * 2, transform=ax.transAxes, color=GREY, linewidth=0.6)
    beside = {"transform": ax.transAxes, "ha": "right", "va": "center", "fontsize": SMALL}
    ax.text(-0.01, _STRIP / 3, "streak", **beside)  # type: ignore[arg-type]


def mark_stop(ax: Axes, report: Report) -> None:
    """Mark where a live run ended, on an axis of kept draws, and write the reason along it."""
    if report.stopped_by:
        ax.axvline(report.draws, color=GREY, linestyle=":")
        ax.annotate(
            STOPS[report.stopped_by],
            (report.draws, 0.5),
            (3, 0),
            xycoords=ax.get_xaxis_transform(),
            textcoords="offset points",
            rotation=90,
            va="center",
            fontsize=SMALL,
            color=GREY,
        )


def _scale(ax: Axes, values: Floats, threshold: float, strip: float) -> tuple[float, float]:
    """Choose a y scale on which the threshold stands clear. Returns the range above the streaks."""
    low, high = min(values.min(), threshold), max(values.max(), threshold)
    # What matters is the distance from the ideal: 1 for R-hat and its kin, 0 for a change or an
    # error. How far under the threshold such a value lies does not.
    ideal = 1 if 1 < threshold < 1.5 and low > 0.5 else 0
    margin = threshold - ideal
    near_ideal = 0 < margin < 0.5 and low >= 0
    if near_ideal and high - ideal > 10 * margin:
        ax.set_yscale(
            "function",
            functions=(
                lambda v: np.arcsinh((v - ideal) / margin),
                lambda u: ideal + margin * np.sinh(u),
            ),
        )
        decades = np.arange(0, np.log10((high - ideal) / margin) + 0.3)
        ax.set_yticks([ideal, *(ideal + margin * 10 ** decades[:: len(decades) // 5 + 1])])
        ax.yaxis.set_major_formatter(lambda value, _: number(value))
    elif not near_ideal and low > 0 and high > 20 * low:
        ax.set_yscale("log")
        panels.plain_log_ticks(ax.yaxis, 30 * high / low)
    else:
        ax.ticklabel_format(axis="y", useOffset=False)
    scale = ax.yaxis.get_transform()
    start, stop = scale.transform(np.array([low, high]))
    pad = 0.08 * ((stop - start) or abs(stop) or 1)
    start, stop = start - pad, stop + pad
    floor = start - (stop - start) * strip / (1 - strip)
    floor, bottom, top = scale.inverted().transform(np.array([floor, start, stop]))
    ax.set_ylim(floor, top)  # to get the ticks for this range
    ax.set_yticks([tick for tick in ax.get_yticks() if bottom <= tick <= top])
    ax.set_ylim(floor, top)
    return bottom, top
