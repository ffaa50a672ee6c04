"""Panels of what a Hamiltonian sampler records: where it diverged, and its energy."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from chainstop.errors import InputError
from chainstop.plots import panels
from chainstop.plots.mixing import uniform_ranks
from chainstop.plots.panels import BLUE, ORANGE, RED, SMALL, PlotPanel
from chainstop.plots.subject import Subject
from chainstop.report.views.parameters import Show
from chainstop.stats.arrays import Bools, Floats, Ints
from chainstop.stats.energy import LOW_BFMI, bfmi, only_hamiltonian
from chainstop.wording import count

_MOST_POINTS = 4000
#: The search compares this many divergent draws with this many others.
_DIVERGENT, _OTHERS = 300, 1000
#: It reads this many values at a time.
_BLOCK = 4_000_000
#: The second of the pair is sought among this many of the best.
_SHORTLIST = 50
#: Above this rank correlation a scalar only repeats the first, as a variance does its sd.
_SAME = 0.98


def divergence_panels(subject: Subject, show: Show) -> list[PlotPanel]:
    """Plot a pair of the scalars that `show` picks. If it picks one, any may be its partner."""
    diverging = _recorded(subject.diverging, "divergences", "diverging")
    firsts = subject.labels(show)
    seconds = firsts if len(firsts) > 1 else subject.labels("all")
    if diverging.any():
        pair = _most_divergent_pair(subject, diverging, firsts, seconds)
    else:
        pair = list(dict.fromkeys([*firsts, *seconds]))[:2]
    return [PlotPanel("Divergences", partial(_draw_pair, subject, pair, diverging), (4.8, 3.6))]


def energy_panels(subject: Subject, _show: Show) -> list[PlotPanel]:
    energy = _recorded(subject.energy, "energy", "energy")
    alone = only_hamiltonian(subject.draws.sample_stats)
    return [PlotPanel("Energy", partial(_draw_energy, energy, alone))]


def _recorded(statistic: Any, what: str, name: str) -> Any:
    if statistic is None:
        raise InputError(
            f"These draws record no {what}. That needs a Hamiltonian sampler such as NUTS, with "
            f"{name!r} among its sample_stats."
        )
    return statistic


def _most_divergent_pair(
    subject: Subject, diverging: Bools, firsts: Sequence[str], seconds: Sequence[str]
) -> list[str]:
    """Find the one of `firsts` whose divergent draws lie furthest from its others, and a partner.

    The partner, from `seconds`, is chosen in the same way, but gains if its spread changes with
    the first, as in a funnel. Fewer are returned if fewer move.
    """
    at, marked = _sampled(diverging)
    best: list[tuple[float, str, Floats]] = []
    first: tuple[float, str, Floats] | None = None
    may_lead, may_follow = set(firsts), set(seconds)
    labels, kept = subject.scalars.labels, subject.kept
    columns = np.flatnonzero([label in may_lead or label in may_follow for label in labels])
    size = max(1, _BLOCK // diverging.size)
    for some in np.split(columns, range(size, len(columns), size)):
        block = subject.scalars.read(subject.draws, kept.start, kept.stop, some)
        x = block.reshape(len(some), diverging.size)[:, at]
        usable = np.isfinite(x).all(axis=1) & (x != x[:, :1]).any(axis=1)
        ranks = uniform_ranks(x[usable])
        for entry in zip(_distance(ranks[:, marked]), labels[some[usable]], ranks, strict=True):
            if entry[1] in may_lead and (first is None or entry[0] > first[0]):
                first = entry
            if entry[1] in may_follow:
                best.append(entry)
        best.sort(key=lambda entry: -entry[0])
        # Copies, so that a row does not keep its whole block in memory.
        best = [(score, label, row.copy()) for score, label, row in best[:_SHORTLIST]]
    if first is None:
        return []
    _, leader, led = first

    def merit(entry: tuple[float, str, Floats]) -> tuple[bool, float]:
        score, _, row = entry
        along, spread = np.abs(np.corrcoef([led, row, np.abs(row - 0.5)])[0, 1:])
        return along < _SAME, score + spread

    others = [entry for entry in best if entry[1] != leader]
    return [leader, max(others, key=merit)[1]] if others else [leader]


def _sampled(diverging: Bools) -> tuple[Ints, Bools]:
    """Flat positions of some draws of each kind, and which of them diverged.

    A burst counts once. A chain that sticks repeats every scalar's value, whichever is at fault.
    """
    rng = np.random.default_rng(0)
    opens = diverging & ~np.pad(diverging, ((0, 0), (1, 0)))[:, :-1]
    divergent = rng.permutation(np.flatnonzero(opens if opens.sum() >= 5 else diverging))
    at = np.concatenate(
        [divergent[:_DIVERGENT], rng.permutation(np.flatnonzero(~diverging))[:_OTHERS]]
    )
    return at, diverging.ravel()[at]


def _distance(ranks: Floats) -> Floats:
    """How far each row is from uniform: Kolmogorov's distance, to within half a step."""
    size = ranks.shape[1]
    return np.abs(np.sort(ranks, axis=1) - (np.arange(size) + 0.5) / size).max(axis=1)


def _draw_pair(subject: Subject, pair: Sequence[str], diverging: Bools, ax: Axes) -> str:
    if not pair or not diverging.size:
        return panels.nothing(ax, "no finite draws that move")
    y, *others = (subject.values(label) for label in pair)
    x = others[0] if others else np.broadcast_to(np.arange(y.shape[1], dtype=float), y.shape)
    rng = np.random.default_rng(0)
    for marked, style in (
        (~diverging, {"color": BLUE, "markersize": 3, "alpha": 0.25, "label": "other draws"}),
        (diverging, {"color": RED, "markersize": 4.5, "alpha": 0.9, "label": "divergent"}),
    ):
        some = rng.permutation(np.flatnonzero(marked))[:_MOST_POINTS]
        ax.plot(x.flat[some], y.flat[some], "o", markeredgewidth=0, **style)  # type: ignore[arg-type]
    _name_axis(ax.yaxis, ax.set_yscale, pair[0], y)
    if others:
        _name_axis(ax.xaxis, ax.set_xscale, pair[1], x)
    else:
        panels.count_along_x(ax, "draw")
    if not diverging.any():
        return "none"
    return f"{diverging.sum():,} of {count(diverging.size, 'draw')}, in red"


def _name_axis(axis: Any, set_scale: Any, label: str, values: Floats) -> None:
    """A scale parameter gets a log axis, without which the neck of a funnel is a line."""
    values = values[~np.isnan(values)]
    name = panels.folded(label, 3.2)
    if values.size and 0 < 10 * values.min() < values.max():
        low, middle, high = np.quantile(values, [0.05, 0.5, 0.95])
        if high - middle > 1.5 * (middle - low):
            set_scale("log")
            panels.plain_log_ticks(axis, values.max() / values.min())
            name += " (log scale)"
    axis.set_label_text(name, fontsize=10, parse_math=False, usetex=False)


def _draw_energy(energies: Floats, alone: bool, ax: Axes) -> str:
    """`energies` are ``(chain, draw, step method)``. `alone`: no other kind of step moves them."""
    if energies.shape[1] < 3:
        return panels.nothing(ax, "too few draws")
    fractions = np.array([bfmi(each) for each in np.moveaxis(energies.astype(float), -1, 0)])
    if not np.isfinite(fractions).any():
        return panels.nothing(ax, "the energy is constant or not finite")
    step = np.nanargmin(np.fmin.reduce(fractions, axis=1))
    usable = np.isfinite(fractions[step])
    energy, fraction = energies[usable, :, step].astype(float), fractions[step, usable]
    spread = (energy - energy.mean(axis=1, keepdims=True)).ravel()
    moves = np.diff(energy, axis=1).ravel()
    ends = np.quantile(np.concatenate([spread, moves]), [0.001, 0.999])
    for values, label, color in (
        (spread, "energy, about its chain's mean", BLUE),
        (moves, "change from one draw to the next", ORANGE),
    ):
        # Each has bins of its own, since the changes may be far narrower.
        span = np.quantile(values, [0.001, 0.999])
        counts, edges = np.histogram(values, min(40, math.isqrt(len(values))), tuple(span))
        density = counts / len(values) / np.diff(edges)
        ax.stairs(density, edges, fill=True, color=color, alpha=0.5, label=label)
    if ends[0] < ends[1]:
        ax.set_xlim(*ends)
    ax.set(ylim=(0, 1.22 * ax.get_ylim()[1]), yticks=[])
    ax.set_xlabel("energy" if alone else "energy, which other step methods also move", fontsize=10)
    ax.set_ylabel("density", fontsize=10)
    ax.legend(loc="upper left", fontsize=SMALL, frameon=False, borderaxespad=0.2)
    remark = f"{'lowest ' * (len(fraction) > 1)}E-BFMI {fraction.min():.2f}"
    return f"{remark} (under {LOW_BFMI} is poor)" if alone else remark
