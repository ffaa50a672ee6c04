"""Panels of how each draw depends on earlier ones: correlograms and lagged scatterplots."""

import math
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from chainstop import stats
from chainstop.arguments import as_list, whole_number
from chainstop.errors import SettingError
from chainstop.plots import panels
from chainstop.plots.panels import BLUE, ORANGE, RED, SMALL, PlotPanel
from chainstop.plots.subject import Subject
from chainstop.stats.ess import LEAST_DRAWS
from chainstop.views.parameters import Show
from chainstop.wording import number

_MOST_POINTS = 2000


def correlogram_panels(subject: Subject, show: Show, max_lag: int | None = None) -> list[PlotPanel]:
    max_lag = None if max_lag is None else whole_number("max_lag", max_lag, 1)
    draw = partial(_draw_correlogram, subject, max_lag)
    return [PlotPanel(label, partial(draw, label)) for label in subject.labels(show)]


def scatter_panels(subject: Subject, show: Show, lags: Any = (1, 5, 25)) -> list[PlotPanel]:
    """A row of lags for each scalar."""
    lags = [whole_number("lags", lag, 1) for lag in as_list(lags)]
    if not lags:
        raise SettingError("lags must hold at least one lag.")
    return [
        PlotPanel(label, partial(_draw_scatter, subject, label, lag), (3.9, 3.2), min(len(lags), 4))
        for label in subject.labels(show)
        for lag in lags
    ]


def _draw_correlogram(subject: Subject, max_lag: int | None, label: str, ax: Axes) -> str:
    kept, tau = subject.values(label), subject.column("tau").get(label, math.nan)
    if kept.shape[1] < LEAST_DRAWS:
        return panels.nothing(ax, "too few draws")
    usable = kept[np.ptp(kept, axis=1) > 0]  # neither flat nor NaN
    if not len(usable):
        return panels.nothing(ax, "draws are not finite" if np.isnan(kept).any() else "never moves")
    chains, draws = usable.shape
    if max_lag is None:
        # Sokal's window, beyond which τ takes the correlation to be noise.
        max_lag = int(np.fmin(np.fmax(5 * tau, 30), draws // 2))
    lags = np.arange(min(max_lag, draws - 1) + 1)
    r = stats.autocorrelation(usable, len(lags) - 1)
    wide = 2 * stats.large_lag_se(usable, len(lags) - 1)
    if len(lags) <= 80:
        ax.vlines(lags, 0, r, color=BLUE, linewidth=1.2)
        ax.plot(lags, r, "o", color=BLUE, markersize=2.5)
    else:
        ax.plot(lags, r, color=BLUE)
    shade = {"color": ORANGE, "alpha": 0.3, "linewidth": 0, "zorder": 0}
    ax.fill_between(lags[1:], -wide[1:], wide[1:], label="large-lag band", **shade)  # type: ignore[arg-type]
    low, high = stats.white_noise_band(draws, chains)
    ax.axhline(low, color=RED, linestyle="--", linewidth=0.9, label="white-noise band")
    ax.axhline(high, color=RED, linestyle="--", linewidth=0.9)
    ax.axhline(0, color=panels.ink(ax), linewidth=0.5)
    panels.count_along_x(ax, "lag")
    ax.set_ylabel("autocorrelation", fontsize=10)
    ax.legend(loc="upper right", fontsize=SMALL, frameon=False)
    remarks = [f"τ = {number(tau)}"] if math.isfinite(tau) else []
    if chains < len(kept):
        remarks.append(f"{chains:,} of {len(kept):,} chains")
    return ", ".join(remarks)


def _draw_scatter(subject: Subject, label: str, lag: int, ax: Axes) -> str:
    kept = subject.values(label)
    # Pairs are formed within each chain, never across the end of one.
    before, after = kept[:, :-lag].ravel(), kept[:, lag:].ravel()
    both = ~np.isnan(before + after)
    before, after = before[both], after[both]
    pairs = len(before)
    if pairs < 3 or not (np.ptp(before) and np.ptp(after)):
        panels.nothing(ax, "too few pairs" if pairs < 3 else "never moves")
        return f"lag {lag:,}"
    some = np.random.default_rng(0).choice(pairs, min(pairs, _MOST_POINTS), replace=False)
    alpha = 0.25 if pairs > 300 else 0.7
    ax.plot(before[some], after[some], "o", color=BLUE, markersize=3, alpha=alpha, mew=0)
    x, y = before - before.mean(), after - after.mean()
    r = np.mean(x / x.std() * (y / y.std()))
    ends = np.array([before.min(), before.max()])
    ax.plot(ends, after.mean() + r * y.std() / x.std() * (ends - before.mean()), color=RED)
    bottom, top = ax.get_ylim()
    ax.set_ylim(bottom, top + 0.15 * (top - bottom))
    facts = f"r = {r:.3f}   N = {pairs:,}   95%: ±{2 / math.sqrt(pairs):.2g}"
    ax.text(0.02, 0.99, facts, transform=ax.transAxes, va="top", fontsize=9)
    ax.locator_params(nbins=4)
    ax.set_xlabel(f"draw t − {lag:,}", fontsize=10)
    ax.set_ylabel("draw t", fontsize=10)
    return f"lag {lag:,}"
