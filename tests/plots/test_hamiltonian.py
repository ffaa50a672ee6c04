"""Divergences and energy, on a planted funnel and on the centred eight schools."""

from dataclasses import replace

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest
from chains import ar1
from numpy.testing import assert_allclose

from chainstop import plots
from chainstop.draws import Draws

QUICK = {"criteria": ["maxGR"]}


@pytest.fixture(autouse=True)
def _headless():
    mpl.use("agg")
    yield
    plt.close("all")


def funnel(seed=0, draws=500):
    """One funnel, with divergences in its neck, among scalars that could be mistaken for it."""
    rng = np.random.default_rng(seed)
    scale = np.exp(rng.normal(size=(4, draws)))
    posterior = {
        "noise": rng.normal(size=(4, draws, 100)),
        "rare": rng.random((4, draws)) < 0.01,
        "fixed": np.ones((4, draws)),
        "scale": scale,
        "variance": scale**2,
        "effect": scale * rng.normal(size=scale.shape),
    }
    diverging = (scale < 0.4) & (rng.random(scale.shape) < 0.1)
    return Draws(posterior, {"diverging": diverging, "energy": rng.normal(size=scale.shape)})


def pair(figure):
    return figure.axes[0].get_ylabel(), figure.axes[0].get_xlabel()


def points(ax, label):
    (line,) = [line for line in ax.lines if line.get_label() == label]
    return set(map(tuple, line.get_xydata()))


@pytest.mark.parametrize("seed", range(5))
def test_the_funnel_is_found(seed):
    run = funnel(seed)
    figure = plots.divergences(run, **QUICK)
    assert pair(figure) == ("scale (log scale)", "effect")
    x, y, marked = run.posterior["effect"], run.posterior["scale"], run.sample_stats["diverging"]
    assert points(figure.axes[0], "divergent") == set(zip(x[marked], y[marked], strict=True))
    assert len(points(figure.axes[0], "other draws")) == (~marked).sum()


def test_a_chain_that_sticks_does_not_blame_what_it_stuck_at(monkeypatch):
    monkeypatch.setattr("chainstop.plots.hamiltonian._BLOCK", 20_000)
    run = funnel()
    run.posterior["scale"][0, 100] = 0.35
    run.posterior["noise"][0, 100, 7] = 4
    for values in run.posterior.values():
        values[0, 100:300] = values[0, 100]
    run.sample_stats["diverging"][0, 100:300] = True
    assert pair(plots.divergences(run, var_names="~variance", **QUICK))[0] == "scale (log scale)"


def test_show_names_one_of_the_pair_or_both():
    run = funnel()
    assert pair(plots.divergences(run, show="variance", **QUICK))[1] == "effect"
    assert pair(plots.divergences(run, show=["noise[3]", "scale"], **QUICK))[1] == "noise[3]"
    assert pair(plots.divergences(run, var_names="effect", **QUICK)) == ("effect", "draw")


def test_a_trace_marks_the_kept_draws_that_diverged():
    run = funnel()
    (ax,) = plots.trace(run, show="effect", burn=100, **QUICK).axes
    chain, draw = np.nonzero(run.sample_stats["diverging"] & (np.arange(500) >= 100))
    values = run.posterior["effect"][chain, draw]
    assert points(ax, "_divergences") == set(zip(draw, values, strict=True))
    assert ax.get_title("right") == f"• {len(draw)} divergences"


def test_a_long_name_keeps_clear_of_the_count():
    run = funnel()
    named = replace(run, posterior={"group_effect[Phillips Andover]": run.posterior["effect"]})
    figure = plots.trace(named, **QUICK)
    figure.canvas.draw()
    texts = [text for text in figure.axes[0].get_children() if isinstance(text, mpl.text.Text)]
    title, remark = (text.get_window_extent() for text in texts if text.get_text())
    assert not title.overlaps(remark)
    assert title.y1 < figure.bbox.y1


def test_the_energy_of_an_ar1_has_its_known_spreads():
    energy = ar1(4, 5000, phi=0.9)
    energy = energy / energy.std() + 100 * np.arange(4)[:, None]
    (ax,) = plots.energy(Draws({"x": energy}, {"energy": energy}), **QUICK).axes
    drawn = [bars.get_data() for bars in ax.patches]
    variances = [np.average((e[1:] + e[:-1]) ** 2 / 4, weights=d) for d, e, _ in drawn]
    assert_allclose(variances, [1, 2 * (1 - 0.9)], rtol=0.06)
    assert float(ax.get_title("right").split()[2]) == pytest.approx(0.2, abs=0.03)


def test_the_centred_eight_schools(data_dir):
    path = data_dir / "netcdf" / "pymc4_2022_centered_eight.nc"
    figure = plots.divergences(path)
    assert pair(figure)[0] == "tau (log scale)"
    assert pair(figure)[1].startswith("theta[")
    assert figure.axes[0].get_title("right").startswith("48 of 2,000 draws")


def awkward():
    run = funnel(draws=60)
    run = replace(run, posterior={name: run.posterior[name] for name in ("scale", "effect")})
    flags, energy = run.sample_stats.values()
    two_steps = {name: np.stack([x, x[::-1]], -1) for name, x in run.sample_stats.items()}
    spoilt = np.where(np.eye(4, 60), np.nan, energy)
    return {
        "none": replace(run, sample_stats={"diverging": flags & False, "energy": 0 * energy}),
        "all": replace(run, sample_stats={"diverging": flags | True, "energy": spoilt}),
        "two step methods": replace(run, sample_stats=two_steps),
        "constant": replace(run, posterior={"$x_$": np.ones((4, 60))}),
        "NaN": replace(run, posterior={"x": spoilt, "y": 1e307 * energy, "$x_$": energy}),
        "one draw": run.take(draws=slice(1)),
        "no draws": run.take(draws=slice(0)),
    }


@pytest.mark.parametrize("name", awkward())
@pytest.mark.slow
def test_awkward_runs_are_drawn_or_explained(name):
    figure, axes = plt.subplots(3)
    for plot, ax in zip([plots.divergences, plots.energy, plots.trace], axes, strict=True):
        plot(awkward()[name], ax=ax, **QUICK)
        assert ax.lines or ax.texts or ax.patches
    figure.canvas.draw()
