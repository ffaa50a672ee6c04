"""Panels of how well the chains mix: ranks, effective sample sizes and autocorrelation."""

import math
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from chainstop import stats
from chainstop.errors import SettingError
from chainstop.errors.arguments import as_list, whole_number
from chainstop.plots import panels
from chainstop.plots.checks import mark_stop
from chainstop.plots.panels import BLUE, ORANGE, PALETTE, RED, SMALL, PlotPanel
from chainstop.plots.subject import Subject
from chainstop.report import Report
from chainstop.report.views.parameters import Show
from chainstop.stats.arrays import Floats
from chainstop.stats.between import PARTS
from chainstop.stats.ess import LEAST_DRAWS
from chainstop.stats.usual import USUAL_ESS
from chainstop.wording import number, plain

_BINS, _LENGTHS, _LEAST_DRAWS = 20, 16, 8
_MOST_POINTS = 2000


def least_effective_first(report: Report) -> list[str]:
    """Labels, by the smaller of their two effective sample sizes."""
    table = report.parameter_columns
    sizes = np.minimum(table.get("ess_bulk", []), table.get("ess_tail", []))
    return [table["label"][row] for row in np.argsort(sizes, kind="stable")]


def uniform_ranks(x: Floats) -> Floats:
    """Ranks along the last axis, between 0 and 1.

    Ties are broken at random, so that a discrete variable's are as even as any other's.
    """
    size = x.shape[-1]
    shuffled = np.random.default_rng(0).permutation(size)
    ranks = np.empty(x.shape)
    np.put_along_axis(ranks, shuffled[x[..., shuffled].argsort()], np.arange(size) + 0.5, axis=-1)
    return ranks / size


def _unfit(kept: Floats) -> str | None:
    if kept.shape[1] < _LEAST_DRAWS:
        return "too few draws"
    if np.isnan(kept).any():
        return "draws are not finite"
    return None if kept.min() < kept.max() else "never moves"


def draw_ranks(subject: Subject, label: str, ax: Axes) -> str:
    kept = subject.values(label)
    if why := _unfit(kept):
        return panels.nothing(ax, why)
    remark = f"R-hat {number(stats.rhat(kept))}"
    if len(kept) == 1:
        kept = kept[0, kept.size % PARTS :].reshape(PARTS, -1)
        unit, names = "quarter of the chain", np.arange(1, PARTS + 1)
    else:
        unit, names = "chain", subject.draws.labels_of("chain", len(kept))
    chains, length = kept.shape
    edges = np.linspace(0, 1, min(_BINS, max(length // 5, 2)) + 1)
    ranks = uniform_ranks(kept.ravel()).reshape(kept.shape)
    shares = np.array([np.histogram(row, edges, density=True)[0] for row in ranks])
    drawn = np.sort(np.argsort(-shares.var(axis=1))[: len(PALETTE)])
    step = max(1.08 * shares[drawn].max(), 1.6)
    bases = -step * np.arange(len(drawn))
    for chain, base, color in zip(drawn, bases, PALETTE, strict=False):
        ax.stairs(base + shares[chain], edges, baseline=base, fill=True, color=color, alpha=0.8)
        ax.axhline(base + 1, color=panels.ink(ax), linestyle="--", linewidth=0.8)
    ticks = [plain(name)[:8] for name in names[drawn]]
    ax.set_yticks(bases + step / 3, ticks, parse_math=False)
    ax.tick_params(axis="y", length=0)
    ax.set_xticks([0, 0.5, 1], ["lowest", "median", "highest"])
    ax.set(xlim=(0, 1), ylim=(bases[-1], step))
    ax.set_xlabel("rank among all the draws", fontsize=10)
    some = len(drawn) < chains
    ax.set_ylabel(f"least even of {chains:,} chains" if some else unit, fontsize=10)
    return remark


def draw_ess(subject: Subject, label: str, ax: Axes) -> str:
    kept = subject.values(label)
    if why := _unfit(kept):
        return panels.nothing(ax, why)
    length = kept.shape[1]
    lengths = np.unique(np.arange(1, _LENGTHS + 1) * length // _LENGTHS)
    lengths = lengths[lengths >= _LEAST_DRAWS]
    found = [stats.summary(kept[:, :n]) for n in lengths]
    needed = _needed(subject)
    for part, color in (("bulk", BLUE), ("tail", ORANGE)):
        sizes = [each[f"ess_{part}"] for each in found]
        ax.plot(lengths, sizes, "o-", color=color, markersize=3, label=part)
    for name, least in needed.items():
        color = {"bulk needs": BLUE, "tail needs": ORANGE}.get(name, panels.ink(ax))
        ax.axhline(least, color=color, linestyle="--", linewidth=1, label=f"{name} {least:,.0f}")
    mark_stop(ax, subject.report)
    ax.set(xlim=(0, 1.03 * length), ylim=(0, 1.22 * ax.get_ylim()[1]))
    panels.count_along_x(ax, "kept draws per chain")
    ax.yaxis.set_major_formatter(lambda value, _: number(value))
    ax.set_ylabel("effective sample size", fontsize=10)
    ax.legend(loc="upper left", ncols=2, fontsize=SMALL, frameon=False, borderaxespad=0.2)
    last = found[-1]
    return ", ".join(f"{part} {number(np.round(last[f'ess_{part}']))}" for part in ("bulk", "tail"))


def _needed(subject: Subject) -> dict[str, float]:
    """The sizes that the table of criteria asks for, or else the usual one."""
    limits = {f"{part} needs": subject.limit_on(f"ess_{part}") for part in ("bulk", "tail")}
    needed = {label: limit for label, limit in limits.items() if limit is not None}
    if len(needed) == 2 and len(set(needed.values())) == 1:
        return {"both need": needed["bulk needs"]}
    return needed or {"usual minimum": USUAL_ESS}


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
