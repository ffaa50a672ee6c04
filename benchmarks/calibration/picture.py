"""The study's plot: each rule's false stops against the draws that it spends."""

from __future__ import annotations

from pathlib import Path

from matplotlib.figure import Figure

from calibration.rules import RULES
from calibration.tables import Results, false_share, median_stop
from calibration.targets import HELD_OUT, SEEN, TRAPS

NAMES = {
    "chainstop": "defaults",
    "emcee": "emcee's tutorial",
    "fixed": "1,000 draws",
}
PANELS = {"On the everyday models": (SEEN, HELD_OUT), "On the treacherous targets": (TRAPS,)}


def draw(results: Results, path: Path) -> None:
    everyday = (trials for target, trials in results.items() if target.group in (SEEN, HELD_OUT))
    healthy = [trial for trials in everyday for trial in trials if trial.accepted]
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    axes = figure.subplots(1, len(PANELS), sharex=True, sharey=True)
    for axis, (title, groups) in zip(axes, PANELS.items(), strict=True):
        for rule in RULES:
            at = median_stop(healthy, rule), 100 * false_share(results, groups, rule)
            ours = {"color": "C0", "weight": "bold"} if rule == "chainstop" else {"color": "0.3"}
            axis.plot(*at, "o", color=ours["color"], clip_on=False)
            lift = -11 if rule in ("radvel", "zeus") else 4
            axis.annotate(NAMES.get(rule, rule), at, (5, lift), textcoords="offset points", **ours)
        axis.set_yscale("symlog", linthresh=1)
        axis.set_yticks(ticks := [0, 1, 3, 10, 30, 100], map(str, ticks))
        axis.set(title=title, ylim=(-0.4, 100))
        axis.spines[["top", "right"]].set_visible(False)
    axes[0].set(ylabel="False stops, % of runs", xlim=(0, 1.15 * axes[0].get_xlim()[1]))
    figure.supxlabel("Median draws per chain on healthy everyday runs", fontsize="medium")
    figure.savefig(path, dpi=100)
