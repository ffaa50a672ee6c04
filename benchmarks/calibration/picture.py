"""The study's plot: where each run stopped, and how wrong it was there."""

from __future__ import annotations

from pathlib import Path

from matplotlib.figure import Figure

from calibration.study import TOLERANCE
from calibration.tables import Results, grouped, stops
from calibration.targets import BY_CHAINS, EASY, HELD_OUT, RARE, SEEN, SHAPES, SPREAD, TRAPS

PANELS = {
    "Everyday models": (SEEN, HELD_OUT),
    "Easy, skewed and discrete targets": (EASY, SHAPES),
    "Traps": (TRAPS, SPREAD, RARE, BY_CHAINS),
}


def draw(results: Results, path: Path) -> None:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    axes = figure.subplots(1, len(PANELS), sharex=True, sharey=True)
    for axis, (title, groups) in zip(axes, PANELS.items(), strict=True):
        trials = [trial for group in groups for trial in grouped(results).get(group, [])]
        made = stops(trials, "chainstop")
        colours = ["C3" if stop.false else "C0" for stop in made]
        axis.scatter([s.draws for s in made], [s.error for s in made], 12, colours, alpha=0.6, lw=0)
        axis.axhline(TOLERANCE, color="0.4", lw=0.8)
        counts = f"{len(trials)} runs, {len(made)} stops, {colours.count('C3')} false"
        axis.set_title(f"{title}\n{counts}", fontsize="medium")
        axis.set_xscale("log")
        axis.set_xticks(ticks := [500, 2000, 10_000], [f"{tick:,}" for tick in ticks])
        axis.spines[["top", "right"]].set_visible(False)
    axes[0].set(ylabel="Largest error, in posterior sd", yscale="log")
    axes[0].set_yticks(errors := [0.03, 0.1, TOLERANCE, 1], map(str, errors))
    axes[0].minorticks_off()
    figure.supxlabel("Draws per chain at the stop", fontsize="medium")
    figure.savefig(path, dpi=100)
