"""Panels of the draws themselves, in order, with a histogram of those kept."""

import math

import numpy as np
from matplotlib.axes import Axes

from chainstop.plots import panels
from chainstop.plots.panels import BLUE, GREY, PALETTE, RED, SMALL
from chainstop.plots.subject import Subject
from chainstop.stats.arrays import Bools, Floats, Ints
from chainstop.wording import count, number, plain

_MOST_CHAINS, _MOST_NAMED = 32, 4
#: A longer chain is drawn as the extremes of this many stretches, about one to a pixel.
_STRETCHES = 600


def draw_trace(subject: Subject, label: str, ax: Axes) -> str:
    values, span = subject.whole(label)
    chains_kept = values[:, span]
    missing = np.isnan(values)
    if missing.all():
        return panels.nothing(ax, "no finite draws")
    chains, length = values.shape
    drawn = _some_chains(chains_kept if chains_kept.size else values)
    names = subject.draws.labels_of("chain", chains)
    for chain in drawn:
        name = plain(names[chain])[:8].replace("$", r"\$")
        ax.plot(
            *_outline(values[chain]),
            color=PALETTE[chain % len(PALETTE)],
            linewidth=0.6,
            alpha=1 if chains == 1 else 0.7 if chains <= len(PALETTE) else 0.35,
            marker="." if length < 30 else None,
            label=f"{'' if chain else 'chain'} {name}" if 1 < chains <= _MOST_NAMED else None,
        )
    kept = chains_kept[~np.isnan(chains_kept)]
    if kept.size:
        ax.axhline(kept.mean(), color=panels.ink(ax), linewidth=1.2, label="mean")
        _keep_in_view(ax, kept, values)
        _histogram(ax, chains_kept, kept)
    if span.start:
        ax.axvspan(0, span.start, color=GREY, alpha=0.25, linewidth=0, label="burn-in", zorder=3)
    if span.stop < length:
        ax.axvline(span.stop, color=panels.ink(ax), linestyle=":", label="stop")
    if missing.any():
        at = np.flatnonzero(missing.any(axis=0))
        at = at[:: math.ceil(len(at) / _STRETCHES)]
        along = ax.get_xaxis_transform()
        ax.plot(at, np.full(len(at), 0.03), "x", color=RED, transform=along, label="not finite")
    remarks = [f"{len(drawn)} of {chains:,} chains"] if len(drawn) < chains else []
    if period := subject.column("period").get(label):
        remarks.append(f"angle of period {number(period)}")
    if subject.diverging is not None and (found := subject.diverging.sum()):
        _mark_divergences(ax, chains_kept, span.start, subject.diverging)
        remarks.append(f"• {count(int(found), 'divergence')}")
    ax.set_xlim(0, max(length - 1, 1))
    panels.count_along_x(ax, "draw")
    legend = ax.legend(
        loc="upper left",
        ncols=8,
        fontsize=SMALL,
        frameon=False,
        borderaxespad=0,
        handlelength=1,
        handletextpad=0.4,
        columnspacing=0.8,
    )
    legend.set_in_layout(False)
    for handle in legend.get_lines():
        handle.set(linewidth=2, alpha=1)
    return ", ".join(remarks)


def _mark_divergences(ax: Axes, kept: Floats, start: int, diverging: Bools) -> None:
    """A dot on each kept draw that diverged, and a tick beneath it."""
    chain, draw = np.nonzero(diverging)
    some = slice(None, None, math.ceil(len(draw) / _STRETCHES))
    at, ink = start + draw[some], panels.ink(ax)
    ax.plot(at, kept[chain, draw][some], "o", color=ink, ms=2.5, label="_divergences")
    along = ax.get_xaxis_transform()
    ax.vlines(at, 0, 0.035, transform=along, color=ink, linewidth=0.6)


def _some_chains(values: Floats) -> Ints:
    """Chains evenly spread by their mean, so that a stray at either end is among them."""
    if len(values) <= _MOST_CHAINS:
        return np.arange(len(values))
    spread = np.argsort(values.mean(axis=1))[
        np.linspace(0, len(values) - 1, _MOST_CHAINS, dtype=int)
    ]
    # A frozen walker can sit anywhere, so the stillest one replaces a middling one.
    stillest = np.ptp(values, axis=1).argmin()
    if stillest not in spread:
        spread[_MOST_CHAINS // 2] = stillest
    return spread


def _outline(chain: Floats) -> tuple[Floats, Floats]:
    """Reduce a chain to the extremes of its stretches, since thinning would lose the spikes."""
    if len(chain) <= 2 * _STRETCHES:
        return np.arange(len(chain), dtype=float), chain
    starts = np.linspace(0, len(chain), _STRETCHES, endpoint=False).astype(int)
    extremes = np.column_stack([np.fmin.reduceat(chain, starts), np.fmax.reduceat(chain, starts)])
    return np.repeat(starts, 2).astype(float), extremes.ravel()


def _keep_in_view(ax: Axes, kept: Floats, values: Floats) -> None:
    """Let a distant start run off the panel rather than flatten the kept draws."""
    (bottom, top), reach = ax.get_ylim(), np.ptp(kept)
    if reach > 1e-13 * abs(kept[0]):
        bottom = max(np.nanmin(values), kept.min() - reach) - 0.05 * reach
        top = min(np.nanmax(values), kept.max() + reach) + 0.05 * reach
    ax.set_ylim(bottom, top + 0.13 * (top - bottom))  # the legend lies along the top


def _histogram(ax: Axes, chains: Floats, pooled: Floats) -> None:
    low, high = pooled.min(), pooled.max()
    if high - low < 40 and high > low and (pooled == np.round(pooled)).all():
        edges = np.arange(low - 0.5, high + 1)
    else:
        edges = np.unique(np.linspace(low, high, min(40, math.isqrt(len(pooled))) + 1))
    if len(edges) < 2:
        return
    side = ax.inset_axes((1.01, 0, 0.16, 1), sharey=ax, label="histogram")
    share = np.histogram(pooled, edges)[0] / len(chains)
    several = 1 < len(chains) <= len(PALETTE)
    color = GREY if several else BLUE
    side.stairs(share, edges, orientation="horizontal", fill=True, color=color, alpha=0.4)
    for chain, color in zip(chains if several else (), PALETTE, strict=False):
        counts = np.histogram(chain[~np.isnan(chain)], edges)[0]
        side.stairs(counts, edges, orientation="horizontal", color=color, linewidth=0.7)
    side.axhline(pooled.mean(), color=panels.ink(ax), linewidth=1.2)
    side.set_axis_off()
