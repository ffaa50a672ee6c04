"""Draws that are tiny, huge, runaway, stuck or NaN by design, and their healthy neighbours."""

import json

import numpy as np
import pytest
import xarray as xr
from chains import ar1
from numpy.testing import assert_allclose

from chainstop import Criterion, Monitor, check, replay, stats
from chainstop.draws.convert import RUN_ATTR
from chainstop.errors import SettingError
from chainstop.estimates import blocked

pytestmark = pytest.mark.filterwarnings("ignore::chainstop.ConvergenceWarning")

#: Powers of two, which round nothing, from about 1e-300 to 1e300.
SCALES = [2.0**power for power in (-996, -565, -230, 230, 565, 996)]


def good(shape=(), draws=3000, chains=4, seed=0):
    return ar1(chains, draws, shape, phi=0.2, seed=seed)


def saved(variables, library="pymc", **run):
    """A posterior as `library` saves it, with what a live run records."""
    arrays = {
        name: (("chain", "draw", *(f"{name}_{at}" for at in range(x.ndim - 2))), x)
        for name, x in variables.items()
    }
    return xr.Dataset(arrays, attrs={"inference_library": library, RUN_ATTR: json.dumps(run)})


def warned(report, *words):
    return any(all(word in warning for word in words) for warning in report.warnings)


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("judge", [check, replay])
def test_split_chains_fail_in_any_units(scale, judge):
    split = good(draws=600, seed=1) + np.array([0, 0, 6, 6])[:, None]
    report = judge({"mu": good(draws=600), "w": split * scale})
    assert report.status == "not_mixing"
    assert "different places in w" in report.message


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("chains", [1, 4])
def test_a_healthy_run_has_one_stop_and_one_table_in_any_units(scale, chains):
    x = good((2,), draws=12_000 // chains, chains=chains) + 3
    plain, report = replay(x), replay(x * [1, scale])
    assert (report.converged, report.draws) == (True, plain.draws)
    expected = plain.parameters.copy()
    expected.loc["x[1]", ["mean", "sd", "mcse_mean"]] *= scale
    assert_allclose(report.parameters, expected, rtol=1e-6)


def test_a_run_that_grows_through_many_scales_has_the_statistics_of_its_draws():
    x = good(draws=400) * np.logspace(-120, 120, 400)
    expected = check(x * 2.0**-400).criteria
    for name, result in replay(x).criteria.items():
        assert_allclose(result.value, expected[name].value, rtol=1e-6, err_msg=name)


@pytest.mark.parametrize(
    ("statistic", "power"),
    [(stats.autocorr_time, 0), (stats.ess_mean, 0), (stats.rhat, 0), (stats.mcse_mean, 1)],
)
def test_one_guard_serves_every_statistic(statistic, power):
    units = np.array([1, 2.0**-565, 2.0**565, np.nan, np.inf])
    x = good(draws=200)
    expected = [statistic(x) * unit**power if unit < np.inf else np.nan for unit in units]
    assert_allclose(statistic(x[..., None] * units), expected, rtol=1e-9)


def test_a_runaway_is_named_and_given_up_on():
    x = good((2,))
    x[..., 1] *= np.exp(np.arange(3000) / 15)
    report = replay(x, give_up=True)
    assert (report.status, report.stopped_by) == ("not_mixing", "gave_up")
    assert "x[1] is running away" in report.message
    assert "improper posterior" in check(x).message


def test_heavy_tails_and_a_tight_start_are_no_runaway():
    x = good((3,), draws=6000)
    x[..., 1] = np.random.default_rng(0).standard_cauchy((4, 6000))
    x[..., 2] *= np.minimum(1, 1e-8 * np.exp(np.arange(6000) / 10))
    assert replay(x, give_up=True, burn="auto").converged


def hamiltonian(diverging=0.0, phi=0.5, **settings):
    statistics = {
        "diverging": np.random.default_rng(3).random((4, 3000)) < diverging,
        "energy": ar1(4, 3000, phi=phi, seed=4),
    }
    monitor = Monitor(max_draws=3000, burn=0, give_up=True, **settings)
    monitor.update(good(), statistics)
    replayed = replay(monitor.idata, give_up=True, **settings)
    assert (replayed.status, replayed.draws) == (monitor.report.status, monitor.report.draws)
    return monitor.report


@pytest.mark.parametrize(
    ("run", "why"),
    [
        ({"diverging": 0.005, "maxDivergences": 0}, "maxDivergences=0 allows none"),
        ({"diverging": 0.05, "maxDivergences": 0.001}, "they keep coming"),
        ({"phi": 0.97, "minBFMI": 0.3}, "far under minBFMI=0.3"),
    ],
)
def test_a_run_that_can_no_longer_pass_is_given_up_on(run, why):
    report = hamiltonian(**run)
    assert (report.status, report.stopped_by) == ("not_mixing", "gave_up")
    assert report.draws <= 600
    assert why in report.message


@pytest.mark.parametrize(
    "run",
    [
        {"diverging": 0.05, "phi": 0.97},
        {"diverging": 0.005, "maxDivergences": 0.01},
        {"phi": 0.8, "minBFMI": 0.3, "maxDivergences": 0},
    ],
)
def test_a_run_within_its_limits_is_not_given_up_on(run):
    assert hamiltonian(**run).converged


@pytest.mark.parametrize("other", [None, "accept", "variable_inclusion"])
def test_a_slow_energy_is_blamed_on_nuts_only_where_it_is_the_one_step(other):
    monitor = Monitor(burn=0)
    statistics = dict.fromkeys(["energy", other or "lp"], ar1(4, 3000, phi=0.97))
    monitor.update(good(), statistics)
    assert warned(monitor.report, "E-BFMI") == (other is None)


@pytest.mark.parametrize(
    "source", [{"library": "emcee"}, {"free": ["k"], "elementwise": ["k"]}], ids=str
)
def test_one_stuck_element_of_a_sampled_vector_fails(source):
    k = good((2,))
    k[..., 1] = 1
    report = check(saved({"k": k}, **source))
    assert report.status == "not_mixing"
    assert "k[1] never moved" in report.message


def test_the_zeros_of_a_constrained_free_variable_are_constants():
    factor = np.tril(good((2, 2)))
    report = check(saved({"L": factor}, free=["L"]))
    assert report.converged
    assert report.warnings == ["Skipped as constant: L[0, 1]."]


def test_an_indicator_that_moved_only_in_the_burn_in_has_settled():
    on = np.ones((4, 3000), int)
    run = {"free": ["x"], "discrete": {"on": []}}
    assert check(saved({"x": good(), "on": on}, **run), burn=100).status == "not_mixing"
    on[2, :30] = 0
    report = check(saved({"x": good(), "on": on}, **run), burn=100)
    assert report.converged
    assert warned(report, "settled", ": on.")


def test_a_constant_of_unknown_role_passes_with_a_caution():
    report = check({"x": good(), "total": np.full((4, 3000), 2)})
    assert report.converged
    assert warned(report, "If total should have moved")


@pytest.fixture
def fitted():
    return {"b": good(), "fitted": good()[..., None] * [1, 2, np.nan]}


@pytest.mark.parametrize("run", [{}, {"free": ["b"]}], ids=str)
@pytest.mark.parametrize("in_blocks", [False, True])
def test_an_element_that_is_always_nan_is_skipped(fitted, run, in_blocks, monkeypatch):
    if in_blocks:
        monkeypatch.setattr(blocked, "BLOCK_BYTES", 8 * 4 * 3000)
    posterior = saved(fitted, **run)
    spread = Criterion("spread", lambda idata: idata["posterior"].std(("chain", "draw")), below=9)
    assert check(posterior, criteria=[spread]).converged
    report = check(posterior)
    assert report.converged
    assert report.warnings == ["Skipped as deterministic and NaN in every draw: fitted[2]."]
    assert replay(posterior).draws == replay(posterior, var_names="~fitted[2]").draws
    assert np.isnan(posterior["fitted"][..., 2]).all()


def test_any_other_nan_is_a_fault(fitted):
    assert check(fitted).status == "undetermined"
    assert check(saved(fitted, "emcee")).status == "undetermined"
    assert check(saved(fitted, free=["b", "fitted"])).status == "undetermined"
    fitted["fitted"][1, 7, 2] = 0
    assert "NaN or infinity among the draws of fitted[2]" in check(saved(fitted)).message


def test_nan_is_reported_at_the_first_check_and_given_up_on(fitted, caplog):
    monitor = Monitor(give_up=True)
    assert not monitor.update({name: x[:, :50] for name, x in fitted.items()})
    assert "cannot pass" in caplog.text
    assert monitor.update({name: x[:, 50:] for name, x in fitted.items()})
    assert (monitor.report.status, monitor.report.stopped_by) == ("undetermined", "gave_up")
    assert caplog.text.count("cannot pass") == 1
    assert replay(fitted, give_up=True, burn="auto").draws == monitor.report.draws


@pytest.mark.parametrize(
    ("var_names", "labels"),
    [
        ("w[0, 1]", ["w[0, 1]"]),
        (["b", "w[1,0]", "w[0,1]"], ["b", "w[0, 1]", "w[1, 0]"]),
        ("~w[1, 1]", ["b", "w[0, 0]", "w[0, 1]", "w[1, 0]"]),
        (["w", "~w[0, 0]", "~w[0, 1]"], ["w[1, 0]", "w[1, 1]"]),
    ],
)
def test_var_names_takes_the_labels_of_elements(var_names, labels):
    run = {"b": good(draws=300), "w": good((2, 2), draws=300, seed=1)}
    found = check(run, var_names=var_names).parameters
    assert list(found.index) == labels
    assert_allclose(found, check(run).parameters.loc[labels])


def test_a_label_that_matches_nothing_is_reported(fitted):
    assert warned(check(fitted, var_names="~fitted[3]"), "'~fitted[3]' matches nothing")
    assert warned(check(fitted, var_names="~fited"), "'~fited' matches nothing", "fitted")
    with pytest.raises(SettingError, match=r"'fitted\[3\]' matches nothing"):
        check(fitted, var_names="fitted[3]")
