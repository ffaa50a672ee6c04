import sys

import arviz as az
import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from chains import ar1
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import rankdata

import chainstop
from chainstop import ChainstopError, plots, stats
from chainstop.draws import Draws

PLOTS = [
    plots.tau,
    plots.history,
    plots.trace,
    plots.rank,
    plots.ess,
    plots.correlogram,
    plots.lag_scatter,
]


@pytest.fixture(autouse=True)
def _headless():
    mpl.use("agg")
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def draws():
    far = ar1(4, 2500, phi=0.6, seed=1) + 500 * np.exp(-np.arange(2500) / 20)
    return {"far": far, "quick": ar1(4, 2500, phi=0.2, seed=2)}


@pytest.fixture(scope="module")
def run(draws):
    monitor = chainstop.Monitor(progress=False, criteria=["minAfactor", "maxRhat"], minAfactor=80)
    assert monitor.update(draws)
    assert monitor.report.burn
    return chainstop.Run(monitor.idata, monitor.report)


def labelled(ax, label):
    (artist,) = [a for a in ax.get_children() if str(a.get_label()).startswith(label)]
    return artist


def titles(figure):
    return [ax.get_title("left") for ax in figure.axes]


def test_tau_against_n(run):
    (ax,) = plots.tau(run.report).axes
    history = run.report.history
    for label, name in {"smallest": "tau_min", "mean": "tau_mean", "largest": "tau_max"}.items():
        assert_array_equal(labelled(ax, label).get_data(), [history.draw, history[name]])
    line = labelled(ax, "Autocorrelation Factor Criterion")
    assert line.get_linestyle() == "--"
    assert_allclose(line.get_ydata(), line.get_xdata() / 80)
    assert labelled(ax, "stopped by the criteria").get_xdata()[0] == run.report.draws


@pytest.mark.parametrize("preset", [None, "stan"])
def test_tau_of_saved_draws_covers_the_whole_run(preset):
    x = ar1(4, 1000, phi=0.8)
    n, tau = labelled(plots.tau(x, preset=preset).axes[0], "largest").get_data()
    assert (n[0], n[-1]) == (50, 1000)
    assert_allclose(tau, [stats.autocorr_time(x[:, : int(at)]) for at in n])


def test_tau_of_joined_ensembles_uses_their_joined_length():
    walkers = Draws({"x": ar1(8, 400)}, ensemble=np.repeat([0, 1], 4))
    (ax,) = plots.tau(walkers, preset="radvel").axes
    assert labelled(ax, "largest").get_xdata()[-1] == 800
    assert labelled(ax, "end of the run").get_xdata()[0] == 800


def test_history_shows_values_thresholds_and_streaks(run):
    figure = plots.history(run)
    assert titles(figure) == list(run.report.criteria)
    for ax, (name, result) in zip(figure.axes, run.report.criteria.items(), strict=True):
        known = run.report.history.dropna("draw", subset=[name])
        values, passes, failures, threshold = ax.lines[:4]
        assert_array_equal(values.get_data(), [known.draw, known[name]])
        assert threshold.get_ydata()[0] == result.threshold
        sign = 1 if result.comparison.startswith(">") else -1
        assert (sign * (passes.get_ydata() - result.threshold) >= 0).all()
        assert (sign * (failures.get_ydata() - result.threshold) <= 0).all()
        bars = np.array([segment[1, 1] for segment in ax.collections[0].get_segments()])
        streaks = run.report.history[f"{name}_streak"].values
        assert_allclose(bars / bars.max(), np.minimum(streaks[streaks > 0], 5) / 5)
        assert ax.get_title("right").endswith("streak 5/5")


def test_history_under_the_default_rule():
    x = ar1(4, 1000, phi=0.2)
    figure = plots.history(chainstop.replay(x), show=["maxArchange", "maxGR"])
    change, between = figure.axes
    assert change.get_yscale() == "linear", "how tiny a change is does not matter"
    assert (len(change.collections), len(between.collections)) == (1, 0), "a streak of one"
    assert between.get_title("right") == "needs < 1.01"
    (saved,) = plots.history(x[:, :500], show="maxRhat").axes
    assert np.diff(saved.lines[0].get_xdata()).max() <= 150


@pytest.mark.parametrize(
    ("selection", "filled"), [({"var_names": "x"}, True), ({"var_names": "x[0]"}, False)]
)
def test_history_works_out_the_costly_checks_that_a_live_run_skipped(selection, filled):
    x = ar1(4, 2000, (2,), phi=0.3)
    monitor = chainstop.Monitor(progress=False, burn=100, **selection)
    monitor.update({"x": x, "unjudged": ar1(4, 2000, phi=0.99)})
    (ax,) = plots.history(monitor, show="minBulkESS").axes
    assert min(ax.lines[0].get_xdata()) >= 500, "the run itself skipped the earlier ones"
    assert (len(ax.lines) > 5) == filled, "never from other parameters than the run's own"
    if filled:
        lengths, values = ax.lines[4].get_data()
        assert lengths[0] == 50
        assert_allclose(values, [stats.ess_bulk(x[:, 100 : 100 + int(n)]).min() for n in lengths])


def test_failing_criteria_come_first():
    x = ar1(4, 600, phi=0)
    assert titles(plots.history(x, criteria=["maxGR", "minTz"], minTz=1e9)) == ["minTz", "maxGR"]
    assert titles(plots.history(x, show="maxRhat")) == ["maxRhat"]


@pytest.mark.parametrize("source", ["run", "idata", "netcdf", "zarr", "arrays"])
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_trace_shades_the_burn_in_wherever_it_is_kept(run, draws, source, tmp_path):
    burn, total = run.report.burn, run.report.burn + run.report.draws
    data, settings = {"run": run, "idata": run.idata}.get(source, tmp_path / source), {}
    if source == "arrays":
        data, settings = {name: x[:, :total] for name, x in draws.items()}, {"burn": burn}
    elif source in {"netcdf", "zarr"}:
        groups = {name: run.idata[name] for name in ("posterior", "warmup_posterior")}
        tree = xr.DataTree.from_dict(groups)
        tree.to_zarr(data) if source == "zarr" else tree.to_netcdf(data, engine="h5netcdf")
    (ax,) = plots.trace(data, show="far", **settings).axes
    kept = draws["far"][:, burn:total]
    assert_array_equal(ax.lines[3].get_ydata(), draws["far"][3, :total])
    assert labelled(ax, "burn-in").get_width() == burn
    assert labelled(ax, "mean").get_ydata()[0] == pytest.approx(kept.mean())
    counts, edges, _ = labelled(ax, "histogram").patches[0].get_data()
    assert (counts.sum(), edges[0], edges[-1]) == (kept.shape[1], kept.min(), kept.max())
    assert ax.get_ylim()[1] < 50, "the start must not flatten the kept draws"


def test_trace_of_a_replay_marks_its_stop(draws):
    report = chainstop.replay(draws, burn=300, preset="stan")
    (ax,) = plots.trace(draws, report=report, show=1).axes
    assert labelled(ax, "stop").get_xdata()[0] == 300 + report.draws < 2500


def test_a_long_trace_keeps_its_spikes():
    x = ar1(1, 200_000)
    x[0, 123_457] = 99
    line = plots.trace(x, criteria=["maxGR"]).axes[0].lines[0]
    assert len(line.get_ydata()) < 2000
    assert (line.get_ydata().min(), line.get_ydata().max()) == (x.min(), 99)


def test_among_a_thousand_walkers_the_stray_and_the_frozen_are_drawn():
    x = ar1(1000, 60)
    x[617] += 30
    x[401] = 0.0123
    (ax,) = plots.trace(x).axes
    drawn = [line.get_ydata() for line in ax.lines]
    assert ax.get_title("right") == "32 of 1,000 chains"
    assert all(any(np.array_equal(y, x[walker]) for y in drawn) for walker in (617, 401))


def rank_shares(ax):
    return np.array([bars.get_data().values - bars.get_data().baseline for bars in ax.patches])


def test_ranks_are_each_chains_share_of_the_pooled_draws():
    x = ar1(4, 600, phi=0.3) + np.array([[0], [0], [1], [0]])
    (ax,) = plots.rank(x, burn=100).axes
    ranks = rankdata(x[:, 100:]).reshape(4, 500)
    expected = [np.histogram(row, 20, (0.5, 2000.5))[0] / 25 for row in ranks]
    assert_allclose(rank_shares(ax), expected, atol=1e-12)
    assert ax.get_title("right") == f"R-hat {stats.rhat(x[:, 100:]):.4g}"


def test_ties_leave_the_ranks_of_agreeing_chains_even():
    shares = rank_shares(plots.rank(ar1(4, 2000, phi=0) > 0.5).axes[0])
    assert np.abs(shares - 1).max() < 0.35


def test_ranks_of_one_chain_and_of_many():
    rising = ar1(1, 402, phi=0) + np.arange(402) / 10
    assert (np.diff(rank_shares(plots.rank(rising).axes[0]).argmax(axis=1)) > 0).all()
    x = ar1(100, 100, phi=0)
    x[61] += 2
    assert "61" in [tick.get_text() for tick in plots.rank(x).axes[0].get_yticklabels()]


def test_ess_against_draws_is_arvizs():
    x = ar1(4, 500, (3,), phi=0)
    x[..., 1] = ar1(4, 500, phi=0.6)
    (ax,) = plots.ess(x, show=1, burn=100, minBulkESS=700, maxTailError=0.05).axes
    assert ax.get_title("left").endswith("[1]")
    lengths, bulk = ax.lines[0].get_data()
    assert lengths[-1] == 400
    assert_allclose(bulk, [az.ess(x[:, 100 : 100 + n, 1], method="bulk") for n in lengths])
    assert_allclose(ax.lines[1].get_ydata()[-1], stats.ess_tail(x[:, 100:, 1]))
    assert labelled(ax, "bulk needs").get_ydata()[0] == 700
    assert labelled(ax, "tail needs").get_ydata()[0] == 400  # as in the table


def test_a_monitor_is_plotted_with_its_own_report(draws):
    monitor = chainstop.Monitor(progress=False, criteria=["minAfactor"])
    monitor.update(draws)
    assert repr(monitor) == repr(monitor.report)
    assert titles(plots.history(monitor)) == ["minAfactor"]
    assert labelled(plots.trace(monitor).axes[0], "burn-in").get_width() == monitor.report.burn


def test_an_angle_is_drawn_and_listed_around_its_mean():
    line = 10 * ar1(4, 600, phi=0)
    draws = {"heading": line % 360}
    report = chainstop.check(draws, circular={"heading": 360})
    assert "heading (angle)" in report._repr_html_()
    for given in ({"circular": {"heading": 360}}, {"report": report}):
        ax = plots.trace(draws, **given).axes[0]
        assert np.ptp(ax.lines[0].get_ydata() - line[0]) < 1e-9
        assert ax.get_title("right") == "angle of period 360"
    assert np.ptp(plots.trace(draws).axes[0].lines[0].get_ydata()) > 350


@pytest.mark.parametrize("name", ["maxError", "maxTailError", "maxSpreadDrift", "maxRhat"])
def test_the_checks_that_a_live_run_skipped_are_drawn_as_it_would_have_found_them(name):
    x = {"heading": 10 * np.exp(0.3 * ar1(4, 1500, phi=0)) - 10}
    x["heading"] %= 360
    monitor = chainstop.Monitor(progress=False, burn=0, min_draws=1200, circular={"heading": 360})
    monitor.update(x)
    drawn = [
        dict(zip(*line.get_data(), strict=True))
        for line in plots.history(monitor, show=name).axes[0].lines
    ]
    early = chainstop.check({"heading": x["heading"][:, :50]}, circular={"heading": 360})
    assert next(line[50] for line in drawn if 50 in line) == pytest.approx(
        early.criteria[name].value
    )


def test_correlogram_has_both_bands():
    x = ar1(2, 800, phi=0.7)
    (ax,) = plots.correlogram(x, burn=100, max_lag=20).axes
    kept = x[:, 100:]
    r, low, high = (line.get_ydata() for line in ax.lines[:3])
    assert_allclose(r, stats.autocorrelation(kept, 20))
    assert (low[0], high[0]) == stats.white_noise_band(700, 2)
    band = labelled(ax, "large-lag band").get_paths()[0].vertices
    tops = [band[band[:, 0] == lag, 1].max() for lag in range(1, 21)]
    assert_allclose(tops, 2 * stats.large_lag_se(kept, 20)[1:])


def test_lag_scatter_pairs_draws_within_chains():
    x = ar1(2, 203, phi=0.8)
    (ax,) = plots.lag_scatter(x, lags=3).axes
    before, after = x[:, :-3].ravel(), x[:, 3:].ravel()
    points, fit = ax.lines
    assert set(map(tuple, points.get_xydata())) == set(zip(before, after, strict=True))
    assert_allclose(fit.get_ydata(), np.polyval(np.polyfit(before, after, 1), fit.get_xdata()))
    r = np.corrcoef(before, after)[0, 1]
    assert ax.texts[0].get_text() == f"r = {r:.3f}   N = 400   95%: ±0.1"


def test_the_worst_few_are_shown_unless_others_are_named():
    x = ar1(4, 300, (40,), phi=0)
    x[..., 31] = ar1(4, 300, phi=0.97)
    x[..., 5] = 1
    data = {"b": x, "a": x[..., 0] + x[..., 1]}
    shown = titles(plots.trace(data))
    assert (len(shown), shown[0]) == (4, "b[31]")
    assert titles(plots.correlogram(data, show=["a", "b[5]"])) == ["a", "b[5]"]
    assert titles(plots.correlogram(data, var_names="a")) == ["a"]


@pytest.mark.parametrize("plot", PLOTS)
def test_draws_on_the_axes_given(plot, run):
    figure, (first, second, third) = plt.subplots(3)
    assert plot(run, ax=first) is figure
    assert first.lines
    assert not second.lines
    plot(run, ax=np.array([second, third]))
    assert bool(third.lines) == (plot is not plots.tau)
    assert plt.get_fignums() == [figure.number]


AWKWARD = {
    "one chain": ar1(1, 80)[0],
    "no check": ar1(2, 3),
    "no draws": ar1(2, 3)[:, :0],
    "constant": np.full((2, 60), 0.1),
    "NaN and infinity": np.where(np.eye(2, 60, 9), [[np.nan], [np.inf]], ar1(2, 60)),
    "all NaN": np.full((2, 60), np.nan),
    "frozen apart": np.repeat([[1.0], [2.0]], 60, axis=1),
    "boolean": ar1(2, 60) > 1,
    "last digits": 1e6 + 2e-10 * ar1(2, 60),
    "huge": 1e307 * ar1(2, 60),
    "tiny": 1e-300 * ar1(2, 60),
}


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.slow
def test_awkward_draws_are_drawn_or_explained(name):
    figure, axes = plt.subplots(len(PLOTS))
    for plot, ax in zip(PLOTS, axes, strict=True):
        plot(AWKWARD[name], ax=ax)
        assert ax.lines or ax.texts
    figure.canvas.draw()


@pytest.mark.parametrize("name", ["$x_$", "_<b>\\frac{", "a\nb", "long" * 60 + "[7]"])
@pytest.mark.slow
def test_names_stay_text(name):
    criterion = chainstop.Criterion(name, lambda stats: stats.sd, below=2)
    figure, axes = plt.subplots(len(PLOTS) - 1)
    for plot, ax in zip(PLOTS[1:], axes, strict=True):
        plot({name: ar1(2, 60)}, criteria=[criterion], ax=ax)
    figure.canvas.draw()
    for title in titles(figure):
        assert title == name.replace("\n", "\\n") or (len(title) < 90 and title.endswith("[7]"))


def test_observers_are_not_told_of_a_plot():
    class Observer:
        calls = 0

        @chainstop.hookimpl
        def chainstop_on_finish(self, report):
            self.calls += 1

    observer = Observer()
    chainstop.check(ar1(2, 60), plugins=[observer])
    plots.trace(ar1(2, 60), plugins=[observer])
    assert observer.calls == 1


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda run: plots.trace(run.report), "holds no draws"),
        (lambda run: plots.tau(run.report, minAfactor=3), "already made"),
        (lambda run: plots.trace(run, burn=3), "already made"),
        (lambda run: plots.trace(ar1(4, 9), report=run.report), "the report is about"),
        (lambda run: plots.trace(run, show="quik"), "Did you mean 'quick'"),
        (lambda run: plots.trace(run, show=-1), "show must be"),
        (lambda run: plots.trace(ar1(2, 9, (200,)), show="all"), "200 panels"),
        (lambda run: plots.tau(run, ax="left"), "matplotlib axis"),
        (lambda run: plots.lag_scatter(run, lags=[]), "at least one"),
        (lambda run: plots.correlogram(run, max_lag=0), "max_lag"),
        (plots.energy, "record no energy"),
        (plots.divergences, "record no divergences"),
        (lambda run: plots.trace(chainstop.Stop()), "holds no draws"),
    ],
)
def test_mistakes_are_named(run, call, words):
    with pytest.raises(ChainstopError, match=words):
        call(run)
    assert not plt.get_fignums()


def test_without_matplotlib_the_extra_is_named(run, monkeypatch):
    for name in ("matplotlib", "matplotlib.axes"):
        monkeypatch.setitem(sys.modules, name, None)
    for function in (*PLOTS, plots.page):
        with pytest.raises(ChainstopError, match=r"chainstop\[plot\]"):
            function(run)
