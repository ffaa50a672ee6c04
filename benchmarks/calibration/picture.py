"""The study's plot: each rule's false stops on the treacherous targets."""

from __future__ import annotations

from pathlib import Path

from matplotlib.figure import Figure

from calibration.tables import Results, false_stops, interval

SHOWN = {
    "chainstop": "chainstop",
    "radvel": "RadVel",
    "stan": "R-hat and ESS",
    "emcee": "emcee's tutorial",
    "zeus": "zeus",
    "fixed": "1,000 draws",
}


def draw(results: Results, path: Path) -> None:
    hard = {target.name: trials for target, trials in results.items() if not target.easy}
    figure = Figure(figsize=(11, 1.2 + 0.3 * len(hard)), layout="constrained")
    axes = figure.subplots(1, len(SHOWN), sharex=True, sharey=True)
    for axis, (rule, title) in zip(axes, SHOWN.items(), strict=True):
        for name, trials in hard.items():
            count, runs = false_stops(trials, rule)
            axis.barh(name, 100 * count / runs, color="C0" if rule == "chainstop" else "0.6")
            axis.plot([100 * end for end in interval(count, runs)], [name] * 2, "k", lw=1)
        axis.set(title=title, xlim=(0, 100), xticks=[0, 50, 100])
        axis.spines[["top", "right"]].set_visible(False)
    axes[0].invert_yaxis()
    figure.supxlabel("False stops, % of runs, with 95% intervals", fontsize="medium")
    figure.savefig(path, dpi=100)
